"""The steps that `task: fit` and `task: surface` share. All are collective unless they say otherwise."""

from typing import Any

import numpy as np

from hpcdual.config.schema import Config
from hpcdual.errors import InputError
from hpcdual.fitting.fit import fit_function
from hpcdual.fitting.recipe import Recipe
from hpcdual.fitting.samples import Samples
from hpcdual.fitting.solve import Storage
from hpcdual.geometry.grid import Grid, Tile
from hpcdual.io.files import require_disk, write_json
from hpcdual.io.grids import write_grid
from hpcdual.io.identity import Identity
from hpcdual.io.pieces import FirstVersion
from hpcdual.model.function import Function
from hpcdual.model.grids.stored import StoredGrid
from hpcdual.parallel.job import Job
from hpcdual.tasks.inputs import run_identity
from hpcdual.tasks.output import Output, run_name, summary
from hpcdual.tasks.request import Request


class Run:
    """A run's identity, from that of its data, and its output folder, which knows it by `name`."""

    def __init__(self, job: Job, request: Request, data: Identity) -> None:
        self._job, self._data = job, data
        self.identity = run_identity(job.team, request.config, data)
        self.name = run_name(job.team, request.config.output, self.identity)
        self.output = Output(request.config.output, self.name, request.inputs, fresh=request.fresh)

    def begin_results(self, resolved: Config) -> Identity:
        """The folder is that of the `resolved` config too, whose identity is returned."""
        identity = run_identity(self._job.team, resolved, self._data)
        name = identity.first_version if isinstance(self.name, FirstVersion) else identity.current
        self._job.team.on_root(lambda: self.output.begin_results(resolved, name, self._job.work_in_use))
        return identity


def make_grid(config: Config, low: np.ndarray, high: np.ndarray, points: int | tuple[int, ...]) -> Grid:
    """Over `evaluate.bounds`, or else the given box. Not collective."""
    bounds, dim = config.evaluate.bounds, len(low)
    if dim > 3:
        raise InputError(f"evaluate.grid is for up to 3 dimensions, not {dim}; use evaluate.points")
    if not isinstance(points, int) and len(points) != dim:
        raise InputError(f"evaluate.grid has {len(points)} entries, but the data have {dim} axes")
    if bounds is not None:
        if len(bounds) != dim or any(first > last for first, last in bounds):
            raise InputError(f"evaluate.bounds needs {dim} pairs [lowest, highest]")
        low, high = np.array(bounds).T
    grid = Grid.over(low, high, points)
    if config.data.geographic:  # Cubic cells may reach past the data, but not past a pole.
        south, north = grid.origin[1], grid.origin[1] + grid.spacing[1] * (grid.shape[1] - 1)
        if max(-south, north) > 90:
            if max(-low[1], high[1]) > 90:
                raise InputError("evaluate.bounds: latitudes lie between -90 and 90")
            grid = Grid.over(low + 1e-12, high - 1e-12, grid.shape)
    return grid


def require_grid_room(config: Config, grid: Grid, arrays: int) -> None:
    """Tiles and grid.h5 lie side by side for a moment. Not collective."""
    stored = sum(
        path.stat().st_size for path in (*config.output.glob("tiles/*.h5"), *config.output.glob("grid.h5"))
    )
    require_disk(
        config.output,
        16.0 * grid.size * arrays - stored,
        f"a grid of {grid.size:,} points",
        "lower evaluate.grid",
    )


def fit_and_keep(job: Job, config: Config, samples: Samples, recipe: Recipe) -> Function:
    storage = Storage(config.shards or config.output / "shards", config.output / "checkpoints")
    function = fit_function(job, samples, recipe, storage)
    info = function.info
    job.reporter.say(f"{info['iterations']} iterations, verified residual {info['verified_residual']:.1e}")
    return function


def assemble_grid(
    job: Job, config: Config, function: Function, stored: StoredGrid, kinds: tuple[str, ...]
) -> None:
    """Write grid.h5 from the tiles."""
    axes, names = function.coordinate_names, function.value_names
    keys = [(f"{kind}_{k}" if k else kind, kind, k) for kind in kinds for k in range(len(names))]
    labels = {key: f"{names[k]}_std" if kind == "std" else names[k] for key, kind, k in keys}

    def read(tile: Tile) -> dict[str, np.ndarray]:
        arrays = stored.read(tile)
        return {key: arrays[kind][k] for key, kind, k in keys}

    write_grid(job.team, config.output / "grid.h5", stored.grid, axes, labels, stored.tiles, read)


def describe_grid(grid: Grid) -> dict[str, Any]:
    return {"shape": grid.shape, "origin": grid.origin, "spacing": grid.spacing}


def conclude(job: Job, config: Config, results: dict[str, Any], figures: list[Any]) -> None:
    """Write report.html, and last of all summary.json."""

    def write() -> None:
        record = summary(job, config.task, results)
        if config.report:
            from hpcdual.report.page import write_report

            write_report(config.output / "report.html", record, figures)
        write_json(config.output / "summary.json", record)
        job.reporter.say(f"results are in {config.output.resolve()}")

    job.team.on_root(write)
