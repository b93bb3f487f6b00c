"""A run of columns of a sparse factor: the unit that is dealt, solved, stored and streamed."""

from typing import NamedTuple

import numpy as np

from hpcdual.native.jit import jit, jit_sums

GRAM, FORWARD, TRANSPOSE = range(3)
_ROUNDING = 0.01  # What single precision may add to the eigenvalues of the preconditioned matrix.
_STRIP_ENTRIES = 2**21  # Of GGᵀ, which are summed as a dense matrix of 16 MB at most.


class Entries(NamedTuple):
    """Of a sparse matrix. Those in the same place add up."""

    rows: np.ndarray
    columns: np.ndarray
    values: np.ndarray

    @classmethod
    def joined(cls, terms: list["Entries"]) -> "Entries":
        none = cls(np.empty(0, np.int64), np.empty(0, np.int64), np.empty(0))
        return cls(*(np.concatenate(arrays) for arrays in zip(none, *terms, strict=True)))


class Block(NamedTuple):
    """Compressed columns. `indices` point into `rows`, which are tree positions, or N + i for landmark i.

    The last entry of a column is its diagonal. `jittered` counts the footprints that needed a jitter;
    shards of version 1 do not say how large.
    """

    rows: np.ndarray
    offsets: np.ndarray
    indices: np.ndarray
    values: np.ndarray
    jittered: np.ndarray
    largest_jitter: np.ndarray = np.zeros(1)

    @property
    def nbytes(self) -> int:
        return sum(array.nbytes for array in self)

    @property
    def diagonal(self) -> np.ndarray:
        return self.values[self.offsets[1:] - 1].astype(float)

    def compacted(self, magnitude: float) -> "Block":
        """In half the bytes, if the rows are few and rounding is harmless. `magnitude` is N · K(x, x).

        For a smooth f, rounding adds about ε² ‖c‖² K(x, x) to each of the N terms (cᵀf)² of ‖f‖²_K = 1.
        """
        mean_square = np.dot(self.values, self.values) / (len(self.offsets) - 1)
        if len(self.rows) > 2**16 or np.finfo(np.float32).eps ** 2 * mean_square * magnitude > _ROUNDING:
            return self
        return self._replace(indices=self.indices.astype(np.uint16), values=self.values.astype(np.float32))

    def add_product(self, mode: int, places: np.ndarray, x: np.ndarray, y: np.ndarray) -> None:
        """Add CCᵀx, Cx or Cᵀx for this block's columns to y. Its rows lie at `places` in both (c, ·)."""
        for column, result in zip(x, y, strict=True):
            local = np.zeros((2, len(places)))
            _apply(mode, self.offsets, self.indices, self.values, places, column, result, *local)

    def landmark_gram(self, n: int) -> list[Entries]:
        """Terms that add up to GGᵀ, where G are this block's rows from N = `n` on."""
        first = int(np.searchsorted(self.rows, n))
        numbers, terms = self.rows[first:] - n, []
        height = max(_STRIP_ENTRIES // len(numbers), 1)
        for top in range(0, len(numbers), height):
            strip = np.zeros((min(height, len(numbers) - top), len(numbers)))
            _add_gram(self.offsets, self.indices, self.values, first, top, strip)
            rows, columns = np.nonzero(strip != 0)
            terms.append(Entries(numbers[top + rows], numbers[columns], strip[rows, columns]))
        return terms


def number_rows(members: np.ndarray, n: int) -> tuple[np.ndarray, np.ndarray]:
    """The distinct members, which lie below n, in ascending order; and each member's place among them."""
    numbers, distinct = np.zeros(n, np.uint32), np.empty(min(len(members), n) + 1, np.int64)
    rows = np.sort(distinct[: _distinct(members, numbers, distinct)])
    numbers[rows] = np.arange(len(rows))
    indices = np.empty(len(members), np.uint32)
    _look_up(numbers, members, indices)
    return rows, indices


@jit
def _distinct(members: np.ndarray, seen: np.ndarray, out: np.ndarray) -> int:
    count = 0
    for member in members:
        if not seen[member]:
            out[count], seen[member] = member, 1
            count += 1
    return count


@jit
def _look_up(table: np.ndarray, places: np.ndarray, out: np.ndarray) -> None:
    """`np.take` would first widen the places."""
    for j in range(np.uint64(len(places))):
        out[j] = table[places[j]]


@jit
def _add_gram(
    offsets: np.ndarray, indices: np.ndarray, values: np.ndarray, first: int, top: int, strip: np.ndarray
) -> None:
    for column in range(len(offsets) - 1):
        start = stop = offsets[column]
        while indices[stop] >= first:  # Landmarks come first.
            stop += 1
        for i in range(start, stop):
            row = indices[i] - first - top
            if 0 <= row < len(strip):
                for j in range(np.uint64(start), np.uint64(stop)):
                    strip[np.uint64(row), np.uint64(indices[j] - first)] += np.float64(values[i]) * values[j]


@jit_sums
def _apply(
    mode: int,
    offsets: np.ndarray,
    indices: np.ndarray,
    values: np.ndarray,
    places: np.ndarray,
    whole_x: np.ndarray,
    whole_y: np.ndarray,
    x: np.ndarray,
    y: np.ndarray,
) -> None:
    for row in range(np.uint64(len(places))):
        x[row] = whole_x[np.uint64(places[row])]
    for column in range(len(offsets) - 1):
        start, stop = np.uint64(offsets[column]), np.uint64(offsets[column + 1])
        own, weight = indices[offsets[column + 1] - 1], 0.0
        if mode == FORWARD:
            weight = x[own]
        else:
            for j in range(start, stop):
                weight += values[j] * x[indices[j]]
        if mode == TRANSPOSE:
            y[own] = weight
        else:
            for j in range(start, stop):
                y[indices[j]] += values[j] * weight
    for row in range(np.uint64(len(places))):
        whole_y[np.uint64(places[row])] += y[row]
