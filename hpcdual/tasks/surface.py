"""`task: surface`: from a scan to signed distances, a fit, a grid and watertight level sets."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from hpcdual.config.kernel import make_kernel
from hpcdual.config.schema import Config
from hpcdual.config.surface import Surface
from hpcdual.errors import ConvergenceError, InputError
from hpcdual.fitting.fit import failure, prepare
from hpcdual.fitting.recipe import Recipe
from hpcdual.fitting.samples import Samples
from hpcdual.geometry.grid import Grid, tensor_corners
from hpcdual.geometry.points import bounding_box
from hpcdual.io.identity import Identity, Spread
from hpcdual.io.pieces import FirstVersion
from hpcdual.io.scans.first_version import read_as_first_version
from hpcdual.io.scans.reading import NO_TRIANGLES, Triangles
from hpcdual.kernels.families import Matern, stretched, with_guesses
from hpcdual.model.file import save_function
from hpcdual.model.function import Function
from hpcdual.model.grids.stored import GridOptions, StoredGrid
from hpcdual.parallel.job import Job
from hpcdual.parallel.runs import Runs
from hpcdual.report.page import picture_figure
from hpcdual.surface.levels import LevelSets
from hpcdual.surface.sampling import Sampling
from hpcdual.surface.skipping import Place, uncrossed_tiles
from hpcdual.surface.trimming import Support
from hpcdual.tasks import common
from hpcdual.tasks.evaluate import write_predictions
from hpcdual.tasks.forecast import check_or_show
from hpcdual.tasks.inputs import read_targets, run_identity, size_limit
from hpcdual.tasks.level_files import MeshFiles, write_levels
from hpcdual.tasks.output import holding, is_of_first_version, run_name
from hpcdual.tasks.parameters import describe_recipe, make_recipe, resolved_config
from hpcdual.tasks.request import Request
from hpcdual.tasks.scans import Defaults, FirstVersionCloud, FirstVersionMesh, Scan, open_scan
from hpcdual.tasks.warm_up import warm_up

_SPARSE_TILE_EDGE = 50
_LENGTH_SCALE, _LEAST_REGULARIZATION = 0.3, 1e-6
_GRID_TOLERANCE = 1e-4
_BYTES_A_SAMPLE = 200  # While the samples are made.
_VISIBLE_ROUNDING = 0.01  # Cells.
_AXES = ("x", "y", "z")


@dataclass(frozen=True)
class Problem:
    """In the user's units. Each rank has its run of the samples and of the targets."""

    config: Config  # With its defaults.
    samples: Samples
    targets: np.ndarray | None
    recipe: Recipe
    grid: Grid
    levels: list[float]
    labels: list[float]  # The levels as the config gives them.
    support: Support | None
    scanned: Support | None
    files: MeshFiles
    facts: dict[str, Any]  # For the summary.
    identity: Identity


