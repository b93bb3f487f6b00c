"""From a config to samples and targets."""

from collections.abc import Sequence
from pathlib import Path
from typing import Any

import numpy as np

from hpcdual.config.data import Data, Uniform
from hpcdual.config.schema import Config
from hpcdual.errors import InputError
from hpcdual.fitting.samples import Samples, list_rows
from hpcdual.io.dialect import same_name
from hpcdual.io.files import format_bytes
from hpcdual.io.identity import Identity
from hpcdual.io.tables import Column, Table, find_column, open_table
from hpcdual.parallel.job import Job
from hpcdual.parallel.runs import Runs
from hpcdual.parallel.team import Team

# Keys that change how a run goes but not what it computes, and files, which count by their content.
_INCIDENTAL = (
    "data",
    "output",
    "shards",
    "memory_per_rank",
    "report",
    "evaluate.points",
    "evaluate.coordinates",
)


def size_limit(job: Job) -> float:
    """A third of the memory of the job's hosts, in bytes. Collective."""
    return float(job.team.sum(job.resources.host_memory / job.resources.ranks_on_host)) / 3


def axis_names(dim: int) -> tuple[str, ...]:
    return ("x", "y", "z")[:dim] if dim <= 3 else tuple(f"x{k}" for k in range(dim))


def value_names(count: int) -> tuple[str, ...]:
    return ("value",) if count == 1 else tuple(f"value{k}" for k in range(count))


def _require_finite(team: Team, points: np.ndarray, rows: np.ndarray) -> None:
    if team.any(not np.isfinite(points).all()):
        bad = list_rows(team, rows[~np.isfinite(points).all(axis=1)])
        raise InputError(f"row {bad} has a coordinate that is missing or not finite; correct or remove it")


def _sample_columns(table: Table, data: Data) -> tuple[list[int], list[int], list[int]]:
    """Unless named, the last column is the value and the others are the coordinates."""
    coordinates = [find_column(table, column, "data.coordinates") for column in data.coordinates or ()]
    values = [find_column(table, column, "data.values") for column in data.values or ()]
    noise = [] if data.noise is None else [find_column(table, data.noise, "data.noise")]
    rest = [k for k in range(table.width) if k not in coordinates + values + noise]
    rest = [k for k in rest if table.names is None or table.names[k]]
    if not values and (len(rest) == 1 or not coordinates):
        values = [rest.pop()] if rest else []
    if not coordinates and len(rest) <= 3:
        coordinates = rest
    if not coordinates or not values:
        found = list(table.names[:30]) if table.names else f"0 to {table.width - 1}"
        raise InputError(f"name the columns in data.coordinates and data.values; the file has {found}")
    if len(set(coordinates)) < len(coordinates) or len(set(values)) < len(values):
        raise InputError("a column is named twice in data.coordinates or in data.values")
    return coordinates, values, noise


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


def read_samples(job: Job, data: Data) -> tuple[Samples, list[int]]:
    """This rank's even run of the samples, and the positions of their coordinate columns. Collective."""
    if data.uniform:
        names = tuple(map(str, data.values or ("ones",)))
        return _uniform_samples(job, data.uniform, names), list(range(data.uniform.dim))
    assert data.file is not None
    wanted = [*(data.coordinates or ()), *(data.values or ())]
    options = data.model_dump(include={"delimiter", "decimal", "encoding", "dataset"})
    with open_table(job, data.file, limit=size_limit(job), wanted=wanted, **options) as table:
        if not table.width:
            raise InputError("the file holds no data")
        coordinates, values, noise = _sample_columns(table, data)
        numbers, rows = table.read(coordinates + values + noise)
        if not job.team.any(len(rows)):
            raise InputError("the file holds no data")
        points, measured = np.split(numbers, [len(coordinates)], axis=1)
        _require_finite(job.team, points, rows)
    for marker in data.no_data or ():
        with np.errstate(over="ignore"):  # The file may hold the marker in single precision.
            measured[(measured == marker) | (measured == float(np.float32(marker)))] = np.nan
    labels: dict[str, Any] = {
        "coordinate_names": tuple(table.names[k] for k in coordinates)
        if table.names
        else axis_names(len(coordinates)),
        "value_names": tuple(table.names[k] for k in values) if table.names else value_names(len(values)),
        "noise": measured[:, -1].copy() if noise else None,
        "geographic": data.geographic,
    }
    return Samples(
        points.copy(), measured[:, : len(values)].copy(), rows, str(data.file), **labels
    ), coordinates


def read_targets(
    job: Job, path: Path, names: Sequence[str], positions: Sequence[int], given: Sequence[Column] | None
) -> np.ndarray:
    """This rank's even run of the targets. Collective.

    The columns are those `given`, else those with the data's names, else all, else those at its positions.
    """
    with open_table(job, path, limit=size_limit(job), wanted=given or names) as table:
        if not table.width:
            return np.empty((0, len(names)))
        header = set(map(same_name, table.names or ()))
        if given:
            columns = list(given)
        elif header & set(map(same_name, names)) or (header and tuple(names) != axis_names(len(names))):
            columns = list(names)
        else:
            columns = list(range(len(names)) if table.width == len(names) else positions)
        if len(columns) != len(names):
            raise InputError(f"evaluate.coordinates: {len(names)} columns are needed, not {len(columns)}")
        points, rows = table.read([find_column(table, column, "evaluate.coordinates") for column in columns])
        _require_finite(job.team, points, rows)
    return points


def run_identity(team: Team, config: Config, data: Identity) -> Identity:
    return Identity(team, data, config.essentials(*_INCIDENTAL))
