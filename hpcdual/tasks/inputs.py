"""From a config to samples and targets."""

from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from hpcdual.config.data import Data, Uniform
from hpcdual.config.evaluate import Evaluate
from hpcdual.config.schema import Config
from hpcdual.errors import InputError
from hpcdual.fitting.samples import Samples
from hpcdual.geometry import sphere
from hpcdual.geometry.crs import crs_name, is_geographic, settle_crs
from hpcdual.geometry.grid import Grid
from hpcdual.geometry.names import horizontal_pair, is_in_degrees, role
from hpcdual.geometry.points import axis_names
from hpcdual.io.files import format_bytes
from hpcdual.io.identity import Identity
from hpcdual.io.readers.table import Column, Table
from hpcdual.io.tables import open_table
from hpcdual.parallel.job import Job
from hpcdual.parallel.runs import Runs
from hpcdual.parallel.team import Team
from hpcdual.tasks.columns import Choice, choose_columns, describe, doubts
from hpcdual.tasks.rows import size_limit, with_position
from hpcdual.tasks.targets import Axes, read_target_table

# Keys that change how a run goes but not what it computes, and files, which count by their content.
_INCIDENTAL = (
    "data",
    "output",
    "shards",
    "memory_per_rank",
    "report",
    "evaluate.points",
    "evaluate.coordinates",
    "evaluate.sheet",
    "evaluate.crs",
    "evaluate.keep",
    "evaluate.formats",
    "evaluate.mask",
    "evaluate.covariates",
)


class Source(NamedTuple):
    """What the file tells beside the samples. `settled` has the keys of `data` that were decided by it."""

    axes: Axes
    settled: dict[str, Any]
    grid: Grid | None = None  # A raster's own.
    share: float = 1.0  # Of its rows, for a glance.


def value_names(count: int) -> tuple[str, ...]:
    return ("value",) if count == 1 else tuple(f"value{k}" for k in range(count))


def covariate_names(count: int) -> tuple[str, ...]:
    return tuple(f"covariate{k}" for k in range(count))


def _uniform_points(uniform: Uniform, runs: Runs) -> np.ndarray:
    """This rank's run of the points that one generator, or the whole lattice, would give."""
    low, high = uniform.bounds
    if low >= high:
        raise InputError("data.uniform.bounds needs [lowest, highest]")
    if not uniform.lattice:
        bits = np.random.PCG64(uniform.seed)
        bits.advance(runs.first * uniform.dim)  # Each double takes one step.
        return low + (high - low) * np.random.Generator(bits).random((runs.n_own, uniform.dim))
    side = round(uniform.n ** (1 / uniform.dim))
    if side**uniform.dim != uniform.n:
        raise InputError(f"data.uniform: a lattice needs n = k^{uniform.dim}, such as {side**uniform.dim}")
    indices = runs.numbers[:, None] // side ** np.arange(uniform.dim)[::-1] % side
    points = low + indices * ((high - low) / max(side - 1, 1))
    if side > 1:
        points[indices == side - 1] = high  # Exactly, as `np.linspace` has it.
    return points


def _uniform_samples(job: Job, uniform: Uniform, names: tuple[str, ...]) -> Samples:
    if (size := 8 * uniform.n * (uniform.dim + 1)) > size_limit(job):
        raise InputError(
            f"data.uniform.n: {uniform.n:,} sites take {format_bytes(size)}, too much for this job's hosts"
        )
    runs = Runs.even(job.team, uniform.n)
    points = _uniform_points(uniform, runs)
    columns = [
        np.ones(len(points)) if name == "ones" else np.sin(2 * np.pi * points).prod(axis=1) for name in names
    ]
    axes = axis_names(uniform.dim)
    return Samples(
        points, np.column_stack(columns), runs.numbers, "data", coordinate_names=axes, value_names=names
    )


def _is_marker(numbers: np.ndarray, markers: Sequence[float]) -> np.ndarray:
    with np.errstate(over="ignore"):  # The file may hold a marker in single precision.
        return np.isin(numbers, [*markers, *np.array(markers, np.float32)])


def _blank_markers(team: Team, points: np.ndarray, markers: Sequence[float]) -> None:
    """A marker among the coordinates is one only if it lies more than their range beyond the others."""
    for axis in points.T:
        is_marker = _is_marker(axis, markers)
        (low,), (high,) = team.bounding_box(axis[np.isfinite(axis) & ~is_marker, None])
        if low < high:
            axis[is_marker & ((axis < 2 * low - high) | (axis > 2 * high - low))] = np.nan


def _choose(job: Job, table: Table, data: Data, crs: str | None, keep_order: bool) -> tuple[Choice, bool]:
    """The columns, and whether they are geographic: as the config says, or else as the CRS does."""
    in_degrees = crs is not None and is_geographic(crs)
    if data.geographic and crs and not in_degrees:
        raise InputError(
            f"data.geographic is for longitude and latitude, but the CRS {crs_name(crs)} is projected; "
            "remove the key, or correct data.crs"
        )
    choice = choose_columns(table, data, data.geographic or in_degrees, keep_order)
    is_plane = len(choice.coordinates) == 2 and all(table.kinds[k] != "date" for k in choice.coordinates)
    if in_degrees and is_plane and "geographic" not in data.model_fields_set:
        data = data.model_copy(update={"geographic": True})
        choice = choose_columns(table, data, True)
    job.reporter.say(f"{data.file}: {describe(table, choice)}")
    if crs:
        job.reporter.say(f"the CRS is {crs_name(crs)}{'; distances are in km' if data.geographic else ''}")
    for doubt in doubts(table, choice, data):
        job.warn(f"{data.file}: {doubt}")
    return choice, data.geographic


