"""Small footprints of one size, factorised side by side: one in each lane of a vector register.

Every entry of a matrix is a register. Four rows form a *strip*, which is stored column after column up to
the end of its diagonal block, and the strips follow each other. Lanes never mix, so a footprint's result
does not depend on which others are solved with it.
"""

from typing import Any, NamedTuple

import numpy as np

from hpcdual.kernels.loops import Codes, apply_profile, code_of
from hpcdual.native.jit import inline, jit
from hpcdual.native.memory import aligned_zeros
from hpcdual.native.simd import REGISTER, clamp, is_single, lanes_of, load_register, root, store

LARGEST = 128  # Sites. Beyond, the matrices of a register no longer fit the second cache.
_ROWS = 4  # With two columns they make eight sums at a time, which hides the latency of a multiply-add.
# Copies of a footprint's first site fill its first strip. With so much noise, they change no digit.
_FILLER_SHIFT, _FILLER_SHIFT_SINGLE = 1e40, 1e16


class _Scratch(NamedTuple):
    """Flat arrays, which `_load` and `_store` count in registers."""

    points: np.ndarray  # (terms · d, rows)
    shift: np.ndarray
    strips: np.ndarray
    term: np.ndarray  # One strip.
    pivots: np.ndarray  # L_ii²
    inverses: np.ndarray  # 1 / L_ii
    solution: np.ndarray


