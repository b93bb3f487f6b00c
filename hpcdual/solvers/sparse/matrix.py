"""A symmetric sparse matrix whose entries lie on many ranks."""

from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np

from hpcdual.native.jit import jit
from hpcdual.parallel.exchange import Exchange
from hpcdual.parallel.job import Job
from hpcdual.parallel.runs import Runs

_PAGE_BITS = 10  # A rank's numbers come in runs of hundreds, so pages of 1,024 waste little.
_IN_PAGE = 2**_PAGE_BITS - 1


class Entries(NamedTuple):
    """Entries of a symmetric matrix. Each stands for its mirror image too, and repeated ones add up."""

    rows: np.ndarray
    columns: np.ndarray
    values: np.ndarray

    @classmethod
    def join(cls, parts: Sequence["Entries"]) -> "Entries":
        empty = cls(np.empty(0, np.int32), np.empty(0, np.int32), np.empty(0))
        return cls(*(np.concatenate(arrays) for arrays in zip(empty, *parts, strict=True)))


class Columns(NamedTuple):
    """Column j has the entries `offsets[j]` to `offsets[j + 1]`, in no particular order."""

    offsets: np.ndarray
    rows: np.ndarray
    values: np.ndarray

    @classmethod
    def of(cls, parts: Sequence[Entries], n: int) -> "Columns":
        """SciPy would sort each column, at several times the cost."""
        counts = np.zeros(n + 1, np.int64)
        for part in parts:
            _count(part.columns, counts[1:])
        offsets = np.cumsum(counts)
        columns = cls(offsets, np.empty(offsets[-1], np.int32), np.empty(offsets[-1], parts[0].values.dtype))
        cursors = offsets.copy()
        for part in parts:
            _scatter(part, cursors, columns)
        return columns


@jit
def _count(items: np.ndarray, counts: np.ndarray) -> None:
    for item in items:
        counts[np.uint64(item)] += 1


@jit
def _scatter(entries: Entries, cursors: np.ndarray, out: Columns) -> None:
    for k in range(len(entries.values)):
        column = np.uint64(entries.columns[k])
        slot = np.uint64(cursors[column])
        out.rows[slot] = entries.rows[k]
        out.values[slot] = entries.values[k]
        cursors[column] += 1


class Numbering:
    """The distinct `items` of arrays of numbers below n, in ascending order, with no table of size n."""

    def __init__(self, n: int, arrays: Sequence[np.ndarray]) -> None:
        pages = np.zeros((n >> _PAGE_BITS) + 1, bool)
        for array in arrays:
            _mark_pages(array, pages)
        self._page_starts = (np.cumsum(pages) - 1) << _PAGE_BITS
        self._used = np.zeros(pages.sum() << _PAGE_BITS, bool)
        for array in arrays:
            _mark(array, self._page_starts, self._used)
        slots = np.flatnonzero(self._used)
        self.items = np.flatnonzero(pages)[slots >> _PAGE_BITS] << _PAGE_BITS | slots & _IN_PAGE

    def replace(self, arrays: Sequence[np.ndarray], labels: np.ndarray) -> None:
        """Overwrite each `items[i]` in the arrays by `labels[i]`."""
        table = np.zeros(len(self._used), np.int32)
        table[self._used] = labels
        for array in arrays:
            _look_up(array, self._page_starts, table)


@jit
def _mark_pages(items: np.ndarray, pages: np.ndarray) -> None:
    for item in items:
        pages[np.uint64(item >> _PAGE_BITS)] = True


@jit
def _mark(items: np.ndarray, page_starts: np.ndarray, used: np.ndarray) -> None:
    for item in items:
        used[np.uint64(page_starts[np.uint64(item >> _PAGE_BITS)] + (item & _IN_PAGE))] = True


@jit
def _look_up(items: np.ndarray, page_starts: np.ndarray, table: np.ndarray) -> None:
    for k, item in enumerate(items):
        items[k] = table[np.uint64(page_starts[np.uint64(item >> _PAGE_BITS)] + (item & _IN_PAGE))]


@jit
def _multiply(entries: Entries, x: np.ndarray, y: np.ndarray) -> None:
    for k in range(len(entries.values)):
        i, j = np.uint64(entries.rows[k]), np.uint64(entries.columns[k])
        y[i] += entries.values[k] * x[j]
        y[j] += entries.values[k] * x[i] * (i != j)


class SparseMatrix:
    """Any rank may hold any entry. Making it and all methods are collective.

    Vectors (c, own) follow `runs`. The rows and columns of `parts` count among the unknowns that this
    rank's entries touch, and `halo` moves values between those and their owners.
    """

    def __init__(
        self, job: Job, runs: Runs, parts: list[Entries], unknowns: Callable[[np.ndarray], np.ndarray]
    ) -> None:
        """`parts` are renumbered in place. `unknowns` tells which unknowns their numbers stand for."""
        self.job, self.runs, self.parts = job, runs, parts or [Entries.join([])]
        indices = [array for part in parts for array in (part.rows, part.columns)]
        numbering = Numbering(runs.n, indices)
        touched, labels = np.unique(unknowns(numbering.items), return_inverse=True)
        numbering.replace(indices, labels)
        self.halo = Exchange(job.team, runs.bounds, touched)
        self.n_entries = int(job.team.sum(sum(len(part.values) for part in parts), np.int64))

    def degrees(self) -> np.ndarray:
        """The entries in the row of each own unknown, with the diagonal counted twice."""
        counts = np.zeros(self.halo.n_wanted, np.int64)
        for part in self.parts:
            _count(part.rows, counts)
            _count(part.columns, counts)
        return self.halo.add_up(counts[None].astype(float))[0]

    def __call__(self, x: np.ndarray) -> np.ndarray:
        source, threads = self.halo.fetch(x), self.job.threads

        def multiply(thread: int) -> np.ndarray:
            result = np.zeros_like(source)
            for part in self.parts[thread::threads]:
                for vector, sums in zip(source, result, strict=True):
                    _multiply(part, vector, sums)
            return result

        return self.halo.add_up(np.sum(self.job.map(multiply, range(threads)), axis=0))
