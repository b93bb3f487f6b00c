"""Small footprints of one size, solved side by side: one in each lane of a vector register."""

from typing import Any, NamedTuple

import numpy as np

from hpcdual.kernels.loops import Codes, apply_profile, code_of
from hpcdual.native.jit import inline, jit
from hpcdual.native.simd import REGISTER, is_single, lanes_of
from hpcdual.native.strips import (
    FILLER_SHIFT,
    FILLER_SHIFT_SINGLE,
    ROWS,
    Triangle,
    entry,
    factorise_strip,
    fill_squares,
    load,
    registers,
    store,
    strip_start,
    substitute,
    whole_strips,
)

LARGEST = 128  # Sites. Beyond, the matrices of a register no longer fit the second cache.


class _Scratch(NamedTuple):
    """Of registers."""

    points: np.ndarray  # (terms · d, rows), flat
    shift: np.ndarray
    term: np.ndarray  # One strip.
    factor: Triangle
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
    rows = whole_strips(int(sizes[small].max(initial=0)))
    scratch = _Scratch(
        points=registers(len(footprints.points) * rows, dtype=dtype),
        shift=registers(rows, dtype=dtype),
        term=registers(ROWS * rows, dtype=dtype),
        factor=Triangle.with_room(rows, dtype),
        solution=registers(rows, dtype=dtype),
    )
    squares, of_small = np.full(len(columns), np.inf), np.empty(len(small))
    _solve(codes, smallest_pivot, footprints, columns[small], out, of_small, scratch)
    squares[small] = of_small
    return squares


@inline
def _gather(footprints: Any, column: int, lane: int, rows: int, scratch: _Scratch) -> None:
    """Coordinates count from the own site, so that single precision keeps their differences."""
    start, stop = footprints.offsets[column], footprints.offsets[column + 1]
    lanes, own = np.uint64(lanes_of(scratch.shift, REGISTER)), footprints.members[stop - 1]
    filler = FILLER_SHIFT_SINGLE if is_single(scratch.shift) else FILLER_SHIFT
    for row in range(np.uint64(rows)):
        place = stop - rows + np.int64(row)
        member = footprints.members[np.uint64(max(place, start))]
        at = row * lanes + np.uint64(lane)
        scratch.shift[at] = footprints.shift[member] if place >= start else filler
        for axis in range(np.uint64(len(footprints.points))):
            difference = footprints.points[axis, member] - footprints.points[axis, own]
            scratch.points[axis * np.uint64(rows) * lanes + at] = difference


@inline
def _fill_strip(codes: Codes, dim: int, rows: int, strip: int, scratch: _Scratch) -> None:
    """With A + Λ."""
    lanes = lanes_of(scratch.factor.strips, REGISTER)
    entries, length = scratch.factor.strips[strip_start(strip) * lanes :], ROWS * (strip + 1) * ROWS
    for term in range(len(codes.weights)):
        values, weight = scratch.term if term else entries, codes.weights[term]
        fill_squares(scratch.points[term * dim * rows * lanes :], dim, rows, strip, values)
        apply_profile(values, 0, length * lanes, code_of(codes, term))
        if term:
            for at in range(length):
                store(entries, at, load(entries, at) + load(values, at) * weight)
        elif weight != 1:
            for at in range(length):
                store(entries, at, load(entries, at) * weight)
    for row in range(ROWS * strip, ROWS * (strip + 1)):
        at = entry(row, row)
        store(scratch.factor.strips, at, load(scratch.factor.strips, at) + load(scratch.shift, row))


@inline
def _scatter(lane: int, rows: int, smallest: float, scratch: _Scratch, out: np.ndarray) -> float:
    """One lane's solution c without the filler. Returns ‖c‖², or infinity if a pivot was too small."""
    lanes = lanes_of(scratch.solution, REGISTER)
    square, is_definite, first = 0.0, True, np.uint64((rows - len(out)) * lanes + lane)
    for row in range(np.uint64(len(out))):
        at = first + row * np.uint64(lanes)
        out[row] = scratch.solution[at]
        square += out[row] ** 2
        is_definite &= scratch.factor.pivots[at] >= smallest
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
    lanes = lanes_of(scratch.factor.strips, REGISTER)
    while first < len(columns):
        size, count = offsets[columns[first] + 1] - offsets[columns[first]], 1
        for column in columns[first + 1 : first + lanes]:
            count += offsets[column + 1] - offsets[column] == size
        rows = -(-size // ROWS) * ROWS
        for lane in range(lanes):
            _gather(footprints, columns[first + min(lane, count - 1)], lane, rows, scratch)
        for strip in range(rows // ROWS):
            _fill_strip(codes, dim, rows, strip, scratch)
            factorise_strip(strip, smallest, scratch.factor)
        substitute(rows, scratch.factor, scratch.solution)
        for lane in range(count):
            start = offsets[columns[first + lane]]
            squares[first + lane] = _scatter(lane, rows, smallest, scratch, out[start : start + size])
        first += count
