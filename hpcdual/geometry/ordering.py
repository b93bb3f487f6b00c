"""A coarse-to-fine order of the sites, and how far back in it a site has to look."""

import itertools

import numpy as np

from hpcdual.geometry.tree import DEPTH, Cube
from hpcdual.native.jit import jit

_GOLDEN = np.uint64(0x9E3779B97F4A7C15)  # 2⁶⁴ over the golden ratio: its multiples spread most evenly.
_POSITION_BITS, _HASH_BITS = 34, 23  # The six bits above them hold the level.


def _in_unit_cube(points: np.ndarray, cube: Cube) -> np.ndarray:
    return (points[: cube.dim] - cube.corner[:, None]) / cube.width


def coarse_to_fine(points: np.ndarray, keys: np.ndarray, cube: Cube, positions: np.ndarray) -> np.ndarray:
    """An elimination order in which early sites are spread evenly: a distinct key for each site (d, n).

    Level by level, each cell that holds no site yet takes the one nearest its centre. That imitates the
    maximin order in O(N) a level. Within a level, a hash of the sites' tree `positions` decides.
    """
    levels = np.full(len(keys), -1, np.int64)
    _assign_levels(
        _in_unit_cube(points, cube), keys, DEPTH[cube.dim], levels, np.empty((8 * 64, 4), np.int64)
    )
    hashes = (positions.astype(np.uint64) * _GOLDEN >> np.uint64(64 - _HASH_BITS)).astype(np.int64)
    return (levels << _HASH_BITS | hashes) << _POSITION_BITS | positions


def position_in(key: np.ndarray) -> np.ndarray:
    """The tree position of the site with a key of `coarse_to_fine`."""
    return key & (2**_POSITION_BITS - 1)


def nearest_to_centres(points: np.ndarray, keys: np.ndarray, cube: Cube) -> np.ndarray:
    """In each cell around the first site or the last, the site nearest the centre; in ascending order."""
    unit, best = _in_unit_cube(points, cube), set()
    for level, end in itertools.product(range(DEPTH[cube.dim] + 1), (*keys[:1], *keys[-1:])):
        low_bits = (1 << cube.dim * (DEPTH[cube.dim] - level)) - 1
        start, stop = np.searchsorted(keys, end & ~low_bits), np.searchsorted(keys, end | low_bits, "right")
        in_cells = unit[:, start:stop] * 2.0**level
        best.add(start + np.argmin(sum((axis - np.floor(axis) - 0.5) ** 2 for axis in in_cells)))
    return np.array(sorted(best), np.int64)


@jit
def _assign_levels(
    unit: np.ndarray, keys: np.ndarray, depth: int, levels: np.ndarray, stack: np.ndarray
) -> None:
    dim, size = len(unit), 1
    stack[0, 0], stack[0, 1], stack[0, 2], stack[0, 3] = 0, len(keys), 0, -1
    while size:
        size -= 1
        start, stop, level, chosen = stack[size, 0], stack[size, 1], stack[size, 2], stack[size, 3]
        if not start <= chosen < stop:
            cells, best = float(1 << level), np.inf
            for j in range(start, stop):
                square = 0.0
                for axis in range(dim):
                    square += (unit[axis, j] * cells - np.floor(unit[axis, j] * cells) - 0.5) ** 2
                if square < best:
                    best, chosen = square, j
            levels[chosen] = level
        if keys[start] == keys[stop - 1]:
            for j in range(start, stop):
                levels[j] = levels[j] if j == chosen else depth + 1
            continue
        shift = dim * (depth - level - 1)
        while start < stop:
            low, high = start + 1, stop
            while low < high:
                middle = (low + high) >> 1
                low, high = (
                    (middle + 1, high) if keys[middle] >> shift == keys[start] >> shift else (low, middle)
                )
            if low - start > 1:
                stack[size, 0], stack[size, 1], stack[size, 2], stack[size, 3] = start, low, level + 1, chosen
                size += 1
            elif start != chosen:
                levels[start] = level + 1
            start = low


def search_radii(points: np.ndarray, elimination_order: np.ndarray, count: int) -> np.ndarray:
    """For each site, a radius that holds `count` earlier ones; infinite for the first few.

    Sites that follow each other in tree order are mostly close, so a run of earlier ones gives it.
    """
    radii, members = np.full(len(elimination_order), np.inf), np.arange(len(elimination_order))
    while (limit := len(members) // 2) >= count:
        order = elimination_order[members]
        early = order < np.partition(order, limit)[limit]
        boxes = np.empty((2, (limit - count) // max(count // 4, 1) + 1, len(points)))
        _bound_by_runs(points, members, early, np.take(points, members[early], axis=1), count, *boxes, radii)
        members = members[early]
    return radii * (1 + 1e-12)


@jit
def _bound_by_runs(
    points: np.ndarray,
    members: np.ndarray,
    early: np.ndarray,
    earlier: np.ndarray,
    count: int,
    low: np.ndarray,
    high: np.ndarray,
    radii: np.ndarray,
) -> None:
    """Bound by the farthest corner of the box around a run that lies before, around or after the site."""
    dim, stride, runs = len(points), max(count // 4, 1), len(low)
    for run in range(runs):
        for axis in range(dim):
            least, most = np.inf, -np.inf
            for j in range(run * stride, run * stride + count):
                least, most = min(least, earlier[axis, j]), max(most, earlier[axis, j])
            low[run, axis], high[run, axis] = least, most
    passed = 0
    for i in range(len(members)):
        if early[i]:
            passed += 1
            continue
        best = np.inf
        for back in (count, count // 2, -stride):
            run, square = min(max(passed - back, 0) // stride, runs - 1), 0.0
            for axis in range(dim):
                x = points[axis, members[i]]
                square += max(x - low[run, axis], high[run, axis] - x) ** 2
            best = min(best, square)
        radii[members[i]] = np.sqrt(best)
