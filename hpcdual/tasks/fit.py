"""`task: fit`: from a table to a model, its predictions and a report."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from hpcdual.config.schema import Config
from hpcdual.errors import ConvergenceError, InputError
from hpcdual.fitting.fit import failure, prepare
from hpcdual.fitting.recipe import Recipe
from hpcdual.fitting.samples import Samples
from hpcdual.fitting.validation import Predictions, assign_folds, cross_validate
from hpcdual.geometry.grid import Grid
from hpcdual.geometry.points import bounding_box
from hpcdual.geometry.sphere import to_space
from hpcdual.io.files import fingerprint
from hpcdual.io.tables import write_table
from hpcdual.model.grids.stored import GridOptions, StoredGrid
from hpcdual.model.public import Model
from hpcdual.model.uncertainty import Uncertainty
from hpcdual.native.start import start_compiler
from hpcdual.parallel.job import Job
from hpcdual.parallel.team import Team
from hpcdual.tasks import common
from hpcdual.tasks.evaluate import write_predictions
from hpcdual.tasks.forecast import check_or_show
from hpcdual.tasks.inputs import make_recipe, read_samples, read_targets, resolved_config, run_identity
from hpcdual.tasks.output import Output, holding
from hpcdual.tasks.request import Request


@dataclass(frozen=True)
class Inputs:
    """All that rank 0 has read and checked."""

    samples: Samples
    recipe: Recipe
    columns: list[int]
    targets: np.ndarray | None
    grid: Grid | None
    folds: dict[str, np.ndarray]
    identity: str


def read_inputs(job: Job, config: Config) -> Inputs:
    samples, columns = read_samples(job, config.data)
    samples = samples.cleaned(job)
    recipe, wanted = make_recipe(config, int(job.team.sum(len(samples)))), config.evaluate
    samples = prepare(job, samples, recipe).on_root(job)
    targets = None
    if wanted.points:
        own = read_targets(job, wanted.points, samples.coordinate_names, columns, wanted.coordinates)
        parts = job.team.gather(own)
        targets = job.team.on_root(lambda: np.concatenate(parts))
    return job.team.on_root(lambda: _plan(config, samples, recipe, columns, targets))


def _plan(
    config: Config, samples: Samples, recipe: Recipe, columns: list[int], targets: np.ndarray | None
) -> Inputs:
    wanted, grid = config.evaluate, None
    if targets is not None and samples.geographic:
        to_space(targets)
    if wanted.grid:
        grid = common.make_grid(config, *bounding_box(samples.points), wanted.grid)
        common.require_grid_room(config, grid, samples.values.shape[1] * (1 + wanted.std))
    for key, needed in (("bounds", "grid"), ("blank_beyond", "grid"), ("gradient", "points")):
        if getattr(wanted, key) and not getattr(wanted, needed):
            raise InputError(f"evaluate.{key} needs evaluate.{needed}")
    folds: dict[str, np.ndarray] = {}
    if check := config.validation:
        folds = {
            name: assign_folds(samples.positions, name, check.folds, check.block_size, config.seed)
            for name in check.method
        }
    names = samples.coordinate_names, samples.value_names, samples.geographic
    return Inputs(
        samples,
        recipe,
        columns,
        targets,
        grid,
        folds,
        fingerprint(samples.points, samples.values, samples.noise, names, targets),
    )


def run_fit(job: Job, request: Request) -> None:
    team, config = job.team, request.config
    with job.stage("read"):
        if not team.is_root:
            start_compiler()
        inputs = read_inputs(job, config)
        samples = team.on_root(lambda: inputs.samples)
        recipe, grid, data_identity = team.from_root(lambda: (inputs.recipe, inputs.grid, inputs.identity))
    identity = run_identity(config, data_identity)
    output = Output(config.output, identity, request.inputs, fresh=request.fresh)
    if not check_or_show(job, request, output, samples, recipe, grid):
        return
    with holding(job, output):
        recipe, selection = common.choose_parameters(job, config, samples, recipe, identity)
        model, info = common.fit_and_keep(job, config, samples, recipe)
        config = resolved_config(config, recipe, info)
        results = info | common.describe_recipe(config) | ({"selection": selection} if selection else {})
        team.on_root(
            lambda: output.begin_results(config, run_identity(config, data_identity), job.work_in_use)
        )
        if message := failure(info, recipe.methods):
            common.conclude(job, config, results | {"error": message}, [])
            raise ConvergenceError(message)
        with job.stage("save"):
            model = team.on_root(lambda: replace(model, info=info | {"coordinate_columns": inputs.columns}))
            team.on_root(lambda: model.save(config.output / "model.h5"))
            results["signal_variance"] = team.on_root(lambda: model.variance)
        stored = _evaluate(job, config, model, team.on_root(lambda: inputs.targets), grid, identity, results)
        checks = _validate(job, config, inputs, recipe) if config.validation else {}
        figures = []
        if config.report:
            from hpcdual.report.maps import local_check, map_figures, validation_figures

            with job.stage("report"):
                local = team.on_root(lambda: Uncertainty(job.alone(), model, local=True))
                figures = map_figures(job, model, local, config.evaluate.blank_beyond)
                checks = checks or team.on_root(lambda: local_check(local, samples.values))
                figures += team.on_root(lambda: validation_figures(model, checks)) or []
        results["validation"] = team.on_root(lambda: {name: check.scores() for name, check in checks.items()})
        common.conclude(job, config, results, figures)
        if stored:
            team.on_root(stored.remove)


def _evaluate(
    job: Job, config: Config, model: Model, targets: Any, grid: Grid | None, run: str, results: dict[str, Any]
) -> StoredGrid | None:
    wanted, uncertainty = config.evaluate, None
    if wanted.std and (wanted.points or grid):
        with job.stage("uncertainty"):
            uncertainty = Uncertainty(job, model)
    if wanted.points:
        with job.stage("predict"):
            path = config.output / "predictions.csv"
            write_predictions(
                job,
                model,
                targets,
                path,
                tolerance=wanted.tolerance,
                gradient=wanted.gradient,
                uncertainty=uncertainty,
            )
    if grid is None:
        return None
    with job.stage("grid"):
        stored = StoredGrid(
            job,
            model,
            grid,
            GridOptions(wanted.tolerance, wanted.std, wanted.blank_beyond),
            config.output / "tiles",
            run,
        )
        results["grid"] = common.describe_grid(grid) | stored.fill(stored.tiles, uncertainty)
        common.assemble_grid(job, config, model, stored, ("values", "std")[: 1 + wanted.std])
    return stored


def _validate(job: Job, config: Config, inputs: Inputs, recipe: Recipe) -> dict[str, Predictions]:
    assert config.validation is not None
    samples, folds = job.team.on_root(lambda: (inputs.samples, inputs.folds)) or (None, {})
    with job.stage("validate"):
        checks: dict[str, Predictions] = {
            name: cross_validate(job, samples, recipe, folds.get(name, np.empty(0)))
            for name in config.validation.method
        }

    def write() -> None:
        names, parts = [*samples.coordinate_names, *samples.value_names], [samples.points, samples.values]
        for method, check in checks.items():
            names += [f"fold_{method}", *(f"{name}_{method}" for name in samples.value_names)]
            parts += [folds[method][:, None], check.predicted]
        write_table(Team(), config.output / "validation.csv", names, np.hstack(parts))

    job.team.on_root(write)
    return checks
