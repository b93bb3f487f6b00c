"""Footprints' innovations and their derivatives, for eight footprints at a time: one in each vector lane.

With A + Λ = LLᵀ on a footprint, and η = L⁻¹y for its data y, the *innovation* z = η_last is the error of
kriging the last site from the others, over that error's standard deviation 1/c_last. Here c = L⁻ᵀe_last.
A change dA of the matrix gives u = L⁻¹ dA c, and with the last entry of u halved,

    d log c_last = -u_last,    dz = -uᵀη.

So a derivative costs O(m²) for m sites, beside the O(m³) of the factor. In the compiled functions, entry i
of an array is the vector at i · LANES, and a triangle lies row by row.
"""

from typing import NamedTuple

import numpy as np

from hpcdual.kernels.loops import Codes, apply_profile, code_of
from hpcdual.native.jit import inline, jit, subroutine
from hpcdual.native.simd import LANES, WIDE, load, splat, store

_STEP = 1e-4  # Relative, of the squared distance, for a profile's slope. Rounding then adds 1e-12 to dA.
_SMALLEST_PIVOT = 1e-13  # Below it, a squared pivot is rounding noise.
_TINY = 1e-300


class Inputs(NamedTuple):
    """`points` (terms, d, n) are scaled for each term, and `members` (footprints, m) number them.

    Derivatives are taken along the `diagonals` (·, n), and then for each term along its own matrix and
    along the coefficient of δ_a δ_b in its squared distance, for each row (a, b) of `axes`.
    Without `diagonals`, none are taken.
    """

    points: np.ndarray
    shift: np.ndarray
    data: np.ndarray
    members: np.ndarray
    diagonals: np.ndarray
    axes: np.ndarray


class _Scratch(NamedTuple):
    coordinates: np.ndarray  # (terms, d, m)
    squares: np.ndarray  # A triangle.
    kernels: np.ndarray  # (terms, triangle), with their weights.
    slopes: np.ndarray  # Likewise, by the squared distance.
    factor: np.ndarray  # A triangle, with reciprocals on the diagonal.
    column: np.ndarray
    whitened: np.ndarray  # (data, m)
    change: np.ndarray


def whiten(codes: Codes, inputs: Inputs) -> np.ndarray:
    """Shape (1 + data, 1 + derivatives, footprints): log c_last and each z, first the value of each."""
    (terms, dim, _), (n, size) = inputs.points.shape, inputs.members.shape
    n_derivatives = len(inputs.diagonals) + terms * (1 + len(inputs.axes)) if len(inputs.diagonals) else 0
    members = np.vstack([inputs.members, np.repeat(inputs.members[-1:], -n % LANES, axis=0)])
    row, triangle = size * LANES, size * (size + 1) // 2 * LANES + WIDE
    scratch = _Scratch(
        coordinates=np.zeros((terms, dim, row)),
        squares=np.zeros(triangle),
        kernels=np.zeros((terms, triangle)),
        slopes=np.zeros((terms, triangle)),
        factor=np.zeros(triangle),
        column=np.zeros(row),
        whitened=np.zeros((len(inputs.data), row)),
        change=np.zeros(row),
    )
    result = np.zeros((1 + len(inputs.data), 1 + n_derivatives, len(members)))
    _whiten(codes, inputs._replace(members=members), scratch, result)
    result[0, 0] = np.log(result[0, 0])
    return result[:, :, :n]


@inline
def _row(i: int) -> int:
    return (i * (i + 1) >> 1) * LANES


@subroutine
def _gather(values: np.ndarray, members: np.ndarray, out: np.ndarray) -> None:
    for lane in range(LANES):
        for i in range(members.shape[1]):
            out[i * LANES + lane] = values[members[lane, i]]


@inline
def _fill_term(codes: Codes, term: int, size: int, scratch: _Scratch, with_slopes: bool) -> None:
    """From the term's coordinates, its kernel values and their slopes."""
    x, squares, kernel, slope = (
        scratch.coordinates[term],
        scratch.squares,
        scratch.kernels[term],
        scratch.slopes[term],
    )
    pitch, stop, weight = size * LANES, _row(size), codes.weights[term]
    for i in range(size):
        for j in range(i + 1):
            square = splat(0.0)
            for axis in range(len(x)):
                difference = load(x, axis * pitch + i * LANES) - load(x, axis * pitch + j * LANES)
                square += difference * difference
            store(squares, _row(i) + j * LANES, square)
            store(kernel, _row(i) + j * LANES, square)
    apply_profile(kernel, 0, stop, code_of(codes, term))
    if with_slopes:
        for k in range(0, stop, LANES):
            store(slope, k, load(squares, k) * (1 + _STEP))
        apply_profile(slope, 0, stop, code_of(codes, term))
        for k in range(np.uint64(stop)):
            slope[k] = (slope[k] - kernel[k]) * (weight / _STEP) / (squares[k] + _TINY)
    for k in range(0, stop, LANES):
        store(kernel, k, load(kernel, k) * weight)
        store(scratch.factor, k, load(scratch.factor, k) + load(kernel, k))


@inline
def _subtract_products(a: np.ndarray, a_start: int, b: np.ndarray, b_start: int, n: int) -> None:
    """a[n] -= Σ a[k] b[k] over k < n, from the starts. Two sums hide each other's latency."""
    even, odd = load(a, a_start + n * LANES), splat(0.0)
    for k in range(0, (n - 1) * LANES, 2 * LANES):
        even -= load(a, a_start + k) * load(b, b_start + k)
        odd -= load(a, a_start + k + LANES) * load(b, b_start + k + LANES)
    if n & 1:
        even -= load(a, a_start + (n - 1) * LANES) * load(b, b_start + (n - 1) * LANES)
    store(a, a_start + n * LANES, even + odd)


