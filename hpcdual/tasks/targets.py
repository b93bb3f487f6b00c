"""The table of targets, matched to the axes of the data. Functions that take a job are collective."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from hpcdual.config.evaluate import Evaluate
from hpcdual.errors import InputError
from hpcdual.fitting.samples import list_rows
from hpcdual.geometry import sphere
from hpcdual.geometry.crs import WGS84, Transform, crs_name, crs_text, is_geographic, parse_crs
from hpcdual.geometry.names import (
    can_go_by_position,
    horizontal_pair,
    is_in_degrees,
    map_axes,
    match_names,
    same_name,
)
from hpcdual.geometry.points import Box, axis_names, far_targets_warning, lie_far_from
from hpcdual.io.readers.table import Table
from hpcdual.io.tables import find_column, open_table
from hpcdual.parallel.job import Job
from hpcdual.parallel.team import Team
from hpcdual.tasks.columns import label, labels, table_roles
from hpcdual.tasks.rasters import open_rasters
from hpcdual.tasks.rows import size_limit, with_position

_MOST_TRIED_COLUMNS = 12  # Of a table without a header, as the start of its coordinates.
_CLEARLY_MORE = 0.25  # Of the targets inside the data's box.


@dataclass(frozen=True)
class Axes:
    """Those of the data: their names, their `positions` in its file, and this rank's `sites` if known."""

    names: tuple[str, ...]
    positions: Sequence[int]
    geographic: bool = False
    crs: str | None = None
    facts: Mapping[str, Any] = field(default_factory=dict)
    sites: np.ndarray | None = None
    covariates: tuple[str, ...] = ()

    @property
    def map_crs(self) -> str | None:
        return self.crs or (WGS84 if self.geographic else None)

    @property
    def horizontal(self) -> list[int]:
        """The axes that run east and north."""
        return [0, 1] if self.geographic else list(map_axes(self.names))

    @property
    def dates(self) -> Sequence[int]:
        return self.facts.get("dates", ())

    def box(self, team: Team) -> Box:
        assert self.sites is not None
        return sphere.survey_box(team, self.sites) if self.geographic else Box(*team.bounding_box(self.sites))


class Targets(NamedTuple):
    """This rank's run. `points` are on the data's axes; `shown` and `kept` are what the output repeats."""

    points: np.ndarray
    shown: np.ndarray
    shown_names: tuple[str, ...]
    kept: np.ndarray
    kept_names: tuple[str, ...] = ()
    columns: tuple[int, ...] = ()
    covariates: np.ndarray | None = None

    @classmethod
    def plain(cls, points: np.ndarray, names: Sequence[str]) -> "Targets":
        return cls(points, points, tuple(names), np.empty((len(points), 0), object))


def _refusal(table: Table, axes: Axes, reason: str) -> InputError:
    found = f"the columns are {list(table.names[:30])}" if table.names else f"it has {table.width} columns"
    return InputError(
        f"{reason}; {found}. Name those for {list(axes.names)} in evaluate.coordinates, or give their "
        "positions from 0"
    )


def _given_columns(job: Job, table: Table, axes: Axes, given: Sequence[str | int]) -> list[int]:
    if len(given) != len(axes.names):
        raise InputError(f"evaluate.coordinates: {len(axes.names)} columns are needed, not {len(given)}")
    columns = [find_column(table, column, "evaluate.coordinates") for column in given]
    pair = horizontal_pair([table.names[k] for k in columns]) if table.names else None
    if pair and list(pair[::-1]) == axes.horizontal and (axes.geographic or horizontal_pair(axes.names)):
        if axes.geographic:
            columns.reverse()
        job.warn(f"evaluate.coordinates: {labels(table, columns)} are taken as {list(axes.names)}")
    return columns


