"""The columns of T A Tᵀ that belong to one cluster b, from its own level up to the root.

A cluster's scaling distributions Φ and samplets Σ are [Φ Σ] = [Φ_left Φ_right] Q, with its filter Q. Its
block with a near cluster a of the same level is therefore

    Qₐᵀ [⟨Φₐ′, K Φ_b′⟩] Q_b    over the children a′ of a and b′ of b.

The rows for Φₐ against Σ_b then go up the tree, by Qᵀ of a's ancestors, which gives the blocks with coarser
samplets. Wherever a child is far, its part comes from the polynomial expansion, Wₐᵀ K(nodes) W_b. Entries
below the threshold are never stored, and far parts that could not reach it are never computed.
"""

from typing import NamedTuple

import numpy as np

from hpcdual.kernels.loops import Code, apply_profile, fill_block
from hpcdual.native.jit import inline, jit
from hpcdual.native.lapack import PLAIN, TRANSPOSED, at, dgemm
from hpcdual.native.simd import WIDE
from hpcdual.operators.multipole import chebyshev
from hpcdual.samplets.tables import ABSENT, Tables
from hpcdual.solvers.sparse.matrix import Entries

_NEGLIGIBLE = 0.1  # Of the threshold. Rows so small are not carried up, where a level adds a factor √2.
_PROBES = chebyshev.nodes(WIDE // 2)  # Two lines of probes fill one pass of the profile's vector loop.
_LEAST_ROOM = 2**20  # Entries between two returns to Python, which then cost nothing.


class Work(NamedTuple):
    """One thread's kernel and threshold, its scratch space, and the entries that it has `found`."""

    code: Code
    threshold: float
    kernel: np.ndarray  # K between the nodes of two clusters.
    half: np.ndarray  # The first of two products.
    stacked: np.ndarray  # The children's blocks side by side.
    block: np.ndarray
    carried: np.ndarray  # For two levels in turn: the blocks of scaling distributions with b's samplets,
    holders: np.ndarray  # and the clusters that they belong to.
    detector: np.ndarray  # From values at the probes to the first two Chebyshev coefficients that count.
    found: Entries
    n_found: np.ndarray

    @classmethod
    def of(cls, tables: Tables, code: Code, moments: int, threshold: float) -> "Work":
        clusters = tables.clusters
        width, nodes = clusters["width"].max(), clusters["n_nodes"].max()
        most_near = (clusters["near_stop"] - clusters["near_start"]).max()
        most_entries = (most_near + 1) * width**2 * (clusters["level"].max() + 1)  # Of one cluster.
        room = max(_LEAST_ROOM, 2 * most_entries)
        degree = min(moments, len(_PROBES) - 2)
        return cls(
            code=code,
            threshold=float(threshold),
            kernel=np.zeros(nodes**2 + 2 * WIDE),
            half=np.zeros(max(nodes, width) * width),
            stacked=np.zeros(width**2),
            block=np.zeros(width**2),
            carried=np.zeros((2, most_near, tables.scaling * width)),
            holders=np.zeros((2, most_near), np.int64),
            detector=np.cos(np.outer([degree, degree + 1], np.arccos(_PROBES))) * 2 / len(_PROBES),
            found=Entries(np.empty(room, np.int32), np.empty(room, np.int32), np.empty(room)),
            n_found=np.zeros(1, np.int64),
        )


class View(NamedTuple):
    """A C-ordered matrix in a flat array: entry (i, j) is `data[start + i * pitch + j]`."""

    data: np.ndarray
    start: int
    pitch: int


class Span(NamedTuple):
    """Consecutive distributions."""

    first: int
    size: int


class Blocks(NamedTuple):
    """The blocks between the scaling distributions of near pairs, from the pair number `first_pair`."""

    values: np.ndarray
    first_pair: int


@inline
def _product(a: View, b: View, out: View, m: int, n: int, k: int) -> None:
    """out = AᵀB, m by n, where both have k rows."""
    left, right, result = at(a.data, a.start), at(b.data, b.start), at(out.data, out.start)
    dgemm(PLAIN, TRANSPOSED, n, m, k, 1.0, right, b.pitch, left, a.pitch, 0.0, result, out.pitch)


@inline
def _copy(source: View, target: View, m: int, n: int) -> None:
    for i in range(m):
        start, to = source.start + i * source.pitch, target.start + i * target.pitch
        for j in range(n):
            target.data[np.uint64(to + j)] = source.data[np.uint64(start + j)]


@inline
def _find(items: np.ndarray, start: int, stop: int, item: int) -> int:
    """In a short ascending list."""
    while start < stop and items[start] < item:
        start += 1
    return start if start < stop and items[start] == item else ABSENT


@inline
def _pair(tables: Tables, a: int, b: int) -> int:
    """The number of a pair of clusters of one level, if a is near b."""
    return _find(tables.near, tables.clusters[b].near_start, tables.clusters[b].near_stop, a)


@inline
def _gap(tables: Tables, a: int, b: int) -> float:
    """The distance between two clusters' balls."""
    first, second, square = tables.clusters[a], tables.clusters[b], 0.0
    for axis in range(tables.dim):
        square += (first.centre[axis] - second.centre[axis]) ** 2
    return max(np.sqrt(square) - (first.radius + second.radius), 0.0)


@inline
def _are_far(tables: Tables, a: int, b: int) -> bool:
    first, second, gap = tables.clusters[a].radius, tables.clusters[b].radius, _gap(tables, a, b)
    straddles = gap < tables.edge < gap + 2 * (first + second)
    return max(first, second) <= tables.cutoff * gap and not straddles


@inline
def _fill_kernel(tables: Tables, work: Work, a: int, b: int) -> None:
    """K with a row for each node of a, and a column for each of b."""
    first, second, dim = tables.clusters[a], tables.clusters[b], tables.dim
    rows = tables.nodes[first.node_start : first.node_start + dim * first.n_nodes]
    columns = tables.nodes[second.node_start : second.node_start + dim * second.n_nodes]
    fill_block(rows.reshape(dim, first.n_nodes), columns.reshape(dim, second.n_nodes), work.code, work.kernel)


@inline
def _filter(tables: Tables, a: int) -> View:
    return View(tables.filters, tables.clusters[a].filter_start, tables.clusters[a].width)


@inline
def _samplets(tables: Tables, a: int) -> Span:
    return Span(tables.clusters[a].first_samplet, tables.clusters[a].samplets)


@jit
def _expand(tables: Tables, work: Work, a: int, b: int, columns: Span, out: View) -> None:
    """Wₐᵀ K W_b: the scaling distributions of cluster a against some of b's distributions."""
    first, second, n = tables.clusters[a], tables.clusters[b], columns.size
    _fill_kernel(tables, work, b, a)
    weights_b = View(tables.weights, second.weight_start + columns.first, second.width)
    kernel, half = View(work.kernel, 0, first.n_nodes), View(work.half, 0, first.n_nodes)
    _product(weights_b, kernel, half, n, first.n_nodes, second.n_nodes)
    dgemm(TRANSPOSED, TRANSPOSED, n, tables.scaling, first.n_nodes, 1.0, at(work.half, 0), half.pitch,
          at(tables.weights, first.weight_start), first.width,
          0.0, at(out.data, out.start), out.pitch)  # fmt: skip


@jit
def _roughness(work: Work, radius: float, distance: float) -> float:
    """What polynomials with the vanishing moments miss of the kernel across a cluster, seen from afar.

    It is the size of the next two Chebyshev coefficients, along the line of sight and across it.
    """
    n = len(_PROBES)
    for k in range(n):
        work.kernel[k] = (distance + radius * _PROBES[k]) ** 2
        work.kernel[n + k] = distance**2 + (radius * _PROBES[k]) ** 2
    apply_profile(work.kernel, 0, 2 * n, work.code)
    size = 0.0
    for row in range(2):
        along = across = 0.0
        for k in range(n):
            along += work.detector[row, k] * work.kernel[k]
            across += work.detector[row, k] * work.kernel[n + k]
        size += abs(along) + abs(across)
    return size


@jit
def _emit(work: Work, block: View, rows: Span, columns: Span) -> None:
    """Keep the large entries on and above the diagonal, and the diagonal itself in any case."""
    found, count = work.found, work.n_found[0]
    for i in range(rows.size):
        row = rows.first + i
        for j in range(max(row - columns.first, 0), columns.size):
            # Every entry is written, and a small one overwritten: a branch would be mispredicted.
            slot, value = np.uint64(count), block.data[np.uint64(block.start + i * block.pitch + j)]
            found.rows[slot] = row
            found.columns[slot] = columns.first + j
            found.values[slot] = value
            count += (abs(value) > work.threshold) | (row == columns.first + j)
    work.n_found[0] = count


@inline
def _stack_children(tables: Tables, work: Work, a: int, b: int, below: Blocks) -> None:
    m = tables.scaling
    for i in range(2):
        for j in range(2):
            child_a, child_b = tables.clusters[a].first_child + i, tables.clusters[b].first_child + j
            quarter, pair = View(work.stacked, (2 * m * i + j) * m, 2 * m), _pair(tables, child_a, child_b)
            if pair == ABSENT:
                _expand(tables, work, child_a, child_b, Span(0, m), quarter)
            else:
                _copy(View(below.values, (pair - below.first_pair) * m * m, m), quarter, m, m)


@jit
def _own_level(tables: Tables, work: Work, a: int, b: int, below: Blocks) -> None:
    """Fill `block` for two near clusters of one level. `below` holds the blocks of b's children."""
    width = tables.clusters[b].width
    if tables.clusters[b].first_child == ABSENT:
        _fill_kernel(tables, work, a, b)
        middle = work.kernel
    else:
        _stack_children(tables, work, a, b, below)
        middle = work.stacked
    dgemm(PLAIN, PLAIN, width, width, width, 1.0, at(tables.filters, tables.clusters[b].filter_start), width,
          at(middle, 0), width, 0.0, at(work.half, 0), width)  # fmt: skip
    _product(_filter(tables, a), View(work.half, 0, width), View(work.block, 0, width), width, width, width)


@inline
def _is_worth_expanding(tables: Tables, work: Work, a: int, b: int, ancestor: int) -> bool:
    """For a cluster a that carries no block, on the level of an ancestor of b. If near, its block is tiny.

    An entry is at most about √(|a| |b|) times the kernel's roughness across b, for |a| and |b| sites.
    """
    if not (_are_far(tables, a, b) or _pair(tables, a, ancestor) == ABSENT):
        return False
    level, radius = tables.clusters[b].level, tables.clusters[b].radius
    scale = tables.sites / (1 << level) * np.sqrt(1 << (level - tables.clusters[a].level))
    return scale * _roughness(work, radius, _gap(tables, a, b) + radius) >= work.threshold


@inline
def _stack_carried(tables: Tables, work: Work, a: int, b: int, ancestor: int, held: int) -> bool:
    """Stack the blocks of a's children with b's samplets, given `held` carried ones. False if both are 0."""
    m, n, filled = tables.scaling, tables.clusters[b].samplets, False
    turn = tables.clusters[ancestor].level % 2
    for side in range(2):
        child, to = tables.clusters[a].first_child + side, side * m * n
        known = _find(work.holders[turn], 0, held, child)
        if known != ABSENT:
            _copy(View(work.carried[turn, known], 0, 0), View(work.stacked, to, 0), 1, m * n)
            filled = True
        elif _is_worth_expanding(tables, work, child, b, ancestor):
            _expand(tables, work, child, b, Span(m, n), View(work.stacked, to, n))
            filled = True
        else:
            work.stacked[to : to + m * n] = 0.0
    return filled


@inline
def _is_negligible(work: Work, count: int) -> bool:
    """Of the first entries of `block`."""
    large = 0
    for k in range(count):
        large += abs(work.block[k]) >= _NEGLIGIBLE * work.threshold
    return large == 0


@jit
def _level_above(tables: Tables, work: Work, b: int, ancestor: int, held: int) -> int:
    """From the `held` blocks on the level of `ancestor` to those of the level above, which it counts."""
    m, columns, parent = tables.scaling, _samplets(tables, b), tables.clusters[ancestor].parent
    n, turn, kept = columns.size, tables.clusters[parent].level % 2, 0
    for a in tables.near[tables.clusters[parent].near_start : tables.clusters[parent].near_stop]:
        if a != parent and _are_far(tables, a, b):
            continue
        if not _stack_carried(tables, work, a, b, ancestor, held):
            continue
        _product(_filter(tables, a), View(work.stacked, 0, n), View(work.block, 0, n), 2 * m, n, 2 * m)
        _emit(work, View(work.block, m * n, n), _samplets(tables, a), columns)
        if tables.clusters[a].level == 0:
            _emit(work, View(work.block, 0, n), Span(0, m), columns)
        if not _is_negligible(work, m * n):
            _copy(View(work.block, 0, 0), View(work.carried[turn, kept], 0, 0), 1, m * n)
            work.holders[turn, kept] = a
            kept += 1
    return kept


@jit
def assemble_clusters(tables: Tables, work: Work, clusters: Span, below: Blocks, above: Blocks) -> int:
    """Some clusters of one level, or fewer if `work` gets half full of entries. Returns how many are done.

    `below` holds the blocks of their children, and `above` gets their own.
    """
    m = tables.scaling
    work.n_found[0] = 0
    for b in range(clusters.first, clusters.first + clusters.size):
        if 2 * work.n_found[0] > len(work.found.values):
            return b - clusters.first
        cluster, columns = tables.clusters[b], _samplets(tables, b)
        width, turn, held = cluster.width, cluster.level % 2, cluster.near_stop - cluster.near_start
        for k in range(held):
            pair = cluster.near_start + k
            a = work.holders[turn, k] = tables.near[pair]
            _own_level(tables, work, a, b, below)
            _copy(View(work.block, 0, width), View(above.values, (pair - above.first_pair) * m * m, m), m, m)
            _copy(View(work.block, m, width), View(work.carried[turn, k], 0, columns.size), m, columns.size)
            _emit(work, View(work.block, m * width + m, width), _samplets(tables, a), columns)
        if cluster.level == 0:
            _emit(work, View(work.block, 0, width), Span(0, m), Span(0, m + columns.size))
        ancestor = b
        while columns.size > 0 and tables.clusters[ancestor].parent != ABSENT:
            held = _level_above(tables, work, b, ancestor, held)
            ancestor = tables.clusters[ancestor].parent
    return clusters.size
