"""Which columns of the data are coordinates and which are values, where the config does not say."""

from collections.abc import Sequence
from typing import NamedTuple

from hpcdual.config.data import Data
from hpcdual.errors import InputError
from hpcdual.geometry.names import Role, horizontal_pair, roles, same_name
from hpcdual.io.readers.table import Table
from hpcdual.io.tables import find_column

_MOST_UNNAMED_AXES = 3
_POSITIONAL = ("east", "north", "up", "down", "time")
# What scanners add to a point.
_COLOURS = (("r", "g", "b"), ("red", "green", "blue"))
_NORMALS = (("nx", "ny", "nz"), ("normalx", "normaly", "normalz"))
_BESIDE_THEM = ("intensity", "alpha", "a")


class Choice(NamedTuple):
    """Positions in the table. `is_reordered` tells that east was put before north."""

    coordinates: list[int]
    values: list[int]
    covariates: list[int]
    noise: list[int]
    is_reordered: bool = False

    @property
    def all(self) -> list[int]:
        return self.coordinates + self.values + self.covariates + self.noise


def _plain_names(table: Table) -> list[str]:
    return ["".join(filter(str.isalnum, same_name(name))) for name in table.names or ()]


def has_normals(table: Table) -> bool:
    return any(set(triple) <= set(_plain_names(table)) for triple in _NORMALS)


def scan_attributes(table: Table) -> set[int]:
    names = _plain_names(table)
    found = [name for triple in (*_COLOURS, *_NORMALS) if set(triple) <= set(names) for name in triple]
    return {k for k, name in enumerate(names) if found and name in (*found, *_BESIDE_THEM)}


def table_roles(table: Table) -> list[Role | None]:
    found = roles(table.names or ("",) * table.width)
    for k, kind in enumerate(table.kinds):
        if kind == "date":
            found[k] = "time"
        elif k in table.counters:
            found[k] = "id"
    return found


class _Header:
    """The columns that the config leaves free, less those that are plainly neither position nor value."""

    def __init__(self, table: Table, taken: Sequence[int], degrees: bool, needs_value: bool) -> None:
        self._table, self.roles = table, table_roles(table)
        free = [k for k in range(table.width) if k not in taken and table.kinds[k] != "text"]
        free = [k for k in free if table.names is None or table.names[k]]
        pair = horizontal_pair(table.names, degrees) if table.names else None
        self.pair = list(pair) if pair and set(pair) <= set(free) else []
        if self.pair:
            aside = {k for k in free if self.roles[k] in ("id", "east", "north")} | scan_attributes(table)
            aside = aside.union(table.blanks) - set(self.pair)
        else:
            aside = {k for k in free[: -1 if needs_value else None] if self.roles[k] == "id"}
        rest = [k for k in free if k not in aside]
        self.free = rest if len(rest) >= max(len(self.pair), 1) + needs_value else free

    def take_value(self) -> list[int]:
        """The last column, or beside east and north the last one whose name is not that of a position."""
        numbers = [k for k in self.free if self._table.kinds[k] == "number"]
        others = [k for k in numbers if k not in self.pair] if self.pair else []
        unknown = [k for k in others if self.roles[k] is None]
        value = (unknown or [k for k in others if self.roles[k] != "time"] or others or numbers)[-1:]
        self.free = [k for k in self.free if k not in value]
        self.pair = self.pair if set(self.pair) <= set(self.free) else []
        return value

    def coordinates(self, geographic: bool, is_value_named: bool) -> list[int]:
        """Empty if they cannot be told."""
        others = [k for k in self.free if k not in self.pair]
        unknown = [k for k in others if self.roles[k] not in _POSITIONAL]
        if self.pair and geographic:
            return sorted(self.pair) if is_value_named or not unknown else []
        if len(self.free) <= _MOST_UNNAMED_AXES:
            return self.free
        return sorted(self.pair) if is_value_named and unknown == others else []


def _east_first(table: Table, coordinates: list[int]) -> list[int]:
    pair = horizontal_pair([table.names[k] for k in coordinates]) if table.names else None
    ordered = list(coordinates)
    if pair and pair[0] > pair[1]:
        ordered[pair[0]], ordered[pair[1]] = coordinates[pair[1]], coordinates[pair[0]]
    return ordered


