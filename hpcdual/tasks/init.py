"""`hpcdual init`: a short config for a file, from its first rows."""

import json
import re
from collections.abc import Sequence
from pathlib import Path
from typing import NamedTuple

import numpy as np

from hpcdual.config.data import Data
from hpcdual.config.loading import parse_yaml
from hpcdual.errors import InputError
from hpcdual.geometry.crs import crs_name, is_geographic
from hpcdual.geometry.names import horizontal_pair, is_in_degrees
from hpcdual.io.head import head_of
from hpcdual.io.readers.table import Table
from hpcdual.io.tables import kind_of, open_table
from hpcdual.io.text import checked_size, read_range, reading
from hpcdual.parallel.job import Job
from hpcdual.tasks.columns import choose_columns, has_normals, labels, scan_attributes, table_roles
from hpcdual.tasks.rows import size_limit

_MESHES = {".ply", ".obj", ".stl", ".off"}
_MARKERS = (-99, -999, -999.25, -9999, -99999, -32768, 9999, 99999, 1e30, -1e30, 1e31, -1e32, -1e34)
_GROUND = 2
_CELLS = 500  # Along the longer side of a lidar survey.
_JUDGED_POINTS, _NEIGHBOURS = 5000, 12


class _Line(NamedTuple):
    text: str
    comment: str = ""


def _scalar(value: str | int) -> str:
    """In quotes unless YAML reads it back as it is."""
    if isinstance(value, int):
        return str(value)
    is_plain = re.fullmatch(r"[\w/][\w./-]*", value) and parse_yaml(value, "") == value
    quoted = json.dumps(value, ensure_ascii=False)
    return value if is_plain else "".join(c if c.isprintable() else f"\\U{ord(c):08x}" for c in quoted)


def _listed(table: Table, columns: Sequence[int]) -> str:
    names = table.names or ()
    items = (names[k] if names and names[k] and names.count(names[k]) == 1 else k for k in columns)
    return f"[{', '.join(map(_scalar, items))}]"


