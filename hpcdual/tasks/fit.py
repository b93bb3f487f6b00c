"""`task: fit`: from a table to a model, its predictions and a report. Every function is collective."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from hpcdual.config.schema import Config
from hpcdual.errors import ConvergenceError
from hpcdual.fitting.fit import failure
from hpcdual.fitting.recipe import Recipe
from hpcdual.fitting.samples import Samples
from hpcdual.fitting.validation import assign_folds
from hpcdual.io.identity import Identity, Spread
from hpcdual.model.file import save_function
from hpcdual.model.function import Function
from hpcdual.model.grids.stored import GridOptions, StoredGrid
from hpcdual.model.uncertainty import Uncertainty
from hpcdual.parallel.job import Job
from hpcdual.tasks import common
from hpcdual.tasks.checks import check_fit
from hpcdual.tasks.evaluate import write_predictions
from hpcdual.tasks.forecast import check_or_show
from hpcdual.tasks.inputs import Source, read_samples
from hpcdual.tasks.maps import MapPlan, fill_map, plan_map
from hpcdual.tasks.output import holding, is_of_first_version
from hpcdual.tasks.parameters import choose_and_fit, prepared
from hpcdual.tasks.request import Request
from hpcdual.tasks.targets import Targets, read_target_table
from hpcdual.tasks.warm_up import warm_up


@dataclass(frozen=True)
class Inputs:
    """All that was read and checked. Samples, targets and folds are this rank's runs."""

    samples: Samples
    recipe: Recipe
    source: Source
    targets: Targets | None
    plan: MapPlan | None
    folds: dict[str, np.ndarray]
    identity: Identity


def _plan_map(job: Job, config: Config, samples: Samples, source: Source) -> MapPlan | None:
    plan = plan_map(job, config.evaluate, source.axes, source.grid, config.data.file)
    if plan:
        arrays = samples.values.shape[1] * (2 if config.evaluate.std else 1)
        job.team.on_root(lambda: common.require_grid_room(config, plan.grid, arrays))
    return plan


def _has_settings_by_axis(config: Config) -> bool:
    """Such settings rely on the order of the file's columns."""
    terms, wanted = [config.kernel, *(config.kernel.plus or ())], config.evaluate
    settings = [wanted.grid, wanted.spacing, wanted.bounds, *(term.length_scale for term in terms)]
    is_rotated = any(term.rotation is not None for term in terms)
    return is_rotated or any(isinstance(setting, tuple) for setting in settings)


def _settled(config: Config, inputs: Inputs) -> Config:
    """With what the files decided, so that the config repeats the run whatever else is then filled in."""
    changes: dict[str, Any] = {"data": config.data.model_copy(update=inputs.source.settled)}
    if inputs.targets and inputs.targets.columns and "coordinates" in inputs.source.settled:
        changes["evaluate"] = config.evaluate.model_copy(update={"coordinates": inputs.targets.columns})
    return config.model_copy(update=changes)


def read_inputs(job: Job, config: Config, *, fresh: bool) -> Inputs:
    team, wanted, targets = job.team, config.evaluate, None
    as_first_version = not fresh and team.from_root(lambda: is_of_first_version(config.output))
    keep_order = as_first_version or _has_settings_by_axis(config)
    samples, source = read_samples(job, config.data, keep_order=keep_order)
    samples, recipe = prepared(job, config, samples, as_first_version=as_first_version)
    source = source._replace(axes=replace(source.axes, sites=samples.points))
    plan = _plan_map(job, config, samples, source)
    if wanted.points:
        targets = read_target_table(job, wanted, source.axes, date_format=config.data.date_format)
    folds: dict[str, np.ndarray] = {}
    if check := config.validation:
        for name in check.method:
            folds[name] = assign_folds(
                team, samples.positions, name, check.folds, check.block_size, config.seed
            )
    points, values, noise, spread_targets = (
        None if array is None else Spread(array)
        for array in (samples.points, samples.values, samples.noise, targets.points if targets else None)
    )
    names = samples.coordinate_names, samples.value_names, samples.geographic
    covariates = (samples.covariates, targets.covariates if targets else None)
    further = [Spread(array) for array in covariates if array is not None]
    contents = plan.contents if plan else []
    identity = Identity(team, points, values, noise, names, spread_targets, *further, *contents)
    return Inputs(samples, recipe, source, targets, plan, folds, identity)


def run_fit(job: Job, request: Request) -> None:
    config = request.config
    with job.stage("read"):
        inputs = read_inputs(job, config, fresh=request.fresh)
        config, axes = _settled(config, inputs), inputs.source.axes
        run = common.Run(job, request, inputs.identity)
        grid = inputs.plan.grid if inputs.plan else None
        if not check_or_show(job, request, run.output, inputs.samples, inputs.recipe, grid):
            return
    with holding(job, run.output):
        warm_up(job)
        fitted = choose_and_fit(job, config, inputs.samples, inputs.recipe, run.name)
        function, config, results = fitted.function, fitted.config, fitted.results
        results |= {"crs": axes.crs} if axes.crs else {}
        run.begin_results(config)
        if message := failure(function.info, inputs.recipe.methods):
            common.conclude(job, config, results | {"error": message}, [])
            raise ConvergenceError(message)
        with job.stage("save"):
            info = function.info | {"coordinate_columns": list(axes.positions)}
            function = replace(function, info=info, crs=axes.crs, column_facts=dict(axes.facts))
            save_function(job.team, function, config.output / "model.h5")
            results["signal_variance"] = function.variance
        stored = _evaluate(job, config, function, inputs, run.identity, results)
        checked, figures = check_fit(job, fitted, function, inputs.folds)
        common.conclude(job, config, results | checked, figures)
        if stored:
            stored.remove()


def _evaluate(
    job: Job, config: Config, function: Function, inputs: Inputs, run: Identity, results: dict[str, Any]
) -> StoredGrid | None:
    wanted, uncertainty = config.evaluate, None
    if wanted.std and (wanted.points or inputs.plan):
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
    if inputs.plan is None:
        return None
    with job.stage("grid"):
        options = GridOptions(wanted.tolerance, uncertainty, wanted.blank_beyond)
        stored, accuracy = fill_map(job, function, inputs.plan, options, config.output / "tiles", run)
        results["grid"] = common.describe_grid(stored.grid) | accuracy
        common.assemble_grid(job, config, function, stored, ("values", "std") if wanted.std else ("values",))
    return stored
