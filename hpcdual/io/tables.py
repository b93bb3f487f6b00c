"""Tables of numbers in text, NumPy and HDF5 files."""

import contextlib
import csv
import difflib
import io
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import Any, Protocol

import h5py
import numpy as np

from hpcdual.errors import InputError
from hpcdual.io.delimited import DelimitedTable
from hpcdual.io.dialect import same_name
from hpcdual.io.files import format_bytes, replacing
from hpcdual.io.text import normalise, read_unpacked

Column = str | int


class Table(Protocol):
    names: tuple[str, ...] | None
    width: int

    def read(self, columns: Sequence[int]) -> tuple[np.ndarray, np.ndarray]:
        """The numbers (n, columns), and each row's number for messages."""


class _ArrayTable:
    """Columns as (array, key): an array on disk, and the index or field that picks the column from it."""

    def __init__(self, arrays: dict[str, Any], limit: float) -> None:
        self._columns: list[tuple[Any, Any]] = []
        names: list[str] = []
        for name, array in arrays.items():
            if array.dtype.names and array.ndim == 1:
                self._columns += [(array, field) for field in array.dtype.names]
                names += array.dtype.names
            elif array.ndim == 1:
                self._columns.append((array, slice(None)))
                names.append(name)
            elif array.ndim == 2 and array.shape[1] <= 10_000:
                self._columns += [(array, (slice(None), k)) for k in range(array.shape[1])]
                names += [f"{name}[{k}]" for k in range(array.shape[1])]
        if not self._columns:
            raise InputError("there is no array of one or two dimensions with rows for the samples")
        anonymous = len(arrays) == 1 and not self._columns[0][0].dtype.names
        self.names, self.width, self._limit = None if anonymous else tuple(names), len(names), limit

    def read(self, columns: Sequence[int]) -> tuple[np.ndarray, np.ndarray]:
        chosen = [self._columns[k] for k in columns]
        if len(lengths := {len(array) for array, _ in chosen}) > 1:
            raise InputError(f"the columns differ in length: {sorted(lengths)}")
        if 8 * max(lengths) * len(chosen) > self._limit:
            raise InputError(f"the columns are larger than the limit of {format_bytes(self._limit)}")
        parts = [np.asarray(array[key]) for array, key in chosen]
        if any(part.dtype.kind not in "biuf" or part.ndim != 1 for part in parts):
            raise InputError("the chosen columns must hold real numbers")
        return np.column_stack(parts).astype(float, copy=False), np.arange(max(lengths))


def _datasets(file: h5py.File, name: str | None) -> dict[str, Any]:
    if name and name not in file:
        raise InputError(f"data.dataset: there is no {name!r}; the file has {', '.join(file)}")
    item = file[name] if name else file
    members = {name or "": item} if isinstance(item, h5py.Dataset) else {key: item.get(key) for key in item}
    return {key: member for key, member in members.items() if isinstance(member, h5py.Dataset)}


@contextlib.contextmanager
def open_table(
    path: Path,
    *,
    limit: float,
    wanted: Sequence[Column] = (),
    delimiter: str | None = None,
    decimal: str | None = None,
    encoding: str | None = None,
    dataset: str | None = None,
) -> Iterator[Table]:
    """The kind of file is told by its content. Every `InputError` inside names the file."""
    try:
        with contextlib.ExitStack() as stack:
            magic = stack.enter_context(open(path, "rb")).read(8) if path.is_file() else b""
            if magic.startswith(b"\x93NUMPY"):
                yield _ArrayTable({"": _load_npy(path)}, limit)
            elif magic and h5py.is_hdf5(path):
                file = stack.enter_context(h5py.File(path, "r", locking=False))
                yield _ArrayTable(_datasets(file, dataset), limit)
            else:
                content = normalise(path, read_unpacked(path, limit), encoding)
                yield DelimitedTable(
                    content, [name for name in wanted if isinstance(name, str)], delimiter, decimal
                )
    except (InputError, OSError, csv.Error) as error:
        raise InputError(str(error) if str(error).startswith(str(path)) else f"{path}: {error}") from None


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


def write_table(path: Path, names: Sequence[str], numbers: np.ndarray) -> None:
    """CSV with the shortest digits that read back to the same doubles."""
    with replacing(path) as temporary, open(temporary, "wb") as file:
        file.write(format_rows([names]).encode())
        if numbers.size < 20_000:
            file.write(format_rows(numbers.tolist()).encode())
            return
        import pyarrow.csv

        for start in range(0, len(numbers), 2**18):
            columns = {str(k): column.copy() for k, column in enumerate(numbers[start : start + 2**18].T)}
            pyarrow.csv.write_csv(
                pyarrow.table(columns), file, pyarrow.csv.WriteOptions(include_header=False)
            )