def _is_closed_cloud(points: np.ndarray) -> bool:
    """Whether points (n, 3) lie on a thin surface that has several heights above one place."""
    from scipy.spatial import KDTree

    points = points[np.isfinite(points).all(axis=1)]
    points = points[:: len(points) // _JUDGED_POINTS + 1]
    if len(points) < 40 * _NEIGHBOURS or np.ptp(points, axis=0).min() < 0.1 * np.ptp(points, axis=0).max():
        return False
    near = points[KDTree(points).query(points, _NEIGHBOURS)[1]]
    spreads = np.linalg.svd(near - near.mean(axis=1, keepdims=True), compute_uv=False)
    is_thin = np.mean(spreads[:, 2] < 0.25 * spreads[:, 1]) > 0.5
    above = KDTree(points[:, :2]).query(points[:, :2], 2)[1][:, 1]
    return bool(is_thin and np.mean(np.abs(points[above, 2] - points[:, 2]) > points[:, 2].std() / 2) > 0.15)


def _is_scan(table: Table, numbers: dict[int, np.ndarray]) -> bool:
    if has_normals(table):
        return True
    found = table_roles(table)
    if table.names is None and len(numbers) == table.width >= 6:
        lengths = np.linalg.norm([numbers[k] for k in range(3, 6)], axis=0)
        if np.mean(np.abs(lengths - 1) < 0.01) > 0.9:
            return True
    axes = (
        [found.index(role) for role in ("east", "north", "up") if role in found] if table.names else [0, 1, 2]
    )
    measured = {k for k in numbers if found[k] != "id"} - {*axes, *scan_attributes(table)}
    if table.own_coordinates or len(set(axes) & set(numbers)) < 3 or (table.names and measured):
        return False
    return _is_closed_cloud(np.column_stack([numbers[k] for k in axes]))


def _columns(table: Table, path: Path, numbers: dict[int, np.ndarray]) -> tuple[list[int], list[int]]:
    """As a run would choose them, or else east, north and the last column of numbers."""
    found, degrees = table_roles(table), table.crs is not None and is_geographic(table.crs)
    pair = list(horizontal_pair(table.names, degrees) or ()) if table.names else []
    try:
        choice = choose_columns(table, Data(file=path), degrees)
        known = [k for k in choice.coordinates if found[k] or k in table.own_coordinates or not pair]
        return known, choice.values
    except InputError:
        coordinates = list(table.own_coordinates) or pair or [k for k in numbers if found[k] != "id"][:2]
        others = [k for k in numbers if k not in coordinates]
        if not others:
            raise InputError("a table needs a column of values beside its coordinates") from None
        values = ([k for k in others if not found[k]] or others)[-1:]
        heights = [k for k in others if pair and table.names and table.names[k] in ("z", "Z")]
        return coordinates + [k for k in heights if k not in values], values


def _markers(values: np.ndarray) -> list[float]:
    """The usual marks of a missing value, if they lie well outside all other values."""
    present = [marker for marker in _MARKERS if np.isclose(values, marker, rtol=1e-7).any()]
    others = values[np.isfinite(values) & ~np.isclose(values[:, None], present, rtol=1e-7).any(axis=1)]
    if not len(others):
        return []
    return [m for m in present if abs(m - np.median(others)) > 2 * np.ptp(others)]


def _round_spacing(width: float) -> float:
    """1, 2 or 5 times a power of ten."""
    power = 10.0 ** np.floor(np.log10(width or 1.0))
    return float(power * max(step for step in (1, 2, 5) if step * power <= (width or 1.0) * 1.001))


def _evaluate_lines(table: Table, dim: int) -> list[_Line]:
    lines = [_Line("evaluate:")]
    if table.extent:
        lines.append(_Line(f"  spacing: {_round_spacing(table.extent / _CELLS):g}", "the size of a cell"))
    elif not table.grid and dim <= 3:
        lines.append(
            _Line(
                f"  grid: {50 if dim == 3 else 200}",
                "points along the longest axis; or spacing, a cell's size",
            )
        )
    if table.grid or dim <= 3:
        form = "geotiff" if table.crs and dim == 2 else "netcdf"
        lines.append(_Line(f"  formats: [{form}]", "geotiff, netcdf, or both"))
    lines.append(_Line("  # std: true", "add standard deviations"))
    return [*lines, _Line("  # points: targets.csv", "predict at the rows of a table")]


def _in_degrees(table: Table, coordinates: list[int], numbers: dict[int, np.ndarray]) -> list[int]:
    """The longitude and latitude among the coordinates, if they are there."""
    names = table.names or ()
    pair = horizontal_pair(names, degrees=True)
    if pair is None or not is_in_degrees(names[pair[0]]) or not set(pair) <= set(coordinates) & set(numbers):
        return []
    return [] if (np.abs(numbers[pair[1]]) > 90).any() else list(pair)


def _fit_lines(table: Table, path: Path, numbers: dict[int, np.ndarray]) -> list[_Line]:
    coordinates, values = _columns(table, path, numbers)
    geographic = _in_degrees(table, coordinates, numbers)
    if geographic and not table.grid:
        coordinates = geographic
    on_sphere = len(coordinates) == 2 and (is_geographic(table.crs) if table.crs else bool(geographic))
    usable = [
        k for k, role in enumerate(table_roles(table)) if role == "time" or (k in numbers and role != "id")
    ]
    others = [k for k in usable if k not in coordinates + values]
    lines = [
        _Line(
            f"  coordinates: {_listed(table, coordinates)}",
            "" if table.names else "positions from 0; check them",
        ),
        _Line(
            f"  values: {_listed(table, values)}",
            f"others: {labels(table, others, most=4)}" if others else "",
        ),
    ]
    if table.names and "classification" in table.names and table.extent:
        has_ground = (numbers[table.names.index("classification")] == _GROUND).any()
        lines.append(_Line(f"  {'' if has_ground else '# '}classes: [{_GROUND}]", "the ground"))
    if markers := _markers(numbers.get(values[0], np.empty(0))):
        lines.append(
            _Line(f"  no_data: [{', '.join(f'{m:g}' for m in markers)}]", "seems to mark missing values")
        )
    if any(table.kinds[k] == "date" for k in coordinates):
        lines.append(_Line("  # date_format: '%d/%m/%Y'", "if day and month could be confused"))
    if on_sphere:
        lines.append(_Line("  geographic: true", "longitude and latitude; distances in km"))
    if table.crs:
        lines.append(_Line(f"  # The file's CRS is {crs_name(table.crs)}."))
    elif len(coordinates) > 1 and not on_sphere:
        lines.append(_Line("  # crs: EPSG:32632", "places the map in a GIS"))
    return lines + _evaluate_lines(table, len(coordinates))


def _table_lines(job: Job, path: Path, task: str | None, sheet: str | None) -> list[_Line] | None:
    """None for a scan."""
    with head_of(path) as head:
        options = {"limit": size_limit(job), "glance": head.path == path, "sheet": sheet}
        with open_table(job, head.path, **options) as table:
            columns = [k for k in range(table.width) if table.kinds[k] == "number" and table.is_readable(k)]
            columns = [k for k in columns if k not in table.blanks]
            if not columns:
                raise InputError("the file holds no numbers")
            numbers = dict(zip(columns, table.read(columns).numbers.T, strict=True))
            return None if task is None and _is_scan(table, numbers) else _fit_lines(table, path, numbers)


def starter_config(path: Path, task: str | None = None, sheet: str | None = None) -> str:
    """For `task`, or else the one that suits the file."""
    with reading(path):
        checked_size(path, np.inf)
        is_mesh = (
            bool(_MESHES & {suffix.lower() for suffix in path.suffixes[-2:]}) and kind_of(path) == "text"
        )
        is_mesh = is_mesh or read_range(path, 0, 4) in (b"ply\n", b"ply\r")
    fit = None
    if task == "fit" or (task is None and not is_mesh):
        with Job().running() as job:
            fit = _table_lines(job, path, task, sheet)
    lines = [_Line("data:"), _Line(f"  file: {_scalar(str(path.absolute()))}")]
    if sheet:
        lines.append(_Line(f"  sheet: {_scalar(sheet)}"))
    if fit is None:
        grid = _Line("  grid: 200", "points along the longest side; more give finer detail")
        lines = [_Line("task: surface"), *lines, _Line("evaluate:"), grid]
    texts = (f"{text:30}  # {comment}" if comment else text for text, comment in [*lines, *(fit or ())])
    return "\n".join(["# Save this as run.yaml, check it, and start it with: hpcdual run run.yaml", *texts])
