"""The paper's operator: a hierarchical matrix whose far blocks come from adaptive cross approximation.

ACA writes an m by n block B as Σₖ uₖvₖᵀ, one term at a time, from single rows and columns of the remainder
R = B - Σ uₖvₖᵀ. With a pivot (i, j), the next term is

    v = R[i, :],    u = R[:, j] / R[i, j].

The pivot's column is where |v| is largest, and the next row is the unused one where |u| is. A row is small
if m‖R[i, :]‖² ≤ tolerance² · min(m, n), its estimate of the squared Frobenius norm of R. It adds no term, and
a row elsewhere in the block is tried. ACA stops when four rows in turn are small.
"""

from typing import Any, NamedTuple

import numpy as np

from hpcdual.errors import InputError
from hpcdual.io.files import format_bytes
from hpcdual.kernels.loops import Code, apply_profile
from hpcdual.kernels.profile import Profile
from hpcdual.native.jit import inline, jit_sums
from hpcdual.native.simd import WIDE
from hpcdual.operators.dense import sampled_error
from hpcdual.operators.multipole.expansion import Expansions
from hpcdual.operators.multipole.plan import deal_pairs
from hpcdual.parallel.exchange import Exchange
from hpcdual.parallel.job import Job
from hpcdual.parallel.runs import split_by_cost
from hpcdual.system.sites import Sites
from hpcdual.system.trees import Census, own_tree

_LEAF_SIZE = {1: 48, 2: 96, 3: 160}
_CHUNK = 2**23  # Numbers in one array of blocks: 64 MB, so that its unused end costs little.
_MOST_RANK = 400  # Far above what a separated block needs; it bounds the room to set aside.
_SMALL_ROWS = 4  # One small row may be chance, such as a site that repeats an earlier pivot.
_STRIDE = 0.38  # Of the rows, from a small one to the next. The golden section spreads the trials evenly.
_TYPICAL_RANK = 30  # For the cost of a block whose rank is not known yet.
_SAMPLES = 400  # Blocks, drawn by their cost, from which the size of the matrix is estimated.
_DENSE = -1

# `m` rows from `top` and `n` columns from `left`. `rank` may be `_DENSE`, and the numbers begin at `start`.
_BLOCK = np.dtype([(name, np.int64) for name in ("top", "m", "left", "n", "rank", "start")])


class _Blocks(NamedTuple):
    """A dense block is stored by rows, and one of low rank as v and u of each term in turn."""

    layout: np.ndarray
    data: np.ndarray


class _Kernel(NamedTuple):
    code: Code
    points: np.ndarray


@jit_sums
def _room(block: Any) -> int:
    """The most that compressing a block writes, with one more term and the profile's spare entries."""
    m, n = block.m, block.n
    kept = m * n if block.rank == _DENSE else min(m * n, (m + n) * _MOST_RANK)
    return kept + m + n + WIDE


def _compress(code: Code, points: np.ndarray, layout: np.ndarray, tolerance: float) -> list[_Blocks]:
    """The blocks whose rank is not yet `_DENSE` are separated. `layout` gets their ranks and starts."""
    chunks, used = [], np.empty(layout["m"].max(initial=0), np.bool_)
    while len(layout):
        data = np.empty(max(_CHUNK, _room(layout[0])))
        count, size = _fill(_Kernel(code, points), layout, tolerance, data, used)
        data.resize(size, refcheck=False)
        chunks.append(_Blocks(layout[:count], data))
        layout = layout[count:]
    return chunks


@jit_sums
def _line(kernel: _Kernel, site: int, first: int, n: int, out: np.ndarray) -> None:
    """K between a site and the n sites from `first`, at the start of `out`."""
    out[:n] = 0.0
    for axis in range(len(kernel.points)):
        others, own = kernel.points[axis, first : first + n], kernel.points[axis, site]
        for j in range(n):
            out[j] += (others[j] - own) ** 2
    apply_profile(out, 0, n, kernel.code)


@jit_sums
def _subtract(line: np.ndarray, lines: np.ndarray, weights: np.ndarray, rank: int, pitch: int) -> float:
    """Take the earlier terms' lines off a line, and return its squared norm. Terms lie `pitch` apart."""
    for k in range(rank):
        weight, earlier = weights[k * pitch], lines[k * pitch :]
        for j in range(len(line)):
            line[j] -= weight * earlier[j]
    square = 0.0
    for j in range(len(line)):
        square += line[j] ** 2
    return square


