"""The tiles of a grid, cut into parts and dealt to the ranks by cost."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from hpcdual.geometry.grid import Grid, Tile
from hpcdual.parallel.runs import split_by_cost
from hpcdual.parallel.team import Team

_PARTS_A_RANK = 8  # At least. A run of parts then misses its share by a sixteenth or so.
_SAMPLED_SITES = 10_000  # On each rank.


class Dealing(NamedTuple):
    """This rank's `parts`, each a box with its tile's place, and for those places the ranks with a part."""

    parts: list[Tile]
    ranks: dict[tuple[int, ...], range]


class _Parts:
    """Index ranges `low` to `high` (parts, d), and a sample of this rank's sites with the part of each."""

    def __init__(self, grid: Grid, tiles: Sequence[Tile], points: np.ndarray) -> None:
        self.tile = np.arange(len(tiles))
        self.low = np.array([[part.start for part in tile.region] for tile in tiles])
        self.high = np.array([[part.stop for part in tile.region] for tile in tiles])
        self._step = len(points) // _SAMPLED_SITES + 1
        cells = (points[:: self._step] - grid.origin) / grid.spacing
        edges = [np.unique([0, *starts]) for starts in self.low.T]
        table = np.zeros([len(axis) for axis in edges], np.int64)
        table[self._places(edges, self.low)] = self.tile
        self._keep_inside(cells, table[self._places(edges, cells)])

    @staticmethod
    def _places(edges: list[np.ndarray], cells: np.ndarray) -> tuple[np.ndarray, ...]:
        return tuple(np.searchsorted(axis, x, "right") - 1 for axis, x in zip(edges, cells.T, strict=True))

    def _keep_inside(self, cells: np.ndarray, parts: np.ndarray) -> None:
        """A site that lies beside or between the parts reaches them through an expansion, at little cost."""
        inside = ((cells >= self.low[parts]) & (cells <= self.high[parts] - 1)).all(axis=1)
        self._cells, self._parts = cells[inside], parts[inside]

    def costs(self, team: Team, point_cost: float, site_cost: float) -> np.ndarray:
        sites = team.sum(self._step * np.bincount(self._parts, minlength=len(self.tile)))
        return point_cost * (self.high - self.low).prod(axis=1) + site_cost * sites

    def halve(self, chosen: np.ndarray) -> None:
        """Along their longest axes."""
        axes, rows = (self.high - self.low).argmax(axis=1), np.arange(len(chosen))
        middles, counts = (self.low + self.high)[rows, axes] // 2, 1 + chosen
        first, old = np.cumsum(counts) - counts, self._parts
        in_second = chosen[old] & (self._cells[np.arange(len(old)), axes[old]] >= middles[old])
        self.tile, self.low, self.high = (
            np.repeat(a, counts, axis=0) for a in (self.tile, self.low, self.high)
        )
        self.high[first[chosen], axes[chosen]] = self.low[first[chosen] + 1, axes[chosen]] = middles[chosen]
        self._keep_inside(self._cells, first[old] + in_second)


def _site_cost(grid: Grid, n: float) -> float:
    """In values. A site meets the points of the leaves around it, which grow like √(points/sites)."""
    return float(np.clip(8 * np.sqrt(grid.size / n), 4, 100))


def deal_tiles(
    team: Team, grid: Grid, tiles: Sequence[Tile], points: np.ndarray, point_cost: float = 1.0
) -> Dealing:
    """Runs of about equal cost, for this rank's sites `points`. Collective.

    A grid point costs `point_cost` times what its value alone does.
    """
    if team.size == 1:
        return Dealing(list(tiles), {tile.place: range(1) for tile in tiles})
    parts, site_cost = _Parts(grid, tiles, points), _site_cost(grid, float(team.sum(len(points))))
    while True:
        costs, divisible = parts.costs(team, point_cost, site_cost), (parts.high - parts.low).max(axis=1) > 1
        if not (heavy := divisible & (costs > costs.sum() / (_PARTS_A_RANK * team.size))).any():
            break
        parts.halve(heavy)
    owners = np.repeat(np.arange(team.size), np.diff(split_by_cost(costs, team.size)))
    own, ranks = [], {}
    for k in np.flatnonzero(owners == team.rank):
        place, (first, stop) = (
            tiles[parts.tile[k]].place,
            np.searchsorted(parts.tile, parts.tile[k] + np.arange(2)),
        )
        own.append(Tile(place, tuple(map(slice, parts.low[k].tolist(), parts.high[k].tolist()))))
        ranks[place] = range(owners[first], owners[stop - 1] + 1)
    return Dealing(own, ranks)
