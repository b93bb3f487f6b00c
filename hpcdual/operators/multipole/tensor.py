"""The leaves of a grid: their points are tensor products, so polynomials are summed axis by axis."""

from collections.abc import Sequence

import numpy as np
from numpy.polynomial.chebyshev import chebvander

from hpcdual.geometry.grid import tensor_tree
from hpcdual.geometry.tree import Cube
from hpcdual.native.jit import jit
from hpcdual.native.lapack import PLAIN, TRANSPOSED, at, dgemm


class TensorLeaves:
    """The tree of the grid `axes`. Missing leading axes count as axes of one point."""

    def __init__(self, axes: Sequence[np.ndarray], cube: Cube, depth: int) -> None:
        self.tree, cells = tensor_tree(axes, cube, depth)
        self.level, self._dim = depth - 1, len(axes)
        leaves, spare = self.tree.cell[self.tree.level == self.level], 3 - len(axes)
        self._ranges = np.zeros((len(leaves), 3, 2), np.int64)
        self._ranges[:, :, 1] = 1
        for axis, cell in enumerate(cells):
            self._ranges[:, spare + axis] = np.searchsorted(cell, leaves[:, axis, None] + [0, 1])
        width = cube.width / 2**self.level
        self._local = [
            2 * ((x - x0) / width - c) - 1 for x, x0, c in zip(axes, cube.corner, cells, strict=True)
        ]
        self._axes = tuple([np.zeros(1)] * spare + [np.ascontiguousarray(axis) for axis in axes])

    def points(self) -> np.ndarray:
        """In tree order, with shape (d, n)."""
        points = np.empty((3, self.tree.size[0]))
        _enumerate(self._ranges, *self._axes, points)
        return points[3 - self._dim :]

    def assemble(self, values: np.ndarray, coefficients: np.ndarray, order: int) -> np.ndarray:
        """On the grid: `values` in tree order, plus each leaf's row of Chebyshev `coefficients`."""
        tables = [np.ones((1, 1))] * (3 - self._dim) + [chebvander(x, order - 1).copy() for x in self._local]
        out = np.empty(tuple(map(len, self._axes)))
        work = np.empty((3, np.maximum(np.ptp(self._ranges, axis=2).max(axis=0), order).prod()))
        _assemble(self._ranges, *tables, values, coefficients, work, out)
        return out.reshape(out.shape[3 - self._dim :])


@jit
def _enumerate(ranges: np.ndarray, x: np.ndarray, y: np.ndarray, z: np.ndarray, points: np.ndarray) -> None:
    n = np.uint64(0)
    for leaf in ranges:
        for i in range(leaf[0, 0], leaf[0, 1]):
            for j in range(leaf[1, 0], leaf[1, 1]):
                for k in range(np.uint64(leaf[2, 0]), np.uint64(leaf[2, 1])):
                    points[0, n], points[1, n], points[2, n] = x[i], y[j], z[k]
                    n += np.uint64(1)


@jit
def _assemble(
    ranges: np.ndarray,
    x: np.ndarray,
    y: np.ndarray,
    z: np.ndarray,
    values: np.ndarray,
    coefficients: np.ndarray,
    work: np.ndarray,
    out: np.ndarray,
) -> None:
    """Each product sums over the last index of the coefficients and puts a grid index in front."""
    p, q, r, pitch, done = x.shape[1], y.shape[1], z.shape[1], work.shape[1], 0
    for leaf in range(len(ranges)):
        i0, j0, k0 = ranges[leaf, 0, 0], ranges[leaf, 1, 0], ranges[leaf, 2, 0]
        a, b, c = ranges[leaf, 0, 1] - i0, ranges[leaf, 1, 1] - j0, ranges[leaf, 2, 1] - k0
        dgemm(TRANSPOSED, PLAIN, p * q, c, r, 1.0, at(coefficients, leaf * p * q * r), r, at(z, k0 * r), r,
              0.0, at(work, 0), p * q)  # fmt: skip
        dgemm(TRANSPOSED, PLAIN, c * p, b, q, 1.0, at(work, 0), q, at(y, j0 * q), q,
              0.0, at(work, pitch), c * p)  # fmt: skip
        dgemm(TRANSPOSED, PLAIN, b * c, a, p, 1.0, at(work, pitch), p, at(x, i0 * p), p,
              0.0, at(work, 2 * pitch), b * c)  # fmt: skip
        for i in range(a):
            for j in range(b):
                start = (i * b + j) * c
                for k in range(c):
                    far = work[2, np.uint64(start + k)]
                    out[i0 + i, j0 + j, np.uint64(k0 + k)] = values[np.uint64(done + start + k)] + far
        done += a * b * c
