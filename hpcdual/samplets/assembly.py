"""The columns of T A Tᵀ that belong to one cluster, from its own level up to the root.

The blocks with the near clusters of its own level come from those of the children. Their rows for
scaling distributions are then transformed up the tree, which gives the blocks with coarser samplets.
Wherever a child is far, its part comes from the polynomial expansion. Entries below the threshold are
never stored, and far parts that could not reach it are never computed.
"""

from typing import NamedTuple

import numpy as np

from hpcdual.kernels.loops import Code, apply_profile, fill_block
from hpcdual.native.jit import inline, jit
from hpcdual.native.lapack import PLAIN, TRANSPOSED, at, dgemm
from hpcdual.native.simd import WIDE
from hpcdual.operators.multipole import chebyshev
from hpcdual.samplets.tables import Tables

_NEGLIGIBLE = 0.1  # Of the threshold.
_PROBES = chebyshev.nodes(WIDE // 2)


class Work(NamedTuple):
    """One thread's scratch space, and the entries that it has found."""

    kernel: np.ndarray
    half: np.ndarray
    stacked: np.ndarray
    block: np.ndarray
    carried: np.ndarray
    holders: np.ndarray
    detector: np.ndarray
    rows: np.ndarray
    columns: np.ndarray
    values: np.ndarray

    @classmethod
    def of(cls, tables: Tables, moments: int) -> "Work":
        (width, nodes), most = tables.layout[:, :2].max(axis=0), int(np.diff(tables.offsets).max())
        room = max(2**20, 2 * (most + 1) * width**2 * len(tables.layout))
        detector = (
            np.cos(np.outer([min(moments, 14), min(moments, 14) + 1], np.arccos(_PROBES))) * 2 / len(_PROBES)
        )
        kernel, half, stacked, block = (
            np.zeros(size) for size in (nodes**2 + 2 * WIDE, max(nodes, width) * width, width**2, width**2)
        )
        entries = np.empty(room, np.int32), np.empty(room, np.int32), np.empty(room)
        return cls(
            kernel,
            half,
            stacked,
            block,
            np.zeros((2, most, tables.scaling * width)),
            np.zeros((2, most), np.int64),
            detector,
            *entries,
        )


@inline
def _product(
    transposed: bool, m: int, n: int, k: int, a: int, pitch_a: int, b: int, pitch_b: int, c: int, pitch_c: int
) -> None:
    """C = AB or AᵀB, m by n, for C-ordered matrices at the given addresses."""
    dgemm(PLAIN, TRANSPOSED if transposed else PLAIN, n, m, k, 1.0, b, pitch_b, a, pitch_a, 0.0, c, pitch_c)


@inline
def _gap(tables: Tables, a: int, b: int) -> float:
    square = 0.0
    for axis in range(tables.centres.shape[1]):
        square += (tables.centres[a, axis] - tables.centres[b, axis]) ** 2
    return max(np.sqrt(square) - (tables.radii[a] + tables.radii[b]), 0.0)


@jit
def _expand(
    tables: Tables,
    code: Code,
    work: Work,
    a: int,
    level_a: int,
    b: int,
    level_b: int,
    start: int,
    n: int,
    to: int,
    pitch: int,
) -> None:
    """The scaling distributions of cluster a against `n` distributions of b from `start`, into `stacked`."""
    dim, layout = tables.centres.shape[1], tables.layout
    i, j, n_a, n_b = a + 1 - (1 << level_a), b + 1 - (1 << level_b), layout[level_a, 1], layout[level_b, 1]
    width_a, width_b = layout[level_a, 0], layout[level_b, 0]
    first_a, first_b = layout[level_a, 3] + i * dim * n_a, layout[level_b, 3] + j * dim * n_b
    nodes_a, nodes_b = (
        tables.nodes[first_a : first_a + dim * n_a],
        tables.nodes[first_b : first_b + dim * n_b],
    )
    fill_block(nodes_b.reshape(dim, n_b), nodes_a.reshape(dim, n_a), code, work.kernel)
    weights_a = at(tables.weights, layout[level_a, 4] + i * n_a * width_a)
    weights_b = at(tables.weights, layout[level_b, 4] + j * n_b * width_b + start)
    _product(True, n, n_a, n_b, weights_b, width_b, at(work.kernel, 0), n_a, at(work.half, 0), n_a)
    dgemm(TRANSPOSED, TRANSPOSED, n, tables.scaling, n_a, 1.0, at(work.half, 0), n_a, weights_a, width_a,
          0.0, at(work.stacked, to), pitch)  # fmt: skip


@jit
def _roughness(code: Code, work: Work, radius: float, distance: float) -> float:
    """What polynomials with the vanishing moments miss of the kernel across a cluster, seen from afar."""
    n = len(_PROBES)
    for k in range(n):
        work.kernel[k] = (distance + radius * _PROBES[k]) ** 2
        work.kernel[n + k] = distance**2 + (radius * _PROBES[k]) ** 2
    apply_profile(work.kernel, 0, 2 * n, code)
    size = 0.0
    for row in range(2):
        along = across = 0.0
        for k in range(n):
            along += work.detector[row, k] * work.kernel[k]
            across += work.detector[row, k] * work.kernel[n + k]
        size += abs(along) + abs(across)
    return size


@jit
def _emit(
    work: Work, size: int, offset: int, pitch: int, top: int, m: int, left: int, n: int, threshold: float
) -> int:
    """The large entries on and above the diagonal of an m by n part of `block`. The diagonal always stays."""
    for i in range(m):
        for j in range(max(top + i - left, 0), n):
            slot, value = np.uint64(size), work.block[np.uint64(offset + i * pitch + j)]
            work.rows[slot], work.columns[slot], work.values[slot] = top + i, left + j, value
            size += (abs(value) > threshold) | (top + i == left + j)
    return size


@inline
def _copy(
    source: np.ndarray, start: int, pitch: int, m: int, n: int, target: np.ndarray, to: int, to_pitch: int
) -> None:
    for i in range(m):
        for j in range(n):
            target[np.uint64(to + i * to_pitch + j)] = source[np.uint64(start + i * pitch + j)]


@inline
def _find(items: np.ndarray, start: int, stop: int, item: int) -> int:
    while start < stop and items[start] < item:
        start += 1
    return start if start < stop and items[start] == item else -1


@jit
def _own_level(
    tables: Tables, code: Code, work: Work, b: int, level: int, below: np.ndarray, below_start: int, pair: int
) -> None:
    """Fill `block` for cluster b and its near cluster number `pair`. `below` holds the children's blocks."""
    a, m, width, layout = tables.near[pair], tables.scaling, tables.layout[level, 0], tables.layout
    i, j, stacked = a + 1 - (1 << level), b + 1 - (1 << level), at(work.stacked, 0)
    if level == len(layout) - 1:
        size = tables.centres.shape[1] * width
        nodes = tables.nodes[layout[level, 3] :]
        rows, columns = nodes[i * size : (i + 1) * size], nodes[j * size : (j + 1) * size]
        fill_block(rows.reshape(-1, width), columns.reshape(-1, width), code, work.kernel)
        stacked = at(work.kernel, 0)
    for child in range(0 if level == len(layout) - 1 else 4):
        child_a, child_b, to = (
            2 * a + 1 + child // 2,
            2 * b + 1 + child % 2,
            (child // 2 * width + child % 2) * m,
        )
        known = _find(tables.near, tables.offsets[child_b], tables.offsets[child_b + 1], child_a)
        if known >= 0:
            _copy(below, (known - below_start) * m * m, m, m, m, work.stacked, to, width)
        else:
            _expand(tables, code, work, child_a, level + 1, child_b, level + 1, 0, m, to, width)
    filters_a, filters_b = (
        at(tables.filters, layout[level, 2] + i * width**2),
        at(tables.filters, layout[level, 2] + j * width**2),
    )
    _product(False, width, width, width, stacked, width, filters_b, width, at(work.half, 0), width)
    _product(True, width, width, width, filters_a, width, at(work.half, 0), width, at(work.block, 0), width)


@jit
def _coarser_levels(
    tables: Tables, code: Code, work: Work, b: int, own_level: int, held: int, size: int, threshold: float
) -> int:
    """`carried[0]` holds the blocks of `held` clusters' scaling distributions with the samplets of b."""
    m, n, layout, ancestor = tables.scaling, tables.first[b + 1] - tables.first[b], tables.layout, b
    sites = tables.first[-1] / (1 << own_level)
    for level in range(own_level - 1, -1, -1):
        previous, ancestor, old, kept = ancestor, (ancestor - 1) // 2, (own_level - 1 - level) % 2, 0
        scale = sites * np.sqrt(1 << (own_level - level - 1))
        for pair in range(tables.offsets[ancestor], tables.offsets[ancestor + 1]):
            a, filled = tables.near[pair], False
            near = a == ancestor or max(tables.radii[a], tables.radii[b]) > tables.cutoff * _gap(tables, a, b)
            for side in range(2 if near else 0):
                child, to = 2 * a + 1 + side, side * m * n
                known = _find(work.holders[old], 0, held, child)
                gap = _gap(tables, child, b)
                far = known < 0 and (
                    max(tables.radii[child], tables.radii[b]) <= tables.cutoff * gap
                    or _find(tables.near, tables.offsets[previous], tables.offsets[previous + 1], child) < 0
                )
                if known >= 0:
                    _copy(work.carried[old, known], 0, 0, 1, m * n, work.stacked, to, 0)
                elif (
                    far
                    and scale * _roughness(code, work, tables.radii[b], gap + tables.radii[b]) >= threshold
                ):
                    _expand(tables, code, work, child, level + 1, b, own_level, m, n, to, n)
                else:
                    work.stacked[to : to + m * n] = 0.0
                    continue
                filled = True
            if filled:
                filters = at(tables.filters, layout[level, 2] + (a + 1 - (1 << level)) * 4 * m * m)
                _product(True, 2 * m, n, 2 * m, filters, 2 * m, at(work.stacked, 0), n, at(work.block, 0), n)
                size = _emit(work, size, m * n, n, tables.first[a], m, tables.first[b], n, threshold)
                large = 0
                for k in range(m * n):
                    large += abs(work.block[k]) >= _NEGLIGIBLE * threshold
                _copy(work.block, 0, 0, 1, m * n, work.carried[1 - old, kept], 0, 0)
                work.holders[1 - old, kept] = a
                kept += large > 0
                if a == 0:
                    size = _emit(work, size, 0, n, 0, m, tables.first[b], n, threshold)
        held = kept
    return size


@jit
def assemble_clusters(
    tables: Tables,
    code: Code,
    work: Work,
    level: int,
    first: int,
    last: int,
    below: np.ndarray,
    below_start: int,
    above: np.ndarray,
    above_start: int,
    threshold: float,
) -> tuple[int, int]:
    """The clusters from number `first`, until `last` or until `work` is half full of entries.

    The blocks between scaling distributions go to `above`, whose first is that of the near pair
    `above_start`. Returns the next cluster and the number of entries.
    """
    m, width, size = tables.scaling, tables.layout[level, 0], 0
    for b in range(first, last):
        if 2 * size > len(work.values):
            return b, size
        left, n = tables.first[b], tables.first[b + 1] - tables.first[b]
        for k in range(tables.offsets[b + 1] - tables.offsets[b]):
            pair = tables.offsets[b] + k
            a = work.holders[0, k] = tables.near[pair]
            _own_level(tables, code, work, b, level, below, below_start, pair)
            _copy(work.block, 0, width, m, m, above, (pair - above_start) * m * m, m)
            _copy(work.block, m, width, m, n, work.carried[0, k], 0, n)
            top = tables.first[a]
            size = _emit(work, size, m * width + m, width, top, tables.first[a + 1] - top, left, n, threshold)
        if b == 0:
            size = _emit(work, size, 0, width, 0, m, 0, m + n, threshold)
        if n:
            size = _coarser_levels(
                tables, code, work, b, level, tables.offsets[b + 1] - tables.offsets[b], size, threshold
            )
    return last, size
