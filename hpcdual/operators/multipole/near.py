"""The near field: kernel values computed as they are needed, which is as fast as reading stored ones."""

from typing import NamedTuple

import numpy as np

from hpcdual.kernels.loops import Code, apply_profile
from hpcdual.kernels.profile import Profile
from hpcdual.native.jit import inline, jit, subroutine
from hpcdual.native.memory import aligned_zeros
from hpcdual.native.simd import LANES, WIDE, lanes_of, load, store, total, zeros_for
from hpcdual.operators.multipole.rounding import is_within
from hpcdual.operators.multipole.translation import group_by
from hpcdual.parallel.job import Job
from hpcdual.parallel.runs import split_by_cost

# In doubles. Coordinates, weights, sums and four rows of kernel values fit the first-level cache.
_RUN = 384
_PITCH = _RUN + 2 * LANES
_SAMPLED_PARTS = 24
_SINGLE_FROM = 4e6  # Kernel values. Fewer take no longer than the test of their rounding.


class Parts(NamedTuple):
    """Runs of weighted points. Row p of `layout`: where its values start, its coordinates, its length.

    Part 2b is the points of box b. Part 2b + 1 is its skeleton, whose coordinates count from its centre.
    """

    layout: np.ndarray
    coordinates: np.ndarray  # (d, ·)
    centres: np.ndarray  # (boxes, d)


class NearField:
    """Adds K(a, b) x_b to y_a for each pair (a, b) of parts. Without `sources`, also K(b, a) x_a to y_b."""

    def __init__(self, profile: Profile, pairs: np.ndarray, targets: Parts, sources: Parts | None) -> None:
        self._code, self._mutual = profile.code, sources is None
        self._parts = targets, sources or targets
        self._offsets, order = group_by(pairs[:, 0], len(targets.layout))
        self._partners = np.ascontiguousarray(pairs[order, 1], np.int32)
        lengths = np.concatenate([[0], np.cumsum(self._parts[1].layout[:, 2][self._partners])])
        self._costs = np.diff(lengths[self._offsets]) * targets.layout[:, 2]
        self._busy = np.flatnonzero(self._costs)
        self.evaluations, self.is_single = int(self._costs.sum()), False

    def _add(self, parts: np.ndarray, x: np.ndarray, y: np.ndarray, dtype: type) -> None:
        lanes = 8 // np.dtype(dtype).itemsize
        runs = aligned_zeros(2, 3 + 2 * len(x), lanes * _PITCH, dtype=dtype)
        values, pieces = (
            aligned_zeros(lanes * (4 * _PITCH + WIDE), dtype=dtype),
            np.zeros((lanes * _RUN, 3), int),
        )
        plan = self._code, self._offsets, self._partners, *self._parts, self._mutual
        _interact(*plan, parts, x, y, *runs, values, pieces, np.zeros(3))

    def choose_precision(self, x: np.ndarray, y: np.ndarray, allowed: np.ndarray) -> None:
        """Single, if that changes a sample of the sums by a root mean square within `allowed` (columns)."""
        if self.evaluations <= _SINGLE_FROM:
            return
        cuts = split_by_cost(self._costs[self._busy], _SAMPLED_PARTS)[:-1]
        sample = self._busy[np.unique(cuts.clip(max=len(self._busy) - 1))]
        change = np.zeros(y.shape)
        self._add(sample, x, change, np.float64)
        np.negative(change, out=change)
        self._add(sample, x, change, np.float32)
        # The squares of rounding errors add up like the kernel values that they come from.
        sums = self._parts[0].layout[self._busy, 2].sum() * self._costs[sample].sum() / self.evaluations
        self.is_single = is_within(change, allowed, sums)

    def __call__(self, job: Job, x: np.ndarray, y: np.ndarray) -> None:
        """Both are C-ordered, with shape (columns, values)."""
        shares = np.split(self._busy, split_by_cost(self._costs[self._busy], job.threads)[1:-1])

        def run(share: int) -> np.ndarray:
            out = np.zeros(y.shape) if share else y  # The parts of two threads may overlap.
            self._add(shares[share], x, out, np.float32 if self.is_single else np.float64)
            return out

        for out in job.map(run, range(job.threads))[1:]:
            y += out


@inline
def _shift(parts: Parts, part: int, axis: int) -> float:
    return parts.centres[part >> 1, axis] if part & 1 else 0.0


