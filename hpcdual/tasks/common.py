"""The steps that `task: fit` and `task: surface` share. All are collective unless they say otherwise."""

from typing import Any

import numpy as np

from hpcdual.config.schema import Config
from hpcdual.fitting.fit import fit_function
from hpcdual.fitting.recipe import Recipe
from hpcdual.fitting.samples import Samples
from hpcdual.fitting.solve import Storage
from hpcdual.geometry.grid import Grid
from hpcdual.geometry.points import Box
from hpcdual.io.files import require_disk, write_json
from hpcdual.io.identity import Identity
from hpcdual.io.pieces import FirstVersion
from hpcdual.model.function import Function
from hpcdual.model.grids.stored import StoredGrid
from hpcdual.parallel.job import Job
from hpcdual.tasks.evaluate import axes_of
from hpcdual.tasks.inputs import run_identity
from hpcdual.tasks.maps import MAP_FILES, lay_grid, map_of, write_map
from hpcdual.tasks.output import Output, run_name, summary
from hpcdual.tasks.request import Request


def output_of(request: Request, name: str) -> Output:
    """Not collective."""
    config = request.config
    further = [MAP_FILES[form] for form in config.evaluate.formats or ()]
    for form in set(getattr(config.surface, "formats", ())) - {"ply"}:
        further += [f"surface.{form}", f"surface_level_*.{form}"]
    return Output(config.output, name, request.inputs + config.evaluate.files, further, fresh=request.fresh)


class Run:
    """A run's identity, from that of its data, and its output folder, which knows it by `name`."""

    def __init__(self, job: Job, request: Request, data: Identity) -> None:
        self._job, self._data = job, data
        self.identity = run_identity(job.team, request.config, data)
        self.name = run_name(job.team, request.config.output, self.identity)
        self.output = output_of(request, self.name)

    def begin_results(self, resolved: Config) -> Identity:
        """The folder is that of the `resolved` config too, whose identity is returned."""
        identity = run_identity(self._job.team, resolved, self._data)
        name = identity.first_version if isinstance(self.name, FirstVersion) else identity.current
        self._job.team.on_root(lambda: self.output.begin_results(resolved, name, self._job.work_in_use))
        return identity


def make_grid(config: Config, low: np.ndarray, high: np.ndarray, points: int | tuple[int, ...]) -> Grid:
    """Over `evaluate.bounds`, or else the given box. Not collective."""
    wanted = config.evaluate.model_copy(update={"grid": points})
    return lay_grid(wanted, Box(low, high), config.data.geographic)


def require_grid_room(config: Config, grid: Grid, arrays: int) -> None:
    """Tiles and grid.h5 lie side by side for a moment. Not collective."""
    stored = sum(
        path.stat().st_size for path in (*config.output.glob("tiles/*.h5"), *config.output.glob("grid.*"))
    )
    require_disk(
        config.output,
        8.0 * (2 + len(config.evaluate.formats or ())) * grid.size * arrays - stored,
        f"a grid of {grid.size:,} points",
        "raise evaluate.spacing" if config.evaluate.spacing else "lower evaluate.grid",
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
    """Write grid.h5, and the maps that the config asks for, from the tiles."""
    source = map_of(stored, axes_of(function), function.value_names, kinds)
    write_map(job, config.output / "grid.h5", source, "hdf5")
    for form in dict.fromkeys(config.evaluate.formats or ()):
        write_map(job, config.output / MAP_FILES[form], source, form)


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