@inline
def _largest(row: np.ndarray) -> int:
    best = 0
    for j in range(len(row)):
        if abs(row[j]) > abs(row[best]):
            best = j
    return best


@inline
def _largest_unused(column: np.ndarray, used: np.ndarray) -> int:
    """If all are used, one of those."""
    best, size = 0, -1.0
    for i in range(len(column)):
        if not used[i] and abs(column[i]) > size:
            best, size = i, abs(column[i])
    return best


@inline
def _unused_elsewhere(i: int, used: np.ndarray) -> int:
    """If all are used, one of those."""
    m = len(used)
    i = (i + 1 + int(_STRIDE * m)) % m
    for _ in range(m):
        if not used[i]:
            break
        i = (i + 1) % m
    return i


@jit_sums
def _cross_approximate(
    kernel: _Kernel, block: Any, tolerance: float, terms: np.ndarray, used: np.ndarray
) -> int:
    """Write a block's terms. Returns their number, or `_DENSE` if they would take more room than it does."""
    m, n, pitch = block.m, block.n, block.m + block.n
    allowed = tolerance**2 * min(m, n)
    used[:] = False
    _line(kernel, block.left + n // 2, block.top, m, terms)
    i = int(np.argmax(terms[:m]))  # The row nearest to the other cluster.
    rank = small_rows = 0
    while small_rows < _SMALL_ROWS and not used[i] and rank < _MOST_RANK:
        if (rank + 1) * pitch > m * n:
            return _DENSE
        used[i] = True
        v, u = terms[rank * pitch :], terms[rank * pitch + n :]
        _line(kernel, block.top + i, block.left, n, v)
        if m * _subtract(v[:n], terms, terms[n + i :], rank, pitch) <= allowed:
            small_rows += 1
            i = _unused_elsewhere(i, used)
            continue
        j = _largest(v[:n])
        _line(kernel, block.left + j, block.top, m, u)
        _subtract(u[:m], terms[n:], terms[j:], rank, pitch)
        scale = 1 / v[j]
        for k in range(m):
            u[k] *= scale
        i = _largest_unused(u[:m], used)
        rank += 1
        small_rows = 0
    return rank


@jit_sums
def _fill(
    kernel: _Kernel, layout: np.ndarray, tolerance: float, data: np.ndarray, used: np.ndarray
) -> tuple[int, int]:
    """Compress blocks while `data` has room. Returns how many are done, and the numbers that they take."""
    start = 0
    for done in range(len(layout)):
        block = layout[done]
        if start + _room(block) > len(data):
            return done, start
        block.start = start
        if block.rank != _DENSE:
            block.rank = _cross_approximate(kernel, block, tolerance, data[start:], used[: block.m])
        if block.rank == _DENSE:
            for i in range(block.m):
                _line(kernel, block.top + i, block.left, block.n, data[start + i * block.n :])
            start += block.m * block.n
        else:
            start += block.rank * (block.m + block.n)
    return len(layout), start


@jit_sums
def _multiply_dense(block: Any, data: np.ndarray, x: np.ndarray, y: np.ndarray) -> None:
    m, n, mirrored = block.m, block.n, block.top != block.left
    x_top, x_left, y_top, y_left = x[block.top :], x[block.left :], y[block.top :], y[block.left :]
    for i in range(m):
        row, forward = data[block.start + i * n :], 0.0
        backward = x_top[i] if mirrored else 0.0
        for j in range(n):
            forward += row[j] * x_left[j]
            y_left[j] += row[j] * backward
        y_top[i] += forward


@jit_sums
def _multiply_terms(block: Any, data: np.ndarray, x: np.ndarray, y: np.ndarray) -> None:
    m, n = block.m, block.n
    x_top, x_left, y_top, y_left = x[block.top :], x[block.left :], y[block.top :], y[block.left :]
    for k in range(block.rank):
        v = data[block.start + k * (m + n) :]
        u = v[n:]
        forward = backward = 0.0
        for i in range(m):
            backward += u[i] * x_top[i]
        for j in range(n):
            forward += v[j] * x_left[j]
            y_left[j] += v[j] * backward
        for i in range(m):
            y_top[i] += u[i] * forward


@jit_sums
def _multiply(layout: np.ndarray, data: np.ndarray, x: np.ndarray, y: np.ndarray) -> None:
    """y += Bx for each block, and off the diagonal y += Bᵀx too, in one pass over its numbers."""
    for k in range(len(layout)):
        if layout[k].rank == _DENSE:
            _multiply_dense(layout[k], data, x, y)
        else:
            _multiply_terms(layout[k], data, x, y)


class HierarchicalMatrix:
    """x ↦ Ãx with stored blocks, one for each pair of cells, so Ã is symmetric. Collective.

    The tolerance means what it does for `FastMultipole`. The size is estimated from a sample of the
    blocks, and a matrix that would not fit is refused.
    """

    def __init__(
        self, job: Job, sites: Sites, profile: Profile, tolerance: float, leaf_size: int | None = None
    ) -> None:
        self._job, team = job, job.team
        leaf_size = leaf_size or _LEAF_SIZE[sites.dim]
        nothing = Expansions({}, {}, profile.reach(0.25 * tolerance / np.sqrt(sites.n)), profile.edge)
        prices = nothing.prices(Census.of(sites, own_tree(sites, leaf_size)).depth, sites.cube)
        share = deal_pairs(sites, leaf_size, prices, most_rank=_TYPICAL_RANK)
        self._halo = Exchange(team, sites.runs.bounds, share.sites)
        points, tree, (a, b) = self._halo.fetch(sites.points), share.tree, (share.interactions.near >> 1).T
        sizes = 2.0 ** -tree.level[:, None]
        gaps = (
            np.abs((tree.cell[a] + 0.5) * sizes[a] - (tree.cell[b] + 0.5) * sizes[b])
            - (sizes[a] + sizes[b]) / 2
        )
        layout = np.zeros(len(a), _BLOCK)
        layout["top"], layout["m"] = tree.start[a], tree.size[a]
        layout["left"], layout["n"] = tree.start[b], tree.size[b]
        spans = np.linalg.norm((gaps + sizes[a] + sizes[b])[:, : sites.dim], axis=1)
        is_smooth = (gaps[:, : sites.dim].max(axis=1) > 0) & (spans <= prices.edge)
        layout["rank"] = np.where(is_smooth, 0, _DENSE)
        costs = layout["m"] * np.minimum(layout["n"], float(_TYPICAL_RANK))

        def compress(part: np.ndarray) -> list[_Blocks]:
            return _compress(profile.code, points, part, tolerance / np.sqrt(6**sites.dim))

        shares = (np.arange(_SAMPLES) + 0.5) / _SAMPLES if len(costs) else np.empty(0)
        sample = np.searchsorted(np.cumsum(costs), shares * costs.sum())
        tried = layout[sample]
        compress(tried)
        needed = float(team.max(8 * costs.sum() * (_stored(tried) / costs[sample]).sum() / _SAMPLES))
        if needed > 0.85 * job.memory and needed > 2**26:
            raise InputError(
                f"the aca matrix would take about {format_bytes(needed)} on a rank, which may use "
                f"{format_bytes(job.memory)} "
                "in all: set operator.method to fmm, raise operator.tolerance, or use more nodes"
            )
        parts = np.split(layout, split_by_cost(costs, job.threads)[1:-1])
        self._chunks = job.map(compress, parts)
        stored = float(team.sum(_stored(layout).sum()))
        self.details: dict[str, Any] = {
            "method": "aca",
            "tolerance": tolerance,
            "bytes": int(8 * stored),
            "compression_rate": float(team.sum((_stored(layout) * (1 + (a != b))).sum())) / sites.n**2,
            "error": sampled_error(job, sites, profile, self),
        }

    def __call__(self, x: np.ndarray) -> np.ndarray:
        halo = self._halo.fetch(x)

        def multiply(chunks: list[_Blocks]) -> np.ndarray:
            y = np.zeros_like(halo)
            for chunk in chunks:
                for column, result in zip(halo, y, strict=True):
                    _multiply(*chunk, column, result)
            return y

        return self._halo.add_up(np.sum(self._job.map(multiply, self._chunks), axis=0))


def _stored(layout: np.ndarray) -> np.ndarray:
    m, n, rank = layout["m"], layout["n"], layout["rank"]
    return np.where(rank == _DENSE, m * n, rank * (m + n))
