"""Tensor Chebyshev polynomials on a cell: moments of weighted points, and their transpose."""

import numpy as np
from numpy.polynomial.chebyshev import chebvander

from hpcdual.native.jit import jit
from hpcdual.native.lapack import PLAIN, TRANSPOSED, at, dgemm
from hpcdual.native.simd import LANES, load, splat, store

_RUN = 64


def nodes(order: int) -> np.ndarray:
    return np.cos(np.pi * (np.arange(order) + 0.5) / order)


def tensor_nodes(order: int, dim: int) -> np.ndarray:
    """Shape (dim, order^dim) in [-1, 1]; the last axis runs fastest."""
    return nodes(order)[np.indices((order,) * dim).reshape(dim, -1)]


def to_coefficients(values: np.ndarray, order: int, dim: int) -> np.ndarray:
    """Each row of values at the tensor nodes as the coefficients of its interpolant."""
    inverse = np.linalg.inv(chebvander(nodes(order), order - 1))
    result = values
    for _ in range(dim):
        result = result.reshape(len(values), order, -1).transpose(0, 2, 1).reshape(-1, order) @ inverse.T
    return result.reshape(values.shape)


def polynomials(points: np.ndarray, order: int) -> np.ndarray:
    """All tensor polynomials at points (d, n) in [-1, 1], with shape (n, order^d)."""
    result = np.ones((points.shape[1], 1))
    for axis in points:
        result = (result[:, :, None] * chebvander(axis, order - 1)[:, None, :]).reshape(len(axis), -1)
    return result


def transfer(
    points: np.ndarray,
    ranges: np.ndarray,
    centres: np.ndarray,
    width: float,
    order: int,
    values: np.ndarray,
    coefficients: np.ndarray,
    *,
    upward: bool,
) -> None:
    """Between the points `ranges[i]` = (start, count) of cell i and row i of `coefficients`.

    Upward, the moments of `values` are added to the row. Downward, the row's polynomial is added to
    `values`.
    """
    dim = len(points)
    tables, work = np.zeros((3, order, _RUN)), np.zeros((2, order ** (dim - 1), _RUN))
    _transfer(points, ranges, centres, 2 / width, values, coefficients, upward, tables, work, np.zeros(_RUN))


@jit
def _transfer(
    points: np.ndarray,
    ranges: np.ndarray,
    centres: np.ndarray,
    scale: float,
    values: np.ndarray,
    coefficients: np.ndarray,
    upward: bool,
    tables: np.ndarray,
    work: np.ndarray,
    run: np.ndarray,
) -> None:
    dim, order, leading = len(points), tables.shape[1], work.shape[1]
    plane, last, second = order * _RUN, (dim - 1) * order * _RUN, leading * _RUN
    for cell in range(len(ranges)):
        stop = ranges[cell, 0] + ranges[cell, 1]
        for start in range(ranges[cell, 0], stop, _RUN):
            n, row = min(_RUN, stop - start), at(coefficients, cell * coefficients.shape[1])
            for axis in range(dim):
                for j in range(n):
                    run[j] = (points[axis, start + j] - centres[cell, axis]) * scale
                for j in range(n, min(n + LANES, _RUN)):
                    run[j] = 0.0
                for j in range(0, n, LANES):
                    x = load(run, j)
                    previous, current = x, splat(1.0)
                    for k in range(order):
                        store(tables, axis * plane + k * _RUN + j, current)
                        previous, current = current, 2.0 * x * current - previous
            if upward:
                for j in range(n):
                    run[j] = values[start + j]
            else:
                dgemm(PLAIN, PLAIN, n, leading, order, 1.0, at(tables, last), _RUN, row, order,
                      0.0, at(work, second), _RUN)  # fmt: skip
            inner = order if dim == 3 else 1
            for j in range(0, n, LANES):
                weight, result = load(run, j), splat(0.0)
                for a in range(leading // inner):
                    outer = load(tables, a * _RUN + j)
                    for b in range(inner):
                        product, slot = (
                            outer * load(tables, plane + b * _RUN + j) if dim == 3 else outer,
                            a * inner + b,
                        )
                        if upward:
                            store(work, slot * _RUN + j, product * weight)
                        else:
                            result += product * load(work, second + slot * _RUN + j)
                store(run, j, result)
            if upward:
                dgemm(TRANSPOSED, PLAIN, order, leading, n, 1.0, at(tables, last), _RUN, at(work, 0), _RUN,
                      1.0, row, order)  # fmt: skip
            else:
                for j in range(n):
                    values[start + j] += run[j]