def _named_columns(job: Job, table: Table, axes: Axes, path: Path) -> list[int]:
    assert table.names is not None
    has_pair = horizontal_pair(axes.names) is not None
    wanted = ("longitude", "latitude") if axes.geographic and not has_pair else axes.names
    matches = match_names(axes.names, table.names, axes.geographic)
    matches = matches if None not in matches else match_names(wanted, table.names, axes.geographic)
    dates = [k for k, kind in enumerate(table.kinds) if kind == "date"]
    if len(dates) == len(axes.dates) == 1 and matches[axes.dates[0]] is None:
        matches[axes.dates[0]] = dates[0]
    if None not in matches:
        for name in axes.names:
            if same_name(name) in map(same_name, table.names):
                find_column(table, name, "evaluate.coordinates")  # It refuses a name that is there twice.
        return [k for k in matches if k is not None]
    missing = [name for name, k in zip(axes.names, matches, strict=True) if k is None]
    found = table_roles(table)
    columns = [k for k in range(table.width) if found[k] != "id" and table.kinds[k] != "text"]
    if len(columns) != len(axes.names):
        columns = [k for k in axes.positions if k in columns]
    is_plain = axes.names == axis_names(len(axes.names))
    if not is_plain or not can_go_by_position(axes.names, [table.names[k] for k in columns]):
        raise _refusal(table, axes, f"there is no column {missing[0]!r}")
    job.warn(f"{path}: its columns {labels(table, columns)} are taken as {list(axes.names)}, by their order")
    return columns


def _unnamed_columns(job: Job, table: Table, axes: Axes, path: Path) -> list[list[int]]:
    """The columns as the data's file has them, and then others that could be meant."""
    dim = len(axes.names)
    if table.width == dim and axes.facts.get("reordered"):
        job.warn(f"{path} has no header, and is taken to have north before east, as the data's file has")
        return [np.argsort(np.argsort(axes.positions)).tolist()]
    if table.width == dim:
        return [list(range(dim))]
    runs = [list(range(k, k + dim)) for k in range(min(table.width - dim + 1, _MOST_TRIED_COLUMNS))]
    usable = [run for run in runs if all(_suits(table, axes, axis, k) for axis, k in enumerate(run))]
    if max(axes.positions) >= table.width:
        raise _refusal(table, axes, "there is no header, and its columns are not those of the data's file")
    return [list(axes.positions), *(run for run in usable if run != list(axes.positions))]


def _suits(table: Table, axes: Axes, axis: int, column: int) -> bool:
    return table.kinds[column] == ("date" if axis in axes.dates else "number") and table.is_readable(column)


def _require_same_kinds(table: Table, axes: Axes, columns: Sequence[int]) -> None:
    for axis, column in enumerate(columns):
        if (table.kinds[column] == "date") != (axis in axes.dates):
            data, here = ("dates", "none") if axis in axes.dates else ("numbers", "dates")
            raise InputError(
                f"the data's {axes.names[axis]!r} holds {data}, and column {label(table, column)} holds "
                f"{here}; write both as dates, such as 2024-01-31, or both as numbers"
            )


def _share_inside(team: Team, box: Box, points: np.ndarray, geographic: bool) -> float:
    if geographic:
        with np.errstate(invalid="ignore"):
            points = np.column_stack([sphere.wrapped(points[:, 0], box.low[0]), points[:, 1]])
    inside, count = team.sum([((points >= box.low) & (points <= box.high)).all(axis=1).sum(), len(points)])
    return float(inside / max(count, 1))


def _check_guess(
    job: Job, table: Table, axes: Axes, path: Path, candidates: list[list[int]], read: dict[int, np.ndarray]
) -> None:
    """Without a header, only the data's box can speak for or against the first of the candidates."""
    chosen, others = candidates[0], candidates[1:]
    is_clear = chosen == list(range(len(chosen)))
    if axes.sites is not None and others:
        box, points = axes.box(job.team), (np.column_stack([read[k] for k in run]) for run in candidates)
        first, *shares = (_share_inside(job.team, box, run, axes.geographic) for run in points)
        if max(shares) > first + _CLEARLY_MORE:
            better = others[int(np.argmax(shares))]
            reason = (
                f"there is no header, and columns {better} fit the data's box better than its own {chosen}"
            )
            raise _refusal(table, axes, reason)
        is_clear = is_clear or first > max(shares) + _CLEARLY_MORE
    if not is_clear:
        job.warn(
            f"{path} has no header; its columns {chosen} are taken as {list(axes.names)}, as in the data"
        )


