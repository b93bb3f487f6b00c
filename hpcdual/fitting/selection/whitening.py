"""Footprints' innovations and their derivatives, for several footprints at a time: one in each vector lane.

With A + Λ = LLᵀ on a footprint, and η = L⁻¹y for its data y, the *innovation* z = η_last is the error of
kriging the last site from the others, over that error's standard deviation 1/c_last. Here c = L⁻ᵀe_last.
A change dA of the matrix gives u = L⁻¹ dA c, and with the last entry of u halved,

    d log c_last = -u_last,    dz = -uᵀη.

So a derivative costs O(m²) for m sites, beside the O(m³) of the factor. Matrices lie as `native.strips` says.
"""

from typing import NamedTuple

import numpy as np

from hpcdual.kernels.loops import Codes, apply_profile, code_of
from hpcdual.native.jit import inline, jit, subroutine
from hpcdual.native.simd import REGISTER
from hpcdual.native.strips import (
    FILLER_SHIFT,
    ROWS,
    Triangle,
    entries_in,
    entry,
    factorise_strip,
    fill_squares,
    less,
    load,
    load_column,
    registers,
    solve_forward,
    store,
    store_column,
    strip_start,
    substitute,
    whole_strips,
)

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
    """Of registers."""

    coordinates: np.ndarray  # (terms, d · rows)
    squares: np.ndarray  # A matrix.
    kernels: np.ndarray  # A matrix for each term, with its weight.
    slopes: np.ndarray  # Likewise, by the squared distance.
    factor: Triangle
    column: np.ndarray
    whitened: np.ndarray  # (data, rows)
    change: np.ndarray


def whiten(codes: Codes, inputs: Inputs) -> np.ndarray:
    """Shape (1 + data, 1 + derivatives, footprints): log c_last and each z, first the value of each."""
    (terms, dim, _), (n, size) = inputs.points.shape, inputs.members.shape
    n_derivatives = len(inputs.diagonals) + terms * (1 + len(inputs.axes)) if len(inputs.diagonals) else 0
    members = np.vstack([inputs.members, np.repeat(inputs.members[-1:], -n % REGISTER, axis=0)])
    rows = whole_strips(size)
    scratch = _Scratch(
        coordinates=registers(terms, dim * rows),
        squares=registers(entries_in(rows)),
        kernels=registers(terms, entries_in(rows)),
        slopes=registers(terms, entries_in(rows)),
        factor=Triangle.with_room(rows),
        column=registers(rows),
        whitened=registers(len(inputs.data), rows),
        change=registers(rows),
    )
    result = np.zeros((1 + len(inputs.data), 1 + n_derivatives, len(members)))
    _whiten(codes, inputs._replace(members=members), rows, scratch, result)
    result[0, 0] = np.log(result[0, 0])
    return result[:, :, :n]


@subroutine
def _gather(values: np.ndarray, members: np.ndarray, filler: float, out: np.ndarray) -> None:
    first = len(out) - members.shape[1] * REGISTER
    for at in range(np.uint64(first)):
        out[at] = filler
    for lane in range(REGISTER):
        for i in range(members.shape[1]):
            out[np.uint64(first + i * REGISTER + lane)] = values[members[lane, i]]