@inline
def _copy_points(
    parts: Parts, part: int, done: int, n: int, origin: np.ndarray, run: np.ndarray, slot: int
) -> None:
    """Rows of a run: three coordinates, then the weights, then the sums. Copies spill over by a vector.

    Coordinates count from a nearby `origin`, so that single precision keeps their differences.
    """
    for axis in range(len(parts.coordinates)):
        start = axis * parts.coordinates.shape[1] + parts.layout[part, 1] + done
        shift, place = _shift(parts, part, axis) - origin[axis], axis * run.shape[1] + slot
        for j in range(0, n, LANES):
            store(run, place + j, load(parts.coordinates, start + j) + shift)


@inline
def _copy_weights(
    parts: Parts, part: int, done: int, n: int, x: np.ndarray, run: np.ndarray, slot: int
) -> None:
    for column in range(len(x)):
        start = column * x.shape[1] + parts.layout[part, 0] + done
        for j in range(0, n, LANES):
            store(run, (3 + column) * run.shape[1] + slot + j, load(x, start + j))


@subroutine
def _block(code: Code, rows: np.ndarray, n: int, columns: np.ndarray, m: int, values: np.ndarray) -> None:
    """Add to the sums of each run the field of the other, four rows at a time."""
    count, lanes, pitch = (len(rows) - 3) // 2, lanes_of(rows, LANES), lanes_of(rows, _PITCH)
    width = -(-m // lanes) * lanes
    for row in range(3 + count):  # Padding has no weight.
        store(rows, row * pitch + n, zeros_for(rows))
        store(columns, row * pitch + m, zeros_for(rows))
    for i in range(0, n, 4):
        for r in range(0, 4, 2):
            x0, y0, z0 = rows[0, i + r], rows[1, i + r], rows[2, i + r]
            x1, y1, z1 = rows[0, i + r + 1], rows[1, i + r + 1], rows[2, i + r + 1]
            for j in range(0, width, lanes):
                x, y, z = load(columns, j), load(columns, pitch + j), load(columns, 2 * pitch + j)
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
            s0 = s1 = s2 = s3 = zeros_for(rows)
            for j in range(0, width, lanes):
                k0, k1 = load(values, j), load(values, width + j)
                k2, k3 = load(values, 2 * width + j), load(values, 3 * width + j)
                w, slot = load(columns, weights * pitch + j), sums * pitch + j
                s0, s1, s2, s3 = s0 + k0 * w, s1 + k1 * w, s2 + k2 * w, s3 + k3 * w
                store(columns, slot, load(columns, slot) + k0 * w0 + k1 * w1 + k2 * w2 + k3 * w3)
            rows[sums, i] += total(s0)
            rows[sums, i + 1] += total(s1)
            rows[sums, i + 2] += total(s2)
            rows[sums, i + 3] += total(s3)


@inline
def _clear_sums(run: np.ndarray, count: int, n: int) -> None:
    lanes = lanes_of(run, LANES)
    for row in range(3 + count, 3 + 2 * count):
        for j in range(0, n + lanes, lanes):
            store(run, row * run.shape[1] + j, zeros_for(run))


@inline
def _add_sums(run: np.ndarray, slot: int, n: int, y: np.ndarray, start: int) -> None:
    for column in range(len(y)):
        for j in range(np.uint64(n)):
            y[np.uint64(column), np.uint64(start) + j] += run[
                np.uint64(3 + len(y) + column), np.uint64(slot) + j
            ]


@jit
def _interact(
    code: Code,
    offsets: np.ndarray,
    partners: np.ndarray,
    targets: Parts,
    sources: Parts,
    mutual: bool,
    parts: np.ndarray,
    x: np.ndarray,
    y: np.ndarray,
    own: np.ndarray,
    others: np.ndarray,
    values: np.ndarray,
    pieces: np.ndarray,
    origin: np.ndarray,
) -> None:
    """The partners of a part are strung together into runs, so that the inner loops are long."""
    longest = lanes_of(own, _RUN)
    for part in parts:
        length = targets.layout[part, 2]
        for axis in range(len(targets.coordinates)):
            origin[axis] = targets.coordinates[axis, targets.layout[part, 1]] + _shift(targets, part, axis)
        for begin in range(0, length, longest):
            n = min(longest, length - begin)
            _copy_points(targets, part, begin, n, origin, own, 0)
            if mutual:
                _copy_weights(targets, part, begin, n, x, own, 0)
            _clear_sums(own, len(x), n)
            pair, done = offsets[part], 0
            while pair < offsets[part + 1]:
                m = n_pieces = 0
                while pair < offsets[part + 1] and m < longest:
                    partner = partners[pair]
                    size = min(sources.layout[partner, 2] - done, longest - m)
                    _copy_points(sources, partner, done, size, origin, others, m)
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
