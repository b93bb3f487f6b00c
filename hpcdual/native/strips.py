"""Cholesky factors of small matrices side by side: one matrix in each lane of a vector register.

Every entry is a register, and indices count registers. Four rows form a *strip*, which is stored column after
column up to the end of its diagonal block, and the strips follow each other. Lanes never mix, so a
matrix's result does not depend on which others are factorised with it.
"""

from typing import Any, NamedTuple

import numpy as np

from hpcdual.native import simd
from hpcdual.native.jit import inline, subroutine
from hpcdual.native.memory import aligned_zeros
from hpcdual.native.simd import REGISTER, clamp, lanes_of, load_register, root

ROWS = 4  # With two columns they make eight sums at a time, which hides the latency of a multiply-add.
# Further sites fill up a footprint's first strip. With so much noise, they change no digit.
FILLER_SHIFT, FILLER_SHIFT_SINGLE = 1e40, 1e16

Column = tuple[Any, Any, Any, Any]  # Of a strip.


def registers(*shape: int, dtype: type = np.float64) -> np.ndarray:
    """Zeros, with so many registers along the last axis."""
    return aligned_zeros(*shape[:-1], shape[-1] * REGISTER).view(dtype)


def whole_strips(size: int) -> int:
    """The rows of a matrix of that size, with its filler."""
    return -(-size // ROWS) * ROWS


def entries_in(rows: int) -> int:
    return rows * (rows + ROWS) // 2


class Triangle(NamedTuple):
    """A matrix, which its factor L overwrites."""

    strips: np.ndarray
    pivots: np.ndarray  # L_ii²
    inverses: np.ndarray  # 1 / L_ii

    @classmethod
    def with_room(cls, rows: int, dtype: type = np.float64) -> "Triangle":
        return cls(*(registers(count, dtype=dtype) for count in (entries_in(rows), rows, rows)))


@inline
def load(array: np.ndarray, register: int) -> Any:
    return load_register(array, lanes_of(array, register * REGISTER))


@inline
def store(array: np.ndarray, register: int, value: Any) -> None:
    simd.store(array, lanes_of(array, register * REGISTER), value)


@inline
def strip_start(strip: int) -> int:
    return ROWS * ROWS * (strip * (strip + 1) // 2)


@inline
def entry(row: int, column: int) -> int:
    return strip_start(row // ROWS) + column * ROWS + row % ROWS


@inline
def load_column(strips: np.ndarray, at: int) -> Column:
    return (
        load(strips, at),
        load(strips, at + 1),
        load(strips, at + 2),
        load(strips, at + 3),
    )


@inline
def store_column(strips: np.ndarray, at: int, column: Column) -> None:
    store(strips, at, column[0])
    store(strips, at + 1, column[1])
    store(strips, at + 2, column[2])
    store(strips, at + 3, column[3])


@inline
def less(a: Column, b: Column, factor: Any) -> Column:
    return a[0] - b[0] * factor, a[1] - b[1] * factor, a[2] - b[2] * factor, a[3] - b[3] * factor


@inline
def fill_squares(points: np.ndarray, dim: int, rows: int, strip: int, out: np.ndarray) -> None:
    """The squared distances of one strip."""
    for axis in range(dim):
        own = load_column(points, axis * rows + strip * ROWS)
        for column in range(ROWS * (strip + 1)):
            other, at = load(points, axis * rows + column), column * ROWS
            a, b, c, d = own[0] - other, own[1] - other, own[2] - other, own[3] - other
            if axis:
                s = load_column(out, at)
                store_column(out, at, (s[0] + a * a, s[1] + b * b, s[2] + c * c, s[3] + d * d))
            else:
                store_column(out, at, (a * a, b * b, c * c, d * d))


@inline
def _finish_column(strip: int, column: int, sums: Column, smallest: float, factor: Triangle) -> Column:
    """L_ij = `sums` / L_jj, where L_jj is the root of its own sum."""
    strips, at = factor.strips, strip_start(strip) + column * ROWS
    if column >= ROWS * strip:
        store_column(strips, at, sums)
        pivot = load(strips, entry(column, column))
        store(factor.pivots, column, pivot)
        store(factor.inverses, column, 1.0 / root(clamp(pivot, smallest, np.inf)))
    inverse = load(factor.inverses, column)
    entries = sums[0] * inverse, sums[1] * inverse, sums[2] * inverse, sums[3] * inverse
    store_column(strips, at, entries)
    return entries


@inline
def factorise_strip(strip: int, smallest: float, factor: Triangle) -> None:
    """L_ij L_jj = A_ij - Σ_{k<j} L_ik L_jk, for two columns j at a time. Nothing reads above the diagonal."""
    strips, own = factor.strips, strip_start(strip)
    for column in range(0, ROWS * (strip + 1), 2):
        at, other = own + column * ROWS, entry(column, 0)
        left, right = load_column(strips, at), load_column(strips, at + ROWS)
        for k in range(column):
            entries = load_column(strips, own + k * ROWS)
            left = less(left, entries, load(strips, other + k * ROWS))
            right = less(right, entries, load(strips, other + k * ROWS + 1))
        entries = _finish_column(strip, column, left, smallest, factor)
        right = less(right, entries, load(strips, other + column * ROWS + 1))
        _finish_column(strip, column + 1, right, smallest, factor)


@inline
def substitute(rows: int, factor: Triangle, solution: np.ndarray) -> None:
    """Lᵀc = e_last, from the last row to the first."""
    strips = factor.strips
    lanes = lanes_of(solution, REGISTER)
    for at in range(np.uint64(rows * lanes)):
        solution[at] = 1.0 if at >= (rows - 1) * lanes else 0.0
    for strip in range(rows // ROWS - 1, -1, -1):
        first = ROWS * strip
        for row in range(first + ROWS - 1, first - 1, -1):
            value = load(solution, row) * load(factor.inverses, row)
            store(solution, row, value)
            for k in range(first, row):
                store(
                    solution,
                    k,
                    load(solution, k) - load(strips, entry(row, k)) * value,
                )
        c = load_column(solution, first)
        for k in range(first):
            a = load_column(strips, strip_start(strip) + k * ROWS)
            rest = load(solution, k) - a[0] * c[0] - a[1] * c[1] - a[2] * c[2] - a[3] * c[3]
            store(solution, k, rest)


@subroutine
def solve_forward(rows: int, factor: Triangle, x: np.ndarray) -> None:
    """x ← L⁻¹x."""
    strips = factor.strips
    for first in range(0, rows, ROWS):
        start, sums = strip_start(first // ROWS), load_column(x, first)
        for k in range(first):
            sums = less(sums, load_column(strips, start + k * ROWS), load(x, k))
        store_column(x, first, sums)
        for row in range(first, first + ROWS):
            value = load(x, row)
            for k in range(first, row):
                value -= load(strips, entry(row, k)) * load(x, k)
            store(x, row, value * load(factor.inverses, row))
