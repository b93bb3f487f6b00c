"""`task: surface`: from a scan to signed distances, a fit, a grid and watertight level sets."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from hpcdual.config.schema import Config, Surface
from hpcdual.errors import ConvergenceError, InputError
from hpcdual.fitting.fit import failure, prepare
from hpcdual.fitting.recipe import Recipe
from hpcdual.fitting.samples import Samples
from hpcdual.geometry.grid import Grid, tensor_corners
from hpcdual.geometry.points import bounding_box
from hpcdual.io.identity import Identity
from hpcdual.io.meshes import Scan, read_scan
from hpcdual.kernels.families import changed
from hpcdual.model.file import save_function
from hpcdual.model.function import Function
from hpcdual.model.grids.stored import GridOptions, StoredGrid
from hpcdual.parallel.job import Job
from hpcdual.report.page import picture_figure
from hpcdual.surface.levels import LevelSets, uncrossed_tiles
from hpcdual.surface.mesh import Mesh, repaired
from hpcdual.surface.sampling import Distances, Sampling, oriented, sample_cloud, sample_mesh
from hpcdual.surface.shapes import make_shape
from hpcdual.tasks import common
from hpcdual.tasks.evaluate import write_predictions
from hpcdual.tasks.forecast import check_or_show
from hpcdual.tasks.inputs import make_recipe, read_targets, resolved_config, size_limit
from hpcdual.tasks.level_files import write_levels
from hpcdual.tasks.output import holding
from hpcdual.tasks.request import Request

_SPARSE_TILE_EDGE = 50
_GRID_TOLERANCE = 1e-4


@dataclass(frozen=True)
class Problem:
    """In the user's units. `size` is the longest side of the scan."""

    recipe: Recipe
    grid: Grid
    size: float
    levels: list[float]
    labels: list[float]  # The levels as the config gives them.
    counts: dict[str, int]
    scan: tuple[np.ndarray | None, ...]  # With the targets: what the run's identity depends on.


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


def _distances(job: Job, scan: Scan, plan: Sampling) -> Distances:
    if len(scan.faces):
        return sample_mesh(job.alone().team, repaired(Mesh(scan.vertices, scan.faces)), plan)
    return sample_cloud(job.alone().team, *oriented(scan.vertices, scan.normals, job.warn), plan)


def read_problem(job: Job, config: Config) -> tuple[Samples, Problem, np.ndarray | None]:
    """Rank 0 only. The config has its defaults."""
    settings, data = config.surface, config.data
    assert settings is not None
    scan = (
        read_scan(job.alone(), data.file, size_limit(job.alone()))
        if data.file
        else Scan(*make_shape(str(data.shape)))
    )
    source = str(data.file or data.shape)
    low, high = bounding_box(
        Mesh(scan.vertices, scan.faces).compact().vertices if len(scan.faces) else scan.vertices
    )
    size = float((high - low).max())
    if not size:
        raise InputError(f"{source}: all vertices are at one point")
    labels = sorted(set(settings.levels))
    levels = [label * (size * settings.level_unit if settings.level_unit else 1) for label in labels]
    grid = _padded_grid(config, low, high, levels)
    if settings.write_grid:
        common.require_grid_room(config, grid, 1)
    else:
        common.require_grid_room(
            config, replace(grid, shape=(*sorted(grid.shape)[1:], min(*grid.shape, _SPARSE_TILE_EDGE))), 1
        )
    asked = sum(
        count
        for count in (settings.surface_points, settings.offset_points, settings.box_points)
        if isinstance(count, int)
    )
    if 200 * asked > size_limit(job.alone()):
        raise InputError(f"surface: {asked:,} samples are too many for this host")

    ends = tensor_corners(grid.axes)
    box = (low, high) if settings.box == "bounding" else (np.minimum(ends[0], low), np.maximum(ends[1], high))
    counts = settings.model_dump(include={"surface_points", "offset_points", "box_points", "offset"})
    plan = Sampling(
        (box[0] - low) / size, (box[1] - low) / size, max(grid.spacing) / size, **counts, seed=config.seed
    )
    try:
        distances = _distances(job, replace(scan, vertices=(scan.vertices - low) / size), plan)
    except InputError as error:
        raise InputError(f"{source}: {error}") from None
    points, values = low + size * distances.points, size * distances.values[:, None]
    samples = Samples(
        points,
        values,
        np.arange(len(points)),
        source,
        coordinate_names=("x", "y", "z"),
        value_names=("distance",),
    )
    recipe = make_recipe(config, len(samples))
    recipe = replace(
        recipe, kernel=changed(recipe.kernel, length_scale=np.multiply(config.kernel.length_scale, size))
    )
    wanted = config.evaluate
    targets = (
        read_targets(job.alone(), wanted.points, samples.coordinate_names, range(3), wanted.coordinates)
        if wanted.points
        else None
    )
    problem = Problem(
        recipe,
        grid,
        size,
        levels,
        labels,
        distances.counts,
        (scan.vertices, scan.faces, scan.normals, targets),
    )
    return samples, problem, targets


