"""Predictions at the points of a table: for `hpcdual evaluate` and for `evaluate.points`."""

import argparse
from pathlib import Path

import numpy as np

from hpcdual.errors import InputError
from hpcdual.io.tables import write_table
from hpcdual.model.public import Model, load, predict, predict_gradient
from hpcdual.model.uncertainty import Uncertainty, predict_std
from hpcdual.parallel.job import Job
from hpcdual.parallel.team import Team
from hpcdual.tasks.inputs import axis_names, read_targets, value_names


def _names(model: Model) -> tuple[tuple[str, ...], tuple[str, ...]]:
    return model.coordinate_names or axis_names(model.points.shape[1]), model.value_names or value_names(
        len(model.variance)
    )


def write_predictions(
    job: Job,
    model: Model,
    points: np.ndarray,
    path: Path,
    *,
    tolerance: float | None = None,
    gradient: bool = False,
    uncertainty: Uncertainty | None = None,
) -> None:
    """Collective; the model and the points are rank 0's."""
    values = predict(job, model, points, tolerance)
    slopes = predict_gradient(job, model, points, tolerance) if gradient else None
    spreads = predict_std(job, uncertainty, points) if uncertainty else None

    def write() -> None:
        axes, columns = _names(model)
        names, parts = [*axes, *columns], [points, values]
        if spreads is not None:
            names += [f"{name}_std" for name in columns]
            parts.append(spreads)
        if slopes is not None:
            names += [f"d_{name}_d_{axis}" for name in columns for axis in axes]
            parts.append(slopes.reshape(len(points), len(columns) * len(axes)))
        write_table(Team(), path, names, np.hstack(parts))

    job.team.on_root(write)


def run_evaluate(job: Job, arguments: argparse.Namespace) -> None:
    output: Path = arguments.output

    def read() -> tuple[Model, np.ndarray]:
        if output.is_dir() or output.resolve() in (arguments.model.resolve(), arguments.points.resolve()):
            raise InputError(f"--output: {output} is a folder or one of the inputs")
        if output.exists() and not arguments.fresh:
            raise InputError(f"--output: {output} exists; choose another name, or add --fresh")
        model = load(arguments.model)
        given = [int(column) if column.isdecimal() else column for column in arguments.coordinates or ()]
        positions = model.info.get("coordinate_columns", range(model.points.shape[1]))
        points = read_targets(job.alone(), arguments.points, _names(model)[0], positions, given)
        model._positions(points)
        if not model.converged:
            job.warn(
                f"this model did not converge: its verified residual is {model.info['verified_residual']:.1e}"
            )
        return model, points

    with job.stage("read"):
        model, points = job.team.on_root(read) or (None, None)
    with job.stage("predict"):
        uncertainty = Uncertainty(job, model) if arguments.std else None
        write_predictions(job, model, points, output, gradient=arguments.gradient, uncertainty=uncertainty)
