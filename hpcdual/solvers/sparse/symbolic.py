"""The structure of a Cholesky factor, and with it its memory and work, before any number is computed."""

from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
from scipy.sparse import csr_array

from hpcdual.native.jit import jit

_FLOPS_PER_MOVE = 60  # Passing an entry of an update matrix to the parent takes as long as so many flops.
_MOST_ZEROS = 0.25


@dataclass(frozen=True)
class Structure:
    """Supernode s has the columns `starts[s]` to `starts[s + 1]` and, below them, the rows `below(s)`.

    Column j of the factor is the unknown `order[j]`. Children come before their `parents`; a root has -1.
    """

    order: np.ndarray
    starts: np.ndarray
    parents: np.ndarray
    offsets: np.ndarray
    rows: np.ndarray
    entries: np.ndarray  # nnz(L) in each supernode, without the zeros that merging added

    def __len__(self) -> int:
        return len(self.parents)

    def below(self, node: int) -> np.ndarray:
        return self.rows[self.offsets[node] : self.offsets[node + 1]]

    def front(self, node: int) -> np.ndarray:
        return np.concatenate([np.arange(self.starts[node], self.starts[node + 1]), self.below(node)])

    @cached_property
    def children(self) -> list[list[int]]:
        """With the roots as a last entry."""
        return _children(self.parents)

    @cached_property
    def stored(self) -> np.ndarray:
        return np.diff(self.starts) * (np.diff(self.starts) + np.diff(self.offsets))

    @cached_property
    def flops(self) -> np.ndarray:
        k, r = np.diff(self.starts).astype(float), np.diff(self.offsets).astype(float)
        return k**3 / 3 + k * k * r + k * r * r


def _children(parents: np.ndarray) -> list[list[int]]:
    children: list[list[int]] = [[] for _ in range(len(parents) + 1)]
    for node, parent in enumerate(parents.tolist()):
        children[parent].append(node)
    return children


def permuted_lower(upper: Any, order: np.ndarray) -> Any:
    """The lower triangle, as COO, with the unknowns in the given order."""
    position = np.argsort(order).astype(np.int32)
    rows, columns = position[upper.coords[0]], position[upper.coords[1]]
    return type(upper)(
        (upper.data, (np.maximum(rows, columns), np.minimum(rows, columns))), shape=upper.shape
    )


