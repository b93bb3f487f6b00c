"""Points and the expansions of their cells in one vector, and the passes up and down the tree."""

import functools

import numpy as np

from hpcdual.geometry.tree import Cube, Tree
from hpcdual.native.memory import aligned_zeros
from hpcdual.native.simd import LANES
from hpcdual.operators.multipole import chebyshev
from hpcdual.operators.multipole.expansion import Expansions
from hpcdual.operators.multipole.near import Parts
from hpcdual.operators.multipole.translation import Translation, padded
from hpcdual.parallel.job import Job

_MOMENTS_AT_ONCE = 2**17  # Of a batch of leaves. They fit the second cache.


class Hierarchy:
    """A vector holds a value for each point, then, level by level, the skeleton weights of each box.

    `tree` may be a selection of boxes whose ranges refer to `points` (d, n). Only the points in the
    range `own`, and the boxes that meet it, take part in the passes.
    """

    def __init__(
        self, tree: Tree, cube: Cube, expansions: Expansions, points: np.ndarray, own: slice | None = None
    ) -> None:
        self.tree, self.expansions, self._cube = tree, expansions, cube
        dim, self.n_points = points.shape
        own = own or slice(0, self.n_points)
        first = np.maximum(tree.start, own.start)
        self._ranges = np.column_stack([first, np.minimum(tree.start + tree.size, own.stop) - first])
        self._centres = cube.centres(tree)
        self.holds_own_points = self._ranges[:, 1] > 0

        self.boxes = {
            level: slice(*np.searchsorted(tree.level, [level, level + 1])) for level in expansions.levels
        }
        self._starts: dict[int, int] = {}
        layout = np.zeros((len(tree.start), 2, 3), np.int64)
        layout[:, 0] = np.column_stack([tree.start, tree.start, tree.size])
        coordinates, self._length = [points], padded(self.n_points)
        for level, boxes in self.boxes.items():
            expansion, count = expansions.levels[level], boxes.stop - boxes.start
            layout[boxes, 1] = self._length, sum(part.shape[1] for part in coordinates), expansion.rank
            layout[boxes, 1, 0] += expansion.rank * np.arange(count)
            coordinates.append(expansion.skeleton)
            self._starts[level] = self._length
            self._length += expansion.rank * count
        every_point = np.empty((dim, sum(part.shape[1] for part in coordinates) + LANES))
        np.concatenate([*coordinates, np.zeros((dim, LANES))], axis=1, out=every_point)
        self.parts = Parts(layout.reshape(-1, 3), every_point, self._centres)

    def zeros(self, columns: int) -> np.ndarray:
        return aligned_zeros(columns, self._length + LANES)

    def level(self, vector: np.ndarray, level: int) -> np.ndarray:
        """A view with shape (columns, boxes, rank)."""
        boxes, rank, start = self.boxes[level], self.expansions.levels[level].rank, self._starts[level]
        count = boxes.stop - boxes.start
        return vector[:, start : start + count * rank].reshape(len(vector), count, rank)

    def _own_boxes(self, level: int) -> np.ndarray:
        return self.boxes[level].start + np.flatnonzero(self.holds_own_points[self.boxes[level]])

    def _family(self, level: int) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """The rows of a level's boxes, the rows of their parents, and their corners in them."""
        boxes = self._own_boxes(level)
        parents = self.tree.parent[boxes] - self.boxes[level - 1].start
        return boxes - self.boxes[level].start, parents, (self.tree.cell[boxes] & 1) @ [1, 2, 4]

    @functools.cached_property
    def _up(self) -> dict[int, Translation]:
        families = {level: self._family(level) for level in self.expansions.to_parent}
        matrices = self.expansions.to_parent
        return {k: Translation(matrices[k], up, down, 2 * c) for k, (down, up, c) in families.items()}

    @functools.cached_property
    def _down(self) -> dict[int, Translation]:
        families = {level: self._family(level) for level in self.expansions.to_parent}
        matrices = self.expansions.to_parent
        return {k: Translation(matrices[k], down, up, 2 * c + 1) for k, (down, up, c) in families.items()}

    @functools.cached_property
    def _leaf_batches(self) -> list[tuple[int, np.ndarray]]:
        batches = []
        for level, expansion in self.expansions.levels.items():
            boxes, size = self._own_boxes(level), _MOMENTS_AT_ONCE // expansion.from_moments.shape[1]
            leaves = boxes[self.tree.children[boxes] == 0]
            batches += [(level, leaves[i : i + size]) for i in range(0, len(leaves), size)]
        return batches

    def _transfer(self, job: Job, vector: np.ndarray, *, upward: bool) -> None:
        def run(batch: tuple[int, np.ndarray]) -> None:
            level, leaves = batch
            expansion, rows = self.expansions.levels[level], leaves - self.boxes[level].start
            matrix, width = expansion.from_moments, self._cube.width / 2.0**level
            cells = (
                self.parts.coordinates,
                self._ranges[leaves],
                self._centres[leaves],
                width,
                expansion.order,
            )
            for values, weights in zip(vector, self.level(vector, level), strict=True):
                moments = np.zeros((len(rows), matrix.shape[1])) if upward else weights[rows] @ matrix
                chebyshev.transfer(*cells, values, moments, upward=upward)
                if upward:
                    weights[rows] = moments @ matrix.T

        job.map(run, self._leaf_batches)

    def upward(self, job: Job, vector: np.ndarray) -> None:
        """Fill in the expansions, which must be zero, from the weights of the points."""
        self._transfer(job, vector, upward=True)
        for level, translation in reversed(self._up.items()):
            for children, parents in zip(
                self.level(vector, level), self.level(vector, level - 1), strict=True
            ):
                translation(job, children, parents)

    def expanded(self, job: Job, weights: np.ndarray) -> np.ndarray:
        """The vector with these weights (c, points) and their expansions."""
        vector = self.zeros(len(weights))
        vector[:, : self.n_points] = weights
        self.upward(job, vector)
        return vector

    def to_leaves(self, job: Job, vector: np.ndarray) -> None:
        """Add the field at each skeleton to those of its descendants."""
        for level, translation in self._down.items():
            for children, parents in zip(
                self.level(vector, level), self.level(vector, level - 1), strict=True
            ):
                translation(job, parents, children)

    def downward(self, job: Job, vector: np.ndarray) -> None:
        """The transpose of `upward`: add the fields at all skeletons to the points."""
        self.to_leaves(job, vector)
        self._transfer(job, vector, upward=False)

    def graded(self, vector: np.ndarray) -> dict[int, np.ndarray]:
        """The expansions in the coordinates that `FarField` reads."""
        return {k: self.level(vector, k) @ e.grading.T for k, e in self.expansions.levels.items()}