def with_defaults(config: Config, scan: Defaults | None = None) -> Config:
    """A distance is no random field, so the likelihood is not asked: a long exponential kernel suits it."""
    wanted, kernel = config.evaluate, config.kernel
    for key in ("std", "blank_beyond"):
        if getattr(wanted, key):
            raise InputError(f"evaluate.{key} is for 'task: fit'")
    if config.validation or config.data.model_fields_set & {"values", "noise", "no_data"}:
        raise InputError("validation, data.values, data.noise and data.no_data are for 'task: fit'")
    if any(term.nu == "auto" for term in (kernel, *(kernel.plus or ()))):
        raise InputError("kernel.nu: a surface needs a number")
    scan, solver = scan or Defaults(), config.solver
    if scan.rtol and "rtol" not in solver.model_fields_set:
        solver = solver.model_copy(update={"rtol": scan.rtol})
    if kernel.length_scale == "auto":
        kernel = kernel.model_copy(update={"length_scale": _LENGTH_SCALE})
    # The exponential kernel falls by r/δ, so λ = r/δ takes what differs within r for noise.
    smoothing = scan.noise / 2 / _LENGTH_SCALE if make_kernel(kernel) == Matern(0.5, _LENGTH_SCALE) else 0
    regularization = max(smoothing, _LEAST_REGULARIZATION)
    return config.model_copy(
        update={
            "solver": solver,
            "surface": config.surface or Surface(),
            "kernel": kernel,
            "regularization": regularization if config.regularization == "auto" else config.regularization,
            "evaluate": wanted.model_copy(
                update={"grid": wanted.grid or scan.grid, "tolerance": wanted.tolerance or _GRID_TOLERANCE}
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


def _first_version_scan(job: Job, request: Request, targets: Spread | None) -> Scan | None:
    """The scan as version 0.1.0 saw it, if the output folder holds its work on this very run."""
    config, team = request.config, job.team
    path, settings = config.data.file, config.surface
    if request.fresh or not path or not team.from_root(lambda: is_of_first_version(config.output)):
        return None
    assert settings is not None
    try:
        given = read_as_first_version(job, path, size_limit(job))
    except InputError:
        return None
    identity = Identity(team, *(given or ()), targets)  # Only rank 0 computes that of the first version.
    if not isinstance(run_name(team, config.output, run_identity(team, config, identity)), FirstVersion):
        return None
    message = f"{path} is sampled as by version 0.1.0, whose work this run continues; --fresh starts anew"
    if team.any(given and len(given.faces)):
        job.reporter.say(message)
        triangles = Triangles(given.vertices, given.faces) if given else NO_TRIANGLES
        return FirstVersionMesh(job, triangles, str(path), settings, None)
    job.warn(message)
    return FirstVersionCloud(job, team.broadcast(given))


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


def _mesh_files(job: Job, settings: Surface, grid: Grid, crs: str | None) -> MeshFiles:
    """An automatic origin is the grid's middle, rounded to the power of ten above its size."""
    corners, origin = tensor_corners(grid.axes), settings.origin
    if origin == "auto":
        step = 10 ** np.ceil(np.log10(np.ptp(corners, axis=0).max()))
        origin = tuple((np.round(corners.mean(axis=0) / step) * step + 0.0).tolist())
    rounding = np.abs(corners - (origin or 0)).max() * np.finfo(np.float32).eps / 2
    if rounding > _VISIBLE_ROUNDING * min(grid.spacing):
        harm = (
            f"single precision, which moves these points by up to {rounding:.2g}; set surface.origin to auto"
        )
        if "stl" in settings.formats:
            raise InputError(f"surface.formats: STL has only {harm}")
        job.reporter.say(f"many viewers read {harm}")
    return MeshFiles(settings.formats, origin, crs)


def read_problem(job: Job, request: Request) -> Problem:
    """Collective."""
    config = with_defaults(request.config)
    settings, wanted = config.surface, config.evaluate
    assert settings is not None
    targets = read_targets(job, wanted.points, _AXES, range(3), wanted.coordinates) if wanted.points else None
    spread = None if targets is None else Spread(targets)
    scan = _first_version_scan(job, replace(request, config=config), spread) or open_scan(job, config)
    config = with_defaults(request.config, scan.defaults)
    low, high, size = scan.low, scan.high, float((scan.high - scan.low).max())
    labels = sorted(set(settings.levels))
    levels = [label * (size * settings.level_unit if settings.level_unit else 1) for label in labels]
    grid = _padded_grid(config, low, high, levels)
    _require_room(job, config, settings, grid)
    files = _mesh_files(job, settings, grid, scan.crs)

    sampled = scan.sample(_sampling(settings, grid, low, high, config.seed))
    distances, source = sampled.distances, str(config.data.file or config.data.shape)
    runs = Runs.of(job.team, len(distances.values))
    points, values = low + size * distances.points, size * distances.values[:, None]
    samples = Samples(points, values, runs.numbers, source, coordinate_names=_AXES, value_names=("distance",))
    recipe = make_recipe(config, runs.n)
    recipe = replace(recipe, kernel=stretched(with_guesses(recipe.kernel, length_scale=_LENGTH_SCALE), size))
    facts: dict[str, Any] = distances.counts | {"scan": sampled.facts}
    if files.crs:
        facts["crs"] = files.crs
    if files.origin:
        facts["mesh_origin"] = files.origin
    return Problem(
        config=config,
        samples=prepare(job, samples, recipe),
        targets=targets,
        recipe=recipe,
        grid=grid,
        levels=levels,
        labels=labels,
        support=sampled.support,
        scanned=sampled.scanned,
        files=files,
        facts=facts,
        identity=Identity(job.team, *scan.content, spread),
    )


def run_surface(job: Job, request: Request) -> None:
    with job.stage("read"):
        problem = read_problem(job, request)
        config = problem.config
        run = common.Run(job, replace(request, config=config), problem.identity)
        if not check_or_show(job, request, run.output, problem.samples, problem.recipe, problem.grid):
            return
    with holding(job, run.output):
        warm_up(job)
        function = common.fit_and_keep(job, config, problem.samples, problem.recipe)
        absolute = resolved_config(config, problem.recipe, function.info)
        config = absolute.model_copy(update={"kernel": config.kernel})
        results = function.info | describe_recipe(absolute) | problem.facts
        identity = run.begin_results(config)
        if message := failure(function.info, problem.recipe.methods):
            common.conclude(job, config, results | {"error": message}, [])
            raise ConvergenceError(message)
        with job.stage("save"):
            function = replace(function, crs=problem.files.crs)
            save_function(job.team, function, config.output / "model.h5")
        if problem.targets is not None:
            with job.stage("predict"):
                path = config.output / "predictions.csv"
                write_predictions(job, function, problem.targets, path, gradient=config.evaluate.gradient)
        with job.stage("grid"):
            stored, skipped, results["grid"] = _fill_grid(job, config, function, problem, identity)
        with job.stage("level sets"):
            sets = LevelSets(job, stored, skipped, problem.levels, problem.support)
            results["level_sets"] = write_levels(
                job, config.output, sets, problem.labels, problem.files, problem.scanned
            )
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
