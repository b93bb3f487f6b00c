"""The values of a function on parts of a grid."""

from collections.abc import Sequence

import numpy as np

from hpcdual.geometry.grid import Grid, Tile, tensor_points
from hpcdual.geometry.points import bounding_box
from hpcdual.kernels.families import metric_of, radial_profile
from hpcdual.model.function import Function
from hpcdual.model.grids.dealing import deal_tiles
from hpcdual.operators.field import Division, Field
from hpcdual.operators.multipole.costs import is_direct
from hpcdual.parallel.job import Job
from hpcdual.parallel.runs import whole

TILE_EDGES = {1: 2**19, 2: 768, 3: 100}  # Up to a million points. They are part of the stored format.
_FEW_SITES = 40  # Fewer than an expansion has nodes.
_MOST_SHARED_SITES = 2**17  # For direct sums, every rank gets all.


class _TermValues:
    """Σ α_j K(x, x_j) for a function of one radial term."""

    def __init__(
        self, job: Job, function: Function, grid: Grid, parts: Sequence[Tile], tolerance: float | None
    ) -> None:
        team, self._function, self._axes = job.team, function, grid.axes
        self._profile, sources = radial_profile(function.kernel), function.sources()
        n, dim = int(team.sum(len(function.points))), len(sources.points)
        accuracy = function.field_tolerance(team, tolerance)
        self._field: Field | None = None
        self._scaled_axes: list[np.ndarray] = []
        if n < _FEW_SITES or (n <= _MOST_SHARED_SITES and is_direct(n, grid.size, dim, accuracy)):
            self._sources = [whole(team, array, axis=1) for array in sources]
            return
        box = np.array(team.bounding_box(sources.points.T))
        regions = np.array([self._box(part) for part in parts]).reshape(len(parts), 2, dim)
        if function.geographic or function.kernel.rotation is not None:
            targets = np.array(team.bounding_box(regions.reshape(-1, dim)))
            division = Division.for_sheet(box, targets, grid.size, accuracy)
        else:
            scales = metric_of(function.kernel, dim).diagonal()
            self._scaled_axes = [
                (axis - middle) * scale
                for axis, middle, scale in zip(self._axes, function.trend.centre, scales, strict=True)
            ]
            division = Division.for_grid(box, n, self._scaled_axes, accuracy)
        self._field = Field(job, self._profile, sources, division, accuracy, regions)

    def _box(self, part: Tile) -> tuple[np.ndarray, np.ndarray]:
        """Around a part in the kernel's coordinates. On the sphere it bulges between the samples."""
        samples, margin = (65, 0.01) if self._function.geographic else (2, 1e-12)
        corners = tensor_points([np.linspace(axis[0], axis[-1], samples) for axis in part.cut(self._axes)])
        low, high = bounding_box(self._function.scaled(corners.T).T)
        return low - margin * (high - low).max(), high + margin * (high - low).max()

    def __call__(self, part: Tile) -> np.ndarray:
        if self._field and self._scaled_axes:
            return self._field.on_grid(part.cut(self._scaled_axes)).reshape(len(self._function.spread), -1)
        scaled = self._function.scaled(tensor_points(part.cut(self._axes)).T)
        if self._field is None:
            return self._profile.sum(scaled, *self._sources)
        order, values = (
            self._field.cube.sort(scaled)[0],
            np.empty((len(self._function.spread), scaled.shape[1])),
        )
        values[:, order] = self._field.at_points(np.take(scaled, order, axis=1))
        return values


class GridValues:
    """Making it is collective, with the `parts` that this rank will ask for; calling it is not."""

    def __init__(
        self, job: Job, function: Function, grid: Grid, parts: Sequence[Tile], tolerance: float | None
    ) -> None:
        self._function, self._axes = function, grid.axes
        self._constants, terms = function.by_term(job.team)
        self._terms = [(columns, _TermValues(job, term, grid, parts, tolerance)) for columns, term in terms]

    def points(self, part: Tile) -> np.ndarray:
        """Shape (m, d), with the last axis running fastest."""
        return tensor_points(part.cut(self._axes)).T

    def __call__(self, part: Tile) -> np.ndarray:
        """Shape (c, *part.shape)."""
        function = self._function
        points = self.points(part) if function.trend.degree > 0 else np.zeros((1, function.dim))
        values = np.empty((len(function.spread), np.prod(part.shape)))
        values[:] = function.trend_at(points) + self._constants
        for columns, term in self._terms:
            for column, addition in zip(columns, term(part), strict=True):
                values[column] += addition
        return values.reshape(-1, *part.shape)


def grid_parts(job: Job, function: Function, grid: Grid, tolerance: float) -> list[tuple[Tile, np.ndarray]]:
    """This rank's parts of a grid, each with its values (c, *part.shape). Collective."""
    edge = min(TILE_EDGES[len(grid.shape)], -(-max(grid.shape) // min(job.threads, 4)))
    parts = deal_tiles(job.team, grid, grid.tiles(int(job.team.min(edge))), function.points).parts
    return list(zip(parts, job.map(GridValues(job, function, grid, parts, tolerance), parts), strict=True))


def grid_array(job: Job, function: Function, grid: Grid, tolerance: float) -> np.ndarray | None:
    """The values (c, *grid.shape) of a small grid on rank 0, and None elsewhere. Collective."""
    shares = job.team.gather(grid_parts(job, function, grid, tolerance))
    if not shares:
        return None
    values = np.empty((len(function.spread), *grid.shape))
    for share in shares:
        for part, array in share:
            values[:, *part.region] = array
    return values
