"""The vectorised loops that turn points into kernel values.

Points are scaled so that the kernel is a function of the squared distance alone, and are stored by
axis, with shape (d, n). A `code` is `Profile.code`.
"""

import math
from typing import NamedTuple

import numpy as np
from numpy.polynomial import Chebyshev, Polynomial

from hpcdual.native.jit import inline, jit
from hpcdual.native.simd import (
    LANES,
    WIDE,
    as_doubles,
    clamp,
    is_single,
    lanes_of,
    load,
    load_wide,
    nearest_exponent,
    piecewise,
    root,
    rounder_for,
    shift_exponent,
    store,
)

MATERN_HALF, MATERN_THREE_HALVES, MATERN_FIVE_HALVES, GAUSSIAN, TABLE, ROOT, LOGARITHM = range(7)


class Code(NamedTuple):
    """A function of the squared distance x: a closed form, or a table that covers [low, high].

    Two closed forms take the coefficients p₀, p₁, p₂, q₀, q₁, q₂ from the table's first row:

        ROOT        p(x) + q(x) · (√(x + low) - √low), which is constant from x = high on
        LOGARITHM   p(x) + q(x) · log max(x, low), where p and q are linear
    """

    form: int
    table: np.ndarray
    first_piece: int
    low: float
    high: float


class Codes(NamedTuple):
    """The terms of a sum, with an entry for each. Their `tables` lie one below the other, from `starts`."""

    weights: np.ndarray
    forms: np.ndarray
    tables: np.ndarray
    starts: np.ndarray
    first_pieces: np.ndarray
    lows: np.ndarray
    highs: np.ndarray


@inline
def code_of(codes: Codes, term: int) -> Code:
    table = codes.tables[codes.starts[term] :]
    return Code(codes.forms[term], table, codes.first_pieces[term], codes.lows[term], codes.highs[term])


def _exp_coefficients(count: int) -> tuple[float, ...]:
    """Of (eˣ - 1)/x on |x| ≤ ln(2)/2, highest first. Leaving out the 1 makes K(0) = 1 exact."""
    taylor = Polynomial([1 / math.factorial(k + 1) for k in range(18)])
    economised = taylor.convert(kind=Chebyshev, domain=[-0.3466, 0.3466]).truncate(count)
    return tuple(float(c) for c in economised.convert(kind=Polynomial).coef[::-1])


def _atanh_coefficients(count: int) -> tuple[float, ...]:
    """Of (2 atanh(z)/z - 2)/z² in powers of z², for |z| ≤ (√2 - 1)/(√2 + 1); highest first."""
    taylor = Polynomial([2 / (2 * k + 3) for k in range(14)])
    economised = taylor.convert(kind=Chebyshev, domain=[0, 0.02944]).truncate(count)
    return tuple(float(c) for c in economised.convert(kind=Polynomial).coef[::-1])


_EXP, _EXP_SINGLE = _exp_coefficients(11), _exp_coefficients(6)
_ATANH, _ATANH_SINGLE = _atanh_coefficients(7), _atanh_coefficients(3)
_LN2 = math.log(2)
# Values stop falling at 1e-52, or at 4e-18, so that their products with weights are never subnormal.
_LARGEST_EXPONENT, _LARGEST_EXPONENT_SINGLE = 120.0, 40.0
_LEAST_SQUARE, _LEAST_SQUARE_SINGLE = 1e-60, 1e-30


@inline
def _polynomial(x: float, coefficients: tuple[float, ...]) -> float:
    value = x * coefficients[0] + coefficients[1]
    for k in range(2, len(coefficients)):
        value = value * x + coefficients[k]
    return value


@inline
def _exp_minus(s: float) -> float:
    rounder = rounder_for(s)
    rounded = rounder - s * (1 / _LN2)
    x = (rounded - rounder) * -_LN2 - s
    value = _polynomial(x, _EXP_SINGLE) if is_single(s) else _polynomial(x, _EXP)
    return shift_exponent(value * x + 1.0, rounded)


@inline
def _log(x: float) -> float:
    """With x = 2ⁿ m, it is n log 2 + 2 atanh z for z = (m - 1)/(m + 1)."""
    rounder, rounded = rounder_for(x), nearest_exponent(x)
    mantissa = shift_exponent(x, 2 * rounder - rounded)
    z = (mantissa - 1.0) / (mantissa + 1.0)
    square = z * z
    value = _polynomial(square, _ATANH_SINGLE) if is_single(x) else _polynomial(square, _ATANH)
    return (rounded - rounder) * _LN2 + (value * square + 2.0) * z