def solve_side_by_side(
    codes: Codes, smallest_pivot: float, footprints: Any, columns: np.ndarray, out: np.ndarray, dtype: type
) -> np.ndarray:
    """As `local.newton_columns`, with the coordinates for each term in turn as the footprints' points.

    Returns ‖c‖² for each of the columns, computed in the precision `dtype`. It is infinite for those that
    are left: the large ones, and those with a squared pivot below the smallest.
    """
    sizes = footprints.offsets[columns + 1] - footprints.offsets[columns]
    small = np.flatnonzero(sizes <= LARGEST)
    small = small[np.argsort(sizes[small], kind="stable")]
    strips = -(-int(sizes[small].max(initial=0)) // _ROWS)
    rows = _ROWS * strips

    def registers(count: int) -> np.ndarray:
        return aligned_zeros(count * REGISTER).view(dtype)

    scratch = _Scratch(
        points=registers(len(footprints.points) * rows),
        shift=registers(rows),
        strips=registers(_ROWS * rows * (strips + 1) // 2),
        term=registers(_ROWS * rows),
        pivots=registers(rows),
        inverses=registers(rows),
        solution=registers(rows),
    )
    squares, of_small = np.full(len(columns), np.inf), np.empty(len(small))
    _solve(codes, smallest_pivot, footprints, columns[small], out, of_small, scratch)
    squares[small] = of_small
    return squares


@inline
def _load(array: np.ndarray, register: int) -> Any:
    return load_register(array, lanes_of(array, register * REGISTER))


@inline
def _store(array: np.ndarray, register: int, value: Any) -> None:
    store(array, lanes_of(array, register * REGISTER), value)


@inline
def _strip_start(strip: int) -> int:
    return _ROWS * _ROWS * (strip * (strip + 1) // 2)


@inline
def _entry(row: int, column: int) -> int:
    return _strip_start(row // _ROWS) + column * _ROWS + row % _ROWS


@inline
def _gather(footprints: Any, column: int, lane: int, rows: int, scratch: _Scratch) -> None:
    """Coordinates count from the own site, so that single precision keeps their differences."""
    start, stop = footprints.offsets[column], footprints.offsets[column + 1]
    lanes, own = np.uint64(lanes_of(scratch.shift, REGISTER)), footprints.members[stop - 1]
    filler = _FILLER_SHIFT_SINGLE if is_single(scratch.shift) else _FILLER_SHIFT
    for row in range(np.uint64(rows)):
        place = stop - rows + np.int64(row)
        member = footprints.members[np.uint64(max(place, start))]
        at = row * lanes + np.uint64(lane)
        scratch.shift[at] = footprints.shift[member] if place >= start else filler
        for axis in range(np.uint64(len(footprints.points))):
            difference = footprints.points[axis, member] - footprints.points[axis, own]
            scratch.points[axis * np.uint64(rows) * lanes + at] = difference


@inline
def _fill_squares(points: np.ndarray, dim: int, rows: int, strip: int, out: np.ndarray) -> None:
    """The squared distances of one strip."""
    for axis in range(dim):
        own = _load_column(points, axis * rows + strip * _ROWS)
        for column in range(_ROWS * (strip + 1)):
            other, at = _load(points, axis * rows + column), column * _ROWS
            a, b, c, d = own[0] - other, own[1] - other, own[2] - other, own[3] - other
            if axis:
                s = _load_column(out, at)
                _store_column(out, at, (s[0] + a * a, s[1] + b * b, s[2] + c * c, s[3] + d * d))
            else:
                _store_column(out, at, (a * a, b * b, c * c, d * d))


@inline
def _fill_strip(codes: Codes, dim: int, rows: int, strip: int, scratch: _Scratch) -> None:
    """With A + Λ."""
    lanes = lanes_of(scratch.strips, REGISTER)
    entries, length = scratch.strips[_strip_start(strip) * lanes :], _ROWS * (strip + 1) * _ROWS
    for term in range(len(codes.weights)):
        values, weight = scratch.term if term else entries, codes.weights[term]
        _fill_squares(scratch.points[term * dim * rows * lanes :], dim, rows, strip, values)
        apply_profile(values, 0, length * lanes, code_of(codes, term))
        if term:
            for at in range(length):
                _store(entries, at, _load(entries, at) + _load(values, at) * weight)
        elif weight != 1:
            for at in range(length):
                _store(entries, at, _load(entries, at) * weight)
    for row in range(_ROWS * strip, _ROWS * (strip + 1)):
        at = _entry(row, row)
        _store(scratch.strips, at, _load(scratch.strips, at) + _load(scratch.shift, row))


@inline
def _load_column(strips: np.ndarray, at: int) -> tuple[Any, Any, Any, Any]:
    return (
        _load(strips, at),
        _load(strips, at + 1),
        _load(strips, at + 2),
        _load(strips, at + 3),
    )


@inline
def _store_column(strips: np.ndarray, at: int, column: tuple[Any, Any, Any, Any]) -> None:
    _store(strips, at, column[0])
    _store(strips, at + 1, column[1])
    _store(strips, at + 2, column[2])
    _store(strips, at + 3, column[3])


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
    strips, at = scratch.strips, _strip_start(strip) + column * _ROWS
    if column >= _ROWS * strip:
        _store_column(strips, at, sums)
        pivot = _load(strips, _entry(column, column))
        _store(scratch.pivots, column, pivot)
        _store(scratch.inverses, column, 1.0 / root(clamp(pivot, smallest, np.inf)))
    inverse = _load(scratch.inverses, column)
    entries = sums[0] * inverse, sums[1] * inverse, sums[2] * inverse, sums[3] * inverse
    _store_column(strips, at, entries)
    return entries


@inline
def _factorise_strip(strip: int, smallest: float, scratch: _Scratch) -> None:
    """L_ij L_jj = A_ij - Σ_{k<j} L_ik L_jk, for two columns j at a time. Nothing reads above the diagonal."""
    strips, own = scratch.strips, _strip_start(strip)
    for column in range(0, _ROWS * (strip + 1), 2):
        at, other = own + column * _ROWS, _entry(column, 0)
        left, right = _load_column(strips, at), _load_column(strips, at + _ROWS)
        for k in range(column):
            entries = _load_column(strips, own + k * _ROWS)
            left = _less(left, entries, _load(strips, other + k * _ROWS))
            right = _less(right, entries, _load(strips, other + k * _ROWS + 1))
        entries = _finish_column(strip, column, left, smallest, scratch)
        right = _less(right, entries, _load(strips, other + column * _ROWS + 1))
        _finish_column(strip, column + 1, right, smallest, scratch)


@inline
def _substitute(rows: int, scratch: _Scratch) -> None:
    """Lᵀc = e_last, from the last row to the first."""
    strips, solution = scratch.strips, scratch.solution
    lanes = lanes_of(solution, REGISTER)
    for at in range(np.uint64(rows * lanes)):
        solution[at] = 1.0 if at >= (rows - 1) * lanes else 0.0
    for strip in range(rows // _ROWS - 1, -1, -1):
        first = _ROWS * strip
        for row in range(first + _ROWS - 1, first - 1, -1):
            value = _load(solution, row) * _load(scratch.inverses, row)
            _store(solution, row, value)
            for k in range(first, row):
                _store(
                    solution,
                    k,
                    _load(solution, k) - _load(strips, _entry(row, k)) * value,
                )
        c = _load_column(solution, first)
        for k in range(first):
            a = _load_column(strips, _strip_start(strip) + k * _ROWS)
            rest = _load(solution, k) - a[0] * c[0] - a[1] * c[1] - a[2] * c[2] - a[3] * c[3]
            _store(solution, k, rest)


@inline
def _scatter(lane: int, rows: int, smallest: float, scratch: _Scratch, out: np.ndarray) -> float:
    """One lane's solution c without the filler. Returns ‖c‖², or infinity if a pivot was too small."""
    lanes = lanes_of(scratch.solution, REGISTER)
    square, is_definite, first = 0.0, True, np.uint64((rows - len(out)) * lanes + lane)
    for row in range(np.uint64(len(out))):
        at = first + row * np.uint64(lanes)
        out[row] = scratch.solution[at]
        square += out[row] ** 2
        is_definite &= scratch.pivots[at] >= smallest
    return square if is_definite else np.inf


@jit
def _solve(
    codes: Codes,
    smallest: float,
    footprints: Any,
    columns: np.ndarray,
    out: np.ndarray,
    squares: np.ndarray,
    scratch: _Scratch,
) -> None:
    """Footprints of one size follow each other in `columns`. Spare lanes repeat the last one."""
    offsets, dim, first = footprints.offsets, len(footprints.points) // len(codes.weights), 0
    lanes = lanes_of(scratch.strips, REGISTER)
    while first < len(columns):
        size, count = offsets[columns[first] + 1] - offsets[columns[first]], 1
        for column in columns[first + 1 : first + lanes]:
            count += offsets[column + 1] - offsets[column] == size
        rows = -(-size // _ROWS) * _ROWS
        for lane in range(lanes):
            _gather(footprints, columns[first + min(lane, count - 1)], lane, rows, scratch)
        for strip in range(rows // _ROWS):
            _fill_strip(codes, dim, rows, strip, scratch)
            _factorise_strip(strip, smallest, scratch)
        _substitute(rows, scratch)
        for lane in range(count):
            start = offsets[columns[first + lane]]
            squares[first + lane] = _scatter(lane, rows, smallest, scratch, out[start : start + size])
        first += count
