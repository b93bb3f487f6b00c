"""Tables in every format: opening one, finding its columns, and writing CSV."""

import contextlib
import csv
import difflib
import io
import re
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from pathlib import Path
from typing import Any

import h5py
import numpy as np

from hpcdual.errors import InputError
from hpcdual.geometry.dates import spell_dates
from hpcdual.geometry.names import same_name
from hpcdual.io.blocks import TextFile
from hpcdual.io.delimited import DelimitedTable
from hpcdual.io.readers import arrays, geotiff, las, netcdf, parquet, workbook
from hpcdual.io.readers.raster import Band
from hpcdual.io.readers.table import Column, ReadOptions, Table, decoding
from hpcdual.io.shared_file import shared_file
from hpcdual.io.text import checked_size, read_range, reading
from hpcdual.parallel.job import Job
from hpcdual.parallel.team import Team

_FEW_NUMBERS = 20_000  # Python formats so many faster than Arrow is imported.
_ROWS_AT_ONCE = 2**18
_NEGATIVE = re.compile(r"-[\d.,]+([eE][-+]?\d+)?")
_MAGIC = {
    "npy": (b"\x93NUMPY",),
    "las": (b"LASF",),
    "parquet": (b"PAR1\x15", b"PAR1\x00"),
    "netcdf": (b"CDF\x01", b"CDF\x02", b"CDF\x05"),
    "geotiff": (b"II*\0", b"MM\0*", b"II+\0", b"MM\0+"),
    "workbook": (b"PK\x03\x04",),
}
_OPENERS: dict[str, Callable[[Team, Path, ReadOptions, contextlib.ExitStack], Table]] = {
    "npy": arrays.open_npy,
    "hdf5": arrays.open_hdf5,
    "netcdf": netcdf.open_netcdf,
    "parquet": parquet.ParquetTable,
    "las": las.LasTable,
    "geotiff": geotiff.GeoTiffTable,
}


def kind_of(path: Path) -> str:
    """The format of a file, by its content: `text`, `hdf5`, or one of `_MAGIC`."""
    with reading(path):
        start = read_range(path, 0, 8) if path.is_file() else b""
        for kind, magic in _MAGIC.items():
            if start.startswith(magic):
                return kind
        if not (start and h5py.is_hdf5(path)):
            return "text"
        with decoding(path), h5py.File(path, "r", locking=False) as file:
            return "netcdf" if netcdf.is_netcdf(file) else "hdf5"


def _checked_kind(path: Path, options: ReadOptions) -> str:
    with reading(path):
        checked_size(path, options.limit)
        kind = kind_of(path)
        if options.classes is not None and kind != "las":
            raise InputError("data.classes is for LAS and LAZ files, and this is none")
        if options.sheet is not None and kind != "workbook":
            raise InputError(f"{options.section}.sheet is for workbooks, and this is none")
    return kind


@contextlib.contextmanager
def open_table(job: Job, path: Path, **given: Any) -> Iterator[Table]:
    """With the fields of `ReadOptions`. Every `InputError` inside names the file. Collective."""
    team, options = job.team, ReadOptions(**given)
    kind = team.from_root(lambda: _checked_kind(path, options))
    with reading(path), contextlib.ExitStack() as stack:
        table: Table
        if kind == "text":
            table = DelimitedTable(job, TextFile(team, path, options.limit, options.encoding), options)
        elif kind == "workbook":
            file = TextFile(team, path, options.limit, None, lambda: workbook.as_text(path, options, stack))
            table = DelimitedTable(job, file, options._replace(delimiter=workbook.DELIMITER))
        else:
            with team.together(), decoding(path):
                table = _OPENERS[kind](team, path, options, stack)
        yield table


def open_band(team: Team, path: Path, name: str, limit: float, stack: contextlib.ExitStack) -> Band:
    """The band of a raster that has this name, or its only one. It may have any size. Not collective."""
    with decoding(path):
        checked_size(path, np.inf)
        kind, options = kind_of(path), ReadOptions(max(limit, path.stat().st_size), [name])
        table = _OPENERS[kind](team, path, options, stack) if kind in ("geotiff", "netcdf") else None
        if not isinstance(table, geotiff.GeoTiffTable | netcdf.NetCdfTable):
            raise InputError("a covariate's raster must be a GeoTIFF or a NetCDF grid")
        bands = [k for k in range(table.width) if k not in table.own_coordinates]
        is_named = same_name(name) in map(same_name, table.names or ())
        if not is_named and len(table.own_values or bands) == 1:
            return table.band((table.own_values or bands)[0])
        return table.band(find_column(table, name, "evaluate.covariates"))


