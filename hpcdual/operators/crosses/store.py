"""Where a rank keeps its blocks: in memory up to a budget, and beyond it on disk."""

import io
import tempfile
import threading
import weakref
from pathlib import Path
from typing import NamedTuple

import numpy as np

from hpcdual.errors import StorageError
from hpcdual.io.files import writing
from hpcdual.operators.crosses.blocks import Chunk


class Shard(NamedTuple):
    """A chunk whose numbers lie in the store's file, from the byte `start`."""

    layout: np.ndarray
    start: int
    n_singles: int
    n_doubles: int


class Store:
    """Without a folder it keeps all in memory. Several threads may use it, and the operators of a sum.

    How blocks form chunks depends on the ranks, so no later run could use the file. It therefore has no
    name, and vanishes with the store, or with the process however that ends.
    """

    def __init__(self, folder: Path | None = None, budget: float = np.inf) -> None:
        self.folder, self.room = folder, budget
        self._file: io.BufferedRandom | None = None
        self._lock = threading.Lock()

    def keep(self, chunk: Chunk) -> Chunk | Shard:
        size = chunk.singles.nbytes + chunk.doubles.nbytes
        with self._lock:
            if self.folder is None or size <= self.room:
                self.room -= size
                return chunk
            with writing(self.folder):
                return self._write(self.folder, chunk)

    def _write(self, folder: Path, chunk: Chunk) -> Shard:
        if self._file is None:
            folder.mkdir(parents=True, exist_ok=True)
            self._file = tempfile.TemporaryFile(dir=folder)  # noqa: SIM115  (it lives as long as the store)
            weakref.finalize(self, self._file.close)
        start = self._file.seek(0, 2)
        self._file.write(chunk.singles.data)
        self._file.write(chunk.doubles.data)
        self._file.flush()
        return Shard(chunk.layout, start, len(chunk.singles), len(chunk.doubles))

    def fetch(self, kept: Chunk | Shard) -> Chunk:
        if isinstance(kept, Chunk):
            return kept
        assert self._file is not None
        chunk = Chunk(kept.layout, np.empty(kept.n_singles, np.float32), np.empty(kept.n_doubles))
        with self._lock:
            self._file.seek(kept.start)
            for numbers in (chunk.singles, chunk.doubles):
                if self._file.readinto(numbers.data) != numbers.nbytes:
                    raise StorageError(f"the aca matrix in {self.folder} was cut short during the run")
        return chunk
