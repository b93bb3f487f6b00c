"""The near field: kernel values computed as they are needed, which is as fast as reading stored ones."""

from typing import NamedTuple

import numpy as np

from hpcdual.kernels.loops import Code, apply_profile
from hpcdual.kernels.profile import Profile
from hpcdual.native.jit import inline, jit
from hpcdual.native.simd import LANES, WIDE, load, splat, store, total
from hpcdual.operators.multipole.translation import group_by
from hpcdual.parallel.job import Job
from hpcdual.parallel.runs import split_by_cost

_RUN = 384  # Coordinates, weights, sums and four rows of kernel values fit the first-level cache.
_PITCH = _RUN + 2 * LANES


class Parts(NamedTuple):
    """Runs of weighted points. Row p of `layout`: where its values start, its coordinates, its length."""

    layout: np.ndarray
    coordinates: np.ndarray  # (d, ·)
    shifts: np.ndarray  # (parts, d), added to the coordinates


class NearField:
    """Adds K(a, b) x_b to y_a for each pair (a, b) of parts. Without `sources`, also K(b, a) x_a to y_b."""

    def __init__(self, profile: Profile, pairs: np.ndarray, targets: Parts, sources: Parts | None) -> None:
        self._code, self._mutual = profile.code, sources is None
        self._parts = targets, sources or targets
        self._offsets, order = group_by(pairs[:, 0], len(targets.layout))
        self._partners = np.ascontiguousarray(pairs[order, 1], np.int32)
        lengths = np.concatenate([[0], np.cumsum(self._parts[1].layout[:, 2][self._partners])])
        self._costs = np.diff(lengths[self._offsets]) * targets.layout[:, 2]
        self.evaluations = int(self._costs.sum())

    def __call__(self, job: Job, x: np.ndarray, y: np.ndarray) -> None:
        """Both are C-ordered, with shape (columns, values)."""
        bounds = split_by_cost(self._costs, job.threads)
        plan = self._code, self._offsets, self._partners, *self._parts, self._mutual

        def run(share: int) -> np.ndarray:
            out = np.zeros_like(y) if share else y  # The parts of two threads may overlap.
            runs, rows = aligned_zeros(2, 3 + 2 * len(x), _PITCH), aligned_zeros(4 * _PITCH + WIDE)
            _interact(*plan, bounds[share], bounds[share + 1], x, out, *runs, rows, np.zeros((_RUN, 3), int))
            return out

        for out in job.map(run, range(job.threads))[1:]:
            y += out


def aligned_zeros(*shape: int) -> np.ndarray:
    size = int(np.prod(shape))
    memory = np.zeros(size + LANES)
    start = -memory.ctypes.data // 8 % LANES
    return memory[start : start + size].reshape(shape)


@inline
def _copy_points(parts: Parts, part: int, done: int, n: int, run: np.ndarray, slot: int) -> None:
    """Rows of a run: three coordinates, then the weights, then the sums. Copies spill over by a vector."""
    for axis in range(len(parts.coordinates)):
        start = axis * parts.coordinates.shape[1] + parts.layout[part, 1] + done
        for j in range(0, n, LANES):
            store(
                run, axis * _PITCH + slot + j, load(parts.coordinates, start + j) + parts.shifts[part, axis]
            )


@inline
def _copy_weights(
    parts: Parts, part: int, done: int, n: int, x: np.ndarray, run: np.ndarray, slot: int
) -> None:
    for column in range(len(x)):
        start = column * x.shape[1] + parts.layout[part, 0] + done
        for j in range(0, n, LANES):
            store(run, (3 + column) * _PITCH + slot + j, load(x, start + j))


