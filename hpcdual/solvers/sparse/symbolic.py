"""The order and structure of a Cholesky factor, before any number is computed.

Nested dissection cuts the graph along a binary tree. Each inner node's separator is one supernode, and each
leaf is a domain. Every node is analysed by one rank, its worker, whichever the number of ranks.
"""

from collections import defaultdict
from typing import NamedTuple

import numpy as np

from hpcdual.geometry.tree import concatenate_ranges
from hpcdual.parallel.runs import Route
from hpcdual.parallel.team import Team
from hpcdual.solvers.sparse.graph import Graph, by_label, dissect, worker_of
from hpcdual.solvers.sparse.matrix import Columns, Entries, Numbering, SparseMatrix
from hpcdual.solvers.sparse.supernodes import NO_PARENT, Domain, Supernode, analyse_domain, distinct

# Up to both sizes, a matrix is one domain whose vertices are its unknowns. That takes about a second, and
# saves a tenth of the fill.
_FEW_ENTRIES = 3_000_000
_FEW_UNKNOWNS = 2**15


class Hints(NamedTuple):
    """For each own unknown: its block (see `Graph`), and its home in a tree with leaves at `depth`."""

    blocks: np.ndarray
    homes: np.ndarray
    depth: int


class Analysis(NamedTuple):
    """The column of L for each own unknown, and the supernodes that this rank has found."""

    positions: np.ndarray
    supernodes: list[Supernode]


class _Spans:
    """Node t has the columns `starts[t]` to `stops[t]`, after those of all its descendants. Collective."""

    def __init__(self, team: Team, nodes: np.ndarray, depth: int) -> None:
        """`nodes` are those of the own unknowns."""
        self._own = np.bincount(nodes, minlength=2 ** (depth + 1))
        sizes = team.sum(self._own, np.int64)
        totals, self.stops = sizes.copy(), np.full(len(sizes), sizes.sum())
        for level in reversed(range(depth)):
            inner = np.arange(2**level, 2 ** (level + 1))
            totals[inner] += totals[2 * inner] + totals[2 * inner + 1]
        for level in range(depth):
            inner = np.arange(2**level, 2 ** (level + 1))
            self.stops[2 * inner + 1] = self.stops[inner] - sizes[inner]
            self.stops[2 * inner] = self.stops[2 * inner + 1] - totals[2 * inner + 1]
        self.starts = self.stops - sizes
        self._own_starts = self.starts + team.sum_before(self._own)

    def own_columns(self) -> np.ndarray:
        """Those that this rank's unknowns get, one node after the other."""
        return concatenate_ranges(self._own_starts, self._own)

    def parent(self, node: int) -> int:
        """The start of the nearest separator above a node that is not empty."""
        while node := node // 2:
            if self.stops[node] > self.starts[node]:
                return int(self.starts[node])
        return NO_PARENT


class _Edges(NamedTuple):
    """From vertices of one node to later ones. A vertex is known by the column of its first unknown."""

    earlier: np.ndarray
    later: np.ndarray
    later_weights: np.ndarray


def _send_edges(graph: Graph, nodes: np.ndarray, columns: np.ndarray, depth: int) -> dict[int, list[_Edges]]:
    """Each edge goes to the worker of its earlier end. `nodes` and `columns` are the own vertices'."""
    team, columns = graph.team, graph.fetch(columns.astype(np.int32))
    order = np.argsort(columns)
    nodes, weights = graph.fetch(nodes)[order], graph.fetch(graph.weights.astype(np.int32))[order]
    columns, (first, second) = columns[order], np.argsort(order).astype(np.int32)[graph.edges]
    entries = Entries(np.maximum(first, second), np.minimum(first, second), np.zeros(len(first), np.int8))
    lower = Columns.of([entries], len(order))
    outgoing: dict[int, dict[int, _Edges]] = defaultdict(dict)
    for node, vertices in by_label(nodes):
        offsets = lower.offsets[vertices[0] : vertices[-1] + 2]
        later = lower.rows[offsets[0] : offsets[-1]]
        if node < 2**depth:  # A separator is dense, so only its rows matter.
            earlier, later = columns[:0], distinct(later)
        else:
            earlier = np.repeat(columns[vertices], np.diff(offsets))
        outgoing[int(worker_of(np.array(node), team.size))][node] = _Edges(
            earlier, columns[later], weights[later]
        )
    arrived = defaultdict(list)
    for share in team.exchange(outgoing).values():
        for node, edges in share.items():
            arrived[node].append(edges)
    return arrived


def _joined(parts: list[_Edges]) -> _Edges:
    empty = [np.empty(0, np.int32)] * len(_Edges._fields)
    return _Edges(*(np.concatenate(arrays) for arrays in zip(empty, *parts, strict=True)))


