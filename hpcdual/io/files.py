"""Writing files so that a crash or a full disk never leaves half of one."""

import contextlib
import errno
import json
import os
import shutil
import time
import uuid
from collections.abc import Callable, Iterable, Iterator
from pathlib import Path
from typing import Any, NamedTuple, TypeVar

import numpy as np
import xxhash

from hpcdual.errors import InputError, StorageError

T = TypeVar("T")

PARTIAL = ".partial"
_LONGEST_DELAY = 90.0  # Seconds. By default NFS trusts what it knows of a folder for up to a minute.


def when_visible(path: Path, attempt: Callable[[], T | None]) -> T | None:
    """The first result of `attempt` on a file that another host has just made, or None if there is none."""
    deadline, pause = time.monotonic() + _LONGEST_DELAY, 0.01
    while (result := attempt()) is None and time.monotonic() < deadline:
        time.sleep(pause)
        pause = min(2 * pause, 2.0)
        with contextlib.suppress(OSError):
            os.listdir(path.parent)  # Opening the folder makes NFS forget the look-ups that it has cached.
    return result


def temporary_name(path: Path) -> Path:
    return path.with_name(f".{path.name}.{uuid.uuid4().hex[:8]}{PARTIAL}")


@contextlib.contextmanager
def writing(path: Path) -> Iterator[None]:
    """An error of the system inside is a `StorageError` that names the file."""
    try:
        yield
    except OSError as error:
        message = f"cannot write {path}: {os.strerror(error.errno) if error.errno else error}"
        if error.errno in (errno.ENOSPC, errno.EDQUOT, errno.EFBIG):
            message += ". The disk or quota is full: free some space and run again; finished work is kept"
        raise StorageError(message) from None


@contextlib.contextmanager
def replacing(path: Path) -> Iterator[Path]:
    """A temporary name to write to, which becomes `path` if all goes well."""
    temporary = temporary_name(path)
    try:
        with writing(path):
            path.parent.mkdir(parents=True, exist_ok=True)
            yield temporary
            os.replace(temporary, path)
    finally:
        with contextlib.suppress(OSError):
            temporary.unlink()


def write_bytes(path: Path, content: bytes | memoryview) -> None:
    with replacing(path) as temporary:
        temporary.write_bytes(content)


def write_text(path: Path, text: str) -> None:
    write_bytes(path, text.encode())


def plain(value: Any) -> Any:
    """Nested containers in JSON's types. Numbers that are not finite become None."""
    if isinstance(value, np.ndarray | np.generic):
        value = value.tolist()
    if isinstance(value, dict):
        return {str(key): plain(item) for key, item in value.items()}
    if isinstance(value, list | tuple):
        return [plain(item) for item in value]
    return None if isinstance(value, float) and not np.isfinite(value) else value


def write_json(path: Path, value: Any) -> None:
    write_text(path, json.dumps(plain(value), indent=2) + "\n")


class Streamed(NamedTuple):
    """An array that comes in pieces, in C order."""

    dtype: np.dtype
    shape: tuple[int, ...]
    pieces: Iterable[np.ndarray]


def _spelling(value: Any) -> str:
    """Python's own types as Python writes them, and any other object by its `identity`."""
    if isinstance(value, dict):
        return "{" + ", ".join(f"{_spelling(key)}: {_spelling(item)}" for key, item in value.items()) + "}"
    if isinstance(value, list):
        return "[" + ", ".join(map(_spelling, value)) + "]"
    if type(value) is tuple:
        return f"({_spelling(value[0])},)" if len(value) == 1 else f"({', '.join(map(_spelling, value))})"
    if value is None or type(value) in (bool, int, float) or isinstance(value, str):
        return repr(str(value) if isinstance(value, str) else value)
    if not hasattr(value, "identity"):
        raise TypeError(f"{type(value).__name__} needs an `identity` to be part of a fingerprint")
    return str(value.identity)


def fingerprint(*parts: Any) -> str:
    """Identifies arrays by their content, and everything else by a text that no renaming changes.

    Fingerprints are part of the stored formats: an `identity` that a release has used must stay as it is.
    """
    digest = xxhash.xxh3_128()
    for part in parts:
        if isinstance(part, np.ndarray | Streamed):
            digest.update(f"{part.dtype}{part.shape}".encode())
            for piece in part.pieces if isinstance(part, Streamed) else [part]:
                digest.update(np.ascontiguousarray(piece).reshape(-1).view(np.uint8).data)
        else:
            digest.update(f"<{_spelling(part)}>".encode())
    return digest.hexdigest()


def format_bytes(size: float) -> str:
    power = int(np.clip(np.log10(max(size, 1)) // 3, 0, 6))
    return f"{size / 1000**power:.3g} {' kMGTPE'[power].strip()}B"


def free_space(path: Path) -> int:
    """On the disk that holds `path`, which need not exist yet."""
    path = path.absolute()
    return shutil.disk_usage(next(folder for folder in (path, *path.parents) if folder.exists())).free


def is_writable(folder: Path) -> bool:
    """Whether files can be made in a folder that need not exist yet."""
    folder = folder.absolute()
    nearest = next(path for path in (folder, *folder.parents) if os.path.exists(path))
    return nearest.is_dir() and os.access(nearest, os.W_OK | os.X_OK)


def require_disk(folder: Path, size: float, what: str, advice: str) -> None:
    if size > (free := free_space(folder)):
        raise InputError(
            f"{what} needs about {format_bytes(size)}, but the disk of {folder} has {format_bytes(free)} "
            f"free: make room, or {advice}"
        )
