"""The supernodes of a domain: a piece of the graph that separators enclose, which one rank analyses."""

from typing import NamedTuple

import numpy as np
from scipy.sparse import csr_array

from hpcdual.geometry.tree import concatenate_ranges
from hpcdual.native.jit import jit
from hpcdual.solvers.sparse.matrix import Columns, Entries
from hpcdual.solvers.sparse.ordering import nested_dissection

NO_PARENT = -1
FLOPS_PER_MOVE = 60  # Passing an entry of an update matrix to the parent takes as long as so many flops.
FLOPS_PER_NODE = 2e6  # And so does Python's work for one supernode.
_MOST_ZEROS = 0.25  # Of a supernode's entries, which bounds the memory that merging wastes.
_FREE_ZEROS = 2000  # So few weigh less than the bookkeeping of another supernode.
_CHAIN = 48  # Unconnected vertices in one supernode, whose triangle then stays within the free zeros.


class Supernode(NamedTuple):
    """Consecutive columns of L from `start`, which stand for `unknowns`, with the same rows `below` them.

    A supernode is known by its start, and so is its `parent`, whose front holds all of `below`.
    """

    start: int
    unknowns: np.ndarray
    below: np.ndarray
    parent: int

    @property
    def width(self) -> int:
        return len(self.unknowns)

    @property
    def front(self) -> np.ndarray:
        return np.concatenate([np.arange(self.start, self.start + self.width), self.below])


class Domain(NamedTuple):
    """The first `inner` vertices are the domain's own, and the others lie in separators around it.

    An edge joins an inner vertex `first` to any vertex `second`. A vertex has `weights` unknowns.
    """

    inner: int
    weights: np.ndarray
    first: np.ndarray
    second: np.ndarray


def distinct(items: np.ndarray) -> np.ndarray:
    """As `np.unique`, whose hash table is several times as slow as sorting."""
    items = np.sort(items)
    return np.append(items[:1], items[1:][items[1:] != items[:-1]])


def _by_column(rows: np.ndarray, columns: np.ndarray, n: int) -> Columns:
    return Columns.of([Entries(rows, columns, np.zeros(len(rows), np.int8))], n)


def children_of(parents: np.ndarray) -> list[list[int]]:
    """For parents that are indices, with the roots as a last entry."""
    children: list[list[int]] = [[] for _ in range(len(parents) + 1)]
    for node, parent in enumerate(parents.tolist()):
        children[parent].append(node)
    return children


@jit
def _tree_and_counts(
    upper: Columns, weights: np.ndarray, parents: np.ndarray, counts: np.ndarray, marks: np.ndarray
) -> None:
    """The inner vertices' elimination tree, and the rows of L below each.

    Row i of L is the union of the paths from the entries of row i of the matrix up to i.
    """
    for i in range(len(weights)):
        marks[i] = i
        for k in range(upper.offsets[i], upper.offsets[i + 1]):
            j = np.int64(upper.rows[k])
            while j != NO_PARENT and marks[j] != i:
                marks[j] = i
                counts[j] += weights[i]
                if parents[j] == NO_PARENT and i < len(parents):
                    parents[j] = i
                j = parents[j]


def _merge(parents: np.ndarray, counts: np.ndarray, weights: np.ndarray) -> list[list[int]]:
    """Join vertices wherever the added zeros cost less than passing an update would.

    Returns the members of each vertex that heads a supernode, and an empty list for the others.
    """
    members, children = [[j] for j in range(len(parents))], children_of(parents)
    below, widths = counts.tolist(), weights.tolist()
    entries = (weights * (counts + (weights + 1) / 2)).tolist()
    for node in range(len(parents)):
        for child in sorted(children[node], key=below.__getitem__, reverse=True):
            width, front = widths[child] + widths[node], widths[node] + below[node]
            stored = width * (below[node] + (width + 1) / 2)
            zeros = stored - entries[node] - entries[child]
            added_flops = widths[child] * (front**2 - below[child] ** 2)
            saved_flops = FLOPS_PER_MOVE * below[child] ** 2 + FLOPS_PER_NODE
            if added_flops <= saved_flops and zeros <= _MOST_ZEROS * stored + _FREE_ZEROS:
                members[child].extend(members[node])
                members[node], members[child] = members[child], []
                widths[node] = width
                entries[node] += entries[child]
    return members


