"""A run of columns of a sparse factor: the unit that is dealt, solved, stored and streamed."""

from typing import NamedTuple

import numpy as np

from hpcdual.native.jit import jit, jit_sums

GRAM, FORWARD, TRANSPOSE = range(3)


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
        return self.values[self.offsets[1:] - 1]

    def apply(self, mode: int, x: np.ndarray) -> np.ndarray:
        """CCᵀx, Cx or Cᵀx for this block's columns, with x and the result (c, rows)."""
        y = np.zeros_like(x)
        for column, result in zip(x, y, strict=True):
            _apply(mode, self.offsets, self.indices, self.values, column, result)
        return y


def number_rows(members: np.ndarray, numbers: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The distinct members in ascending order, and each member's place among them.

    `numbers` is scratch space that covers all members. It must be zero, and is left so.
    """
    distinct, indices = (
        np.empty(min(len(members), len(numbers)) + 1, np.int64),
        np.empty(len(members), np.uint32),
    )
    rows = np.sort(distinct[: _distinct(members, numbers, distinct)])
    numbers[rows] = np.arange(len(rows))
    np.take(numbers, members, out=indices, mode="clip")
    numbers[rows] = 0
    return rows, indices


@jit
def _distinct(members: np.ndarray, seen: np.ndarray, out: np.ndarray) -> int:
    count = 0
    for member in members:
        out[count] = member
        count += seen[member] == 0
        seen[member] = 1
    return count


@jit_sums
def _apply(
    mode: int, offsets: np.ndarray, indices: np.ndarray, values: np.ndarray, x: np.ndarray, y: np.ndarray
) -> None:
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
