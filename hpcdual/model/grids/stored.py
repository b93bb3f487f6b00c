"""The tiles of a grid, stored as they are finished and checked against direct sums."""

from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from hpcdual.geometry.grid import Grid, Tile, tensor_points
from hpcdual.io.files import fingerprint
from hpcdual.io.pieces import read_expected, read_piece, write_piece
from hpcdual.kernels.families import profile_of
from hpcdual.model.grids.coverage import Coverage
from hpcdual.model.grids.values import TILE_EDGES, GridValues, deal_tiles
from hpcdual.model.public import Model
from hpcdual.model.uncertainty import Uncertainty
from hpcdual.operators.field import field_directly
from hpcdual.parallel.job import Job

_PROBES = 256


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
        return read_expected(self._path(tile), self.identity)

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
            job, job.team.from_root(lambda: profile_of(model.kernel)), *(problem or (None, None))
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