def choose_columns(table: Table, data: Data, degrees: bool, keep_order: bool = False) -> Choice:
    """By the format, else by the header, else the last column is the value and the others are coordinates.

    `degrees` prefers longitude and latitude to x and y. With `keep_order`, north may stay before east.
    """
    coordinates = [find_column(table, column, "data.coordinates") for column in data.coordinates or ()]
    values = [find_column(table, column, "data.values") for column in data.values or ()]
    noise = [] if data.noise is None else [find_column(table, data.noise, "data.noise")]
    covariates = [find_column(table, column, "data.covariates") for column in data.covariates or ()]
    named = coordinates + values + covariates + noise
    coordinates = coordinates or [k for k in table.own_coordinates if k not in named]
    values = values or [k for k in table.own_values if k not in named]
    header = _Header(table, coordinates + values + named, degrees, needs_value=not values)
    if not values and (len(header.free) == 1 or not coordinates):
        values = header.take_value()
    coordinates = coordinates or header.coordinates(data.geographic, bool(data.values))
    if not coordinates or not values:
        found = list(table.names[:30]) if table.names else f"0 to {table.width - 1}"
        raise InputError(f"name the columns in data.coordinates and data.values; the file has {found}")
    if len(set(coordinates)) < len(coordinates) or len(set(values)) < len(values):
        raise InputError("a column is named twice in data.coordinates or in data.values")
    if len(set(values + covariates)) < len(values + covariates):
        raise InputError("data.covariates: a column is named twice, or is a value column too")
    if dates := [k for k in values + covariates + noise if table.kinds[k] == "date"]:
        raise InputError(f"column {label(table, dates[0])} holds dates, which can only be a coordinate")
    if empty := [k for k in coordinates + values if k in table.blanks and table.names]:
        raise InputError(
            f"column {label(table, empty[0])} is empty; if it has formulas, save it from a spreadsheet "
            "program, which stores their results"
        )
    may_reorder = data.geographic or not (data.coordinates or keep_order)
    ordered = _east_first(table, coordinates) if may_reorder else coordinates
    return Choice(ordered, values, covariates, noise, ordered != coordinates)


def label(table: Table, column: int) -> str:
    return repr(table.names[column]) if table.names else str(column)


def labels(table: Table, columns: Sequence[int], most: int = 10) -> str:
    return ", ".join(label(table, k) for k in columns[:most]) + (", ..." if len(columns) > most else "")


def describe(table: Table, choice: Choice) -> str:
    """For the log."""
    parts = [f"coordinates {labels(table, choice.coordinates)}", f"values {labels(table, choice.values)}"]
    if choice.covariates:
        parts.append(f"covariates {labels(table, choice.covariates)}")
    if choice.noise:
        parts.append(f"noise {labels(table, choice.noise)}")
    if dates := [k for k in choice.coordinates if table.kinds[k] == "date"]:
        parts.append(f"{labels(table, dates)} in days since 1970")
    if unused := [k for k in range(table.width) if k not in choice.all]:
        parts.append(f"not used: {labels(table, unused)}")
    return "; ".join(parts)


def doubts(table: Table, choice: Choice, data: Data) -> list[str]:
    """Warnings about a choice that may not be the user's."""
    found, messages = table_roles(table), []
    if data.coordinates and choice.is_reordered:
        messages.append(
            f"data.coordinates names the latitude first; {labels(table, choice.coordinates)} are taken as "
            "longitude and latitude, also in evaluate.bounds and evaluate.grid"
        )
    blanks = [k for k in table.blanks if k not in choice.all and table.names and table.names[k]]
    if blanks and not data.values:
        messages.append(
            f"column {labels(table, blanks)} is empty, so the value is {labels(table, choice.values)}"
        )
    unknown = [k for k in choice.coordinates if found[k] is None and k not in table.own_coordinates]
    if unknown and not data.coordinates and {"east", "north"} <= {found[k] for k in choice.coordinates}:
        messages.append(
            f"column {labels(table, unknown)} is taken as a third coordinate; name the columns in "
            "data.coordinates and data.values, to confirm that or to leave it out"
        )
    return messages
