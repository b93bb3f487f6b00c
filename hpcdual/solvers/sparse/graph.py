"""The cluster graph of a sparse matrix, and its separators. No rank holds more than its part of either.

The unknowns lie in the nodes of a binary tree that halves space. The root is node 1, and node t has the
children 2t and 2t + 1. A separator of node t is a set of vertices without which no edge joins the two
halves of t. The lightest one is a minimum vertex cover of those edges, which a maximum flow gives exactly.
"""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
from scipy.sparse import csr_array
from scipy.sparse.csgraph import breadth_first_order, maximum_flow

from hpcdual.native.jit import jit
from hpcdual.parallel.exchange import Exchange
from hpcdual.parallel.runs import Route, Runs
from hpcdual.parallel.team import Team
from hpcdual.solvers.sparse.matrix import Entries, SparseMatrix

_CLASSES_AN_OCTAVE = 6  # Of the degree. With 2, the factor of 150,000 sites has 6% more entries.
_RECENT_EDGES = 2**14  # Entries come block by block, and a block has far fewer edges than this.


def level_of(nodes: np.ndarray) -> np.ndarray:
    """0 for the root, and -1 for the number 0."""
    return np.frexp(nodes)[1] - 1


def worker_of(nodes: np.ndarray, ranks: int) -> np.ndarray:
    """The rank in the middle of a node's share of the ranks, so that all have about as many nodes."""
    levels = level_of(nodes).astype(np.int64)
    return (2 * (nodes - (1 << levels)) + 1) * ranks >> (levels + 1)


def by_label(labels: np.ndarray) -> Iterator[tuple[int, np.ndarray]]:
    """Each label in ascending order, with the indices of its items."""
    order = np.argsort(labels, kind="stable")
    if len(order):
        for items in np.split(order, np.flatnonzero(np.diff(labels[order])) + 1):
            yield int(labels[items[0]]), items


@jit
def _contract(entries: Entries, vertices: np.ndarray, recent: np.ndarray, edges: np.ndarray) -> int:
    """Write the edges between the entries' vertices, except those seen recently, and count them."""
    count = 0
    for k in range(len(entries.values)):
        a, b = vertices[np.uint64(entries.rows[k])], vertices[np.uint64(entries.columns[k])]
        key, slot = np.int64(a) << 32 | b, np.uint64((a * 131 + b) & (_RECENT_EDGES - 1))
        edges[count, 0] = a
        edges[count, 1] = b
        count += (recent[slot] != key) & (a != b)
        recent[slot] = key
    return count


class Graph:
    """Unknowns of one block with about equally many entries have nearly the same neighbours: one vertex.

    `vertex_of` the own unknowns, `weights` and `leaders` (one unknown of each) are about the own vertices.
    The `edges` (2, ·), of which a few are repeated, count among the vertices `touched`. Collective.
    """

    def __init__(self, matrix: SparseMatrix, blocks: np.ndarray) -> None:
        """`blocks` labels the own unknowns in ascending order, and no block spans two ranks."""
        self.team = matrix.job.team
        classes = (_CLASSES_AN_OCTAVE * np.log2(np.maximum(matrix.degrees(), 1))).astype(np.int64)
        keys = blocks * (classes.max(initial=0) + 1) + classes
        _, self.leaders, self.vertex_of, self.weights = np.unique(keys, True, True, True)
        self.runs = Runs.of(self.team, len(self.weights))
        vertices = matrix.halo.fetch(self.runs.first + self.vertex_of[None])[0]
        self.touched, local = np.unique(vertices, return_inverse=True)
        self._halo = Exchange(self.team, self.runs.bounds, self.touched)

        def edges_of(part: Entries) -> np.ndarray:
            edges = np.empty((len(part.values), 2), np.int32)
            return edges[: _contract(part, local, np.full(_RECENT_EDGES, -1), edges)].T.copy()

        self.edges = np.hstack(matrix.job.map(edges_of, matrix.parts))

    def fetch(self, own: np.ndarray) -> np.ndarray:
        """From a value for each own vertex to one for each touched vertex."""
        return self._halo.fetch(own[None])[0]


