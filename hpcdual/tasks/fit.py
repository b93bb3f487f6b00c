"""`task: fit`: from a table to a model, its predictions and a report. Every function is collective."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from hpcdual.config.schema import Config
from hpcdual.errors import ConvergenceError
from hpcdual.fitting.fit import failure, prepare
from hpcdual.fitting.recipe import Recipe
from hpcdual.fitting.samples import Samples
from hpcdual.fitting.validation import assign_folds
from hpcdual.geometry.grid import Grid
from hpcdual.geometry.sphere import to_space
from hpcdual.io.identity import Identity, Spread
from hpcdual.model.file import save_function
from hpcdual.model.function import Function
from hpcdual.model.grids.stored import GridOptions, StoredGrid
from hpcdual.model.uncertainty import Uncertainty
from hpcdual.parallel.job import Job
from hpcdual.tasks import common
from hpcdual.tasks.checks import draw, validate
from hpcdual.tasks.evaluate import write_predictions
from hpcdual.tasks.forecast import check_or_show
from hpcdual.tasks.inputs import read_samples, read_targets
from hpcdual.tasks.output import holding
from hpcdual.tasks.parameters import choose_parameters, describe_recipe, make_recipe, resolved_config
from hpcdual.tasks.request import Request


@dataclass(frozen=True)
class Inputs:
    """All that was read and checked. Samples, targets and folds are this rank's runs."""

    samples: Samples
    recipe: Recipe
    columns: list[int]
    targets: np.ndarray | None
    grid: Grid | None
    folds: dict[str, np.ndarray]
    identity: Identity


def _read_grid(job: Job, config: Config, samples: Samples) -> Grid | None:
    if not config.evaluate.grid:
        return None
    grid = common.make_grid(config, *job.team.bounding_box(samples.points), config.evaluate.grid)
    arrays = samples.values.shape[1] * (2 if config.evaluate.std else 1)
    job.team.on_root(lambda: common.require_grid_room(config, grid, arrays))
    return grid


def read_inputs(job: Job, config: Config) -> Inputs:
    team, wanted, targets = job.team, config.evaluate, None
    samples, columns = read_samples(job, config.data)
    samples = samples.cleaned(job)
    recipe = make_recipe(config, int(team.sum(len(samples))))
    samples = prepare(job, samples, recipe)
    if wanted.points:
        targets = read_targets(job, wanted.points, samples.coordinate_names, columns, wanted.coordinates)
        if samples.geographic:
            with team.together():
                to_space(targets)  # It refuses what is no longitude and latitude.
    grid = _read_grid(job, config, samples)
    wanted.check_complete()
    folds: dict[str, np.ndarray] = {}
    if check := config.validation:
        for name in check.method:
            folds[name] = assign_folds(
                team, samples.positions, name, check.folds, check.block_size, config.seed
            )
    points, values, noise, spread_targets = (
        None if array is None else Spread(array)
        for array in (samples.points, samples.values, samples.noise, targets)
    )
    names = samples.coordinate_names, samples.value_names, samples.geographic
    identity = Identity(team, points, values, noise, names, spread_targets)
    return Inputs(samples, recipe, columns, targets, grid, folds, identity)


def run_fit(job: Job, request: Request) -> None:
    config = request.config
    with job.stage("read"):
        inputs = read_inputs(job, config)
        run = common.Run(job, request, inputs.identity)
        if not check_or_show(job, request, run.output, inputs.samples, inputs.recipe, inputs.grid):
            return
    with holding(job, run.output):
        recipe, selection = choose_parameters(job, config, inputs.samples, inputs.recipe, run.name)
        function = common.fit_and_keep(job, config, inputs.samples, recipe)
        config = resolved_config(config, recipe, function.info)
        results = function.info | describe_recipe(config) | ({"selection": selection} if selection else {})
        run.begin_results(config)
        if message := failure(function.info, recipe.methods):
            common.conclude(job, config, results | {"error": message}, [])
            raise ConvergenceError(message)
        with job.stage("save"):
            function = replace(function, info=function.info | {"coordinate_columns": inputs.columns})
            save_function(job.team, function, config.output / "model.h5")
            results["signal_variance"] = function.variance
        stored = _evaluate(job, config, function, inputs, run.identity, results)
        checks = validate(job, config, inputs.samples, recipe, inputs.folds) if config.validation else {}
        figures = draw(job, config, function, inputs.samples, checks) if config.report else []
        results["validation"] = {name: check.scores(job.team) for name, check in checks.items()}
        common.conclude(job, config, results, figures)
        if stored:
            stored.remove()


def _evaluate(
    job: Job, config: Config, function: Function, inputs: Inputs, run: Identity, results: dict[str, Any]
) -> StoredGrid | None:
    wanted, uncertainty = config.evaluate, None
    if wanted.std and (wanted.points or inputs.grid):
        with job.stage("uncertainty"):
            uncertainty = Uncertainty(job, function)
    if inputs.targets is not None:
        with job.stage("predict"):
            write_predictions(
                job,
                function,
                inputs.targets,
                config.output / "predictions.csv",
                tolerance=wanted.tolerance,
                gradient=wanted.gradient,
                uncertainty=uncertainty,
            )
    if inputs.grid is None:
        return None
    with job.stage("grid"):
        stored = StoredGrid(job, function, inputs.grid, config.output / "tiles", run)
        accuracy = stored.fill(stored.tiles, GridOptions(wanted.tolerance, uncertainty, wanted.blank_beyond))
        results["grid"] = common.describe_grid(inputs.grid) | accuracy
        common.assemble_grid(job, config, function, stored, ("values", "std") if wanted.std else ("values",))
    return stored
