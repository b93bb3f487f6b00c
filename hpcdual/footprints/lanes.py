"""Small footprints of one size, factorised side by side: one in each lane of a vector register.

Every entry of a matrix is a register. Four rows form a *strip*, which is stored column after column up to
the end of its diagonal block, and the strips follow each other. Lanes never mix, so a footprint's result
does not depend on which others are solved with it.
"""

from typing import Any, NamedTuple

import numpy as np

from hpcdual.kernels.loops import Codes, apply_profile, code_of
from hpcdual.native.jit import inline, jit
from hpcdual.native.simd import REGISTER, clamp, root, store
from hpcdual.native.simd import load_register as load

LARGEST = 128  # Sites. Beyond, the matrices of a register no longer fit the second cache.
_ROWS = 4  # With two columns they make eight sums at a time, which hides the latency of a multiply-add.
_COLUMN = _ROWS * REGISTER  # Doubles in one column of a strip.
# Copies of a footprint's first site fill its first strip. With so much noise, they change no digit.
_FILLER_SHIFT = 1e40
_CACHE_LINE = 64  # Bytes.


class _Scratch(NamedTuple):
    """Flat arrays of registers."""

    points: np.ndarray  # (terms · d, rows)
    shift: np.ndarray
    strips: np.ndarray
    term: np.ndarray  # One strip.
    pivots: np.ndarray  # L_ii²
    inverses: np.ndarray  # 1 / L_ii
    solution: np.ndarray


