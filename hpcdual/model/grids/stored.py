"""The tiles of a grid, stored as they are finished and checked against direct sums."""

import contextlib
import itertools
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from hpcdual.geometry.grid import Grid, Tile
from hpcdual.io.identity import Identity, Spread
from hpcdual.io.pieces import read_expected, read_piece, write_piece
from hpcdual.model.function import Function, evaluate_directly
from hpcdual.model.grids.coverage import Coverage
from hpcdual.model.grids.dealing import Dealing, deal_tiles
from hpcdual.model.grids.values import TILE_EDGES, GridValues
from hpcdual.model.uncertainty import Uncertainty
from hpcdual.parallel.job import Job
from hpcdual.parallel.runs import Runs

_PROBES = 256  # They give the root mean square error to about a tenth.
_STD_COST = 100  # Of a standard deviation, in values.

Arrays = dict[str, np.ndarray]


@dataclass(frozen=True)
class GridOptions:
    tolerance: float | None = None
    uncertainty: Uncertainty | None = None
    blank_beyond: float | None = None
    mask: Callable[[np.ndarray], np.ndarray] | None = None  # Which of the points (m, d) to show.
    covariates: Callable[[np.ndarray], np.ndarray] | None = None  # (m, k) at the points.


class _PartSolver:
    """Making it is collective, with the `parts` that this rank will ask for; calling it is not."""

    def __init__(
        self, job: Job, function: Function, grid: Grid, options: GridOptions, parts: list[Tile]
    ) -> None:
        self._job, self._values = job, GridValues(job, function, grid, parts, options.tolerance)
        self._function, self._options = function, options
        self._coverage = self._kriging = None
        if options.blank_beyond:
            self._coverage = Coverage(
                job.team, function, options.blank_beyond, map(self._values.points, parts)
            )
        if options.uncertainty:
            self._kriging = options.uncertainty.near(lambda: map(self._values.points, parts))

    def __call__(self, part: Tile) -> Arrays:
        """The `field` s (c, *part.shape), the `values` if they differ from it, and `std` if asked for."""
        self._job.stop_if_requested()
        function, options, field = self._function, self._options, self._values(part)
        if not (self._coverage or self._kriging or options.mask or options.covariates or function.transform):
            return {"field": field}
        points = self._values.points(part)
        shown, covariates = self._shown(points)
        finished = {"values": function.finish(field.reshape(len(field), -1)[:, shown], covariates)}
        if self._kriging:
            deviations = self._kriging(self._job, points[shown], covariates=covariates)
            finished["std"] = function.finish_deviations(deviations, finished["values"])
        arrays = {"field": field}
        for name, array in finished.items():
            arrays[name] = np.full(field.shape, np.nan)
            arrays[name][:, shown.reshape(part.shape)] = array
        return arrays

    def _shown(self, points: np.ndarray) -> tuple[np.ndarray, np.ndarray | None]:
        """Which points are not blank, and the covariates of those."""
        shown = self._coverage(points) if self._coverage else np.ones(len(points), bool)
        if self._options.mask:
            shown[shown] = self._options.mask(points[shown])
        if not self._options.covariates:
            return shown, None
        covariates = self._options.covariates(points[shown])
        is_known = np.isfinite(covariates).all(axis=1)
        shown[shown] = is_known
        return shown, covariates[is_known]


def _joined(tile: Tile, parts: Sequence[tuple[Tile, Arrays]]) -> Arrays:
    if len(parts) == 1:
        return parts[0][1]
    joined = {name: np.empty((len(array), *tile.shape), array.dtype) for name, array in parts[0][1].items()}
    for part, arrays in parts:
        within = [
            slice(p.start - t.start, p.stop - t.start) for p, t in zip(part.region, tile.region, strict=True)
        ]
        for name, array in arrays.items():
            joined[name][:, *within] = array
    return joined