@subroutine
def _factorise(factor: np.ndarray, size: int) -> None:
    for j in range(size):
        pivot = _row(j) + j * LANES
        _subtract_products(factor, _row(j), factor, _row(j), j)
        for k in range(np.uint64(pivot), np.uint64(pivot + LANES)):
            factor[k] = 1 / np.sqrt(max(factor[k], _SMALLEST_PIVOT))
        for i in range(j + 1, size):
            _subtract_products(factor, _row(i), factor, _row(j), j)
            store(factor, _row(i) + j * LANES, load(factor, _row(i) + j * LANES) * load(factor, pivot))


@subroutine
def _solve_forward(factor: np.ndarray, size: int, x: np.ndarray) -> None:
    for i in range(size):
        _subtract_products(x, 0, factor, _row(i), i)
        store(x, i * LANES, load(x, i * LANES) * load(factor, _row(i) + i * LANES))


@inline
def _last_column_of_inverse(factor: np.ndarray, size: int, column: np.ndarray) -> None:
    column[:] = 0.0
    store(column, (size - 1) * LANES, splat(1.0))
    for i in range(size - 1, -1, -1):
        value = load(column, i * LANES) * load(factor, _row(i) + i * LANES)
        store(column, i * LANES, value)
        for j in range(0, i * LANES, LANES):
            store(column, j, load(column, j) - load(factor, _row(i) + j) * value)


@inline
def _times_kernel(kernel: np.ndarray, size: int, column: np.ndarray, out: np.ndarray) -> None:
    for i in range(size):
        own = load(column, i * LANES)
        total = load(kernel, _row(i) + i * LANES) * own
        for j in range(0, i * LANES, LANES):
            entry = load(kernel, _row(i) + j)
            total += entry * load(column, j)
            store(out, j, load(out, j) + entry * own)
        store(out, i * LANES, total)


@inline
def _times_slopes(
    slopes: np.ndarray, a: np.ndarray, b: np.ndarray, size: int, column: np.ndarray, out: np.ndarray
) -> None:
    """With the entries slope · δ_a δ_b, for the coordinates `a` and `b` on two axes."""
    for i in range(size):
        own, own_a, own_b = load(column, i * LANES), load(a, i * LANES), load(b, i * LANES)
        total = splat(0.0)
        for j in range(0, i * LANES, LANES):
            entry = load(slopes, _row(i) + j) * (load(a, j) - own_a) * (load(b, j) - own_b)
            total += entry * load(column, j)
            store(out, j, load(out, j) + entry * own)
        store(out, i * LANES, total)


@subroutine
def _record_derivative(scratch: _Scratch, size: int, result: np.ndarray, number: int, first: int) -> None:
    """From dA c in `scratch.change`."""
    change, last = scratch.change, (size - 1) * LANES
    _solve_forward(scratch.factor, size, change)
    store(change, last, load(change, last) * 0.5)
    store(result[0, number], first, load(change, last) * -1.0)
    for k in range(len(scratch.whitened)):
        whitened, total = scratch.whitened[k], splat(0.0)
        for j in range(0, size * LANES, LANES):
            total -= load(change, j) * load(whitened, j)
        store(result[1 + k, number], first, total)


@inline
def _differentiate(inputs: Inputs, scratch: _Scratch, result: np.ndarray, first: int) -> None:
    members, column, change = inputs.members[first : first + LANES], scratch.column, scratch.change
    size, number = members.shape[1], 1
    for k in range(len(inputs.diagonals)):
        _gather(inputs.diagonals[k], members, change)
        for j in range(0, size * LANES, LANES):
            store(change, j, load(change, j) * load(column, j))
        _record_derivative(scratch, size, result, number, first)
        number += 1
    for term in range(len(inputs.points)):
        _times_kernel(scratch.kernels[term], size, column, change)
        _record_derivative(scratch, size, result, number, first)
        number += 1
        for k in range(len(inputs.axes)):
            a, b = scratch.coordinates[term, inputs.axes[k, 0]], scratch.coordinates[term, inputs.axes[k, 1]]
            _times_slopes(scratch.slopes[term], a, b, size, column, change)
            _record_derivative(scratch, size, result, number, first)
            number += 1


@jit
def _whiten(codes: Codes, inputs: Inputs, scratch: _Scratch, result: np.ndarray) -> None:
    size, factor, with_derivatives = inputs.members.shape[1], scratch.factor, len(inputs.diagonals) > 0
    last = (size - 1) * LANES
    for first in range(0, len(inputs.members), LANES):
        members = inputs.members[first : first + LANES]
        for k in range(0, _row(size), LANES):
            store(factor, k, splat(0.0))
        _gather(inputs.shift, members, scratch.change)
        for i in range(size):
            store(factor, _row(i) + i * LANES, load(scratch.change, i * LANES))
        for term in range(len(inputs.points)):
            for axis in range(inputs.points.shape[1]):
                _gather(inputs.points[term, axis], members, scratch.coordinates[term, axis])
            _fill_term(codes, term, size, scratch, with_derivatives)
        _factorise(factor, size)
        store(result[0, 0], first, load(factor, _row(size - 1) + last))
        for k in range(len(inputs.data)):
            _gather(inputs.data[k], members, scratch.whitened[k])
            _solve_forward(factor, size, scratch.whitened[k])
            store(result[1 + k, 0], first, load(scratch.whitened[k], last))
        if with_derivatives:
            _last_column_of_inverse(factor, size, scratch.column)
            _differentiate(inputs, scratch, result, first)
