"""Tables of numbers in text, NumPy and HDF5 files."""

import contextlib
import csv
import difflib
import io
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import Any, NamedTuple, Protocol

import h5py
import numpy as np

from hpcdual.errors import InputError
from hpcdual.io.blocks import TextFile
from hpcdual.io.delimited import DelimitedTable, Rows
from hpcdual.io.dialect import same_name
from hpcdual.io.files import format_bytes
from hpcdual.io.shared_file import shared_file
from hpcdual.io.text import read_range, reading
from hpcdual.parallel.job import Job
from hpcdual.parallel.runs import Runs
from hpcdual.parallel.team import Team

Column = str | int

_MOST_COLUMNS = 10_000  # A wider array is an image or a matrix, not a table.
_FEW_NUMBERS = 20_000  # Python formats so many faster than Arrow is imported.
_ROWS_AT_ONCE = 2**18


class Table(Protocol):
    """What every format provides. The names and the width are the same on all ranks."""

    names: tuple[str, ...] | None
    width: int

    def read(self, columns: Sequence[int]) -> Rows:
        """This rank's even run of the rows. Collective: an error is raised on all ranks."""


class _ArrayColumn(NamedTuple):
    """An array on disk, and the field or the index that picks the column, unless it is all of the array."""

    array: Any
    key: str | int | None

    def read(self, rows: slice) -> np.ndarray:
        if self.key is None:
            return np.asarray(self.array[rows])
        if isinstance(self.key, str) and isinstance(self.array, np.ndarray):
            return np.asarray(self.array[self.key][rows])
        return np.asarray(self.array[rows, self.key])


class _ArrayTable:
    def __init__(self, team: Team, path: Path, arrays: dict[str, Any], limit: float) -> None:
        self._team, self._path, self._limit = team, path, limit
        self._columns: list[_ArrayColumn] = []
        names: list[str] = []
        for name, array in arrays.items():
            if array.dtype.names and array.ndim == 1:
                self._columns += [_ArrayColumn(array, field) for field in array.dtype.names]
                names += array.dtype.names
            elif array.ndim == 1:
                self._columns.append(_ArrayColumn(array, None))
                names.append(name)
            elif array.ndim == 2 and array.shape[1] <= _MOST_COLUMNS:
                self._columns += [_ArrayColumn(array, k) for k in range(array.shape[1])]
                names += [f"{name}[{k}]" for k in range(array.shape[1])]
        if not self._columns:
            raise InputError("there is no array of one or two dimensions with rows for the samples")
        anonymous = len(arrays) == 1 and not self._columns[0].array.dtype.names
        self.names, self.width = None if anonymous else tuple(names), len(names)

    def read(self, columns: Sequence[int]) -> Rows:
        chosen = [self._columns[k] for k in columns]
        if len(lengths := {len(column.array) for column in chosen}) > 1:
            raise InputError(f"the columns differ in length: {sorted(lengths)}")
        if 8 * max(lengths) * len(chosen) > self._limit:
            raise InputError(f"the columns are larger than the limit of {format_bytes(self._limit)}")
        runs = Runs.even(self._team, max(lengths))
        with self._team.together(), reading(self._path):
            parts = [column.read(runs.own) for column in chosen]
            if any(part.dtype.kind not in "biuf" or part.ndim != 1 for part in parts):
                raise InputError("the chosen columns must hold real numbers")
            numbers = np.column_stack(parts).astype(float, copy=False)
        return Rows(numbers, runs.numbers)


def _datasets(file: h5py.File, name: str | None) -> dict[str, Any]:
    if name and name not in file:
        raise InputError(f"data.dataset: there is no {name!r}; the file has {', '.join(file)}")
    item = file[name] if name else file
    members = {name or "": item} if isinstance(item, h5py.Dataset) else {key: item.get(key) for key in item}
    return {key: member for key, member in members.items() if isinstance(member, h5py.Dataset)}


def _kind(path: Path) -> str:
    with reading(path):
        magic = read_range(path, 0, 8) if path.is_file() else b""
        if magic.startswith(b"\x93NUMPY"):
            return "npy"
        return "hdf5" if magic and h5py.is_hdf5(path) else "text"


@contextlib.contextmanager
def open_table(
    job: Job,
    path: Path,
    *,
    limit: float,
    wanted: Sequence[Column] = (),
    delimiter: str | None = None,
    decimal: str | None = None,
    encoding: str | None = None,
    dataset: str | None = None,
) -> Iterator[Table]:
    """The kind of file is told by its content. Every `InputError` inside names the file. Collective."""
    team = job.team
    kind = team.from_root(lambda: _kind(path))
    with reading(path), contextlib.ExitStack() as stack:
        if kind == "text":
            names = [name for name in wanted if isinstance(name, str)]
            yield DelimitedTable(job, TextFile(team, path, limit, encoding), names, delimiter, decimal)
            return
        with team.together(), reading(path):
            if kind == "npy":
                arrays = {"": _load_npy(path)}
            else:
                arrays = _datasets(stack.enter_context(h5py.File(path, "r", locking=False)), dataset)
        yield _ArrayTable(team, path, arrays, limit)


def _load_npy(path: Path) -> np.ndarray:
    try:
        return np.load(path, mmap_mode="r", allow_pickle=False)
    except (ValueError, EOFError) as error:
        raise InputError(f"not a complete array of numbers ({error})") from None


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


def format_rows(rows: Sequence[Sequence[Any]]) -> str:
    text = io.StringIO()
    csv.writer(text, lineterminator="\n").writerows([as_text(cell) for cell in row] for row in rows)
    return text.getvalue()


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


def write_table(team: Team, path: Path, names: Sequence[str], numbers: np.ndarray) -> None:
    """CSV with the shortest digits that read back to the same doubles, from each rank's run of rows.

    The bytes are the same on any number of ranks. Collective.
    """
    if team.sum(numbers.size) < _FEW_NUMBERS:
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