@jit
def _block(code: Code, rows: np.ndarray, n: int, columns: np.ndarray, m: int, values: np.ndarray) -> None:
    """Add to the sums of each run the field of the other, four rows at a time."""
    count = (len(rows) - 3) // 2
    width = -(-m // LANES) * LANES
    for row in range(3 + count):  # Padding has no weight.
        store(rows, row * _PITCH + n, splat(0.0))
        store(columns, row * _PITCH + m, splat(0.0))
    for i in range(0, n, 4):
        for r in range(0, 4, 2):
            x0, y0, z0 = rows[0, i + r], rows[1, i + r], rows[2, i + r]
            x1, y1, z1 = rows[0, i + r + 1], rows[1, i + r + 1], rows[2, i + r + 1]
            for j in range(0, width, LANES):
                x, y, z = load(columns, j), load(columns, _PITCH + j), load(columns, 2 * _PITCH + j)
                store(values, r * width + j, (x - x0) * (x - x0) + (y - y0) * (y - y0) + (z - z0) * (z - z0))
                square = (x - x1) * (x - x1) + (y - y1) * (y - y1) + (z - z1) * (z - z1)
                store(values, (r + 1) * width + j, square)
        apply_profile(values, 0, 4 * width, code)
        for weights in range(3, 3 + count):
            sums = weights + count
            w0, w1, w2, w3 = (
                rows[weights, i],
                rows[weights, i + 1],
                rows[weights, i + 2],
                rows[weights, i + 3],
            )
            s0 = s1 = s2 = s3 = splat(0.0)
            for j in range(0, width, LANES):
                k0, k1 = load(values, j), load(values, width + j)
                k2, k3 = load(values, 2 * width + j), load(values, 3 * width + j)
                w, slot = load(columns, weights * _PITCH + j), sums * _PITCH + j
                s0, s1, s2, s3 = s0 + k0 * w, s1 + k1 * w, s2 + k2 * w, s3 + k3 * w
                store(columns, slot, load(columns, slot) + k0 * w0 + k1 * w1 + k2 * w2 + k3 * w3)
            rows[sums, i] += total(s0)
            rows[sums, i + 1] += total(s1)
            rows[sums, i + 2] += total(s2)
            rows[sums, i + 3] += total(s3)


@inline
def _clear_sums(run: np.ndarray, count: int, n: int) -> None:
    for row in range(3 + count, 3 + 2 * count):
        for j in range(0, n + LANES, LANES):
            store(run, row * _PITCH + j, splat(0.0))


@inline
def _add_sums(run: np.ndarray, slot: int, n: int, y: np.ndarray, start: int) -> None:
    for column in range(len(y)):
        row, whole = 3 + len(y) + column, n - n % LANES
        for j in range(0, whole, LANES):
            place = column * y.shape[1] + start + j
            store(y, place, load(y, place) + load(run, row * _PITCH + slot + j))
        for j in range(whole, n):
            y[column, start + j] += run[row, slot + j]


@jit
def _interact(
    code: Code,
    offsets: np.ndarray,
    partners: np.ndarray,
    targets: Parts,
    sources: Parts,
    mutual: bool,
    first: int,
    last: int,
    x: np.ndarray,
    y: np.ndarray,
    own: np.ndarray,
    others: np.ndarray,
    values: np.ndarray,
    pieces: np.ndarray,
) -> None:
    """The partners of a part are strung together into runs, so that the inner loops are long."""
    for part in range(first, last):
        if offsets[part + 1] == offsets[part]:
            continue
        length = targets.layout[part, 2]
        for begin in range(0, length, _RUN):
            n = min(_RUN, length - begin)
            _copy_points(targets, part, begin, n, own, 0)
            if mutual:
                _copy_weights(targets, part, begin, n, x, own, 0)
            _clear_sums(own, len(x), n)
            pair, done = offsets[part], 0
            while pair < offsets[part + 1]:
                m = n_pieces = 0
                while pair < offsets[part + 1] and m < _RUN:
                    partner = partners[pair]
                    size = min(sources.layout[partner, 2] - done, _RUN - m)
                    _copy_points(sources, partner, done, size, others, m)
                    _copy_weights(sources, partner, done, size, x, others, m)
                    if mutual and partner != part:
                        pieces[n_pieces, 0], pieces[n_pieces, 1] = m, size
                        pieces[n_pieces, 2] = sources.layout[partner, 0] + done
                        n_pieces += 1
                    m, done = m + size, done + size
                    if done == sources.layout[partner, 2]:
                        pair, done = pair + 1, 0
                _clear_sums(others, len(x), m)
                if m >= n:
                    _block(code, own, n, others, m, values)
                else:
                    _block(code, others, m, own, n, values)
                for piece in range(n_pieces):
                    _add_sums(others, pieces[piece, 0], pieces[piece, 1], y, pieces[piece, 2])
            _add_sums(own, 0, n, y, targets.layout[part, 0] + begin)
