"""Stored blocks, and their products with vectors."""

from typing import Any, NamedTuple

import numpy as np

from hpcdual.native.jit import jit_sums

DENSE = -1

# `m` rows from `top` and `n` columns from `left`. `rank` may be `DENSE`. The numbers begin at `start`, among
# those of the block's precision.
BLOCK = np.dtype([(name, np.int64) for name in ("top", "m", "left", "n", "rank", "is_single", "start")])


class Chunk(NamedTuple):
    """Some blocks. A dense one is stored by rows, and one of low rank as v and u of each term in turn."""

    layout: np.ndarray
    singles: np.ndarray
    doubles: np.ndarray

    def multiply(self, x: np.ndarray, y: np.ndarray) -> None:
        """y += Bx for each block, and off the diagonal y += Bᵀx too. The sums are in double precision."""
        for column, result in zip(x, y, strict=True):
            _multiply(*self, column, result)


def stored_numbers(layout: np.ndarray) -> np.ndarray:
    m, n, rank = layout["m"], layout["n"], layout["rank"]
    return np.where(rank == DENSE, m * n, rank * (m + n))


def stored_bytes(layout: np.ndarray) -> np.ndarray:
    return stored_numbers(layout) * np.where(layout["is_single"], 4, 8)


@jit_sums
def _multiply_dense(block: Any, data: np.ndarray, x: np.ndarray, y: np.ndarray) -> None:
    m, n, mirrored = block.m, block.n, block.top != block.left
    x_top, x_left, y_top, y_left = x[block.top :], x[block.left :], y[block.top :], y[block.left :]
    for i in range(m):
        row, forward = data[block.start + i * n :], 0.0
        backward = x_top[i] if mirrored else 0.0
        for j in range(n):
            forward += row[j] * x_left[j]
            y_left[j] += row[j] * backward
        y_top[i] += forward


@jit_sums
def _multiply_terms(block: Any, data: np.ndarray, x: np.ndarray, y: np.ndarray) -> None:
    m, n = block.m, block.n
    x_top, x_left, y_top, y_left = x[block.top :], x[block.left :], y[block.top :], y[block.left :]
    for k in range(block.rank):
        v = data[block.start + k * (m + n) :]
        u = v[n:]
        forward = backward = 0.0
        for i in range(m):
            backward += u[i] * x_top[i]
        for j in range(n):
            forward += v[j] * x_left[j]
            y_left[j] += v[j] * backward
        for i in range(m):
            y_top[i] += u[i] * forward


@jit_sums
def _multiply(
    layout: np.ndarray, singles: np.ndarray, doubles: np.ndarray, x: np.ndarray, y: np.ndarray
) -> None:
    for k in range(len(layout)):
        block = layout[k]
        if block.rank == DENSE and block.is_single:
            _multiply_dense(block, singles, x, y)
        elif block.rank == DENSE:
            _multiply_dense(block, doubles, x, y)
        elif block.is_single:
            _multiply_terms(block, singles, x, y)
        else:
            _multiply_terms(block, doubles, x, y)