def by_major(
    major: np.ndarray, minor: np.ndarray, values: np.ndarray, n: int
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Compressed rows or columns, unsorted within each. SciPy would sort them, at several times the cost."""
    offsets = np.concatenate([[0], np.cumsum(np.bincount(major, minlength=n))])
    indices, data = np.empty_like(minor), np.empty_like(values)
    _scatter(major, minor, values, offsets.copy(), indices, data)
    return offsets, indices, data


@jit
def _scatter(
    major: np.ndarray,
    minor: np.ndarray,
    values: np.ndarray,
    cursors: np.ndarray,
    indices: np.ndarray,
    data: np.ndarray,
) -> None:
    for k in range(len(major)):
        slot = cursors[major[k]]
        indices[slot], data[slot], cursors[major[k]] = minor[k], values[k], slot + 1


@jit
def _tree_and_counts(
    offsets: np.ndarray,
    columns: np.ndarray,
    parents: np.ndarray,
    counts: np.ndarray,
    marks: np.ndarray,
    most: float,
) -> bool:
    """Row i of L is the union of the paths from the entries of row i of A up to i.

    False once L outgrows `most`.
    """
    total = 0
    for i in range(len(parents)):
        marks[i] = i
        for k in range(offsets[i], offsets[i + 1]):
            j = np.uint64(columns[k])
            while marks[j] != i:
                marks[j] = i
                counts[j] += 1
                total += 1
                if parents[j] < 0:
                    parents[j] = i
                j = np.uint64(parents[j])
        if total > most:
            return False
    return True


def _merge(parents: np.ndarray, counts: np.ndarray) -> tuple[list[list[int]], np.ndarray]:
    """Columns joined into supernodes wherever the added zeros cost less than passing an update would."""
    members, entries, children = [[j] for j in range(len(parents))], (counts + 1).tolist(), _children(parents)
    below, heads = counts.tolist(), np.arange(len(parents))
    for node, own in enumerate(members):
        for child in sorted(children[node], key=below.__getitem__, reverse=True):
            k, front = len(members[child]), len(own) + below[node]
            stored = (k + len(own)) * (below[node] + (k + len(own) + 1) / 2)
            zeros = stored - entries[node] - entries[child]
            cheap = k * (front**2 - below[child] ** 2) <= _FLOPS_PER_MOVE * below[child] ** 2 + 2e6
            if cheap and zeros <= _MOST_ZEROS * stored + 2000:
                members[child].extend(own)
                own, members[child], heads[child] = members[child], [], node
                entries[node] += entries[child]
        members[node] = own
    for node in reversed(range(len(heads))):
        heads[node] = heads[heads[node]]
    return members, heads


def analyse(upper: Any, order: np.ndarray, most_entries: float) -> Structure | None:
    """For the COO upper triangle and an order of elimination. None if L has more than `most_entries`."""
    n, lower = len(order), permuted_lower(upper, order)
    offsets, columns, _ = by_major(lower.row, lower.col, np.zeros(lower.nnz, np.int8), n)
    parents, counts = np.full(n, -1, np.int32), np.zeros(n, np.int32)
    if not _tree_and_counts(offsets, columns, parents, counts, np.full(n, -1, np.int32), float(most_entries)):
        return None
    # A loose threshold leaves most unknowns without neighbours. In chains, they merge into few supernodes.
    alone = np.setdiff1d(np.flatnonzero(parents < 0), parents)
    parents[alone[:-1]] = np.where(np.arange(1, len(alone)) % 48, alone[1:], -1)
    members, heads = _merge(parents, counts.astype(np.int64))
    tops = np.flatnonzero(heads == np.arange(n))
    above = np.where(parents[tops] < 0, -1, np.searchsorted(tops, heads[parents[tops]]))
    children, pending, sequence = _children(above), [-1], []
    while pending:  # The reverse of a preorder is a postorder.
        sequence.append(pending.pop())
        pending += children[sequence[-1]]
    sequence = sequence[:0:-1]
    final = np.concatenate([sorted(members[tops[node]]) for node in sequence])
    starts = np.cumsum([0, *(len(members[tops[node]]) for node in sequence)])
    above = np.append(np.argsort(sequence), -1)[above[sequence]]

    position = np.argsort(final).astype(np.int32)
    nodes = np.repeat(np.arange(len(above), dtype=np.int32), np.diff(starts))[position]
    pattern = csr_array((np.ones(len(columns), bool), nodes[columns], offsets), shape=(n, len(above)))[final]
    sizes = np.append(0, np.cumsum(counts[tops[sequence]]))
    rows = np.empty(sizes[-1], np.int64)
    _list_rows(
        pattern.indptr, pattern.indices, above, nodes[final], sizes.copy(), np.full(len(above), -1), rows
    )
    return Structure(
        order[final],
        starts,
        above,
        sizes,
        rows,
        np.add.reduceat(counts[final] + 1, starts[:-1], dtype=np.int64),
    )


@jit
def _list_rows(
    offsets: np.ndarray,
    nodes: np.ndarray,
    parents: np.ndarray,
    own: np.ndarray,
    cursors: np.ndarray,
    marks: np.ndarray,
    rows: np.ndarray,
) -> None:
    """The same paths as for the counts, now through supernodes."""
    for i in range(len(own)):
        marks[own[i]] = i
        for k in range(offsets[i], offsets[i + 1]):
            node = np.int64(nodes[k])
            while marks[node] != i:
                marks[node], rows[cursors[node]] = i, i
                cursors[node] += 1
                node = parents[node]
