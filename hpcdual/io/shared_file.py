"""One file that all ranks write, each at its own byte offsets, with no need for MPI-IO or locks."""

import contextlib
import errno
import io
import os
import socket
from collections.abc import Callable, Iterator, Mapping, Sequence
from pathlib import Path
from typing import Any, TypeVar

import h5py
import numpy as np

from hpcdual.io.files import temporary_name, when_visible, writing
from hpcdual.parallel.runs import Runs
from hpcdual.parallel.team import Team

T = TypeVar("T")

_CANNOT_CLAIM = (errno.EOPNOTSUPP, errno.EINVAL, errno.EBADF)  # From file systems without fallocate.


def _open_when_visible(path: Path) -> int:
    """Open a file that another host has just made."""

    def attempt() -> int | None:
        try:
            return os.open(path, os.O_WRONLY)
        except OSError as error:
            if error.errno not in (errno.ENOENT, errno.ESTALE):
                raise
            return None

    if (descriptor := when_visible(path, attempt)) is None:
        raise FileNotFoundError(errno.ENOENT, os.strerror(errno.ENOENT))
    return descriptor


def _bytes_of(content: Any) -> memoryview:
    if isinstance(content, np.ndarray):
        return np.ascontiguousarray(content).reshape(-1).view(np.uint8).data
    return memoryview(content).cast("B")


class SharedFile:
    """From `shared_file`. Contents are bytes or arrays. Methods are collective unless they say not."""

    def __init__(self, team: Team, path: Path, descriptor: int, several_hosts: bool) -> None:
        self._team, self._path, self._descriptor = team, path, descriptor
        self._several_hosts, self._end = several_hosts, 0

    def write(self, offset: int, content: Any) -> None:
        """Not collective: use it inside `team.together`."""
        rest = _bytes_of(content)
        with writing(self._path):
            while len(rest):
                written = os.pwrite(self._descriptor, rest, offset)
                rest = rest[written:]
                offset += written

    def write_draft(self, draft: "Draft") -> None:
        """All that this rank's draft holds. Not collective, as `write`."""
        for offset, content in draft.writes:
            self.write(offset, content)
        with writing(self._path):
            if draft.size > os.fstat(self._descriptor).st_size:  # HDF5 wants all the room that it took.
                os.ftruncate(self._descriptor, draft.size)

    def claim(self, size: int) -> None:
        """Reserve the next `size` bytes, so that a full disk shows before the work that fills them."""
        share = Runs.even(self._team, size)
        with self._team.together():
            self._reserve(self._end + share.first, share.n_own)
            self.flush()
        self._end += size

    def append(self, contents: Sequence[Any]) -> None:
        """Add every rank's contents, in the order of the ranks."""
        parts = [_bytes_of(content) for content in contents]
        share = Runs.of(self._team, sum(map(len, parts)))
        offset = self._end + share.first
        with self._team.together():
            self._reserve(offset, share.n_own)
            for part in parts:
                self.write(offset, part)
                offset += len(part)
        self._end += share.n

    def flush(self) -> None:
        """Not collective. The ranks of one host share its cache, and need not wait for the disk."""
        if self._several_hosts:
            with writing(self._path):
                os.fsync(self._descriptor)

    def _reserve(self, offset: int, size: int) -> None:
        if not size or not hasattr(os, "posix_fallocate"):
            return
        with writing(self._path):
            try:
                os.posix_fallocate(self._descriptor, offset, size)
            except OSError as error:
                if error.errno not in _CANNOT_CLAIM:
                    raise


@contextlib.contextmanager
def shared_file(team: Team, path: Path) -> Iterator[SharedFile]:
    """A temporary file that becomes `path` once every rank has closed it. Collective."""
    temporary, host = team.broadcast((temporary_name(path), socket.gethostname()))
    several_hosts = team.any(host != socket.gethostname())
    descriptor = None
    try:
        with team.together(), writing(path):
            if team.is_root:
                path.parent.mkdir(parents=True, exist_ok=True)
                temporary.touch()
        with team.together(), writing(path):
            descriptor = _open_when_visible(temporary)
        file = SharedFile(team, path, descriptor, several_hosts)
        yield file
        with team.together(), writing(path):
            file.flush()
            closing = descriptor
            descriptor = None
            os.close(closing)
        with team.together(), writing(path):
            if team.is_root:
                os.replace(temporary, path)
    finally:
        if descriptor is not None:
            with contextlib.suppress(OSError):
                os.close(descriptor)
        if team.is_root:
            with contextlib.suppress(OSError):
                temporary.unlink()


