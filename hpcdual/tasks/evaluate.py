"""`hpcdual evaluate`, and the predictions for `evaluate.points`."""

import argparse
import contextlib
import re
from collections.abc import Iterator, Sequence
from pathlib import Path

import numpy as np

from hpcdual.config.evaluate import Evaluate
from hpcdual.errors import InputError
from hpcdual.geometry.dates import as_dates
from hpcdual.geometry.points import axis_names
from hpcdual.io.files import require_disk
from hpcdual.io.identity import Identity, file_checksum
from hpcdual.io.tables import write_table
from hpcdual.model.file import load_function
from hpcdual.model.function import Function, predict, predict_gradient
from hpcdual.model.grids.stored import GridOptions
from hpcdual.model.uncertainty import Uncertainty
from hpcdual.parallel.job import Job
from hpcdual.system.settings import validate
from hpcdual.tasks.inputs import covariate_names, value_names
from hpcdual.tasks.maps import MapPlan, fill_map, map_of, plan_map, write_map
from hpcdual.tasks.targets import Axes, Targets, read_target_table

_FORMATS = {".tif": "geotiff", ".tiff": "geotiff", ".nc": "netcdf", ".nc4": "netcdf", ".h5": "hdf5"}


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


@contextlib.contextmanager
def _speaking_of_flags() -> Iterator[None]:
    """The checks name the keys of a config."""
    try:
        yield
    except InputError as error:
        message = (
            str(error)
            .replace("evaluate.points", "POINTS")
            .replace("data.date_format", "evaluate.date_format")
        )
        flags = re.sub(
            r"(?<![\w/.])evaluate\.([a-z_]+)", lambda key: f"--{key[1].replace('_', '-')}", message
        )
        raise InputError(flags) from None


def _settings(arguments: argparse.Namespace) -> Evaluate:
    """The flags as the section `evaluate`."""
    given = {
        key: getattr(arguments, key)
        for key in ("points", "sheet", "crs", "mask", "blank_beyond", "gradient", "std")
    }
    for key in ("coordinates", "keep"):
        given[key] = [
            int(column) if column.isdecimal() else column for column in getattr(arguments, key) or ()
        ] or None
    if arguments.keep == []:
        given["keep"] = True
    for key in ("grid", "spacing"):
        if numbers := getattr(arguments, key):
            given[key] = numbers if len(numbers) > 1 else numbers[0]
    if bounds := arguments.bounds:
        if len(bounds) % 2:
            raise InputError("--bounds needs the lowest and the highest coordinate of each axis")
        given["bounds"] = list(zip(bounds[::2], bounds[1::2], strict=True))
    if any("=" not in entry for entry in arguments.covariates):
        raise InputError("--covariates takes NAME=RASTER")
    given["covariates"] = dict(entry.split("=", 1) for entry in arguments.covariates) or None
    if bool(arguments.points) == bool(arguments.grid or arguments.spacing):
        raise InputError("give either POINTS, or one of --grid and --spacing")
    if not arguments.points:
        if (form := _FORMATS.get(arguments.output.suffix.lower())) is None:
            raise InputError("--output: the name of a grid ends in .tif, .nc or .h5")
        given["formats"] = None if form == "hdf5" else form
    return validate(Evaluate, given, "evaluate")


def _check_output(arguments: argparse.Namespace, wanted: Evaluate) -> None:
    outputs: list[Path] = [arguments.output]
    if not wanted.points and not wanted.formats:
        outputs.append(arguments.output.with_suffix(".xdmf"))
    for output in outputs:
        if output.is_dir() or output.resolve() in [
            path.resolve() for path in (arguments.model, *wanted.files)
        ]:
            raise InputError(f"--output: {output} is a folder or one of the inputs")
        if output.exists() and not arguments.fresh:
            raise InputError(f"--output: {output} exists; choose another name, or add --fresh")


def _write_grid(
    job: Job, function: Function, plan: MapPlan, wanted: Evaluate, arguments: argparse.Namespace
) -> None:
    """The tiles lie beside the file until it is whole, so that the same command continues."""
    output, kinds = arguments.output, ("values", "std") if wanted.std else ("values",)
    folder, names = output.with_name(f".{output.name}.tiles"), _names(function)[1]
    size = 16.0 * plan.grid.size * len(names) * len(kinds)
    advice = "raise --spacing" if wanted.spacing else "lower --grid"
    job.team.on_root(
        lambda: require_disk(output.parent, size, f"a grid of {plan.grid.size:,} points", advice)
    )
    settings = wanted.model_dump(include={"std", "blank_beyond"})
    run = Identity(job.team, file_checksum(job.team, arguments.model), settings)
    options = GridOptions(None, Uncertainty(job, function) if wanted.std else None, wanted.blank_beyond)
    stored, _ = fill_map(job, function, plan._replace(is_plain=False), options, folder, run)
    write_map(job, output, map_of(stored, plan.axes, names, kinds), _FORMATS[output.suffix.lower()])
    stored.remove()


def run_evaluate(job: Job, arguments: argparse.Namespace) -> None:
    with job.stage("read"), _speaking_of_flags():
        wanted = _settings(arguments)
        job.team.on_root(lambda: _check_output(arguments, wanted))
        function = load_function(job.team, arguments.model)
        axes = axes_of(function)
        plan = plan_map(job, wanted, axes)
        targets = None if plan else read_target_table(job, wanted, axes, date_format=arguments.date_format)
    if not function.info["converged"]:
        job.warn(
            f"this model did not converge: its verified residual is {function.info['verified_residual']:.1e}"
        )
    with job.stage("predict"):
        if plan:
            _write_grid(job, function, plan, wanted, arguments)
        elif targets:
            uncertainty = Uncertainty(job, function) if wanted.std else None
            write_predictions(
                job, function, targets, arguments.output, gradient=wanted.gradient, uncertainty=uncertainty
            )
