"""Predictions at the points of a table: for `hpcdual evaluate` and for `evaluate.points`."""

import argparse
from collections.abc import Sequence
from pathlib import Path

import numpy as np

from hpcdual.config.evaluate import Evaluate
from hpcdual.errors import InputError
from hpcdual.geometry.dates import as_dates
from hpcdual.geometry.points import axis_names
from hpcdual.io.tables import write_table
from hpcdual.model.file import load_function
from hpcdual.model.function import Function, predict, predict_gradient
from hpcdual.model.uncertainty import Uncertainty
from hpcdual.parallel.job import Job
from hpcdual.tasks.inputs import covariate_names, value_names
from hpcdual.tasks.targets import Axes, Targets, read_target_table


def _names(function: Function) -> tuple[tuple[str, ...], tuple[str, ...]]:
    axes = function.coordinate_names or axis_names(function.dim)
    return axes, function.value_names or value_names(len(function.variance))


def write_predictions(
    job: Job,
    function: Function,
    points: np.ndarray | Targets,
    path: Path,
    *,
    tolerance: float | None = None,
    gradient: bool = False,
    uncertainty: Uncertainty | None = None,
) -> None:
    """Collective, with this rank's run of the points."""
    axes, columns = _names(function)
    targets = points if isinstance(points, Targets) else Targets.plain(points, axes)
    points, dates = targets.points, function.column_facts.get("dates", ())
    names = [*targets.shown_names, *columns]
    values = predict(job, function, points, tolerance, targets.covariates)
    parts = [np.delete(targets.shown, dates, axis=1), values]
    if uncertainty:
        names += [f"{name}_std" for name in columns]
        parts.append(
            function.finish_deviations(uncertainty(job, points, covariates=targets.covariates), values)
        )
    if gradient:
        names += [f"d_{name}_d_{axis}" for name in columns for axis in axes]
        slopes = predict_gradient(job, function, points, tolerance, targets.covariates)
        parts.append(slopes.reshape(len(points), len(columns) * len(axes)))
    kept_names = [f"{name}_given" if name in names else name for name in targets.kept_names]
    texts = dict(enumerate(targets.kept.T))
    texts |= {len(kept_names) + axis: as_dates(targets.shown[:, axis]) for axis in dates}
    write_table(job.team, path, kept_names + names, np.hstack(parts), texts)


def axes_of(function: Function) -> Axes:
    positions: Sequence[int] = function.info.get("coordinate_columns", range(function.dim))
    names = _names(function)[0]
    covariates = function.covariate_names
    if function.covariates is not None and not covariates:
        covariates = covariate_names(function.covariates.shape[1])
    facts = function.column_facts
    return Axes(names, positions, function.geographic, function.crs, facts, function.points, covariates)


def _check_output(arguments: argparse.Namespace) -> None:
    output: Path = arguments.output
    if output.is_dir() or output.resolve() in (arguments.model.resolve(), arguments.points.resolve()):
        raise InputError(f"--output: {output} is a folder or one of the inputs")
    if output.exists() and not arguments.fresh:
        raise InputError(f"--output: {output} exists; choose another name, or add --fresh")


def run_evaluate(job: Job, arguments: argparse.Namespace) -> None:
    with job.stage("read"):
        job.team.on_root(lambda: _check_output(arguments))
        function = load_function(job.team, arguments.model)
        given = [int(column) if column.isdecimal() else column for column in arguments.coordinates or ()]
        wanted = Evaluate(points=arguments.points, coordinates=tuple(given) or None)
        points = read_target_table(job, wanted, axes_of(function))
    if not function.info["converged"]:
        job.warn(
            f"this model did not converge: its verified residual is {function.info['verified_residual']:.1e}"
        )
    with job.stage("predict"):
        uncertainty = Uncertainty(job, function) if arguments.std else None
        write_predictions(
            job, function, points, arguments.output, gradient=arguments.gradient, uncertainty=uncertainty
        )