class _Members(NamedTuple):
    """The unknowns of one node, in ascending order of their vertices."""

    unknowns: np.ndarray
    vertices: np.ndarray


def _domain_supernodes(members: _Members, edges: _Edges) -> list[Supernode]:
    inner, inner_weights = np.unique(members.vertices, return_counts=True)
    numbering = Numbering(int(edges.later.max(initial=inner[-1])) + 1, [inner.astype(np.int32), edges.later])
    numbering.replace([edges.earlier, edges.later], np.arange(len(numbering.items)))
    weights = np.empty(len(numbering.items), np.int64)
    weights[edges.later] = edges.later_weights
    weights[: len(inner)] = inner_weights
    domain = Domain(len(inner), weights, edges.earlier, edges.later)
    return analyse_domain(domain, members.unknowns, int(inner[0]), numbering.items[len(inner) :])


def _pass_up(team: Team, below: dict[int, np.ndarray]) -> dict[int, list[np.ndarray]]:
    """The rows below some nodes go to the workers of their parents."""
    outgoing, arrived = defaultdict(list), defaultdict(list)
    for node, rows in below.items():
        outgoing[int(worker_of(np.array(node // 2), team.size))].append((node // 2, rows))
    for share in team.exchange(outgoing).values():
        for parent, rows in share:
            arrived[parent].append(rows)
    return arrived


def _separator(
    spans: _Spans, node: int, unknowns: np.ndarray, edges: _Edges, inherited: list[np.ndarray]
) -> Supernode:
    """Its rows are those of its own entries and those that its children pass up."""
    rows = np.concatenate([concatenate_ranges(edges.later, edges.later_weights), *inherited])
    return Supernode(int(spans.starts[node]), unknowns, distinct(rows[rows >= spans.stops[node]]), NO_PARENT)


def _supernodes(
    team: Team, spans: _Spans, members: dict[int, _Members], edges: dict[int, list[_Edges]], depth: int
) -> list[Supernode]:
    """Of this worker's nodes, from the leaves up. An empty separator only passes rows on."""
    supernodes: list[Supernode] = []
    inherited: dict[int, list[np.ndarray]] = {}
    nobody = _Members(np.empty(0, np.int64), np.empty(0, np.int64))
    for level in reversed(range(depth + 1)):
        below = {}
        for node in sorted({node for node in members if node >> level == 1} | set(inherited)):
            own, own_edges = members.get(node, nobody), _joined(edges.pop(node, []))
            if level == depth:
                found = _domain_supernodes(own, own_edges)
            else:
                found = [_separator(spans, node, own.unknowns, own_edges, inherited.get(node, []))]
            below[node] = distinct(np.concatenate([s.below for s in found if s.parent == NO_PARENT]))
            for supernode in found:
                if supernode.parent == NO_PARENT and len(supernode.below):
                    supernode = supernode._replace(parent=spans.parent(node))
                if supernode.width:
                    supernodes.append(supernode)
        if level > 0:
            inherited = _pass_up(team, below)
    return supernodes


def analyse(matrix: SparseMatrix, hints: Hints) -> Analysis:
    """Collective. The result does not depend on the number of ranks."""
    team, runs = matrix.job.team, matrix.runs
    if matrix.n_entries <= _FEW_ENTRIES and runs.n <= _FEW_UNKNOWNS:
        hints = Hints(runs.numbers, np.ones(runs.n_own, np.int64), 0)
    graph = Graph(matrix, hints.blocks)
    vertex_nodes = dissect(graph, hints.homes[graph.leaders], hints.depth)

    # Each vertex gets consecutive columns in its node. Those of a domain change again when it is ordered.
    nodes = vertex_nodes[graph.vertex_of]
    spans, columns = _Spans(team, nodes, hints.depth), np.empty(runs.n_own, np.int64)
    columns[np.lexsort((graph.vertex_of, nodes))] = spans.own_columns()
    vertex_columns = columns[graph.leaders]
    edges = _send_edges(graph, vertex_nodes, vertex_columns, hints.depth)
    table = np.stack([runs.numbers, vertex_columns[graph.vertex_of], nodes])
    table = Route.to(team, worker_of(nodes, team.size)).forward(table, 1)
    table = table[:, np.argsort(table[1], kind="stable")]
    members = {node: _Members(*table[:2, items]) for node, items in by_label(table[2])}
    supernodes = _supernodes(team, spans, members, edges, hints.depth)

    unknowns = np.concatenate([columns[:0], *(node.unknowns for node in supernodes)])
    final = np.concatenate([columns[:0], *(node.front[: node.width] for node in supernodes)])
    unknowns, final = Route.to(team, runs.owners(unknowns)).forward(np.stack([unknowns, final]), 1)
    columns[unknowns - runs.first] = final
    return Analysis(columns, supernodes)
