"""The values of a model on the tiles of a grid, shared out among the ranks."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from hpcdual.geometry.grid import Grid, Tile, tensor_points
from hpcdual.geometry.points import bounding_box
from hpcdual.kernels.families import metric_of, profile_of
from hpcdual.model.public import Model
from hpcdual.operators.field import Box, Field, grid_field, scattered_field
from hpcdual.operators.multipole.costs import is_direct
from hpcdual.parallel.job import Job
from hpcdual.parallel.runs import split_by_cost

TILE_EDGES = {1: 2**19, 2: 768, 3: 100}
_POINTS_PER_SITE = 100  # What a site in a tile costs, in grid points.


class GridValues:
    """The model's values on tiles. Making it is collective, with rank 0's model; calling it is not.

    Rank r may ask for the tiles `shares[r]`.
    """

    def __init__(
        self, job: Job, model: Model, grid: Grid, shares: Sequence[Sequence[Tile]], tolerance: float | None
    ) -> None:
        team, self._axes = job.team, grid.axes
        light = team.from_root(
            lambda: replace(
                model, points=model.points[:0], coefficients=model.coefficients[:0], regularization=0.0
            )
        )
        self._model, profile = light, profile_of(light.kernel)
        sources, accuracy = (
            team.on_root(lambda: model._sources()),
            team.from_root(lambda: model._field_tolerance(tolerance)),
        )
        self._field: Field | None = None
        self._scaled_axes = None

        def region(tiles: Sequence[Tile]) -> Box:
            boxes = np.array([self._box(tile) for tile in tiles or [Tile((), (slice(1),) * len(grid.shape))]])
            return boxes[:, 0].min(axis=0), boxes[:, 1].max(axis=0)

        if team.from_root(
            lambda: (
                len(model.points) < 40
                or is_direct(len(model.points), grid.size, len(sources.points), accuracy)
            )
        ):
            self._sources = team.broadcast(sources)
        elif light.geographic or light.kernel.rotation is not None:
            whole = region([tile for share in shares for tile in share])
            self._field = scattered_field(
                job, profile, sources, whole, grid.size, accuracy, lambda rank: region(shares[rank])
            )
        else:
            scales, centre = metric_of(light.kernel, len(grid.shape)).diagonal(), light._trend.centre
            self._scaled_axes = [
                (axis - middle) * scale
                for axis, middle, scale in zip(self._axes, centre, scales, strict=True)
            ]
            self._field = grid_field(
                job, profile, sources, self._scaled_axes, accuracy, lambda rank: region(shares[rank])
            )

    def _box(self, tile: Tile) -> Box:
        """Around the tile in the kernel's coordinates. On the sphere it bulges between the samples."""
        samples = 65 if self._model.geographic else 2
        corners = tensor_points([np.linspace(axis[0], axis[-1], samples) for axis in tile.cut(self._axes)])
        low, high = bounding_box(self._model._scaled(corners.T).T)
        margin = (high - low).max() * (0.01 if self._model.geographic else 1e-12)
        return low - margin, high + margin

    def __call__(self, tile: Tile) -> np.ndarray:
        """Shape (c, *tile.shape)."""
        model = self._model
        if self._field and self._scaled_axes and model._trend.degree < 1:
            values = self._field.on_grid(tile.cut(self._scaled_axes)).reshape(len(model._spread), -1)
            return (values + model._trend(np.zeros((1, len(tile.shape))))).reshape(-1, *tile.shape)
        points = tensor_points(tile.cut(self._axes)).T
        values = model._trend(model._positions(points))
        if self._field is None:
            values += profile_of(model.kernel).sum(model._scaled(points), *self._sources)
        elif self._scaled_axes:
            values += self._field.on_grid(tile.cut(self._scaled_axes)).reshape(values.shape)
        else:
            order = self._field.cube.sort(scaled := model._scaled(points))[0]
            values[:, order] += self._field.at_points(np.take(scaled, order, axis=1))
        return values.reshape(-1, *tile.shape)


def deal_tiles(job: Job, model: Model, grid: Grid, tiles: Sequence[Tile]) -> list[list[Tile]]:
    """Runs of tiles of about equal cost. Collective."""

    def bounds() -> np.ndarray:
        step = -(-len(model.points) // 20_000)
        cells = (model.points[::step] - grid.origin) / grid.spacing
        cells = cells[np.argsort(cells[:, 0])]
        costs = []
        for tile in tiles:
            low, high = np.array([[part.start, part.stop] for part in tile.region]).T
            slab = cells[slice(*np.searchsorted(cells[:, 0], [low[0], high[0]]))]
            costs.append(
                np.prod(tile.shape)
                + _POINTS_PER_SITE * step * ((slab >= low) & (slab < high)).all(axis=1).sum()
            )
        return split_by_cost(np.array(costs, float), job.team.size)

    cuts = job.team.from_root(bounds) if job.team.size > 1 else [0, len(tiles)]
    return [list(tiles[start:stop]) for start, stop in zip(cuts, cuts[1:], strict=False)]


def grid_array(job: Job, model: Model, grid: Grid, tolerance: float) -> np.ndarray:
    """The values (c, *grid.shape) of a small grid. Collective; the model and the result are rank 0's."""
    edge = min(TILE_EDGES[len(grid.shape)], -(-max(grid.shape) // min(job.team.size * job.threads, 4)))
    shares = deal_tiles(job, model, grid, grid.tiles(edge))
    parts = job.team.gather(job.map(GridValues(job, model, grid, shares, tolerance), shares[job.team.rank]))
    values = np.empty((len(model._spread), *grid.shape) if job.team.is_root else 0)
    for tiles, arrays in zip(shares, parts, strict=False):
        for tile, array in zip(tiles, arrays, strict=True):
            values[:, *tile.region] = array
    return values
