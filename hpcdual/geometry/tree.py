"""An adaptive cluster tree of regular cells: halves in 1D, quadrants in 2D, octants in 3D.

Points are sorted along the Morton curve ("tree order"), so each cell holds one run of them. In more
than three dimensions, the first three axes make the cells.
"""

import functools
from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from hpcdual.geometry.points import bounding_box
from hpcdual.native.jit import jit

DEPTH = {1: 50, 2: 31, 3: 21}  # The levels that fit a 63-bit key.


@dataclass(frozen=True)
class Cube:
    """The root cell."""

    corner: np.ndarray
    width: float

    @classmethod
    def around(cls, low: np.ndarray, high: np.ndarray) -> "Cube":
        width = float(np.max(high[:3] - low[:3])) * (1 + 1e-9)
        return cls(np.array(low[:3], dtype=float), width if width > 1e-290 else 1.0)

    @property
    def dim(self) -> int:
        return len(self.corner)

    def keys(self, points: np.ndarray) -> np.ndarray:
        """The Morton keys of points (d, n) inside the cube."""
        cells = 2.0 ** DEPTH[self.dim]
        keys = np.zeros(points.shape[1], np.int64)
        for axis in range(self.dim):
            position = np.ascontiguousarray(points[axis])
            _add_axis(keys, position, self.corner[axis], cells / self.width, cells - 1, axis, self.dim)
        return keys

    def centres(self, tree: "Tree") -> np.ndarray:
        """Of the cells, with shape (boxes, d)."""
        return self.corner + (tree.cell[:, : self.dim] + 0.5) * (self.width / 2.0**tree.level)[:, None]

    def sort(self, points: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The permutation to tree order, and the sorted keys. Ties keep their order."""
        keys = self.keys(points)
        order = np.argsort(keys)  # Several times as fast as a stable sort.
        keys = keys[order]
        repeats = keys[1:] == keys[:-1]
        tied = np.flatnonzero(np.append(repeats, False) | np.insert(repeats, 0, False))
        order[tied] = order[tied][np.lexsort((order[tied], keys[tied]))]
        return order, keys


@dataclass(frozen=True)
class Ordered:
    """Points (d, n) in tree order, with their keys. Tree position i is the given point `order[i]`."""

    cube: Cube
    points: np.ndarray
    keys: np.ndarray
    order: np.ndarray

    @classmethod
    def of(cls, points: np.ndarray) -> "Ordered":
        cube = Cube.around(*bounding_box(points.T))
        order, keys = cube.sort(points)
        return cls(cube, np.take(points, order, axis=1), keys, order)


@jit
def _add_axis(
    keys: np.ndarray, x: np.ndarray, corner: float, scale: float, last: float, axis: int, dim: int
) -> None:
    for i in range(len(x)):
        bits = np.int64(min(max((x[i] - corner) * scale, 0.0), last))
        if dim == 2:
            bits = (bits | bits << 16) & 0x0000FFFF0000FFFF
            bits = (bits | bits << 8) & 0x00FF00FF00FF00FF
            bits = (bits | bits << 4) & 0x0F0F0F0F0F0F0F0F
            bits = (bits | bits << 2) & 0x3333333333333333
            bits = (bits | bits << 1) & 0x5555555555555555
        elif dim == 3:
            bits = (bits | bits << 32) & 0x001F00000000FFFF
            bits = (bits | bits << 16) & 0x001F0000FF0000FF
            bits = (bits | bits << 8) & 0x100F00F00F00F00F
            bits = (bits | bits << 4) & 0x10C30C30C30C30C3
            bits = (bits | bits << 2) & 0x1249249249249249
        keys[i] |= bits << axis


class Tree(NamedTuple):
    """Cells in flat arrays, level after level and in tree order within a level. None is empty."""

    start: np.ndarray
    size: np.ndarray
    level: np.ndarray
    cell: np.ndarray  # (boxes, 3): the position among the cells of its level
    parent: np.ndarray
    first_child: np.ndarray
    children: np.ndarray


class Located(NamedTuple):
    """For each of some keys: the number of points below it, the next point's key, and the key before."""

    positions: np.ndarray
    keys: np.ndarray
    keys_before: np.ndarray


def locate_in(keys: np.ndarray, edges: np.ndarray) -> Located:
    positions = np.searchsorted(keys, edges)
    return Located(positions, keys.take(positions, mode="clip"), keys.take(positions - 1, mode="clip"))


class GrowingTree:
    """A tree that grows by a level at a time, in the cells that its user chooses.

    `ends` are the first and the last key of the `n` points, which it sees only through `locate`.
    """

    def __init__(
        self,
        dim: int,
        n: int,
        ends: tuple[int, int],
        locate: Callable[[np.ndarray], Located],
        leaf_size: int,
        depth: int,
    ) -> None:
        self._dim, self._locate, self._leaf_size, self._depth = dim, locate, leaf_size, depth
        self._levels: list[Tree] = []
        self._first_keys, self._last_keys = np.array(ends[:1]), np.array(ends[1:])
        self._add_level(np.array([0]), np.array([n]), np.zeros((1, 3), np.int64), np.array([-1]))

    def _add_level(self, start: np.ndarray, size: np.ndarray, cell: np.ndarray, parent: np.ndarray) -> None:
        self.level, self.first_of_finest = len(self._levels), sum(len(level.start) for level in self._levels)
        first_child, children = np.full(len(start), self.first_of_finest + len(start)), np.zeros_like(start)
        self.finest = Tree(start, size, np.full(len(start), self.level), cell, parent, first_child, children)
        self._levels.append(self.finest)

    @property
    def divisible(self) -> np.ndarray:
        """Which of the `finest` cells have children in the whole tree."""
        distinct = self._first_keys != self._last_keys
        return (self.finest.size > self._leaf_size) & distinct & (self.level + 1 < self._depth)

    @property
    def tree(self) -> Tree:
        return Tree(*(np.concatenate(column) for column in zip(*self._levels, strict=True)))

    def split(self, chosen: np.ndarray) -> None:
        """Give their children to the `finest` cells that are `chosen`, all of which must be divisible."""
        cells, parents, dim = self.finest, np.flatnonzero(chosen), self._dim
        shift = dim * (DEPTH[dim] - self.level - 1)
        prefixes = self._first_keys[parents, None] >> (shift + dim) << dim
        found = self._locate(((prefixes + np.arange(1, 2**dim)) << shift).ravel())
        cuts, next_keys, keys_before = (array.reshape(len(parents), 2**dim - 1) for array in found)
        cuts = np.column_stack([cells.start[parents], cuts, cells.start[parents] + cells.size[parents]])
        row, corner = np.nonzero(np.diff(cuts))
        self._first_keys = np.column_stack([self._first_keys[parents], next_keys])[row, corner]
        self._last_keys = np.column_stack([keys_before, self._last_keys[parents]])[row, corner]
        cells.children[:] = np.bincount(parents[row], minlength=len(chosen))
        cells.first_child[:] += np.cumsum(cells.children) - cells.children
        cell = 2 * cells.cell[parents[row]] + (corner[:, None] >> np.arange(3) & 1)
        self._add_level(
            cuts[row, corner], np.diff(cuts)[row, corner], cell, self.first_of_finest + parents[row]
        )


def build_tree(keys: np.ndarray, dim: int, leaf_size: int, depth: int = 64) -> Tree:
    """Split cells until they hold at most `leaf_size` points, or cannot be split, or fill `depth` levels."""
    locate = functools.partial(locate_in, keys)
    growing = GrowingTree(dim, len(keys), (keys[0], keys[-1]), locate, leaf_size, depth)
    while (chosen := growing.divisible).any():
        growing.split(chosen)
    return growing.tree


def select_boxes(tree: Tree, chosen: np.ndarray) -> Tree:
    """The boxes that are `chosen`, renumbered. One whose parent is not has the parent -1."""
    numbers = np.append(np.where(chosen, np.cumsum(chosen) - 1, -1), -1)
    part = Tree(*(column[chosen] for column in tree))
    parent = numbers[part.parent]
    with_parent, first_child = np.flatnonzero(parent >= 0), np.full(len(parent), len(parent))
    np.minimum.at(first_child, parent[with_parent], with_parent)
    children = np.bincount(parent[with_parent], minlength=len(parent))
    return part._replace(parent=parent, first_child=first_child, children=children)


def cut_tree(tree: Tree, depth: int) -> Tree:
    """The first `depth` levels, as `build_tree` would give them."""
    count = int(np.searchsorted(tree.level, depth))
    top = Tree(*(column[:count] for column in tree))
    return top._replace(
        first_child=np.minimum(top.first_child, count), children=top.children * (top.level + 1 < depth)
    )


def level_bounds(tree: Tree) -> np.ndarray:
    """Level l holds the boxes `bounds[l]` to `bounds[l + 1]`."""
    return np.searchsorted(tree.level, np.arange(tree.level[-1] + 2))


def leaves_in_order(tree: Tree) -> np.ndarray:
    leaves = np.flatnonzero(tree.children == 0)
    return leaves[np.argsort(tree.start[leaves])]


def minimum_by_box(tree: Tree, values: np.ndarray) -> np.ndarray:
    """The least of `values` (..., points) in each box, with shape (..., boxes)."""
    leaves, bounds = leaves_in_order(tree), level_bounds(tree)
    least = np.empty((*values.shape[:-1], len(tree.start)), values.dtype)
    least[..., leaves] = np.minimum.reduceat(values, tree.start[leaves], axis=-1)
    for level in reversed(range(len(bounds) - 2)):
        inner = bounds[level] + np.flatnonzero(tree.children[bounds[level] : bounds[level + 1]])
        below = least[..., : bounds[level + 2]]
        least[..., inner] = np.minimum.reduceat(below, tree.first_child[inner], axis=-1)
    return least


def concatenate_ranges(starts: np.ndarray, counts: np.ndarray) -> np.ndarray:
    """starts[0], starts[0] + 1, ..., then the same for the next range."""
    return np.repeat(starts - (np.cumsum(counts) - counts), counts) + np.arange(np.sum(counts))