def find_column(table: Table, column: Column, key: str) -> int:
    """An exact name wins over one in another letter case."""
    if isinstance(column, int):
        if column >= table.width:
            raise InputError(f"{key}: there is no column {column}; the {table.width} columns count from 0")
        return column
    if table.names is None:
        raise InputError(f"{key}: there is no header to find {column!r} in; give positions from 0 instead")
    matches = [k for k, name in enumerate(table.names) if name == column]
    matches = matches or [k for k, name in enumerate(table.names) if same_name(name) == same_name(column)]
    if len(matches) > 1:
        raise InputError(f"{key}: columns {matches} are all called {column!r}; give a position instead")
    if not matches:
        nearest = "".join(
            f"did you mean {name!r}? " for name in difflib.get_close_matches(column, table.names, 1)
        )
        raise InputError(
            f"{key}: there is no column {column!r}; {nearest}the columns are {list(table.names[:30])}"
        )
    return matches[0]


def as_text(cell: Any) -> Any:
    """A spreadsheet runs text that starts like a formula; a leading apostrophe keeps it text."""
    return f"'{cell}" if isinstance(cell, str) and cell.lstrip(" ").startswith(tuple("=+-@\t\r")) else cell


def _as_csv(rows: Iterable[Iterable[Any]]) -> str:
    text = io.StringIO()
    csv.writer(text, lineterminator="\n").writerows(rows)
    return text.getvalue()


def format_rows(rows: Sequence[Sequence[Any]]) -> str:
    return _as_csv([as_text(cell) for cell in row] for row in rows)


def _format_with_text(numbers: np.ndarray, texts: Mapping[int, np.ndarray]) -> Iterator[bytes]:
    """A negative number among the texts is no formula, and stays as it is."""
    for start in range(0, len(numbers), _ROWS_AT_ONCE):
        rows = slice(start, start + _ROWS_AT_ONCE)
        columns = numbers[rows].T.tolist()
        for place, column in sorted(texts.items()):
            cells = spell_dates(column[rows]) if column.dtype.kind == "M" else column[rows]
            columns.insert(place, [cell if _NEGATIVE.fullmatch(cell) else as_text(cell) for cell in cells])
        yield _as_csv(zip(*columns, strict=True)).encode()


def _format_with_arrow(numbers: np.ndarray) -> Iterator[Any]:
    import pyarrow.csv

    pool = pyarrow.system_memory_pool()
    for start in range(0, len(numbers), _ROWS_AT_ONCE):
        columns = {str(k): column.copy() for k, column in enumerate(numbers[start : start + _ROWS_AT_ONCE].T)}
        text = io.BytesIO()
        pyarrow.csv.write_csv(
            pyarrow.table(columns), text, pyarrow.csv.WriteOptions(include_header=False), pool
        )
        yield text.getbuffer()


def write_table(
    team: Team,
    path: Path,
    names: Sequence[str],
    numbers: np.ndarray,
    texts: Mapping[int, np.ndarray] | None = None,
) -> None:
    """CSV with the shortest digits that read back to the same doubles, from each rank's run of rows.

    `texts` are further columns of strings or dates, by their place among the `names`. The bytes are the
    same on any number of ranks. Collective.
    """
    if texts:
        pieces = _format_with_text(numbers, texts)
    elif team.sum(numbers.size) < _FEW_NUMBERS:
        pieces = iter([format_rows(numbers.tolist()).encode()])
    else:
        pieces = _format_with_arrow(numbers)
    with shared_file(team, path) as file:
        file.append([format_rows([names]).encode()] if team.is_root else [])
        if team.size > 1:  # A rank's place in the file follows from the length of all text before it.
            file.append(list(pieces))
        else:
            for piece in pieces:
                file.append([piece])