class _Crossings(NamedTuple):
    """Edges from the `left` half of a node to its `right` half."""

    node: np.ndarray
    left: np.ndarray
    right: np.ndarray


def _crossings(edges: np.ndarray, homes: np.ndarray) -> _Crossings:
    """An edge crosses the node where the paths to its ends part, unless one end lies above the other."""
    edges = edges[:, homes[edges[0]] != homes[edges[1]]]
    levels = level_of(homes)[edges]
    first, second = homes[edges] >> (levels - levels.min(axis=0))
    apart = first != second
    first, second, edges = first[apart], second[apart], edges[:, apart]
    left, right = np.where(first < second, edges, edges[::-1])
    return _Crossings(first >> (level_of(first ^ second) + 1), left, right)


def lightest_cover(ends: np.ndarray, weights: np.ndarray) -> np.ndarray:
    """The vertices of least weight that touch all edges of a bipartite graph. Both arrays are (2, edges).

    They are the minimum cut of the network source → left → right → sink, whose outer arcs have the weights
    as capacities. The cut nearest to the source is unique, so the order of the edges does not matter.
    """
    vertices, first, local = np.unique(ends.ravel(), return_index=True, return_inverse=True)
    n, is_left, capacities = len(vertices), first < ends.shape[1], weights.ravel()[first]
    source, sink, shape = n, n + 1, (n + 2, n + 2)
    inner = csr_array((np.ones(ends.shape[1], bool), tuple(local.reshape(2, -1).astype(np.int32))), shape)
    tails, heads = np.where(is_left, source, np.arange(n)), np.where(is_left, np.arange(n), sink)
    outer = csr_array((capacities, (tails.astype(np.int32), heads.astype(np.int32))), shape)
    network = (inner * (capacities.sum() + 1) + outer).astype(np.int32)
    residual = network - maximum_flow(network, source, sink).flow
    residual.eliminate_zeros()
    reached = np.zeros(n + 2, bool)
    reached[breadth_first_order(residual, source, return_predecessors=False)] = True
    return vertices[reached[:n] != is_left]


def _covers(team: Team, nodes: np.ndarray, ends: np.ndarray, weights: np.ndarray) -> np.ndarray:
    """Send edges to the workers of their nodes, which return the vertices and nodes (2, ·) of the covers."""
    route = Route.to(team, worker_of(nodes, team.size))
    nodes, ends, weights = route.forward(nodes), route.forward(ends, 1), route.forward(weights, 1)
    covers = [np.empty((2, 0), np.int64)]
    for node, edges in by_label(nodes):
        cover = lightest_cover(ends[:, edges], weights[:, edges])
        covers.append(np.stack([cover, np.full(len(cover), node)]))
    return np.hstack(covers)


def dissect(graph: Graph, homes: np.ndarray, depth: int) -> np.ndarray:
    """The node of each own vertex: its home, or the ancestor whose separator it joins. Collective.

    Afterwards, the nodes of an edge's ends lie on one path from the root. Leaves have the level `depth`.
    """
    team, nodes = graph.team, homes.astype(np.int32)
    touched_homes, weights = graph.fetch(nodes), graph.fetch(graph.weights.astype(np.int32))
    crossings = _crossings(graph.edges, touched_homes)
    levels = level_of(crossings.node)
    for level in range(depth):
        at_home = graph.fetch(nodes) == touched_homes
        chosen = np.flatnonzero(levels == level)
        chosen = chosen[at_home[crossings.left[chosen]] & at_home[crossings.right[chosen]]]
        ends = np.stack([crossings.left[chosen], crossings.right[chosen]])
        covers = _covers(team, crossings.node[chosen], graph.touched[ends], weights[ends])
        vertices, separators = Route.to(team, graph.runs.owners(covers[0])).forward(covers, 1)
        nodes[vertices - graph.runs.first] = separators
    return nodes.astype(np.int64)