def _kept_columns(table: Table, wanted: Evaluate, coordinates: Sequence[int]) -> list[int]:
    if isinstance(wanted.keep, tuple):
        return [find_column(table, column, "evaluate.keep") for column in wanted.keep]
    others = [k for k in range(table.width) if k not in coordinates and (not table.names or table.names[k])]
    return others if wanted.keep else []


def _covariate_columns(table: Table, axes: Axes, coordinates: Sequence[int]) -> dict[str, int]:
    """By name, or without a header the columns after the coordinates, if there are just as many."""
    if table.names is None:
        others = [k for k in range(table.width) if k not in coordinates]
        columns: list[int | None] = list(others) if len(others) == len(axes.covariates) else []
    else:
        columns = match_names((*axes.names, *axes.covariates), table.names)[len(axes.names) :]
    return {name: k for name, k in zip(axes.covariates, columns, strict=False) if k is not None}


def _covariates(
    job: Job, axes: Axes, found: Mapping[str, np.ndarray], rows: np.ndarray, path: Path
) -> np.ndarray:
    if missing := [name for name in axes.covariates if name not in found]:
        raise InputError(
            f"the targets need the covariate {missing[0]!r} too; add a column of that name, "
            "or name a raster in evaluate.covariates"
        )
    covariates = np.column_stack([found[name] for name in axes.covariates])
    covariates[~np.isfinite(covariates)] = np.nan
    lacking = rows[np.isnan(covariates).any(axis=1)]
    if count := int(job.team.sum(len(lacking))):
        job.warn(
            f"{path}: {count:,} targets lack a covariate, and get NaN (row {list_rows(job.team, lacking)})"
        )
    return covariates


def _own_crs(table: Table, wanted: Evaluate, axes: Axes, columns: Sequence[int]) -> str | None:
    """As the config or the file states it. Longitudes and latitudes are on the datum of the data."""
    if wanted.crs and (axes.map_crs is None or len(columns) < 2):
        raise InputError("evaluate.crs: the data have no CRS to transform the targets to; set data.crs")
    if wanted.crs:
        return crs_text(wanted.crs, "evaluate.crs")
    if not axes.map_crs or len(columns) < 2:
        return None
    in_degrees = table.names and all(is_in_degrees(table.names[columns[k]]) for k in axes.horizontal)
    is_data_named_so = any(map(is_in_degrees, axes.names))
    if in_degrees and not is_data_named_so and not is_geographic(table.crs or axes.map_crs):
        datum = parse_crs(table.crs or axes.map_crs).geodetic_crs
        return crs_text(datum.to_2d().to_wkt()) if datum else None
    return table.crs


def _transformed(job: Job, points: np.ndarray, rows: np.ndarray, axes: Axes, crs: str | None) -> np.ndarray:
    transform = Transform(crs, axes.map_crs)
    if transform.is_identity:
        return points
    assert crs and axes.map_crs
    way = f"from {crs_name(crs)} to {crs_name(axes.map_crs)}"
    moved = points.copy()
    moved[:, axes.horizontal] = transform(points[:, axes.horizontal])
    with job.team.together():
        if len(bad := rows[~np.isfinite(moved).all(axis=1)]):
            raise InputError(f"row {bad[0]} cannot be transformed {way}; correct it, or set evaluate.crs")
    job.reporter.say(f"the targets are transformed {way}")
    return moved


