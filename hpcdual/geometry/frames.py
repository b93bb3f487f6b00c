"""Sites and targets as Python programs give them: arrays, dates, and frames with named columns."""

import datetime
import warnings
from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from hpcdual.errors import InputError
from hpcdual.geometry import dates, sphere
from hpcdual.geometry.names import can_go_by_position, horizontal_pair, match_names
from hpcdual.geometry.points import Box, as_floats, as_points, bounding_box, far_targets_warning, lie_far_from


class _Columns(NamedTuple):
    """The columns as given, and their names if they have any."""

    columns: list[Any]
    names: tuple[str, ...]


def _split(points: Any) -> _Columns | None:
    """None for what is a plain array of numbers, or nothing useful."""
    labels = getattr(points, "column_names", getattr(points, "columns", None))
    if labels is not None:
        labels = list(labels)
        names = tuple(labels) if all(isinstance(label, str) for label in labels) else ()
        if hasattr(points, "iloc"):
            return _Columns([points.iloc[:, k] for k in range(len(labels))], names)
        return _Columns([points[label] for label in labels], names)
    try:
        array = np.asanyarray(points)
    except ValueError:
        return None
    if array.dtype.names and array.ndim == 1:
        return _Columns([array[name] for name in array.dtype.names], array.dtype.names)
    if array.dtype.kind in "MmO" and array.ndim in (1, 2):
        return _Columns([array] if array.ndim == 1 else list(array.T), ())
    return None


def _holds_dates(column: Any) -> bool:
    array = np.asarray(column)
    if array.dtype.kind == "O" and len(array):
        return isinstance(array[0], datetime.date | np.datetime64)
    return array.dtype.kind == "M"


def _numbers(column: Any, name: str) -> np.ndarray:
    array = np.asarray(column)
    if array.dtype.kind in "Mm":
        return dates.as_days(array)
    if not _holds_dates(array):
        return as_floats(column, name)
    try:
        if isinstance(array[0], np.datetime64):
            return dates.as_days(array.astype("M8[us]"))
        return np.array([dates.day_of(moment) for moment in array])
    except (AttributeError, TypeError, ValueError):
        raise InputError(f"{name}: a column mixes dates with other things") from None


def _joined(columns: Sequence[Any], name: str) -> np.ndarray:
    return np.column_stack([_numbers(column, name) for column in columns]) if columns else np.empty((0, 0))


def site_columns(points: ArrayLike, geographic: bool) -> tuple[np.ndarray, tuple[str, ...], dict[str, Any]]:
    """The sites (n, d), the names of their axes if they have any, and a model's `column_facts`."""
    given = _split(points)
    if given is None:
        return as_points(points, "points"), (), {}
    columns, names = given
    if geographic and len(names) == 2 and horizontal_pair(names) == (1, 0):
        columns, names = columns[::-1], names[::-1]
    date_axes = [axis for axis, column in enumerate(columns) if _holds_dates(column)]
    return as_points(_joined(columns, "points"), "points"), names, {"dates": date_axes} if date_axes else {}


def _matched(given: _Columns, names: tuple[str, ...], geographic: bool) -> list[Any]:
    if not given.names:
        return given.columns
    if not names and not geographic:
        if (pair := horizontal_pair(given.names)) and pair[0] > pair[1]:
            message = f"the sites had no names, so the targets' {list(given.names)} are taken in that order"
            warnings.warn(message, stacklevel=5)
        return given.columns
    wanted = names or ("longitude", "latitude")
    matches = match_names(wanted, given.names, geographic)
    if None not in matches:
        return [given.columns[k] for k in matches if k is not None]
    if not can_go_by_position(wanted, given.names):
        raise InputError(f"targets need the columns {list(wanted)}, and have {list(given.names[:30])}")
    warnings.warn(f"the targets' {list(given.names)} are taken as {list(wanted)}", stacklevel=5)
    return given.columns


def _warn_if_far(targets: np.ndarray, sites: np.ndarray, geographic: bool) -> None:
    def positions(points: np.ndarray) -> np.ndarray:
        return sphere.to_space(points) if geographic else points

    if len(targets) and lie_far_from(Box(*bounding_box(positions(sites))), positions(targets)):
        message = far_targets_warning(Box(*bounding_box(sites)), Box(*bounding_box(targets)))
        warnings.warn(message, stacklevel=5)


def target_columns(
    targets: ArrayLike, sites: np.ndarray, names: tuple[str, ...], facts: Mapping[str, Any], geographic: bool
) -> np.ndarray:
    """The targets (m, d) on the axes of the sites. Plain numbers on an axis of dates are its days."""
    if (given := _split(targets)) is not None:
        columns = _matched(given, names, geographic)
        for axis, column in enumerate(columns):
            if _holds_dates(column) and axis not in facts.get("dates", ()):
                raise InputError(
                    f"targets: axis {axis} holds dates, but the model was fitted to numbers there; convert "
                    "them to the same numbers"
                )
        targets = _joined(columns, "targets")
        if len(columns) == 1 and not given.names:
            targets = targets[:, 0]
    points = as_points(targets, "targets", sites.shape[1])
    _warn_if_far(points, sites, geographic)
    return points