@inline
def _normal(low: float, values: np.ndarray) -> float:
    """A lower bound that the precision of the values can hold."""
    return max(low, _LEAST_SQUARE_SINGLE) if is_single(values) else low


@inline
def _apply_root(values: np.ndarray, start: int, stop: int, code: Code) -> None:
    p0, p1, p2 = code.table[0, 0], code.table[0, 1], code.table[0, 2]
    q0, q1, q2 = code.table[0, 3], code.table[0, 4], code.table[0, 5]
    low, step = _normal(code.low, values), lanes_of(values, WIDE)
    root_at_zero = math.sqrt(low)
    if code.high == math.inf and p1 == p2 == q1 == q2 == 0:  # A third fewer operations.
        for i in range(start, stop, step):
            store(values, i, root(load_wide(values, i) + low) * q0 + (p0 - q0 * root_at_zero))
        return
    for i in range(start, stop, step):
        x = clamp(load_wide(values, i), 0.0, code.high)
        s = root(x + low) - root_at_zero
        store(values, i, ((x * q2 + q1) * x + q0) * s + ((x * p2 + p1) * x + p0))


@inline
def _apply_logarithm(values: np.ndarray, start: int, stop: int, code: Code) -> None:
    p0, p1, q0, q1 = code.table[0, 0], code.table[0, 1], code.table[0, 3], code.table[0, 4]
    low = _normal(code.low, values)
    for i in range(start, stop, lanes_of(values, WIDE)):
        x = load_wide(values, i)
        store(values, i, (x * q1 + q0) * _log(clamp(x, low, code.high)) + (x * p1 + p0))


@jit
def apply_profile(values: np.ndarray, start: int, stop: int, code: Code) -> None:
    """Replace squared distances by kernel values, in the precision of the array.

    Entries past `stop` are overwritten too, in less than the room of `WIDE` doubles.
    """
    step = lanes_of(values, WIDE)
    largest = _LARGEST_EXPONENT_SINGLE if is_single(values) else _LARGEST_EXPONENT
    if code.form == TABLE:
        for i in range(start, stop, step):
            inside = clamp(as_doubles(load_wide(values, i)), code.low, code.high)
            store(values, i, piecewise(code.table, code.first_piece, inside))
    elif code.form == ROOT:
        _apply_root(values, start, stop, code)
    elif code.form == LOGARITHM:
        _apply_logarithm(values, start, stop, code)
    elif code.form == GAUSSIAN:
        for i in range(start, stop, step):
            store(values, i, _exp_minus(clamp(load_wide(values, i), 0.0, largest)))
    else:
        for i in range(start, stop, step):
            s = root(clamp(load_wide(values, i), _normal(_LEAST_SQUARE, values), largest**2))
            value = _exp_minus(s)
            if code.form == MATERN_THREE_HALVES:
                value = value * s + value
            elif code.form == MATERN_FIVE_HALVES:
                value = value * ((s * (1 / 3) + 1.0) * s + 1.0)
            store(values, i, value)


@inline
def _squared_distances(rows: np.ndarray, i: int, columns: np.ndarray, out: np.ndarray) -> None:
    """From point i of `rows` to all `columns`, as row i of the flat matrix `out`."""
    width = columns.shape[1]
    if width < LANES:
        for j in range(width):
            out[i * width + j] = 0.0
            for axis in range(len(rows)):
                out[i * width + j] += (columns[axis, j] - rows[axis, i]) ** 2
        return
    for step in range(0, width, LANES):
        j = min(step, width - LANES)  # The last vector overlaps the one before.
        difference = load(columns, j) - rows[0, i]
        square = difference * difference
        for axis in range(1, len(rows)):
            difference = load(columns, axis * width + j) - rows[axis, i]
            square += difference * difference
        store(out, i * width + j, square)


@jit
def fill_block(rows: np.ndarray, columns: np.ndarray, code: Code, out: np.ndarray) -> None:
    """Write K(rows, columns) by rows to the flat array `out`, which has `WIDE` entries to spare."""
    width, done = columns.shape[1], 0
    for i in range(rows.shape[1]):
        _squared_distances(rows, i, columns, out)
        stop = (i + 1) * width
        if stop - done >= 2048:
            ready = stop - stop % WIDE
            apply_profile(out, done, ready, code)
            done = ready
    apply_profile(out, done, rows.shape[1] * width, code)