class Draft(io.RawIOBase):
    """A file in memory that keeps only what is written to it, so its gaps cost nothing."""

    def __init__(self) -> None:
        self.writes: list[tuple[int, bytes]] = []
        self.size = self._position = 0
        self._awaited, self._gap = -1, -1  # The length of a chunk that is being placed, and where it went.

    def reserve_chunk(self, dataset: h5py.Dataset, corner: tuple[int, ...], length: int) -> int:
        """Have HDF5 enter a compressed chunk that is written later. Returns its byte offset."""
        self._awaited, self._gap = length, -1
        dataset.id.write_direct_chunk(corner, bytes(length))
        assert self._gap >= 0
        return self._gap

    def seek(self, offset: int, whence: int = os.SEEK_SET) -> int:
        self._position = (
            offset + {os.SEEK_SET: 0, os.SEEK_CUR: self._position, os.SEEK_END: self.size}[whence]
        )
        return self._position

    def truncate(self, size: int | None = None) -> int:
        self.size = self._position if size is None else size
        return self.size

    def write(self, content: Any) -> int:
        content = memoryview(content).cast("B")
        if len(content) == self._awaited and not any(content[:4]):  # HDF5's own blocks have a signature.
            self._awaited, self._gap = -1, self._position
        else:
            self.writes.append((self._position, bytes(content)))
        self._position += len(content)
        self.size = max(self.size, self._position)
        return len(content)

    def readinto(self, buffer: Any) -> int:
        target, first = memoryview(buffer).cast("B"), self._position
        target[:] = bytes(len(target))
        for offset, content in self.writes:
            start, stop = max(offset, first), min(offset + len(content), first + len(target))
            if start < stop:
                target[start - first : stop - first] = content[start - offset : stop - offset]
        self._position += len(target)
        return len(target)


def reserve_dataset(file: h5py.File, name: str, shape: tuple[int, ...], dtype: Any) -> int:
    """Add a contiguous dataset that HDF5 leaves unwritten. Returns its byte offset."""
    early = h5py.h5p.create(h5py.h5p.DATASET_CREATE)
    early.set_alloc_time(h5py.h5d.ALLOC_TIME_EARLY)
    return file.create_dataset(name, shape, dtype, dcpl=early, fill_time="never").id.get_offset() or 0


@contextlib.contextmanager
def shared_hdf5(team: Team, path: Path, lay_out: Callable[[h5py.File], T]) -> Iterator[tuple[SharedFile, T]]:
    """A shared file that rank 0 has laid out, and what `lay_out` returned there. Collective.

    HDF5 itself never touches the disk, since it cannot close a file cleanly once the disk is full.
    """
    draft = Draft()

    def make_draft() -> tuple[T, int]:
        with h5py.File(draft, "w") as file:
            layout = lay_out(file)
        return layout, draft.size

    layout, size = team.from_root(make_draft)
    with shared_file(team, path) as file:
        file.claim(size)
        with team.together():
            file.write_draft(draft)
            file.flush()
        yield file, layout


def write_hdf5(
    team: Team, path: Path, describe: Callable[[h5py.File], None], spread: Mapping[str, np.ndarray]
) -> None:
    """An HDF5 file with a dataset for each array of `spread`, of which each rank gives a run of rows.

    On rank 0, `describe` adds the attributes and the small datasets; it finds those of `spread` in the
    file, still without content. Collective.
    """
    runs = {name: Runs.of(team, len(rows)) for name, rows in spread.items()}

    def lay_out(file: h5py.File) -> dict[str, int]:
        offsets = {
            name: reserve_dataset(file, name, (runs[name].n, *rows.shape[1:]), rows.dtype)
            for name, rows in spread.items()
        }
        describe(file)
        return offsets

    with shared_hdf5(team, path, lay_out) as (file, offsets), team.together():
        for name, rows in spread.items():
            row_bytes = rows.itemsize * int(np.prod(rows.shape[1:]))
            file.write(offsets[name] + runs[name].first * row_bytes, rows)
