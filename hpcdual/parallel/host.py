"""Memory that the ranks of one host share, for large tables that all of them read.

MPI's shared windows must be freed by all ranks at once, which a garbage collector cannot arrange. A mapped
file that has no name goes when its last user does, however that ends.
"""

import contextlib
import mmap
import os
import socket
import tempfile
import uuid
from collections.abc import Iterator

import numpy as np
import xxhash

from hpcdual.parallel.team import Team


@contextlib.contextmanager
def _new_file(size: int, token: str) -> Iterator[str]:
    """A path by which other processes can open it meanwhile."""
    if hasattr(os, "memfd_create"):  # Unlike /dev/shm, it has no limit of its own.
        with open(os.memfd_create(token), "wb") as file:
            file.truncate(size)
            yield f"/proc/{os.getpid()}/fd/{file.fileno()}"
    else:
        with tempfile.NamedTemporaryFile(prefix=token) as named:
            named.truncate(size)
            yield named.name


def _mapped(path: str, token: str) -> np.ndarray | None:
    """None if this process cannot see the file, as from a container of its own."""
    with contextlib.suppress(OSError):
        if token in os.path.realpath(path):
            with open(path, "r+b") as file:
                return np.frombuffer(mmap.mmap(file.fileno(), 0), float)
    return None


class Host:
    """The `ranks` that share memory with this one. Making it and its methods are collective for all ranks."""

    def __init__(self, team: Team) -> None:
        names = team.lengths(xxhash.xxh64_intdigest(socket.gethostname().encode()) >> 1)
        self._team, self.ranks = team, np.flatnonzero(names == names[team.rank]).tolist()
        if team.any(self._try_zeros(1) is None):
            self.ranks = [team.rank]

    def _from_first(self, value: object) -> object:
        is_first = self._team.rank == self.ranks[0]
        return self._team.exchange(dict.fromkeys(self.ranks, value) if is_first else {})[self.ranks[0]]

    def sum(self, values: np.ndarray) -> np.ndarray:
        """Over the ranks of this host."""
        return np.asarray(self._from_first(sum(self._team.exchange({self.ranks[0]: values}).values())))

    def _try_zeros(self, size: int) -> np.ndarray | None:
        token, path = f"hpcdual-{uuid.uuid4().hex}", ""
        with contextlib.ExitStack() as stack:
            if len(self.ranks) > 1 and self._team.rank == self.ranks[0]:
                with contextlib.suppress(OSError):
                    path = stack.enter_context(_new_file(8 * max(size, 1), token))
            place = self._from_first((path, token))
            assert isinstance(place, tuple)
            array = _mapped(*place) if len(self.ranks) > 1 else np.zeros(size)
            self._team.sum(0)  # All have opened it.
        return array

    def zeros(self, size: int) -> np.ndarray:
        """Doubles. What a rank writes, the others may read after their next sum over all ranks."""
        array = self._try_zeros(size)
        if array is None:
            raise MemoryError(f"the ranks of this host cannot share {8 * size:,} bytes")
        return array[:size]
