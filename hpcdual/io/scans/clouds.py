"""Point clouds, and which columns of a table hold their coordinates, normals and scanner positions."""

import re
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from hpcdual.errors import InputError
from hpcdual.geometry.names import is_in_degrees, roles
from hpcdual.io.tables import Column, Table, find_column
from hpcdual.parallel.job import Job
from hpcdual.parallel.runs import Runs
from hpcdual.parallel.team import Team

_NORMAL = r"(n|nor|norm|normals?)[{0}]|[{0}](n|norm|normal)"
_SCANNER = r"(scanner|sensor|camera|origin|viewpoint)(pos|position)?[{0}]"
_APPEARANCE = re.compile(r"[rgbai]|rgba?|.*(red|green|blue|alpha|colou?r.*|intensity|reflectance|class.*)")
_MOST_UNNAMED = 12  # Columns in which normals are looked for.


@dataclass(frozen=True)
class Cloud:
    """This rank's run of the points (n, 3). `rows` name them in messages."""

    points: np.ndarray
    rows: np.ndarray
    normals: np.ndarray | None = None
    scanners: np.ndarray | None = None  # From where each point was seen.
    crs: str | None = None

    def take(self, chosen: np.ndarray) -> "Cloud":
        normals = None if self.normals is None else self.normals[chosen]
        scanners = None if self.scanners is None else self.scanners[chosen]
        return Cloud(self.points[chosen], self.rows[chosen], normals, scanners, self.crs)


def _plain(name: str) -> str:
    return re.sub(r"\(.*\)|[\W_]", "", name.lower()).removeprefix("scalar")


def _vector(names: Sequence[str], pattern: str) -> list[int]:
    """The columns of its three components, or none."""
    matches = [
        [k for k, name in enumerate(names) if re.fullmatch(pattern.format(axis), _plain(name))]
        for axis in ("x0", "y1", "z2")
    ]
    return [columns[0] for columns in matches] if all(matches) else []


def normal_columns(names: Sequence[str]) -> list[int]:
    return _vector(names, _NORMAL)


def scanner_columns(names: Sequence[str]) -> list[int]:
    return _vector(names, _SCANNER)


def _coordinate_columns(names: Sequence[str], free: list[int]) -> list[int]:
    """By their names, and an axis that no name tells from the first column that is nothing else."""
    found = roles(names)
    metric = [k for k in free if not is_in_degrees(names[k])]
    unknown, columns = [k for k in metric if found[k] is None], []
    for wanted in (("east",), ("north",), ("up", "down")):
        named = [k for k in metric if found[k] in wanted]
        if not named and any(found[k] in wanted for k in free):
            raise InputError("a surface needs one unit on all axes: project longitude and latitude first")
        if not named and not unknown:
            raise InputError(f"name x, y and z in data.coordinates; the file has {list(names[:30])}")
        columns.append(named[0] if named else unknown.pop(0))
    return columns


def _counts_rows(team: Team, column: np.ndarray) -> bool:
    starts = column - Runs.of(team, len(column)).numbers
    return bool(team.max(starts.max(initial=-np.inf)) == team.min(starts.min(initial=np.inf)))


def _are_unit_vectors(team: Team, vectors: np.ndarray) -> bool:
    """Apart from those that are zero or missing."""
    lengths = np.linalg.norm(vectors, axis=1)
    unit, given = team.sum([np.sum(np.abs(lengths - 1) < 0.02), np.sum(lengths > 0)])
    is_flags = not team.any(np.any(np.nan_to_num(vectors) % 1)) and not team.any(np.any(vectors < 0))
    return bool(unit > 0.9 * given and not is_flags)


def _unnamed_normals(team: Team, columns: dict[int, np.ndarray], free: list[int], bare: bool) -> list[int]:
    """Three columns in a row that hold unit vectors. In a `bare` table, also the first three if signed."""
    triples = [free[k : k + 3] for k in range(len(free) - 2) if free[k + 2] == free[k] + 2]
    for triple in triples:
        if _are_unit_vectors(team, np.column_stack([columns[k] for k in triple])):
            return triple
    if bare and triples and team.max([np.any(columns[k] < 0) for k in triples[0]]).sum() > 1:
        return triples[0]
    return []


def table_cloud(job: Job, table: Table, given: Sequence[Column] | None) -> Cloud:
    """`given` are the columns of x, y and z, if the user has named them. Collective."""
    names = table.names or ()
    normals, scanners = normal_columns(names), scanner_columns(names)
    free = [k for k in range(table.width) if table.kinds[k] == "number" and k not in normals + scanners]
    free = [k for k in free if not names or (names[k] and not _APPEARANCE.fullmatch(_plain(names[k])))]
    coordinates = [find_column(table, column, "data.coordinates") for column in given or ()]
    if given and len(set(coordinates)) != 3:
        raise InputError("data.coordinates: a point cloud has three different columns, for x, y and z")
    if not given and table.width < 3:
        raise InputError("a point cloud needs the columns x, y and z")
    if not given and names:
        coordinates = _coordinate_columns(names, free)
    free = [k for k in free if k not in coordinates][:_MOST_UNNAMED]
    if coordinates and normals:
        free = []

    wanted = [*coordinates, *normals, *scanners, *free]
    if len(wanted) < 3:
        raise InputError("a point cloud needs numbers in three columns; name them in data.coordinates")
    numbers, rows = table.read(wanted)[:2]
    columns = dict(zip(wanted, numbers.T, strict=True))
    if not coordinates:
        first = int(len(free) > 3 and _counts_rows(job.team, columns[free[0]]))
        coordinates, free = free[first : first + 3], free[first + 3 :]
    normals = normals or _unnamed_normals(job.team, columns, free, bare=not names)

    def vectors(chosen: list[int], meaning: str) -> np.ndarray:
        job.reporter.say(f"{meaning}: columns {', '.join(names[k] if names else str(k) for k in chosen)}")
        return np.column_stack([columns[k] for k in chosen])

    return Cloud(
        vectors(coordinates, "x, y, z"),
        rows,
        vectors(normals, "normals") if normals else None,
        vectors(scanners, "scanner positions") if scanners else None,
        table.crs,
    )
