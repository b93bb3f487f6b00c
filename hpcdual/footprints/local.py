"""Footprint systems, and their solution one by one with LAPACK."""

from typing import NamedTuple

import numpy as np

from hpcdual.footprints.lanes import solve_side_by_side
from hpcdual.geometry.neighbours import Neighbours
from hpcdual.geometry.tree import concatenate_ranges
from hpcdual.kernels.loops import Codes, apply_profile, code_of
from hpcdual.kernels.profile import AnyProfile
from hpcdual.native.jit import inline, jit
from hpcdual.native.lapack import UPPER, at, dpotf2, dpotrf
from hpcdual.native.simd import LANES, WIDE, load, splat, store

SMALLEST_PIVOT = 1e-14  # Of K(x, x). Below it, a squared pivot is rounding noise.
_SINGLE_ROUNDING = 1.2e-7  # A unit in the last place, as the kernel values are no better.
_SINGLE_PIVOT = 100  # Times that. With smaller pivots, ‖c‖ itself would be wrong.
_SAMPLED = 48  # Columns: three registers.
_UNBLOCKED_UP_TO = 128  # Sites. Blocking pays only beyond.


class Footprints(NamedTuple):
    """Footprint i is `members[offsets[i] : offsets[i + 1]]`, with its own site last.

    Members number the `points` (d, n), and `shift` is λ at each point.
    """

    points: np.ndarray
    shift: np.ndarray
    offsets: np.ndarray
    members: np.ndarray

    def matrix(self, profile: AnyProfile, members: np.ndarray) -> np.ndarray:
        points = np.take(self.points, members, axis=1)
        matrix = profile.matrix(points, points)
        matrix.flat[:: len(members) + 1] += self.shift[members]
        return matrix

    def entries(self, columns: np.ndarray) -> np.ndarray:
        """The positions in `members` that some footprints take."""
        return concatenate_ranges(self.offsets[columns], self.offsets[columns + 1] - self.offsets[columns])


class Jitter(NamedTuple):
    """How many matrices were singular in floating point, and the most that was added to a diagonal."""

    matrices: int
    largest: float


class _Scratch(NamedTuple):
    local: np.ndarray  # A footprint's points.
    triangle: np.ndarray  # Its kernel values, column after column.
    matrix: np.ndarray
    info: np.ndarray


def assemble(
    own: np.ndarray, near: Neighbours, extra: np.ndarray | None = None
) -> tuple[np.ndarray, np.ndarray]:
    """The offsets and members of footprints: row i of `extra`, then the neighbours, then `own[i]`."""
    extra = np.empty((len(own), 0), np.int64) if extra is None else extra
    offsets, members = (
        np.zeros(len(own) + 1, np.int64),
        np.empty(len(near.indices) + extra.size + len(own), np.uint32),
    )
    _assemble(own, *near, extra, offsets, members)
    return offsets, members[: offsets[-1]]


@jit
def _assemble(
    own: np.ndarray,
    starts: np.ndarray,
    near: np.ndarray,
    extra: np.ndarray,
    offsets: np.ndarray,
    members: np.ndarray,
) -> None:
    size = 0
    for i in range(len(own)):
        for j in range(extra.shape[1]):
            members[size] = extra[i, j]
            size += 1
        for j in range(starts[i], starts[i + 1]):
            members[size] = near[j]
            size += near[j] != own[i]
        members[size] = own[i]
        size += 1
        offsets[i + 1] = size


class Rounding(NamedTuple):
    """The relative error that single precision may leave in a footprint's last pivot 1/c_last², less `added`.

    A rounding ε K(x, x) of the entries changes that pivot by a part of about ε K(x, x) ‖c‖².
    """

    tolerance: float
    added: float = 0.0

    def of_entries(self, profile: AnyProfile) -> float:
        return _SINGLE_ROUNDING * (profile.total_weight + self.added)


def _by_term(profile: AnyProfile, footprints: Footprints) -> Footprints:
    """With the coordinates for each term in turn as its points."""
    scaled = [term.scaled(footprints.points) for term in profile.terms]
    return footprints._replace(
        points=np.ascontiguousarray(scaled[0] if len(scaled) == 1 else np.vstack(scaled))
    )


def _solve_in_single(
    profile: AnyProfile, footprints: Footprints, columns: np.ndarray, out: np.ndarray, rounding: Rounding
) -> np.ndarray:
    """Returns the columns for which that is not accurate enough."""
    error = rounding.of_entries(profile)
    squares = solve_side_by_side(profile.codes, _SINGLE_PIVOT * error, footprints, columns, out, np.float32)
    lasts = np.where(np.isfinite(squares), out[footprints.offsets[columns + 1] - 1], 0)
    return columns[~(error * squares <= rounding.tolerance * (1 - rounding.added * lasts**2))]


