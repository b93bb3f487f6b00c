"""The field Σ_j w_j K(x, x_j) of distributed sources, ready for a rank to evaluate on its own."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from hpcdual.geometry.grid import tensor_corners
from hpcdual.geometry.tree import DEPTH, Cube, Tree, build_tree, cut_tree
from hpcdual.kernels.profile import Profile
from hpcdual.operators.multipole.costs import default_leaf_size, source_depth
from hpcdual.operators.multipole.expansion import build_expansions
from hpcdual.operators.multipole.far import FarField
from hpcdual.operators.multipole.hierarchy import Hierarchy
from hpcdual.operators.multipole.interactions import find_interactions
from hpcdual.operators.multipole.near import NearField
from hpcdual.operators.multipole.rounding import allowed_rounding
from hpcdual.operators.multipole.sources import Sources, condense
from hpcdual.operators.multipole.tensor import TensorLeaves
from hpcdual.parallel.job import Job
from hpcdual.system.sites import Sites
from hpcdual.system.trees import Census, own_tree


class Division(NamedTuple):
    """A root cell around sources and targets, the levels of the targets' tree, and the size of a leaf."""

    cube: Cube
    depth: int
    leaf_size: int

    @classmethod
    def for_grid(cls, box: np.ndarray, n: int, axes: Sequence[np.ndarray], tolerance: float) -> "Division":
        """With finest cells that suit the grid, for `n` sources in a box (2, d)."""
        dim, ends = len(axes), tensor_corners(axes)
        cube = Cube.around(np.minimum(box[0], ends[0]), np.maximum(box[1], ends[1]))
        steps = [axis[1] - axis[0] for axis in axes if len(axis) > 1] or [cube.width]
        # The fewer sources a leaf meets, the more grid points it should hold. The factors come from profiles.
        sparsity = np.prod([float(len(axis)) for axis in axes]) / n
        usual = default_leaf_size(dim, tolerance) / 3
        held = np.clip(usual * np.sqrt(sparsity) * 0.7, usual, 4096)
        width = (held * np.prod(steps)) ** (1 / len(steps))
        levels = int(np.clip(np.ceil(np.log2(cube.width / width)), 0, DEPTH[dim]))
        leaf_size = int(np.clip(3 * usual / np.sqrt(sparsity), 24, 3 * usual))
        return cls(Cube(cube.corner, max(width * 2**levels, cube.width)), levels + 1, leaf_size)

    @classmethod
    def for_sheet(cls, box: np.ndarray, targets: np.ndarray, count: int, tolerance: float) -> "Division":
        """For sources in `box`, and `count` points spread over the box `targets` or a sheet in it."""
        cube = Cube.around(np.minimum(box[0], targets[0]), np.maximum(box[1], targets[1]))
        leaf_size = default_leaf_size(cube.dim, tolerance)
        cells = cube.width / max((targets[1] - targets[0]).max(), 1e-300) * np.sqrt(count / leaf_size)
        return cls(cube, int(np.clip(np.log2(cells) + 2, 1, DEPTH[cube.dim])), leaf_size)


class Field:
    """Making it is collective, from each rank's sources; evaluating is not.

    This rank will only ask for points in the boxes `regions` (k, 2, d). The error is about `tolerance`
    times the weights' root mean square.
    """

    def __init__(
        self,
        job: Job,
        profile: Profile,
        sources: Sources,
        division: Division,
        tolerance: float,
        regions: np.ndarray,
    ) -> None:
        self._job, self._profile = job, profile
        self.cube, self._depth, self._leaf_size = cube, depth, leaf_size = division
        # In fewer dimensions the sums are a small part of the work, and single precision saves little.
        self._allowed = allowed_rounding(job.team, sources.weights, tolerance) if cube.dim == 3 else None
        sites = Sites(job.team, sources.points, cube)
        sources, tree = Sources(sites.points, sites.scatter(sources.weights)), own_tree(sites, leaf_size)
        census = Census.of(sites, tree)
        census = census.cut(max(depth, source_depth(census, cube.dim, tolerance)))
        tree, self._levels = cut_tree(tree, census.depth), max(depth, census.depth)
        self._expansions = build_expansions(job, profile, cube, census, self._levels, tolerance)
        if job.team.size > 1:
            sources = condense(
                job, sites, sources.weights, tree, leaf_size, census.depth, self._expansions, regions
            )
            order, keys = cube.sort(sources.points)
            sources = Sources(*(np.take(array, order, axis=1) for array in sources))
            tree = build_tree(keys, cube.dim, leaf_size, self._levels)
        self._sources = Hierarchy(tree, cube, self._expansions, sources.points)
        self._weights = self._sources.expanded(job, sources.weights)
        self._graded = self._sources.graded(self._weights)

    def _arrive(self, tree: Tree, points: np.ndarray) -> tuple[Hierarchy, np.ndarray]:
        targets = Hierarchy(tree, self.cube, self._expansions, points)
        near, far = find_interactions(
            tree, self._sources.tree, self._expansions.prices(self._levels, self.cube)
        )
        sums = targets.zeros(len(self._weights))
        far_field = FarField(far, targets, self._sources)
        near_field = NearField(self._profile, near, targets.parts, self._sources.parts)
        if self._allowed is not None:
            far_field.choose_precision(self._job, self._graded, self._allowed, uses=1)
            near_field.choose_precision(self._weights, sums, self._allowed)
        far_field(self._job, self._graded, sums)
        near_field(self._job, self._weights, sums)
        return targets, sums

    def at_points(self, points: np.ndarray) -> np.ndarray:
        """The values (c, n) at points (d, n) in tree order."""
        tree = build_tree(self.cube.keys(points), self.cube.dim, self._leaf_size, self._levels)
        targets, sums = self._arrive(tree, points)
        targets.downward(self._job, sums)
        return sums[:, : points.shape[1]]

    def on_grid(self, axes: Sequence[np.ndarray]) -> np.ndarray:
        """The values (c, *shape) on the tensor product of ascending axes."""
        leaves = TensorLeaves(axes, self.cube, self._depth)
        targets, sums = self._arrive(leaves.tree, leaves.points())
        targets.to_leaves(self._job, sums)
        if expansion := self._expansions.levels.get(leaves.level):
            coefficients, order = targets.level(sums, leaves.level) @ expansion.from_moments, expansion.order
        else:
            coefficients, order = np.zeros((len(sums), len(leaves.tree.start), 1)), 1
        return np.array([leaves.assemble(*column, order) for column in zip(sums, coefficients, strict=True)])