def run_surface(job: Job, request: Request) -> None:
    team, config = job.team, with_defaults(request.config)
    with job.stage("read"):
        read = team.on_root(lambda: read_problem(job, config))
        empty, problem = team.from_root(lambda: (read[0].take(np.empty(0, int)), read[1]))
        samples = prepare(job, (read[0] if team.is_root else empty).evenly(job), problem.recipe)
        run = common.Run(job, replace(request, config=config), Identity(team, *problem.scan))
        if not check_or_show(job, request, run.output, samples, problem.recipe, problem.grid):
            return
    with holding(job, run.output):
        function = common.fit_and_keep(job, config, samples, problem.recipe)
        absolute = resolved_config(config, problem.recipe, function.info)
        config = absolute.model_copy(update={"kernel": config.kernel})
        results = function.info | common.describe_recipe(absolute) | problem.counts
        identity = run.begin_results(config)
        if message := failure(function.info, problem.recipe.methods):
            common.conclude(job, config, results | {"error": message}, [])
            raise ConvergenceError(message)
        with job.stage("save"):
            save_function(team, function, config.output / "model.h5")
        if config.evaluate.points:
            with job.stage("predict"):
                targets = np.asarray(read[2]) if team.is_root else np.empty((0, 3))
                path = config.output / "predictions.csv"
                write_predictions(job, function, targets, path, gradient=config.evaluate.gradient)
        with job.stage("grid"):
            stored, skipped, results["grid"] = _fill_grid(job, config, function, problem, identity)
        with job.stage("level sets"):
            sets = LevelSets(job, stored, skipped, problem.levels)
            drawn = results["level_sets"] = write_levels(job, config.output, sets, problem.labels)
        figures = (
            [picture_figure("Surface", "The reconstructed surface", config.output / "surface.png")]
            if drawn
            else []
        )
        common.conclude(job, config, results, figures)
        stored.remove()


def _fill_grid(
    job: Job, config: Config, function: Function, problem: Problem, run: Identity
) -> tuple[StoredGrid, dict[Any, float], dict[str, Any]]:
    whole, grid = bool(config.surface and config.surface.write_grid), problem.grid
    options, edge = GridOptions(config.evaluate.tolerance), None if whole else _SPARSE_TILE_EDGE
    stored = StoredGrid(job, function, grid, config.output / "tiles", run, edge)
    skipped = {} if whole else uncrossed_tiles(job, function, grid, stored.tiles, problem.levels)
    accuracy = stored.fill([tile for tile in stored.tiles if tile.place not in skipped], options)
    if whole:
        common.assemble_grid(job, config, function, stored, ("values",))
    return (
        stored,
        skipped,
        common.describe_grid(grid) | accuracy | {"tiles": len(stored.tiles), "skipped_tiles": len(skipped)},
    )