def suits_single(profile: AnyProfile, footprints: Footprints, rounding: Rounding) -> bool:
    """Whether single precision is enough for most of a sample, and so worth trying first."""
    n, out = len(footprints.offsets) - 1, np.empty(len(footprints.members))
    sample = np.arange(0, n, -(-n // _SAMPLED))
    return (
        len(_solve_in_single(profile, _by_term(profile, footprints), sample, out, rounding)) < len(sample) / 2
    )


def newton_columns(
    profile: AnyProfile,
    footprints: Footprints,
    columns: np.ndarray,
    out: np.ndarray,
    *,
    lapack: bool = False,
    rounding: Rounding | None = None,
) -> Jitter:
    """Write c with Lᵀc = e_last, for A + Λ = LLᵀ on each footprint, to its entries of `out`.

    Small footprints are solved side by side, in single precision where a `rounding` allows.
    LAPACK takes the large and the singular ones, or all.
    """
    dim, at_zero = len(footprints.points), profile.total_weight
    footprints = _by_term(profile, footprints)
    if rounding and not lapack:
        columns = _solve_in_single(profile, footprints, columns, out, rounding)
    if len(columns) and not lapack:
        squares = solve_side_by_side(
            profile.codes, SMALLEST_PIVOT * at_zero, footprints, columns, out, np.float64
        )
        columns = columns[~np.isfinite(squares)]
    if not len(columns):
        return Jitter(0, 0.0)
    size = int(np.diff(footprints.offsets)[columns].max()) + LANES
    triangle = size * size // 2 + size + WIDE
    scratch = _Scratch(
        local=np.zeros((dim, size)),
        triangle=np.zeros(triangle),
        matrix=np.zeros(max(size**2, triangle)),
        info=np.zeros(1, np.int32),
    )
    return Jitter(*_newton(profile.codes, at_zero, footprints, columns, out, scratch))


def newton_to_lagrange(values: np.ndarray, offsets: np.ndarray) -> np.ndarray:
    """(A + Λ)⁻¹ e_last is the Newton column times its own last entry."""
    return values * np.repeat(values[offsets[1:] - 1], np.diff(offsets))


def root_columns(profile: AnyProfile, footprints: Footprints, columns: np.ndarray, out: np.ndarray) -> Jitter:
    """As `newton_columns`, for (A + Λ)^(-1/2) e_last by an eigendecomposition."""
    jittered, largest = 0, 0.0
    for column in columns:
        entries = slice(footprints.offsets[column], footprints.offsets[column + 1])
        values, vectors = np.linalg.eigh(footprints.matrix(profile, footprints.members[entries]))
        floor = SMALLEST_PIVOT * values[-1]
        if values[0] < floor:
            jittered, largest = jittered + 1, max(largest, float(floor - values[0]))
        out[entries] = vectors @ (vectors[-1] / np.sqrt(np.maximum(values, floor)))
    return Jitter(jittered, largest)


@inline
def _fill_term(
    codes: Codes, term: int, points: np.ndarray, members: np.ndarray, local: np.ndarray, out: np.ndarray
) -> None:
    """The upper triangle of one term's matrix, without its weight."""
    (dim, pitch), n = local.shape, len(members)
    for axis in range(dim):
        for j in range(n):
            local[axis, j] = points[term * dim + axis, members[j]]
    packed = 0
    for i in range(n):  # Each column spills into the next, which then overwrites the spill.
        for j in range(0, i + 1, LANES):
            difference = load(local, j) - local[0, i]
            square = difference * difference
            for axis in range(1, dim):
                difference = load(local, axis * pitch + j) - local[axis, i]
                square += difference * difference
            store(out, packed + j, square)
        packed += i + 1
    apply_profile(out, 0, packed, code_of(codes, term))


@inline
def _fill_triangle(codes: Codes, points: np.ndarray, members: np.ndarray, scratch: _Scratch) -> None:
    """The rows of `points` hold the coordinates for each term in turn."""
    triangle, packed = scratch.triangle, len(members) * (len(members) + 1) // 2
    for term in range(len(codes.weights)):
        weight = codes.weights[term]
        _fill_term(codes, term, points, members, scratch.local, scratch.matrix if term else triangle)
        if term:
            for j in range(0, packed, LANES):
                store(triangle, j, load(triangle, j) + load(scratch.matrix, j) * weight)
        elif weight != 1:
            for j in range(0, packed, LANES):
                store(triangle, j, load(triangle, j) * weight)


@jit
def _newton(
    codes: Codes,
    at_zero: float,
    footprints: Footprints,
    columns: np.ndarray,
    out: np.ndarray,
    scratch: _Scratch,
) -> tuple[int, float]:
    points, shift, offsets, members = footprints
    triangle, matrix, info = scratch.triangle, scratch.matrix, scratch.info
    smallest, jittered, largest = SMALLEST_PIVOT * at_zero, 0, 0.0
    for column in columns:
        start, n = offsets[column], offsets[column + 1] - offsets[column]
        _fill_triangle(codes, points, members[start : start + n], scratch)
        jitter, singular = 0.0, True
        while singular and jitter < 1e3 * at_zero:
            packed = 0
            for i in range(n):
                for j in range(0, i + 1, LANES):
                    store(matrix, i * n + j, load(triangle, packed + j))
                matrix[i * n + i] = triangle[packed + i] + (shift[members[start + i]] + jitter)
                packed += i + 1
            if n <= _UNBLOCKED_UP_TO:
                dpotf2(UPPER, n, at(matrix, 0), n, at(info, 0))
            else:
                dpotrf(UPPER, n, at(matrix, 0), n, at(info, 0))
            singular = info[0] != 0
            for i in range(n):
                singular |= matrix[i * n + i] ** 2 < smallest
            jittered += singular and jitter == 0
            largest = max(largest, jitter)
            jitter = max(10 * jitter, smallest * n)
        _last_column_of_inverse(matrix, n, triangle, out[start:])
    return jittered, largest


@inline
def _last_column_of_inverse(upper: np.ndarray, n: int, work: np.ndarray, out: np.ndarray) -> None:
    """By back substitution. dtrsv would spend most of its time on its calls for each column."""
    for j in range(0, n, LANES):
        store(work, j, splat(0.0))
    work[n - 1] = 1.0
    for i in range(n - 1, -1, -1):
        out[i] = value = work[i] * (1 / upper[i * n + i])
        for j in range(0, i, LANES):  # What spills beyond i is not read again.
            store(work, j, load(work, j) - load(upper, i * n + j) * value)
