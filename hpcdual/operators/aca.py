"""The paper's operator: a hierarchical matrix whose far blocks come from adaptive cross approximation."""

from typing import Any, NamedTuple

import numpy as np

from hpcdual.errors import InputError
from hpcdual.io.files import format_bytes
from hpcdual.kernels.loops import Code, apply_profile
from hpcdual.kernels.profile import Profile
from hpcdual.native.jit import jit_sums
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
_CHUNK = 2**23  # Numbers in one array of blocks.
_MOST_RANK = 400
_DENSE = -1


class _Blocks(NamedTuple):
    """Rows of `layout`: first row, rows, first column, columns, rank or `_DENSE`, start in `data`.

    A dense block is stored by rows, and one of low rank as the row and the column of each term in turn.
    """

    layout: np.ndarray
    data: np.ndarray


def _compress(code: Code, points: np.ndarray, layout: np.ndarray, tolerance: float) -> list[_Blocks]:
    """The blocks whose rank is not yet `_DENSE` are separated."""
    chunks, done = [], 0
    while done < len(layout):
        m, n = int(layout[done, 1]), int(layout[done, 3])
        data = np.empty(
            max(_CHUNK, m * n if layout[done, 4] == _DENSE else min(m * n, (m + n) * _MOST_RANK))
            + m
            + n
            + WIDE
        )
        count, size = _fill(
            code, points, layout[done:], tolerance, data, np.empty(layout[done:, 1].max(), np.bool_)
        )
        data.resize(size, refcheck=False)
        chunks.append(_Blocks(layout[done : done + count], data))
        done += count
    return chunks


@jit_sums
def _line(
    code: Code, points: np.ndarray, site: int, first: int, n: int, data: np.ndarray, start: int
) -> None:
    out = data[start : start + n]
    out[:] = 0.0
    for axis in range(len(points)):
        others, own = points[axis, first : first + n], points[axis, site]
        for j in range(n):
            out[j] += (others[j] - own) ** 2
    apply_profile(data, start, start + n, code)


@jit_sums
def _subtract(data: np.ndarray, start: int, pitch: int, rank: int, at: int, offset: int, n: int) -> float:
    """Take the earlier terms off the line at `offset` in term `rank`. Returns its squared norm."""
    line = data[start + rank * pitch + offset :]
    for k in range(rank):
        weight, term = data[start + k * pitch + at], data[start + k * pitch + offset :]
        for j in range(n):
            line[j] -= weight * term[j]
    square = 0.0
    for j in range(n):
        square += line[j] ** 2
    return square


@jit_sums
def _fill(
    code: Code, points: np.ndarray, layout: np.ndarray, tolerance: float, data: np.ndarray, used: np.ndarray
) -> tuple[int, int]:
    """Partial pivoting from the row nearest the other cluster. It stops when four rows in turn are small."""
    start = 0
    for block in range(len(layout)):
        top, m, left, n, rank = (
            layout[block, 0],
            layout[block, 1],
            layout[block, 2],
            layout[block, 3],
            layout[block, 4],
        )
        if start + (m * n if rank == _DENSE else min(m * n, (m + n) * _MOST_RANK)) + m + n + WIDE > len(data):
            return block, start
        layout[block, 5], allowed = start, tolerance**2 * min(m, n)
        if rank != _DENSE:
            used[:m] = False
            _line(code, points, left + n // 2, top, m, data, start)
            i, small = int(np.argmax(data[start : start + m])), 0
            while small < 4 and not used[i] and rank < _MOST_RANK:
                if (rank + 1) * (m + n) > m * n:
                    rank = _DENSE
                    break
                used[i], term = True, start + rank * (m + n)
                _line(code, points, top + i, left, n, data, term)
                square, j = _subtract(data, start, m + n, rank, n + i, 0, n), 0
                if square * m <= allowed:
                    small, i = small + 1, (i + 1 + int(0.38 * m)) % m
                    for _ in range(m):
                        i = (i + 1) % m if used[i] else i
                    continue
                for k in range(n):
                    j = k if abs(data[term + k]) > abs(data[term + j]) else j
                _line(code, points, left + j, top, m, data, term + n)
                _subtract(data, start, m + n, rank, j, n, m)
                scale, best, small, rank = 1 / data[term + j], -1.0, 0, rank + 1
                for k in range(m):
                    data[term + n + k] *= scale
                    if not used[k] and abs(data[term + n + k]) > best:
                        best, i = abs(data[term + n + k]), k
        for i in range(m if rank == _DENSE else 0):
            _line(code, points, top + i, left, n, data, start + i * n)
        layout[block, 4] = rank
        start += m * n if rank == _DENSE else rank * (m + n)
    return len(layout), start


@jit_sums
def _multiply(layout: np.ndarray, data: np.ndarray, x: np.ndarray, y: np.ndarray) -> None:
    """Each block off the diagonal acts as its transpose too."""
    for block in range(len(layout)):
        top, m, left, n, rank = (
            layout[block, 0],
            layout[block, 1],
            layout[block, 2],
            layout[block, 3],
            layout[block, 4],
        )
        x_top, x_left, y_top, y_left = x[top:], x[left:], y[top:], y[left:]
        for k in range(m if rank == _DENSE else rank):
            row = data[layout[block, 5] + k * (n if rank == _DENSE else m + n) :]
            column, forward, backward = row[n:], 0.0, x_top[k] * (top != left) if rank == _DENSE else 0.0
            for i in range(0 if rank == _DENSE else m):
                backward += column[i] * x_top[i]
            for j in range(n):
                forward += row[j] * x_left[j]
                y_left[j] += row[j] * backward
            if rank == _DENSE:
                y_top[k] += forward
            for i in range(0 if rank == _DENSE else m):
                y_top[i] += column[i] * forward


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
        nothing = Expansions({}, {}, profile.reach(0.25 * tolerance / np.sqrt(sites.n)))
        prices = nothing.prices(Census.of(sites, own_tree(sites, leaf_size)).depth, sites.cube)
        share = deal_pairs(sites, leaf_size, prices, most_rank=30)
        self._halo = Exchange(team, sites.runs.bounds, share.sites)
        points, tree, (a, b) = self._halo.fetch(sites.points), share.tree, (share.interactions.near >> 1).T
        sizes = 2.0 ** -tree.level[:, None]
        gaps = (
            np.abs((tree.cell[a] + 0.5) * sizes[a] - (tree.cell[b] + 0.5) * sizes[b])
            - (sizes[a] + sizes[b]) / 2
        )
        ranks = np.where(gaps[:, : sites.dim].max(axis=1) > 0, 0, _DENSE)
        layout = np.column_stack([tree.start[a], tree.size[a], tree.start[b], tree.size[b], ranks, ranks])
        costs = layout[:, 1] * np.minimum(layout[:, 3], 30.0)

        def compress(part: np.ndarray) -> list[_Blocks]:
            return _compress(profile.code, points, part, tolerance / np.sqrt(6**sites.dim))

        sample = np.searchsorted(np.cumsum(costs), (np.arange(400) + 0.5) / 400 * costs.sum())[
            : 400 * bool(len(costs))
        ]
        tried = np.vstack([layout[:0], *(chunk.layout for chunk in compress(layout[sample]))])
        needed = float(team.max(8 * costs.sum() * (_stored(tried) / costs[sample]).sum() / 400))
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
    _, m, _, n, rank, _ = layout.T
    return np.where(rank == _DENSE, m * n, rank * (m + n))