def warn_if_far(job: Job, axes: Axes, points: np.ndarray, is_grid: bool = False) -> None:
    """It also refuses what is no longitude and latitude."""
    team = job.team
    with team.together():
        positions = sphere.to_space(points) if axes.geographic else points
    if axes.sites is None or not team.any(len(points)):
        return
    data, targets = axes.box(team), Box(*team.bounding_box(points))
    box = Box(*team.bounding_box(sphere.to_space(axes.sites))) if axes.geographic else data
    if is_grid and ((targets.low <= data.high) & (targets.high >= data.low)).all():
        return
    if not team.any(not lie_far_from(box, positions)):
        job.warn(far_targets_warning(data, targets))
    elif not is_grid and points.shape[1] > 1 and not _share_inside(team, data, points, axes.geographic):
        swapped = points.copy()
        swapped[:, axes.horizontal] = points[:, axes.horizontal[::-1]]
        if _share_inside(team, data, swapped, axes.geographic) > 0.5:
            job.warn(
                f"no target lies among the data, but most would with east and north swapped: they span "
                f"{targets} and the data {data}"
            )


def _read(job: Job, table: Table, path: Path, wanted: Evaluate, axes: Axes) -> Targets:
    if wanted.coordinates:
        candidates = [_given_columns(job, table, axes, wanted.coordinates)]
    elif table.names:
        candidates = [_named_columns(job, table, axes, path)]
    else:
        candidates = _unnamed_columns(job, table, axes, path)
    columns, kept = candidates[0], _kept_columns(table, wanted, candidates[0])
    if not table.is_empty:
        _require_same_kinds(table, axes, columns)
    crs, brought = _own_crs(table, wanted, axes, columns), _covariate_columns(table, axes, columns)
    needed = sorted({k for run in [*candidates, brought.values()] for k in run})
    (numbers, rows), texts = table.read_with_text(needed, kept)
    read = dict(zip(needed, numbers.T, strict=True))
    if not (wanted.coordinates or table.names) and table.width > len(columns):
        _check_guess(job, table, axes, path, candidates, read)
    job.reporter.say(f"{path}: {labels(table, columns)} are the targets' {', '.join(axes.names)}")
    given = np.column_stack([read[k] for k in columns])
    usable = with_position(job, str(path), given, rows)
    given = given[usable]
    points = _transformed(job, given, rows[usable], axes, crs)
    warn_if_far(job, axes, points)
    names = table.names or tuple(f"column_{k}" for k in range(table.width))
    shown_names = axes.names if points is given or not table.names else tuple(names[k] for k in columns)
    found = {name: read[k][usable] for name, k in brought.items()}
    if files := {name: file for name, file in (wanted.covariates or {}).items() if name not in found}:
        with open_rasters(job, files, axes.map_crs, axes.horizontal) as sampler, job.team.together():
            found |= zip(files, sampler(points).T, strict=True)
    covariates = _covariates(job, axes, found, rows[usable], path) if axes.covariates else None
    kept_names = tuple(names[k] for k in kept)
    return Targets(points, given, shown_names, texts[usable], kept_names, tuple(columns), covariates)


def read_target_table(job: Job, wanted: Evaluate, axes: Axes, **options: Any) -> Targets:
    """Of `evaluate.points`, with further fields of `ReadOptions`."""
    path = wanted.points
    assert path is not None
    options |= {"wanted": wanted.coordinates or axes.names, "sheet": wanted.sheet, "section": "evaluate"}
    with open_table(job, path, limit=size_limit(job), **options) as table:
        if not table.width:
            none = Targets.plain(np.empty((0, len(axes.names))), axes.names)
            return none._replace(covariates=np.empty((0, len(axes.covariates)))) if axes.covariates else none
        targets = _read(job, table, path, wanted, axes)
    for remark in table.remarks:
        job.warn(f"{path}: {remark.replace('data.crs', 'evaluate.crs')}")
    return targets
