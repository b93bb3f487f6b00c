"""The first rows of a table as a small file of the same kind, for a look that costs little on any size."""

import contextlib
import importlib
import lzma
import tempfile
import zlib
from collections.abc import Iterator
from pathlib import Path
from typing import Any, NamedTuple

import h5py
import numpy as np

from hpcdual.errors import InputError
from hpcdual.io.readers.arrays import require_small_chunks
from hpcdual.io.readers.packing import PACKING
from hpcdual.io.readers.table import decoding
from hpcdual.io.tables import kind_of
from hpcdual.io.text import TELLING_BYTES, checked_size, packer, read_range

HEAD_BYTES = 2**22  # As much as the reader of text takes to tell the layout and the decimal mark.


class Head(NamedTuple):
    """`share` is the part of the rows that the file `path` holds. For text it is judged by the bytes."""

    path: Path
    share: float


def _whole_rows(text: bytes) -> bytes:
    """Up to the last line end that lies outside quotes."""
    start = text[:TELLING_BYTES]
    width = 4 if b"\0\0\0" in start else 2 if b"\0" in start else 1  # Of a character in UTF-32 and UTF-16.
    line_end = b"\n" if b"\n" in text else b"\r"
    cut = max(text.rfind(line_end), 0)
    if text.count(b'"', 0, cut) % 2:
        cut = max(text.rfind(line_end, 0, text.rfind(b'"', 0, cut)), 0)
    return text[: cut - cut % width] or text


def _copy_text(path: Path, copy: Path) -> float:
    module = packer(read_range(path, 0, TELLING_BYTES))
    with open(path, "rb") as file:
        try:
            stream = importlib.import_module(module).open(file) if module else file
            text = stream.read(HEAD_BYTES)
            used = file.tell()
            is_all = not stream.read(1)
        except (EOFError, lzma.LZMAError, zlib.error) as error:
            raise InputError(f"{path} is damaged or cut short ({error})") from None
    copy.write_bytes(text if is_all else _whole_rows(text))
    return 1.0 if is_all else used / path.stat().st_size


def _rows_in_head(arrays: list[Any]) -> int:
    row_bytes = sum(array.dtype.itemsize * int(np.prod(array.shape[1:])) for array in arrays)
    return max(HEAD_BYTES // max(row_bytes, 1), 1)


def _copy_npy(path: Path, copy: Path) -> float:
    try:
        array = np.atleast_1d(np.load(path, mmap_mode="r", allow_pickle=False))
    except (ValueError, EOFError) as error:
        raise InputError(f"not a complete array of numbers ({error})") from None
    rows = _rows_in_head([array])
    with open(copy, "wb") as file:
        np.save(file, array[:rows])
    return min(rows / max(len(array), 1), 1.0)


def _copy_hdf5(path: Path, copy: Path, name: str | None) -> float:
    """A group may hold datasets that are no columns. The shortest of the long ones counts."""
    with h5py.File(path, "r", locking=False) as source, h5py.File(copy, "w") as target:
        if name and name not in source:
            raise InputError(f"data.dataset: there is no {name!r}; the file has {', '.join(source)}")
        item = source[name or "/"]
        if isinstance(item, h5py.Dataset):
            members = {str(name): item}
        else:
            group = target.require_group(name or "/")
            members = {f"{group.name}/{key}": item.get(key) for key in item}
        arrays = {key: a for key, a in members.items() if isinstance(a, h5py.Dataset) and a.ndim in (1, 2)}
        rows = _rows_in_head(list(arrays.values()))
        for key, array in arrays.items():
            require_small_chunks(path, array, np.inf)
            first_rows = target.create_dataset(key, data=array[:rows], dtype=array.dtype)
            first_rows.attrs.update({name: array.attrs[name] for name in PACKING if name in array.attrs})
        return rows / min((len(array) for array in arrays.values() if len(array) > rows), default=rows)


@contextlib.contextmanager
def head_of(path: Path, dataset: str | None = None) -> Iterator[Head]:
    """An `InputError` inside names the file itself in place of the copy.

    A format whose reader can take a glance by itself is not copied.
    """
    with tempfile.TemporaryDirectory(prefix="hpcdual-") as folder:
        copy = Path(folder, "head")
        with decoding(path):
            checked_size(path, np.inf)
            kind = kind_of(path)
            if kind == "npy":
                share = _copy_npy(path, copy)
            elif kind == "hdf5":
                share = _copy_hdf5(path, copy, dataset)
            elif kind == "text":
                share = _copy_text(path, copy)
            else:
                copy, share = path, 1.0
        try:
            yield Head(copy, share)
        except InputError as error:
            raise InputError(str(error).replace(str(copy), str(path))) from None
