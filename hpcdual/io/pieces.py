"""Stored pieces of work: HDF5 files that are used only if they are whole and belong to this problem.

The first 512 bytes, HDF5's user block, hold one line: the format, its version, the fingerprint of all
that the piece depends on, and a checksum of the rest. HDF5 never sees a file that fails the check.
Versions 1 and 2 differ only in how the fingerprints of large arrays are made; see `identity`.
"""

import contextlib
import io
import re
from collections.abc import Mapping
from pathlib import Path

import h5py
import numpy as np
import xxhash

from hpcdual.errors import StorageError
from hpcdual.io.files import when_visible, write_bytes

FORMAT, VERSION = "hpcdual-piece", 2
_HEADER = 512


class FirstVersion(str):
    """A fingerprint as version 1 makes it. The pieces that complete such work are of that version too."""


def version_of(fingerprint: str) -> int:
    return 1 if isinstance(fingerprint, FirstVersion) else VERSION


def _header(fingerprint: str, body: memoryview, version: int) -> bytes:
    line = f"{FORMAT} {version} {fingerprint} {xxhash.xxh3_128_hexdigest(body)}\n"
    return line.encode().ljust(_HEADER, b"\0")


def _stated_version(header: bytes) -> int | None:
    return next((k for k in (1, VERSION) if header.startswith(f"{FORMAT} {k} ".encode())), None)


def first_version_names(folder: Path) -> set[str]:
    """The starts of the fingerprints, as file names hold them, that a folder has version 1 pieces of."""
    versions: dict[str, int | None] = {}
    for path in folder.glob("*.h5"):
        match = re.fullmatch(r"(?:[a-z]+-)?([0-9a-f]{12})(?:-.*)?", path.stem)
        if match and not versions.get(match[1]):
            with contextlib.suppress(OSError), open(path, "rb") as file:
                versions[match[1]] = _stated_version(file.read(_HEADER))
    return {name for name, version in versions.items() if version == 1}


def write_piece(path: Path, fingerprint: str, arrays: Mapping[str, np.ndarray]) -> None:
    """HDF5 writes to memory, since it does not recover from a full disk."""
    image = io.BytesIO()
    with h5py.File(image, "w", userblock_size=_HEADER) as file:
        file.attrs.update(format=FORMAT, format_version=version_of(fingerprint), fingerprint=str(fingerprint))
        for name, array in arrays.items():
            file.create_dataset(name, data=array)
    content = image.getbuffer()
    content[:_HEADER] = _header(fingerprint, content[_HEADER:], version_of(fingerprint))
    write_bytes(path, content)


def _checked(path: Path, fingerprint: str) -> np.ndarray | None:
    try:
        with open(path, "rb") as file:
            if fingerprint.encode() not in file.read(_HEADER):
                return None
        content = np.fromfile(path, np.uint8)
    except OSError:
        return None
    header = content[:_HEADER].tobytes()
    version = _stated_version(header) or VERSION
    return content if header == _header(fingerprint, content[_HEADER:].data, version) else None


def is_intact(path: Path, fingerprint: str) -> bool:
    return _checked(path, fingerprint) is not None


def read_piece(path: Path, fingerprint: str) -> dict[str, np.ndarray] | None:
    """The arrays, or None if the file is missing, damaged or from another problem."""
    content = _checked(path, fingerprint)
    if content is None:
        return None
    arrays = {}
    with h5py.File(path, "r", locking=False) as file:
        for name, dataset in file.items():
            start = dataset.id.get_offset() or 0  # The bytes are in memory already.
            array = content[start : start + dataset.nbytes].view(dataset.dtype).reshape(dataset.shape)
            arrays[name] = array if array.flags.aligned else array.copy()
    return arrays


def read_expected(path: Path, fingerprint: str) -> dict[str, np.ndarray]:
    """A piece that some rank has written or checked, though this host may not see it yet."""
    if (arrays := when_visible(path, lambda: read_piece(path, fingerprint))) is None:
        raise StorageError(f"{path} changed during the run; run again to rebuild it")
    return arrays