def _warn_of_misread_axes(job: Job, samples: Samples, axes: Axes) -> None:
    team, names, points = job.team, samples.coordinate_names, samples.points
    for axis, (name, column) in enumerate(zip(names, points.T, strict=True)):
        if role(name) == "time" and axis not in axes.dates:
            year, month, day = column // 10_000, column // 100 % 100, column % 100
            is_date = (abs(year - 2000) < 200) & (month >= 1) & (month <= 12) & np.isin(day, range(1, 32))
            if not team.any(not is_date.all()):
                job.warn(
                    f"column {name!r} is read as plain numbers; for dates, set data.date_format: '%Y%m%d'"
                )
    pair = horizontal_pair(names)
    if axes.geographic or pair is None or not is_in_degrees(names[pair[0]]):
        return
    low, high = team.bounding_box(points[:, pair])
    if max(-low[1], high[1]) > 90:
        return
    if axes.crs and not is_geographic(axes.crs):
        job.warn(
            f"{names[pair[0]]!r} seems to be in degrees, but {crs_name(axes.crs)} is not; correct data.crs"
        )
    elif sphere.survey_box(team, points[:, pair]).high[0] != high[0]:
        job.warn(
            "the longitudes jump by 360° within the survey, and are taken as plain numbers; set "
            "data.geographic: true"
        )


def _source(table: Table, data: Data, choice: Choice, samples: Samples, crs: str | None) -> Source:
    facts: dict[str, Any] = {}
    settled: dict[str, Any] = {"geographic": samples.geographic}
    if dates := [axis for axis, k in enumerate(choice.coordinates) if table.kinds[k] == "date"]:
        facts["dates"] = dates
    if choice.is_reordered:
        settled["coordinates"] = samples.coordinate_names
        if choice.coordinates != sorted(choice.coordinates):
            facts["reordered"] = True
    names, covariates = samples.coordinate_names, samples.covariate_names
    axes = Axes(names, choice.coordinates, samples.geographic, crs, facts, samples.points, covariates)
    grid = table.grid if tuple(choice.coordinates) == table.own_coordinates else None
    return Source(axes, settled, grid, table.share)


def read_samples(
    job: Job, data: Data, *, keep_order: bool = False, glance: bool = False
) -> tuple[Samples, Source]:
    """This rank's even run of the samples. Collective.

    With `keep_order`, axes in the plane have the order of the file. With `glance`, the first rows may do.
    """
    if data.uniform:
        samples = _uniform_samples(job, data.uniform, tuple(map(str, data.values or ("ones",))))
        return samples, Source(
            Axes(samples.coordinate_names, range(data.uniform.dim), sites=samples.points), {}
        )
    assert data.file is not None
    wanted = [*(data.coordinates or ()), *(data.values or ())]
    with open_table(
        job, data.file, limit=size_limit(job), wanted=wanted, glance=glance, **data.reading
    ) as table:
        if not table.width:
            raise InputError("the file holds no data")
        crs = settle_crs(data.crs, table.crs, job.warn)
        choice, geographic = _choose(job, table, data, crs, keep_order)
        numbers, rows = table.read(choice.all)
        if not job.team.any(len(rows)):
            raise InputError("the file holds no data")
    for remark in table.remarks:
        if not (data.crs and "data.crs" in remark):
            job.warn(f"{data.file}: {remark}")
    points, measured = np.split(numbers, [len(choice.coordinates)], axis=1)
    if data.no_data:
        measured[_is_marker(measured, data.no_data)] = np.nan
        _blank_markers(job.team, points, data.no_data)
    names = table.names
    samples = Samples(
        points.copy(),
        measured[:, : len(choice.values)].copy(),
        rows,
        str(data.file),
        noise=measured[:, -1].copy() if choice.noise else None,
        coordinate_names=tuple(names[k] for k in choice.coordinates)
        if names
        else axis_names(points.shape[1]),
        value_names=tuple(names[k] for k in choice.values) if names else value_names(len(choice.values)),
        geographic=geographic,
    )
    if covariates := choice.covariates:
        samples = replace(
            samples,
            covariates=measured[:, len(choice.values) :][:, : len(covariates)].copy(),
            covariate_names=tuple(names[k] for k in covariates)
            if names
            else covariate_names(len(covariates)),
        )
    usable = with_position(job, samples.source, points, rows)
    if job.team.any(not usable.all()):
        samples = samples.take(usable).evenly(job)
    source = _source(table, data, choice, samples, crs)
    _warn_of_misread_axes(job, samples, source.axes)
    return samples, source


def read_targets(
    job: Job, path: Path, names: Sequence[str], positions: Sequence[int], given: Sequence[Column] | None
) -> np.ndarray:
    """This rank's even run of targets on plain axes with these names. Collective."""
    wanted = Evaluate(points=path, coordinates=tuple(given) if given else None)
    return read_target_table(job, wanted, Axes(tuple(names), positions)).points


def run_identity(team: Team, config: Config, data: Identity) -> Identity:
    chosen = config.data.model_dump(include={"transform", "outliers"}, exclude_defaults=True)
    settings = config.essentials(*_INCIDENTAL) | {f"data.{key}": value for key, value in chosen.items()}
    return Identity(team, data, settings)