@inline
def _add_term(codes: Codes, term: int, dim: int, rows: int, scratch: _Scratch, with_slopes: bool) -> None:
    """From the term's coordinates, its kernel values and their slopes."""
    squares, kernel, slope = scratch.squares, scratch.kernels[term], scratch.slopes[term]
    matrix, weight, count = scratch.factor.strips, codes.weights[term], len(squares) // REGISTER
    for strip in range(rows // ROWS):
        fill_squares(scratch.coordinates[term], dim, rows, strip, squares[strip_start(strip) * REGISTER :])
    for k in range(count):
        store(kernel, k, load(squares, k))
    apply_profile(kernel, 0, len(kernel), code_of(codes, term))
    if with_slopes:
        for k in range(count):
            store(slope, k, load(squares, k) * (1 + _STEP))
        apply_profile(slope, 0, len(slope), code_of(codes, term))
        for k in range(count):
            store(
                slope, k, (load(slope, k) - load(kernel, k)) * (weight / _STEP) / (load(squares, k) + _TINY)
            )
    for k in range(count):
        value = load(kernel, k) * weight
        store(kernel, k, value)
        store(matrix, k, load(matrix, k) + value if term else value)


@subroutine
def _times_minus(
    matrix: np.ndarray, a: np.ndarray, b: np.ndarray, rows: int, column: np.ndarray, out: np.ndarray
) -> None:
    """-Mc. With the coordinates `a` and `b` on two axes, the entries of M count δ_a δ_b times."""
    for first in range(0, rows, ROWS):
        start, c = strip_start(first // ROWS), load_column(column, first)
        zero = c[0] * 0.0
        sums = zero, zero, zero, zero
        for j in range(first + ROWS):
            m = load_column(matrix, start + j * ROWS)
            if len(a):
                x, y, x_j, y_j = load_column(a, first), load_column(b, first), load(a, j), load(b, j)
                m = (
                    m[0] * (x[0] - x_j) * (y[0] - y_j),
                    m[1] * (x[1] - x_j) * (y[1] - y_j),
                    m[2] * (x[2] - x_j) * (y[2] - y_j),
                    m[3] * (x[3] - x_j) * (y[3] - y_j),
                )
            sums = less(sums, m, load(column, j))
            if j < first:  # The diagonal block is stored whole.
                store(out, j, load(out, j) - m[0] * c[0] - m[1] * c[1] - m[2] * c[2] - m[3] * c[3])
        store_column(out, first, sums)


@subroutine
def _record_derivative(scratch: _Scratch, rows: int, result: np.ndarray, number: int, group: int) -> None:
    """From -dA c in `scratch.change`."""
    change, last = scratch.change, rows - 1
    solve_forward(rows, scratch.factor, change)
    store(change, last, load(change, last) * 0.5)
    store(result[0, number], group, load(change, last))
    for k in range(len(scratch.whitened)):
        whitened = scratch.whitened[k]
        total = load(change, last) * load(whitened, last)
        for j in range(last):
            total += load(change, j) * load(whitened, j)
        store(result[1 + k, number], group, total)


@inline
def _differentiate(inputs: Inputs, rows: int, scratch: _Scratch, result: np.ndarray, group: int) -> None:
    members, column, change = inputs.members[group * REGISTER :], scratch.column, scratch.change
    length, number = len(column), 1
    for k in range(len(inputs.diagonals)):
        _gather(inputs.diagonals[k], members, 0.0, change)
        for j in range(rows):
            store(change, j, load(change, j) * load(column, j) * -1.0)
        _record_derivative(scratch, rows, result, number, group)
        number += 1
    for term in range(len(inputs.points)):
        x = scratch.coordinates[term]
        _times_minus(scratch.kernels[term], x[:0], x[:0], rows, column, change)
        _record_derivative(scratch, rows, result, number, group)
        number += 1
        for k in range(len(inputs.axes)):
            a, b = x[inputs.axes[k, 0] * length :], x[inputs.axes[k, 1] * length :]
            _times_minus(scratch.slopes[term], a, b, rows, column, change)
            _record_derivative(scratch, rows, result, number, group)
            number += 1


@jit
def _whiten(codes: Codes, inputs: Inputs, rows: int, scratch: _Scratch, result: np.ndarray) -> None:
    factor, with_derivatives = scratch.factor, len(inputs.diagonals) > 0
    dim, length = inputs.points.shape[1], rows * REGISTER
    for group in range(len(inputs.members) // REGISTER):
        members = inputs.members[group * REGISTER :]
        for term in range(len(inputs.points)):
            for axis in range(dim):
                out = scratch.coordinates[term][axis * length : (axis + 1) * length]
                _gather(inputs.points[term, axis], members, 0.0, out)
            _add_term(codes, term, dim, rows, scratch, with_derivatives)
        _gather(inputs.shift, members, FILLER_SHIFT, scratch.change)
        for row in range(rows):
            at = entry(row, row)
            store(factor.strips, at, load(factor.strips, at) + load(scratch.change, row))
        for strip in range(rows // ROWS):
            factorise_strip(strip, _SMALLEST_PIVOT, factor)
        store(result[0, 0], group, load(factor.inverses, rows - 1))
        for k in range(len(inputs.data)):
            _gather(inputs.data[k], members, 0.0, scratch.whitened[k])
            solve_forward(rows, factor, scratch.whitened[k])
            store(result[1 + k, 0], group, load(scratch.whitened[k], rows - 1))
        if with_derivatives:
            substitute(rows, factor, scratch.column)
            _differentiate(inputs, rows, scratch, result, group)