def _postorder(parents: np.ndarray) -> list[int]:
    children, pending, preorder = children_of(parents), [NO_PARENT], []
    while pending:
        preorder.append(pending.pop())
        pending += children[preorder[-1]]
    return preorder[:0:-1]


def _amalgamate(
    inner: int, weights: np.ndarray, earlier: np.ndarray, later: np.ndarray
) -> tuple[list[np.ndarray], np.ndarray]:
    """For vertices in the order of elimination: the members and parents of supernodes, children first."""
    parents, counts = np.full(inner, NO_PARENT), np.zeros(inner, np.int64)
    upper = _by_column(earlier, later, len(weights))
    _tree_and_counts(upper, weights, parents, counts, np.full(len(weights), -1))
    # A loose threshold leaves most vertices without neighbours. In chains, they merge into few supernodes.
    alone = np.setdiff1d(np.flatnonzero(counts == 0), parents)
    parents[alone[:-1]] = np.where(np.arange(1, len(alone)) % _CHAIN, alone[1:], NO_PARENT)
    members = [np.sort(own) for own in _merge(parents, counts, weights[:inner]) if own]
    node_of = np.full(inner + 1, NO_PARENT)  # The last entry answers for NO_PARENT itself.
    for node, own in enumerate(members):
        node_of[own] = node
    above = node_of[parents[[own[-1] for own in members]]]
    sequence = _postorder(above)
    return [members[node] for node in sequence], np.append(np.argsort(sequence), NO_PARENT)[above[sequence]]


def analyse_domain(
    domain: Domain, unknowns: np.ndarray, start: int, outer_positions: np.ndarray
) -> list[Supernode]:
    """The supernodes of the columns from `start`. Those whose parent is a separator have none yet.

    `unknowns` are those of the inner vertices, one vertex after the other. The unknowns of the other
    vertices have their columns already, from `outer_positions`, in ascending order.
    """
    inner, outer = domain.inner, np.arange(domain.inner, len(domain.weights))
    within = domain.second < inner
    pattern = np.ones(within.sum(), bool), (domain.first[within], domain.second[within])
    order = np.append(nested_dissection(csr_array(pattern, (inner, inner)), domain.weights[:inner]), outer)
    place = np.argsort(order).astype(np.int32)
    first, second = place[domain.first], place[domain.second]
    earlier, later, weights = np.minimum(first, second), np.maximum(first, second), domain.weights[order]
    members, parents = _amalgamate(inner, weights, earlier, later)

    # Merging has moved vertices past others, but none past an ancestor.
    final = np.concatenate([*members, outer])
    place, weights = np.argsort(final).astype(np.int32), weights[final]
    positions = np.append(start + np.cumsum(weights[:inner]) - weights[:inner], outer_positions)
    sources = (np.cumsum(domain.weights) - domain.weights)[order[final[:inner]]]
    unknowns = unknowns[concatenate_ranges(sources, weights[:inner])]
    bounds = np.cumsum([0, *map(len, members)])
    starts = np.append(positions[bounds[:-1]], start + len(unknowns)).tolist()
    lower = _by_column(place[later], place[earlier], inner)
    inherited: list[list[np.ndarray]] = [[] for _ in members]
    supernodes = []
    for node, parent in enumerate(parents.tolist()):
        own = lower.rows[lower.offsets[bounds[node]] : lower.offsets[bounds[node + 1]]]
        rows = np.concatenate([own, *inherited[node]])
        rows = distinct(rows[rows >= bounds[node + 1]])
        if parent != NO_PARENT:
            inherited[parent].append(rows)
            parent = starts[parent]
        columns = unknowns[starts[node] - start : starts[node + 1] - start]
        below = concatenate_ranges(positions[rows], weights[rows])
        supernodes.append(Supernode(starts[node], columns, below, parent))
    return supernodes
