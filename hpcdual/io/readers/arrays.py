"""Tables in NumPy and HDF5 files."""

import contextlib
import math
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import Any, NamedTuple

import h5py
import numpy as np

from hpcdual.errors import InputError
from hpcdual.io.readers.packing import Packing
from hpcdual.io.readers.sliced import SAMPLED_ROWS, Extent, Piece, SlicedTable, spans
from hpcdual.io.readers.table import ReadOptions
from hpcdual.io.text import require_unpacked_size
from hpcdual.parallel.team import Team

_MOST_COLUMNS = 10_000  # A wider array is an image or a matrix, not a table.
_CHUNK_CACHE = 2**26  # Bytes for each dataset, so that a chunk is not unpacked again for the next rows.


class _ArrayColumn(NamedTuple):
    """An array on disk, and the field or the index that picks the column, unless it is all of the array."""

    array: Any
    key: str | int | None
    packing: Packing

    @property
    def dtype(self) -> np.dtype:
        return self.array.dtype[self.key] if isinstance(self.key, str) else self.array.dtype

    def _stored(self, rows: slice) -> Any:
        if self.key is None:
            return self.array[rows]
        if isinstance(self.key, str) and isinstance(self.array, np.ndarray):
            return self.array[self.key][rows]
        return self.array[rows, self.key]

    def read(self, rows: slice) -> np.ndarray:
        return self.packing(np.asarray(self._stored(rows)))


def require_small_chunks(path: Path, array: Any, limit: float) -> None:
    """HDF5 unpacks a whole chunk to give any of it."""
    if chunks := getattr(array, "chunks", None):
        require_unpacked_size(path, math.prod(chunks) * array.dtype.itemsize, limit)


class _ArrayTable(SlicedTable):
    def __init__(self, team: Team, path: Path, options: ReadOptions, arrays: dict[str, Any]) -> None:
        super().__init__(team, path, options)
        self._columns: list[_ArrayColumn] = []
        names: list[str] = []
        for name, array in arrays.items():
            packing = Packing(getattr(array, "attrs", {}), options.no_data)
            if array.dtype.names and array.ndim == 1:
                self._columns += [_ArrayColumn(array, field, Packing({})) for field in array.dtype.names]
                names += array.dtype.names
            elif array.ndim == 1:
                self._columns.append(_ArrayColumn(array, None, packing))
                names.append(name)
            elif array.ndim == 2 and array.shape[1] <= _MOST_COLUMNS:
                self._columns += [_ArrayColumn(array, k, packing) for k in range(array.shape[1])]
                names += [f"{name}[{k}]" for k in range(array.shape[1])]
        if not self._columns:
            raise InputError("there is no array of one or two dimensions with rows for the samples")
        anonymous = len(arrays) == 1 and not self._columns[0].array.dtype.names
        self.names, self.width = None if anonymous else tuple(names), len(names)
        self.kinds = tuple(self._kind_of(k, self._sample(column)) for k, column in enumerate(self._columns))

    def _sample(self, column: _ArrayColumn) -> np.ndarray:
        if column.dtype.kind not in "OSU":
            return np.empty(0, column.dtype)
        require_small_chunks(self._path, column.array, self._options.limit)
        require_unpacked_size(self._path, SAMPLED_ROWS * column.dtype.itemsize, self._options.limit)
        return column.read(slice(SAMPLED_ROWS))

    def _extent(self, columns: Sequence[int]) -> Extent:
        chosen = [self._columns[k] for k in columns]
        if len(lengths := {len(column.array) for column in chosen}) > 1:
            raise InputError(f"the columns differ in length: {sorted(lengths)}")
        for column in chosen:
            require_small_chunks(self._path, column.array, self._options.limit)
        return Extent(max(lengths), max(lengths) * sum(column.dtype.itemsize for column in chosen))

    def _pieces(self, rows: slice, columns: Sequence[int]) -> Iterator[Piece]:
        return (Piece([self._columns[k].read(span) for k in columns]) for span in spans(rows))


def open_npy(team: Team, path: Path, options: ReadOptions, stack: contextlib.ExitStack) -> SlicedTable:
    try:
        array = np.load(path, mmap_mode="r", allow_pickle=False)
    except (ValueError, EOFError) as error:
        raise InputError(f"not a complete array of numbers ({error})") from None
    return _ArrayTable(team, path, options, {"": array})


def hdf5_item(path: Path, name: str | None, stack: contextlib.ExitStack) -> Any:
    """The dataset or group that `data.dataset` names."""
    file = stack.enter_context(h5py.File(path, "r", locking=False, rdcc_nbytes=_CHUNK_CACHE))
    if name and name not in file:
        raise InputError(f"data.dataset: there is no {name!r}; the file has {', '.join(file)}")
    return file[name] if name else file


def open_hdf5(team: Team, path: Path, options: ReadOptions, stack: contextlib.ExitStack) -> SlicedTable:
    item = hdf5_item(path, options.dataset, stack)
    members = {"": item} if isinstance(item, h5py.Dataset) else {key: item.get(key) for key in item}
    datasets = {key: member for key, member in members.items() if isinstance(member, h5py.Dataset)}
    return _ArrayTable(team, path, options, datasets)
