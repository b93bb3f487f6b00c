"""A model on a grid, tile by tile: distributed, stored as it goes, and checked against direct sums."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from pathlib import Path

import numpy as np

from hpcdual.errors import StorageError
from hpcdual.geometry.grid import Grid, Tile, tensor_points
from hpcdual.geometry.neighbours import Finder
from hpcdual.geometry.points import bounding_box
from hpcdual.geometry.tree import Cube
from hpcdual.io.files import fingerprint
from hpcdual.io.pieces import read_piece, write_piece
from hpcdual.model import Model
from hpcdual.operators.field import DIRECT_PAIRS, Box, Field, field_directly, grid_field, scattered_field
from hpcdual.parallel.exchange import split_by_cost
from hpcdual.parallel.job import Job
from hpcdual.uncertainty import Uncertainty

TILE_EDGES = {1: 2**19, 2: 768, 3: 100}
_PROBES = 256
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
        self._model, profile = light, light.kernel._profile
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
                len(model.points) * grid.size <= DIRECT_PAIRS[len(sources.points)] or len(model.points) < 40
            )
        ):
            self._sources = team.broadcast(sources)
        elif light.geographic or light.kernel.rotation is not None:
            whole = region([tile for share in shares for tile in share])
            self._field = scattered_field(
                job, profile, sources, whole, grid.size, accuracy, lambda rank: region(shares[rank])
            )
        else:
            scales, centre = light.kernel._metric(len(grid.shape)).diagonal(), light._trend.centre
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
            values += model.kernel._profile.sum(model._scaled(points), *self._sources)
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


class Coverage:
    """Which points have a site within some distance, in the user's units or on the sphere in kilometres."""

    def __init__(self, model: Model) -> None:
        self._positions, sites = model._positions, model._positions(model.points).T
        order, keys = Cube.around(*bounding_box(sites.T)).sort(sites)
        self._finder = Finder(np.take(sites, order, axis=1), keys)

    def __call__(self, points: np.ndarray, distance: float) -> np.ndarray:
        return np.diff(self._finder.search(self._positions(points).T, count=1, radius=distance).offsets) > 0


@dataclass(frozen=True)
class GridOptions:
    tolerance: float | None = None
    std: bool = False
    blank_beyond: float | None = None


class StoredGrid:
    """The tiles of one model on one grid, as pieces in a folder. Making it and `fill` are collective.

    `run` identifies the data and all settings, the grid and its options among them.
    """

    def __init__(
        self,
        job: Job,
        model: Model,
        grid: Grid,
        options: GridOptions,
        folder: Path,
        run: str,
        edge: int | None = None,
    ) -> None:
        self._job, self._model, self.grid, self._options, self._folder = job, model, grid, options, folder
        edge = edge or TILE_EDGES[len(grid.shape)]
        self.tiles = grid.tiles(edge)

        self.identity = job.team.from_root(lambda: fingerprint(run, model.coefficients, edge))

    def _path(self, tile: Tile) -> Path:
        return self._folder / f"{self.identity[:12]}-{'-'.join(map(str, tile.place))}.h5"

    def read(self, tile: Tile) -> dict[str, np.ndarray]:
        """`values`, and `std` if asked for, with shape (c, *tile.shape)."""
        if (arrays := read_piece(self._path(tile), self.identity)) is None:
            raise StorageError(f"{self._path(tile)} changed during the run; run again to rebuild it")
        return arrays

    def remove(self) -> None:
        for path in self._folder.glob(f"{self.identity[:12]}-*.h5"):
            path.unlink()
        if self._folder.is_dir() and not any(self._folder.iterdir()):
            self._folder.rmdir()

    def fill(self, tiles: Sequence[Tile], uncertainty: Uncertainty | None = None) -> dict[str, float]:
        """Evaluate those of `tiles` that are not stored yet. Returns the sampled error and its tolerance."""
        job, team, options = self._job, self._job.team, self._options
        mine = ((tile, read_piece(self._path(tile), self.identity)) for tile in tiles[team.rank :: team.size])
        found = {tile.place: arrays["probes"].copy() for tile, arrays in mine if arrays}
        stored = {place for part in team.all_gather(list(found)) for place in part}
        job.note_resumed("tiles", len(stored))
        probes, missing = list(found.values()), [tile for tile in tiles if tile.place not in stored]
        if missing:
            shares = deal_tiles(job, self._model, self.grid, missing)
            values = GridValues(job, self._model, self.grid, shares, options.tolerance)
            coverage = Coverage(team.broadcast(self._model)) if options.blank_beyond else None
            own, done = shares[team.rank], []

            def work(tile: Tile) -> np.ndarray:
                job.stop_if_requested()
                arrays = self._decorate(tile, values(tile), -(-_PROBES // len(tiles)), uncertainty, coverage)
                write_piece(self._path(tile), self.identity, arrays)
                done.append(tile)
                job.reporter.progress(len(done) / len(own), f"tile {len(done)} of {len(own)} on rank 0")
                return arrays["probes"]

            with team.together():
                probes += job.map(work, own)
        return self._check([probe for part in team.gather(probes) for probe in part]) if tiles else {}

    def _decorate(
        self,
        tile: Tile,
        values: np.ndarray,
        probes: int,
        uncertainty: Uncertainty | None,
        coverage: Coverage | None,
    ) -> dict[str, np.ndarray]:
        local = np.random.default_rng(tile.place).integers(tile.shape, size=(probes, len(tile.shape)))
        probed = self.grid.points(local + [part.start for part in tile.region])
        arrays = {"values": values, "probes": np.hstack([probed, values[:, *local.T].T])}
        if uncertainty or coverage:
            points, flat = tensor_points(tile.cut(self.grid.axes)).T, values.reshape(len(values), -1)
            shown = (
                coverage(points, self._options.blank_beyond or 0.0)
                if coverage
                else np.ones(len(points), bool)
            )
            flat[:, ~shown] = np.nan
            if uncertainty:
                arrays["std"] = np.full(values.shape, np.nan)
                arrays["std"].reshape(flat.shape)[:, shown] = uncertainty(self._job, points[shown])
        return arrays

    def _check(self, probes: list[np.ndarray]) -> dict[str, float]:
        job, model, dim = self._job, self._model, len(self.grid.shape)
        table = job.team.on_root(lambda: np.vstack(probes)[:: -(-len(probes) // (2 * _PROBES))])
        problem = job.team.on_root(lambda: (model._sources(), model._scaled(table[:, :dim])))
        exact = field_directly(
            job, job.team.from_root(lambda: model.kernel._profile), *(problem or (None, None))
        )

        def compare() -> dict[str, float]:
            expected = exact + model._trend(model._positions(table[:, :dim]))
            floor = np.maximum(
                1e-14
                * np.abs(expected).max(axis=1)
                / (tolerance := self._options.tolerance or model._tolerance),
                1e-300,
            )
            error = float(
                np.max(
                    np.sqrt(np.mean((expected - table[:, dim:].T) ** 2, axis=1))
                    / np.maximum(model._spread, floor)
                )
            )
            if error > tolerance:
                job.warn(
                    f"the grid's sampled error is {error:.1e}, above its tolerance: lower evaluate.tolerance"
                )
            return {"tolerance": tolerance, "sampled_error": error}

        return job.team.from_root(compare)