class StoredGrid:
    """The tiles of one function on one grid, as pieces in a folder. All but `read` is collective.

    `run` identifies the data and all settings, the grid and its options among them.
    """

    def __init__(
        self, job: Job, function: Function, grid: Grid, folder: Path, run: Identity, edge: int | None = None
    ) -> None:
        self._job, self._function, self.grid, self._folder = job, function, grid, folder
        edge = edge or TILE_EDGES[len(grid.shape)]
        self.tiles = grid.tiles(edge)
        self.identity = Identity(job.team, run, Spread(function.coefficients), edge).for_folder(folder)

    def _path(self, tile: Tile) -> Path:
        return self._folder / f"{self.identity[:12]}-{'-'.join(map(str, tile.place))}.h5"

    def read(self, tile: Tile) -> Arrays:
        """`values`, and `std` if asked for, with shape (c, *tile.shape)."""
        return read_expected(self._path(tile), self.identity)

    def remove(self) -> None:
        team = self._job.team
        with team.together():
            for tile in self.tiles[team.rank :: team.size]:
                self._path(tile).unlink(missing_ok=True)
        if team.is_root:
            with contextlib.suppress(OSError):  # It may hold the user's files, or never have been made.
                self._folder.rmdir()

    def fill(self, tiles: Sequence[Tile], options: GridOptions) -> dict[str, float]:
        """Evaluate those of `tiles` that are not stored yet. Returns the sampled error and its tolerance."""
        if not tiles:
            return {}
        job, team = self._job, self._job.team
        mine = ((tile, read_piece(self._path(tile), self.identity)) for tile in tiles[team.rank :: team.size])
        found = {tile.place: arrays["probes"].copy() for tile, arrays in mine if arrays}
        stored = set(itertools.chain(*team.all_gather(list(found))))
        job.note_resumed("tiles", len(stored))
        probes, missing = list(found.values()), [tile for tile in tiles if tile.place not in stored]
        if missing:
            point_cost = _STD_COST if options.uncertainty else 1
            dealing = deal_tiles(team, self.grid, missing, self._function.points, point_cost)
            solver = _PartSolver(job, self._function, self.grid, options, dealing.parts)
            probes += self._work(dealing, solver, -(-_PROBES // len(tiles)))
        return self._check(probes, options.tolerance or self._function.tolerance)

    def _work(self, dealing: Dealing, solver: _PartSolver, n_probes: int) -> list[np.ndarray]:
        """A tile is stored at once if all its parts are here, and else by the first rank that has one."""
        job, team, tiles = self._job, self._job.team, {tile.place: tile for tile in self.tiles}
        own = [list(parts) for _, parts in itertools.groupby(dealing.parts, lambda part: part.place)]
        probes: list[np.ndarray] = []
        shared: dict[int, list[tuple[Tile, Arrays]]] = {}
        counter = itertools.count(1)

        def work(parts: list[Tile]) -> None:
            place, solved = parts[0].place, list(zip(parts, job.map(solver, parts), strict=True))
            if len(dealing.ranks[place]) == 1:
                probes.append(self._store(tiles[place], solved, n_probes))
            else:
                shared[dealing.ranks[place][0]] = solved
            done = next(counter)
            job.reporter.progress(done / len(own), f"tile {done} of {len(own)} on rank 0")

        with team.together():
            job.map(work, own)
        arrived = list(itertools.chain(*team.exchange(shared).values()))  # Only the last tile can go on.
        with team.together():
            if arrived:
                probes.append(self._store(tiles[arrived[0][0].place], arrived, n_probes))
        return probes

    def _store(self, tile: Tile, parts: Sequence[tuple[Tile, Arrays]], n_probes: int) -> np.ndarray:
        """Returns a few random points of the tile, each followed by its values."""
        arrays = _joined(tile, parts)
        local = np.random.default_rng(tile.place).integers(tile.shape, size=(n_probes, len(tile.shape)))
        probed = self.grid.points(local + [part.start for part in tile.region])
        field = arrays.pop("field")
        arrays = {"values": field} | arrays | {"probes": np.hstack([probed, field[:, *local.T].T])}
        write_piece(self._path(tile), self.identity, arrays)
        return arrays["probes"]

    def _check(self, probes: list[np.ndarray], tolerance: float) -> dict[str, float]:
        job, function, team = self._job, self._function, self._job.team
        table = np.vstack([np.empty((0, function.dim + len(function.spread))), *probes])
        runs = Runs.of(team, len(table))
        points, found = np.split(
            table[runs.numbers % -(-runs.n // (2 * _PROBES)) == 0], [function.dim], axis=1
        )
        exact = evaluate_directly(job, function, points)
        rounding = 1e-14 * team.max(np.abs(exact).max(axis=1, initial=0))
        errors = team.norm(exact - found.T) / np.sqrt(team.sum(len(points)))
        error = float(np.max(errors / np.maximum(function.spread, np.maximum(rounding / tolerance, 1e-300))))
        if error > tolerance:
            job.warn(
                f"the grid's sampled error is {error:.1e}, above its tolerance: lower evaluate.tolerance"
            )
        return {"tolerance": tolerance, "sampled_error": error}
