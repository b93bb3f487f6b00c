"""Which tiles of a grid no level can cross, judged from a coarser grid that the ranks share."""

import itertools
from collections.abc import Iterator, Sequence

import numpy as np
from scipy.ndimage import maximum_filter, minimum_filter

from hpcdual.geometry.grid import Grid, Tile
from hpcdual.model.function import Function
from hpcdual.model.grids.values import grid_parts
from hpcdual.parallel.job import Job
from hpcdual.parallel.team import Team

_COARSENING = 4
_TOLERANCE = 1e-3  # Of the coarse values, whose margin is at least a coarse cell.

Place = tuple[int, ...]


def _boxes(tiles: Sequence[Tile]) -> np.ndarray:
    """Shape (n, 2, 3): for each tile the first indices, and those after the last."""
    ends = [[(part.start, part.stop) for part in tile.region] for tile in tiles]
    return np.array(ends, np.int64).reshape(-1, 3, 2).transpose(0, 2, 1)


def _overlaps(box: np.ndarray, others: np.ndarray) -> Iterator[tuple[int, np.ndarray]]:
    """The index of each of the others that has points in `box`, and the box of those points."""
    common = np.stack([np.maximum(others[:, 0], box[0]), np.minimum(others[:, 1], box[1])], axis=1)
    for index in np.flatnonzero((common[:, 0] < common[:, 1]).all(axis=1)).tolist():
        yield index, common[index]


def _cut(inner: np.ndarray, outer: np.ndarray) -> tuple[slice, ...]:
    """Picks the box `inner` from an array on the box `outer`."""
    return tuple(map(slice, *(inner - outer[0]).tolist()))


def _with_halos(
    team: Team, grid: Grid, parts: list[tuple[Tile, np.ndarray]]
) -> Iterator[tuple[np.ndarray, ...]]:
    """For each own part: its box, the box with one more layer, and the values there. Collective."""
    own = _boxes([part for part, _ in parts])
    shares = team.all_gather(own)
    owners = np.repeat(np.arange(team.size), list(map(len, shares)))
    grown = np.clip(np.concatenate(shares) + [[-1], [1]], 0, grid.shape)
    outgoing: dict[int, list[tuple[int, np.ndarray, np.ndarray]]] = {}
    for box, (_, values) in zip(own, parts, strict=True):
        for index, common in _overlaps(box, grown):
            outgoing.setdefault(int(owners[index]), []).append((index, common, values[0][_cut(common, box)]))
    filled = {
        index: np.empty(grown[index, 1] - grown[index, 0])
        for index in np.flatnonzero(owners == team.rank).tolist()
    }
    for index, common, values in itertools.chain.from_iterable(team.exchange(outgoing).values()):
        filled[index][_cut(common, grown[index])] = values
    return zip(own, grown[owners == team.rank], filled.values(), strict=True)


def uncrossed_tiles(
    job: Job, function: Function, grid: Grid, tiles: Sequence[Tile], levels: Sequence[float]
) -> dict[Place, float]:
    """The tiles that no level crosses, each with its mean value, which can stand in for it. Collective.

    The function is sampled on a coarser grid, and may leave the range of a sample's neighbours by half
    of that range again, and by at least a coarse cell, as a distance could.
    """
    team, shape = job.team, tuple(-(-(n - 1) // _COARSENING) + 1 for n in grid.shape)
    coarse = Grid(grid.origin, tuple(_COARSENING * step for step in grid.spacing), shape)
    starts, stops = _boxes(tiles).transpose(1, 0, 2)
    around = np.stack([(starts - 1) // _COARSENING, -(-stops // _COARSENING) + 1], axis=1).clip(0, shape)
    lows, highs, sums = np.full(len(tiles), np.inf), np.full(len(tiles), -np.inf), np.zeros(len(tiles))
    for box, grown, values in _with_halos(team, coarse, grid_parts(job, function, coarse, _TOLERANCE)):
        margins = np.maximum((maximum_filter(values, 3) - minimum_filter(values, 3)) / 2, max(coarse.spacing))
        for index, common in _overlaps(box, around):
            samples, margin = values[_cut(common, grown)], margins[_cut(common, grown)]
            lows[index] = min(lows[index], (samples - margin).min())
            highs[index] = max(highs[index], (samples + margin).max())
            sums[index] += samples.sum()
    crossed = (team.min(lows)[:, None] <= levels) & (team.max(highs)[:, None] >= levels)
    means = team.sum(sums) / (around[:, 1] - around[:, 0]).prod(axis=1)
    return {
        tiles[index].place: float(means[index]) for index in np.flatnonzero(~crossed.any(axis=1)).tolist()
    }
