"""`task: surface`: from a scan to signed distances, a fit, a grid and watertight level sets."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from hpcdual.config.schema import Config
from hpcdual.config.surface import Surface
from hpcdual.errors import ConvergenceError, InputError
from hpcdual.fitting.fit import failure, prepare
from hpcdual.fitting.recipe import Recipe
from hpcdual.fitting.samples import Samples
from hpcdual.geometry.grid import Grid, tensor_corners
from hpcdual.geometry.points import bounding_box
from hpcdual.io.identity import Identity, Spread
from hpcdual.io.meshes import Scan, read_scan
from hpcdual.kernels.families import changed
from hpcdual.model.file import save_function
from hpcdual.model.function import Function
from hpcdual.model.grids.stored import GridOptions, StoredGrid
from hpcdual.parallel.job import Job
from hpcdual.parallel.runs import Runs
from hpcdual.report.page import picture_figure
from hpcdual.surface.levels import LevelSets
from hpcdual.surface.mesh import Mesh, limit_threads, repaired
from hpcdual.surface.sampling import Distances, Sampling, oriented, sample_cloud, sample_mesh
from hpcdual.surface.shapes import make_shape
from hpcdual.surface.skipping import Place, uncrossed_tiles
from hpcdual.tasks import common
from hpcdual.tasks.evaluate import write_predictions
from hpcdual.tasks.forecast import check_or_show
from hpcdual.tasks.inputs import read_targets, size_limit
from hpcdual.tasks.level_files import write_levels
from hpcdual.tasks.output import holding
from hpcdual.tasks.parameters import describe_recipe, make_recipe, resolved_config
from hpcdual.tasks.request import Request

_SPARSE_TILE_EDGE = 50
_GRID_TOLERANCE = 1e-4
_BYTES_A_SAMPLE = 200  # While the samples are made.
_AXES = ("x", "y", "z")


@dataclass(frozen=True)
class Problem:
    """In the user's units. Each rank has its run of the samples and of the targets."""

    samples: Samples
    targets: np.ndarray | None
    recipe: Recipe
    grid: Grid
    levels: list[float]
    labels: list[float]  # The levels as the config gives them.
    counts: dict[str, int]
    identity: Identity


def with_defaults(config: Config) -> Config:
    """A distance is no random field, so the likelihood is not asked: a long exponential kernel suits it."""
    wanted, kernel = config.evaluate, config.kernel
    for key in ("std", "blank_beyond"):
        if getattr(wanted, key):
            raise InputError(f"evaluate.{key} is for 'task: fit'")
    if config.validation or config.data.model_fields_set & {"coordinates", "values", "noise", "no_data"}:
        raise InputError("validation and the column keys of data are for 'task: fit'")
    if kernel.nu == "auto":
        raise InputError("kernel.nu: a surface needs a number")
    return config.model_copy(
        update={
            "surface": config.surface or Surface(),
            "kernel": kernel.model_copy(
                update={"length_scale": 0.3} if kernel.length_scale == "auto" else {}
            ),
            "regularization": 1e-6 if config.regularization == "auto" else config.regularization,
            "evaluate": wanted.model_copy(
                update={"grid": wanted.grid or 200, "tolerance": wanted.tolerance or _GRID_TOLERANCE}
            ),
        }
    )


def _padded_grid(config: Config, low: np.ndarray, high: np.ndarray, levels: list[float]) -> Grid:
    """By default with room for the highest level and three more cells."""
    assert config.surface and config.evaluate.grid
    size, cells = (high - low).max(), int(np.max(config.evaluate.grid))
    padding = config.surface.padding
    if padding is None:
        reach = float(np.clip(max(levels) / size, 0, 0.25))
        padding = reach + min(3 * (1 + 2 * reach) / max(cells - 7, 1), 0.25)
    grid = common.make_grid(config, low - padding * size, high + padding * size, config.evaluate.grid)
    if min(grid.shape) < 2:
        raise InputError("evaluate.grid: a surface needs at least 2 points on each axis")
    return grid


def _read_scan(job: Job, config: Config) -> Scan:
    """On every rank, so a file may take a third of the least memory that a rank has."""
    if not config.data.file:
        return Scan(*make_shape(str(config.data.shape)))
    share = float(job.team.min(job.resources.host_memory / job.resources.ranks_on_host))
    return read_scan(job, config.data.file, share / 3)


def _require_room(job: Job, config: Config, settings: Surface, grid: Grid) -> None:
    if not settings.write_grid:  # At least one layer of tiles is stored.
        grid = replace(grid, shape=(*sorted(grid.shape)[1:], min(*grid.shape, _SPARSE_TILE_EDGE)))
    job.team.on_root(lambda: common.require_grid_room(config, grid, 1))
    counts = settings.surface_points, settings.offset_points, settings.box_points
    asked = sum(count for count in counts if isinstance(count, int))
    if _BYTES_A_SAMPLE * asked > size_limit(job):
        raise InputError(f"surface: {asked:,} samples are too many for this job's hosts")


