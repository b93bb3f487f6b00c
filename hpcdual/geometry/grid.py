"""Regular grids, their tiles, and the cluster tree that a grid has without any sorting."""

import math
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from hpcdual.geometry.tree import Cube, Tree

_ON_EDGE = 1e-6  # Of a cell: 0.3 / 0.1 is a whole number only up to rounding.


@dataclass(frozen=True)
class Grid:
    """The points origin + i · spacing for 0 ≤ i < shape. Arrays on it have the axes in that order."""

    origin: tuple[float, ...]
    spacing: tuple[float, ...]
    shape: tuple[int, ...]

    @classmethod
    def over(cls, low: np.ndarray, high: np.ndarray, points: int | Sequence[int]) -> "Grid":
        """One number counts the points along the longest axis, and makes the cells cubic."""
        extent = high - low
        if isinstance(points, int):
            step = extent.max() / max(points - 1, 1) or 1.0
            shape = np.minimum(np.ceil(extent / step - 1e-9) + 1, points)
            spacing = np.full(len(low), step)
        else:
            shape = np.array(points, float)
            spacing = np.where(extent > 0, extent, extent.max() or 1.0) / np.maximum(shape - 1, 1)
        spare = (shape - 1) * spacing - extent
        origin = low - np.where(np.abs(spare) > 1e-12 * extent, spare / 2, 0)
        return cls(tuple(origin.tolist()), tuple(spacing.tolist()), tuple(int(n) for n in shape))

    @classmethod
    def aligned(cls, low: np.ndarray, high: np.ndarray, spacing: float | Sequence[float]) -> "Grid":
        """The centres of the cells that cover the box, and whose edges lie at multiples of `spacing`."""
        steps = np.broadcast_to(np.array(spacing, float), len(low))
        first = np.floor(low / steps + _ON_EDGE)
        shape = np.maximum(np.ceil(high / steps - _ON_EDGE) - first, 1)
        return cls(tuple(((first + 0.5) * steps).tolist()), tuple(steps.tolist()), tuple(map(int, shape)))

    @property
    def size(self) -> int:
        return math.prod(self.shape)

    @property
    def axes(self) -> list[np.ndarray]:
        return [
            x + step * np.arange(n) for x, step, n in zip(self.origin, self.spacing, self.shape, strict=True)
        ]

    def points(self, indices: np.ndarray) -> np.ndarray:
        """The coordinates (n, d) for indices (n, d)."""
        return np.array(self.origin) + indices * np.array(self.spacing)

    def tiles(self, edge: int) -> list["Tile"]:
        """Boxes of at most `edge` points a side, in an order that keeps neighbours together."""
        counts = [-(-n // edge) for n in self.shape]
        places = np.indices(counts).reshape(len(counts), -1)
        order = Cube(np.zeros(len(counts)), 2.0 ** max(counts).bit_length()).sort(places + 0.5)[0]
        bounds = [np.arange(count + 1) * n // count for n, count in zip(self.shape, counts, strict=True)]
        return [
            Tile(
                tuple(place), tuple(slice(*b[i : i + 2].tolist()) for b, i in zip(bounds, place, strict=True))
            )
            for place in places[:, order].T.tolist()
        ]


@dataclass(frozen=True)
class Tile:
    place: tuple[int, ...]
    region: tuple[slice, ...]

    @property
    def shape(self) -> tuple[int, ...]:
        return tuple(part.stop - part.start for part in self.region)

    def cut(self, axes: Sequence[np.ndarray]) -> list[np.ndarray]:
        return [axis[part] for axis, part in zip(axes, self.region, strict=True)]


def tensor_corners(axes: Sequence[np.ndarray]) -> np.ndarray:
    """The lowest and the highest point of a product of ascending axes, with shape (2, d)."""
    return np.array([axis[[0, -1]] for axis in axes]).T


def tensor_points(axes: Sequence[np.ndarray]) -> np.ndarray:
    """All points (d, n), with the last axis running fastest."""
    return np.stack(np.meshgrid(*axes, indexing="ij", copy=False)).reshape(len(axes), -1)


def tensor_tree(axes: Sequence[np.ndarray], cube: Cube, depth: int) -> tuple[Tree, list[np.ndarray]]:
    """The tree with all leaves on level depth - 1, and for each axis the leaf cell of each index.

    In tree order, leaves follow the Morton curve, and within a leaf the last axis runs fastest.
    """
    dim, finest = len(axes), 2 ** (depth - 1)
    cells = [
        np.clip((axis - corner) * (finest / cube.width), 0, finest - 1).astype(np.int64)
        for axis, corner in zip(axes, cube.corner, strict=True)
    ]
    corners = np.arange(2**dim)[:, None] >> np.arange(3) & 1
    levels, boxes = [], 0
    cell, parent, count = np.zeros((1, 3), np.int64), np.array([-1]), np.array([math.prod(map(len, axes))])
    for level in range(depth):
        below = (2 * cell[:, None] + corners).reshape(-1, 3)
        counts = np.full(len(below), int(level + 1 < depth))
        for axis in range(dim):
            halves = cells[axis] >> max(depth - level - 2, 0)
            counts *= np.searchsorted(halves, below[:, axis], "right") - np.searchsorted(
                halves, below[:, axis]
            )
        children = (counts.reshape(len(cell), -1) > 0).sum(axis=1)
        first_child = boxes + len(cell) + np.cumsum(children) - children
        levels.append(
            (np.cumsum(count) - count, count, np.full(len(cell), level), cell, parent, first_child, children)
        )
        parent, boxes = boxes + np.repeat(np.arange(len(cell)), children), boxes + len(cell)
        cell, count = below[counts > 0], counts[counts > 0]
    return Tree(*(np.concatenate(column) for column in zip(*levels, strict=True))), cells
