"""The vectorised loops that turn points into kernel values.

Points are scaled so that the kernel is a function of the squared distance alone, and are stored by
axis, with shape (d, n). A `code` is `Profile.code`.
"""

import math
from typing import NamedTuple

import numpy as np
from numpy.polynomial import Chebyshev, Polynomial

from hpcdual.native.jit import inline, jit
from hpcdual.native.simd import LANES, WIDE, clamp, load, load_wide, piecewise, root, shift_exponent, store

MATERN_HALF, MATERN_THREE_HALVES, MATERN_FIVE_HALVES, GAUSSIAN, TABLE = range(5)


class Code(NamedTuple):
    """A function of the squared distance: a closed form, or a table that covers [low, high]."""

    form: int
    table: np.ndarray
    first_piece: int
    low: float
    high: float


def _exp_coefficients() -> tuple[float, ...]:
    """Of (eˣ - 1)/x on |x| ≤ ln(2)/2, highest first. Leaving out the 1 makes K(0) = 1 exact."""
    taylor = Polynomial([1 / math.factorial(k + 1) for k in range(18)])
    economised = taylor.convert(kind=Chebyshev, domain=[-0.3466, 0.3466]).truncate(11)
    return tuple(float(c) for c in economised.convert(kind=Polynomial).coef[::-1])


_EXP = _exp_coefficients()
_ROUNDER = 1.5 * 2.0**52
_LN2 = math.log(2)
_LARGEST_EXPONENT = 120.0  # Values stop falling at 1e-52, so that products of a few are never subnormal.


@inline
def _exp_minus(s: float) -> float:
    rounded = _ROUNDER - s * (1 / _LN2)
    x = (rounded - _ROUNDER) * -_LN2 - s
    value = x * _EXP[0] + _EXP[1]
    for k in range(2, len(_EXP)):
        value = value * x + _EXP[k]
    return shift_exponent(value * x + 1.0, rounded)


@jit
def apply_profile(values: np.ndarray, start: int, stop: int, code: Code) -> None:
    """Replace squared distances by kernel values. Up to `WIDE - 1` entries past `stop` are overwritten."""
    if code.form == TABLE:
        for i in range(start, stop, WIDE):
            inside = clamp(load_wide(values, i), code.low, code.high)
            store(values, i, piecewise(code.table, code.first_piece, inside))
    elif code.form == GAUSSIAN:
        for i in range(start, stop, WIDE):
            store(values, i, _exp_minus(clamp(load_wide(values, i), 0.0, _LARGEST_EXPONENT)))
    else:
        for i in range(start, stop, WIDE):
            s = root(clamp(load_wide(values, i), 1e-60, _LARGEST_EXPONENT**2))
            value = _exp_minus(s)
            if code.form == MATERN_THREE_HALVES:
                value = value * s + value
            elif code.form == MATERN_FIVE_HALVES:
                value = value * ((s * (1 / 3) + 1.0) * s + 1.0)
            store(values, i, value)


@jit
def fill_block(rows: np.ndarray, columns: np.ndarray, code: Code, out: np.ndarray) -> None:
    """Write K(rows, columns) by rows to the flat array `out`, which has `WIDE` entries to spare."""
    width, done = columns.shape[1], 0
    for i in range(rows.shape[1]):
        stop = (i + 1) * width
        for step in range(0, width if width >= LANES else 0, LANES):
            j = min(step, width - LANES)  # The last vector overlaps the one before.
            difference = load(columns, j) - rows[0, i]
            square = difference * difference
            for axis in range(1, len(rows)):
                difference = load(columns, axis * width + j) - rows[axis, i]
                square += difference * difference
            store(out, i * width + j, square)
        for j in range(width if width < LANES else 0):
            out[i * width + j] = 0.0
            for axis in range(len(rows)):
                out[i * width + j] += (columns[axis, j] - rows[axis, i]) ** 2
        if stop - done >= 2048:
            ready = stop - stop % WIDE
            apply_profile(out, done, ready, code)
            done = ready
    apply_profile(out, done, rows.shape[1] * width, code)
