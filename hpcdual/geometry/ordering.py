"""A coarse-to-fine order of the sites, and how far back in it a site has to look."""

import numpy as np

from hpcdual.geometry.tree import DEPTH, Cube
from hpcdual.native.jit import jit


def coarse_to_fine(points: np.ndarray, keys: np.ndarray, cube: Cube) -> np.ndarray:
    """The turn of each site (d, n) in tree order: a permutation in which early sites are spread evenly.

    Level by level, each cell that holds no site yet takes the one nearest its centre. That imitates the
    maximin order in O(N) a level. Within a level the order is scrambled.
    """
    levels = np.full(len(keys), -1, np.int64)
    unit = (points[: cube.dim] - cube.corner[:, None]) / cube.width
    _assign_levels(unit, keys, DEPTH[cube.dim], levels, np.empty((8 * 64, 4), np.int64))
    positions = np.arange(len(keys))
    scrambled = (positions.astype(np.uint64) * np.uint64(0x9E3779B97F4A7C15) >> np.uint64(41)).astype(
        np.int64
    )
    sequence = np.sort(levels << 57 | scrambled << 34 | positions) & (2**34 - 1)
    turns = np.empty(len(keys), np.int64)
    turns[sequence] = positions
    return turns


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


def search_radii(points: np.ndarray, turns: np.ndarray, count: int) -> np.ndarray:
    """For each site, a radius that holds `count` earlier ones; infinite for the first few.

    Sites that follow each other in tree order are mostly close, so a run of earlier ones gives it.
    """
    radii = np.full(len(turns), np.inf)
    members, limit = np.arange(len(turns)), len(turns)
    while (limit := limit // 2) >= count:
        early = turns[members] < limit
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