def _sampling(settings: Surface, grid: Grid, low: np.ndarray, high: np.ndarray, seed: int) -> Sampling:
    """For the scan between `low` and `high`, once it is moved to 0 and scaled to a longest side of 1."""
    size, box = float((high - low).max()), np.array([low, high])
    if settings.box != "bounding":
        box = np.array(bounding_box(np.vstack([box, tensor_corners(grid.axes)])))
    first, last = (box - low) / size
    counts = settings.model_dump(include={"surface_points", "offset_points", "box_points", "offset"})
    return Sampling(first, last, max(grid.spacing) / size, **counts, seed=seed)


def _distances(job: Job, scan: Scan, plan: Sampling, source: str) -> Distances:
    limit_threads(job.threads)
    try:
        if len(scan.faces):
            return sample_mesh(job.team, repaired(Mesh(scan.vertices, scan.faces)), plan)
        return sample_cloud(job.team, *oriented(scan.vertices, scan.normals, job.warn), plan)
    except InputError as error:
        raise InputError(f"{source}: {error}") from None


def read_problem(job: Job, config: Config) -> Problem:
    """The config has its defaults. Collective."""
    settings, wanted = config.surface, config.evaluate
    assert settings is not None
    scan, source = _read_scan(job, config), str(config.data.file or config.data.shape)
    used = Mesh(scan.vertices, scan.faces).compact().vertices if len(scan.faces) else scan.vertices
    low, high = bounding_box(used)
    size = float((high - low).max())
    if not size:
        raise InputError(f"{source}: all vertices are at one point")
    labels = sorted(set(settings.levels))
    levels = [label * (size * settings.level_unit if settings.level_unit else 1) for label in labels]
    grid = _padded_grid(config, low, high, levels)
    _require_room(job, config, settings, grid)
    targets = read_targets(job, wanted.points, _AXES, range(3), wanted.coordinates) if wanted.points else None

    plan = _sampling(settings, grid, low, high, config.seed)
    distances = _distances(job, replace(scan, vertices=(scan.vertices - low) / size), plan, source)
    runs = Runs.of(job.team, len(distances.values))
    points, values = low + size * distances.points, size * distances.values[:, None]
    samples = Samples(points, values, runs.numbers, source, coordinate_names=_AXES, value_names=("distance",))
    recipe = make_recipe(config, runs.n)
    kernel = changed(recipe.kernel, length_scale=np.multiply(config.kernel.length_scale, size))
    recipe = replace(recipe, kernel=kernel)
    spread = None if targets is None else Spread(targets)
    identity = Identity(job.team, scan.vertices, scan.faces, scan.normals, spread)
    return Problem(
        prepare(job, samples, recipe), targets, recipe, grid, levels, labels, distances.counts, identity
    )


def run_surface(job: Job, request: Request) -> None:
    config = with_defaults(request.config)
    with job.stage("read"):
        problem = read_problem(job, config)
        run = common.Run(job, replace(request, config=config), problem.identity)
        if not check_or_show(job, request, run.output, problem.samples, problem.recipe, problem.grid):
            return
    with holding(job, run.output):
        function = common.fit_and_keep(job, config, problem.samples, problem.recipe)
        absolute = resolved_config(config, problem.recipe, function.info)
        config = absolute.model_copy(update={"kernel": config.kernel})
        results = function.info | describe_recipe(absolute) | problem.counts
        identity = run.begin_results(config)
        if message := failure(function.info, problem.recipe.methods):
            common.conclude(job, config, results | {"error": message}, [])
            raise ConvergenceError(message)
        with job.stage("save"):
            save_function(job.team, function, config.output / "model.h5")
        if problem.targets is not None:
            with job.stage("predict"):
                path = config.output / "predictions.csv"
                write_predictions(job, function, problem.targets, path, gradient=config.evaluate.gradient)
        with job.stage("grid"):
            stored, skipped, results["grid"] = _fill_grid(job, config, function, problem, identity)
        with job.stage("level sets"):
            sets = LevelSets(job, stored, skipped, problem.levels)
            results["level_sets"] = write_levels(job, config.output, sets, problem.labels)
        figures = []
        if results["level_sets"] and job.team.is_root:
            figures.append(
                picture_figure("Surface", "The reconstructed surface", config.output / "surface.png")
            )
        common.conclude(job, config, results, figures)
        stored.remove()


def _fill_grid(
    job: Job, config: Config, function: Function, problem: Problem, run: Identity
) -> tuple[StoredGrid, dict[Place, float], dict[str, Any]]:
    whole, grid = bool(config.surface and config.surface.write_grid), problem.grid
    options, edge = GridOptions(config.evaluate.tolerance), None if whole else _SPARSE_TILE_EDGE
    stored = StoredGrid(job, function, grid, config.output / "tiles", run, edge)
    skipped = {} if whole else uncrossed_tiles(job, function, grid, stored.tiles, problem.levels)
    accuracy = stored.fill([tile for tile in stored.tiles if tile.place not in skipped], options)
    if whole:
        common.assemble_grid(job, config, function, stored, ("values",))
    counts = {"tiles": len(stored.tiles), "skipped_tiles": len(skipped)}
    return stored, skipped, common.describe_grid(grid) | accuracy | counts