def _registers(count: int) -> np.ndarray:
    """Zeros, of which no register straddles two cache lines."""
    array = np.zeros(count * REGISTER + _CACHE_LINE // 8)
    return array[-array.ctypes.data % _CACHE_LINE // 8 :][: count * REGISTER]


def solve_side_by_side(
    codes: Codes, smallest_pivot: float, footprints: Any, columns: np.ndarray, out: np.ndarray
) -> np.ndarray:
    """As `local.newton_columns`, with the coordinates for each term in turn as the footprints' points.

    Returns the columns that are left: the large ones, and those with a squared pivot below the smallest.
    """
    sizes = footprints.offsets[columns + 1] - footprints.offsets[columns]
    small = np.flatnonzero(sizes <= LARGEST)
    small = small[np.argsort(sizes[small], kind="stable")]
    strips = -(-int(sizes[small].max(initial=0)) // _ROWS)
    rows = _ROWS * strips
    scratch = _Scratch(
        points=_registers(len(footprints.points) * rows),
        shift=_registers(rows),
        strips=_registers(_ROWS * rows * (strips + 1) // 2),
        term=_registers(_ROWS * rows),
        pivots=_registers(rows),
        inverses=_registers(rows),
        solution=_registers(rows),
    )
    solved = np.zeros(len(small), bool)
    _solve(codes, smallest_pivot, footprints, columns[small], out, solved, scratch)
    return np.concatenate([columns[sizes > LARGEST], columns[small[~solved]]])


@inline
def _strip_start(strip: int) -> int:
    return _ROWS * _COLUMN * (strip * (strip + 1) // 2)


@inline
def _entry(row: int, column: int) -> int:
    return _strip_start(row // _ROWS) + column * _COLUMN + row % _ROWS * REGISTER


@inline
def _gather(footprints: Any, column: int, lane: int, rows: int, scratch: _Scratch) -> None:
    start, stop = footprints.offsets[column], footprints.offsets[column + 1]
    for row in range(np.uint64(rows)):
        place = stop - rows + np.int64(row)
        member = footprints.members[np.uint64(max(place, start))]
        at = row * np.uint64(REGISTER) + np.uint64(lane)
        scratch.shift[at] = footprints.shift[member] if place >= start else _FILLER_SHIFT
        for axis in range(np.uint64(len(footprints.points))):
            scratch.points[axis * np.uint64(rows * REGISTER) + at] = footprints.points[axis, member]


@inline
def _fill_squares(points: np.ndarray, dim: int, rows: int, strip: int, out: np.ndarray) -> None:
    """The squared distances of one strip."""
    for axis in range(dim):
        first = axis * rows * REGISTER
        own = first + strip * _COLUMN
        for column in range(_ROWS * (strip + 1)):
            other = load(points, first + column * REGISTER)
            for row in range(_ROWS):
                at = column * _COLUMN + row * REGISTER
                difference = load(points, own + row * REGISTER) - other
                if axis:
                    store(out, at, load(out, at) + difference * difference)
                else:
                    store(out, at, difference * difference)


@inline
def _fill_strip(codes: Codes, dim: int, rows: int, strip: int, scratch: _Scratch) -> None:
    """With A + Λ."""
    entries, length = scratch.strips[_strip_start(strip) :], _ROWS * (strip + 1) * _COLUMN
    for term in range(len(codes.weights)):
        values, weight = scratch.term if term else entries, codes.weights[term]
        _fill_squares(scratch.points[term * dim * rows * REGISTER :], dim, rows, strip, values)
        apply_profile(values, 0, length, code_of(codes, term))
        if term:
            for at in range(0, length, REGISTER):
                store(entries, at, load(entries, at) + load(values, at) * weight)
        elif weight != 1:
            for at in range(0, length, REGISTER):
                store(entries, at, load(entries, at) * weight)
    for row in range(_ROWS * strip, _ROWS * (strip + 1)):
        at = _entry(row, row)
        store(scratch.strips, at, load(scratch.strips, at) + load(scratch.shift, row * REGISTER))


@inline
def _load_column(strips: np.ndarray, at: int) -> tuple[Any, Any, Any, Any]:
    return (
        load(strips, at),
        load(strips, at + REGISTER),
        load(strips, at + 2 * REGISTER),
        load(strips, at + 3 * REGISTER),
    )


@inline
def _store_column(strips: np.ndarray, at: int, column: tuple[Any, Any, Any, Any]) -> None:
    store(strips, at, column[0])
    store(strips, at + REGISTER, column[1])
    store(strips, at + 2 * REGISTER, column[2])
    store(strips, at + 3 * REGISTER, column[3])


@inline
def _less(
    a: tuple[Any, Any, Any, Any], b: tuple[Any, Any, Any, Any], factor: Any
) -> tuple[Any, Any, Any, Any]:
    return a[0] - b[0] * factor, a[1] - b[1] * factor, a[2] - b[2] * factor, a[3] - b[3] * factor


@inline
def _finish_column(
    strip: int, column: int, sums: tuple[Any, Any, Any, Any], smallest: float, scratch: _Scratch
) -> tuple[Any, Any, Any, Any]:
    """L_ij = `sums` / L_jj, where L_jj is the root of its own sum."""
    strips, at = scratch.strips, _strip_start(strip) + column * _COLUMN
    if column >= _ROWS * strip:
        _store_column(strips, at, sums)
        pivot = load(strips, _entry(column, column))
        store(scratch.pivots, column * REGISTER, pivot)
        store(scratch.inverses, column * REGISTER, 1.0 / root(clamp(pivot, smallest, np.inf)))
    inverse = load(scratch.inverses, column * REGISTER)
    entries = sums[0] * inverse, sums[1] * inverse, sums[2] * inverse, sums[3] * inverse
    _store_column(strips, at, entries)
    return entries


@inline
def _factorise_strip(strip: int, smallest: float, scratch: _Scratch) -> None:
    """L_ij L_jj = A_ij - Σ_{k<j} L_ik L_jk, for two columns j at a time. Nothing reads above the diagonal."""
    strips, own = scratch.strips, _strip_start(strip)
    for column in range(0, _ROWS * (strip + 1), 2):
        at, other = own + column * _COLUMN, _entry(column, 0)
        left, right = _load_column(strips, at), _load_column(strips, at + _COLUMN)
        for k in range(column):
            entries = _load_column(strips, own + k * _COLUMN)
            left = _less(left, entries, load(strips, other + k * _COLUMN))
            right = _less(right, entries, load(strips, other + k * _COLUMN + REGISTER))
        entries = _finish_column(strip, column, left, smallest, scratch)
        right = _less(right, entries, load(strips, other + column * _COLUMN + REGISTER))
        _finish_column(strip, column + 1, right, smallest, scratch)


@inline
def _substitute(rows: int, scratch: _Scratch) -> None:
    """Lᵀc = e_last, from the last row to the first."""
    strips, solution = scratch.strips, scratch.solution
    for at in range(np.uint64(rows * REGISTER)):
        solution[at] = 1.0 if at >= (rows - 1) * REGISTER else 0.0
    for strip in range(rows // _ROWS - 1, -1, -1):
        first = _ROWS * strip
        for row in range(first + _ROWS - 1, first - 1, -1):
            value = load(solution, row * REGISTER) * load(scratch.inverses, row * REGISTER)
            store(solution, row * REGISTER, value)
            for k in range(first, row):
                store(
                    solution,
                    k * REGISTER,
                    load(solution, k * REGISTER) - load(strips, _entry(row, k)) * value,
                )
        c = _load_column(solution, first * REGISTER)
        for k in range(first):
            a = _load_column(strips, _strip_start(strip) + k * _COLUMN)
            rest = load(solution, k * REGISTER) - a[0] * c[0] - a[1] * c[1] - a[2] * c[2] - a[3] * c[3]
            store(solution, k * REGISTER, rest)


@inline
def _scatter(lane: int, rows: int, smallest: float, scratch: _Scratch, out: np.ndarray) -> bool:
    """One lane's solution without the filler. Returns whether its pivots were large enough."""
    is_definite, first = True, np.uint64((rows - len(out)) * REGISTER + lane)
    for row in range(np.uint64(len(out))):
        at = first + row * np.uint64(REGISTER)
        out[row] = scratch.solution[at]
        is_definite &= scratch.pivots[at] >= smallest
    return is_definite


@jit
def _solve(
    codes: Codes,
    smallest: float,
    footprints: Any,
    columns: np.ndarray,
    out: np.ndarray,
    solved: np.ndarray,
    scratch: _Scratch,
) -> None:
    """Footprints of one size follow each other in `columns`. Spare lanes repeat the last one."""
    offsets, dim, first = footprints.offsets, len(footprints.points) // len(codes.weights), 0
    while first < len(columns):
        size, count = offsets[columns[first] + 1] - offsets[columns[first]], 1
        for column in columns[first + 1 : first + REGISTER]:
            count += offsets[column + 1] - offsets[column] == size
        rows = -(-size // _ROWS) * _ROWS
        for lane in range(REGISTER):
            _gather(footprints, columns[first + min(lane, count - 1)], lane, rows, scratch)
        for strip in range(rows // _ROWS):
            _fill_strip(codes, dim, rows, strip, scratch)
            _factorise_strip(strip, smallest, scratch)
        _substitute(rows, scratch)
        for lane in range(count):
            start = offsets[columns[first + lane]]
            solved[first + lane] = _scatter(lane, rows, smallest, scratch, out[start : start + size])
        first += count
