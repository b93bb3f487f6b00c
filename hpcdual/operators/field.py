"""Sums Σ_j w_j K(x, x_j) at points other than the sites, in O(N + M) by the fast multipole method."""

from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np

from hpcdual.geometry.grid import tensor_corners
from hpcdual.geometry.points import bounding_box
from hpcdual.geometry.tree import DEPTH, Cube, Tree, build_tree, concatenate_ranges, cut_tree
from hpcdual.kernels.profile import Profile
from hpcdual.operators.dense import direct_sum
from hpcdual.operators.multipole.costs import default_leaf_size, is_direct, source_depth
from hpcdual.operators.multipole.expansion import build_expansions
from hpcdual.operators.multipole.hierarchy import FarField, Hierarchy
from hpcdual.operators.multipole.interactions import find_interactions
from hpcdual.operators.multipole.near import NearField
from hpcdual.operators.multipole.tensor import TensorLeaves
from hpcdual.parallel.job import Job
from hpcdual.parallel.runs import split_evenly

Box = tuple[np.ndarray, np.ndarray]

_BATCH = 2**19
_NEARBY = 8  # Widths of the sources' box. Targets further away get a tree of their own.


class Sources(NamedTuple):
    """Scaled points (d, N) with weights (c, N)."""

    points: np.ndarray
    weights: np.ndarray


class Field:
    """The field of rank 0's sources, ready to be evaluated inside `cube`.

    Making it is collective, with all arguments after the profile from rank 0; evaluating is not. Rank r
    will only ask for points in the box `region(r)`. The error is about `tolerance` times the weights' root
    mean square.
    """

    def __init__(
        self,
        job: Job,
        profile: Profile,
        sources: Sources,
        cube: Cube,
        *,
        depth: int,
        leaf_size: int,
        tolerance: float,
        region: Callable[[int], Box],
    ) -> None:
        self._job, self._profile, team = job, profile, job.team
        self.cube, self.depth, self._leaf_size = team.broadcast((cube, depth, leaf_size))
        ordered = team.on_root(lambda: self._sort(sources, tolerance))
        tree = ordered[1] if team.is_root else None
        self._levels = team.from_root(lambda: max(depth, int(ordered[1].level[-1]) + 1))
        self._expansions = build_expansions(job, profile, self.cube, tree, self._levels, tolerance)
        if team.size > 2:  # No rank but the first holds all sources.
            team.on_root(lambda: self._expand(*ordered))
            ordered = self._sort(team.deal(lambda rank: self._condense(*region(rank))))
        else:
            ordered = team.broadcast(ordered)
        self._expand(*ordered)

    def _sort(self, sources: Sources, tolerance: float | None = None) -> tuple[Sources, Tree]:
        """With a tolerance, the tree is as deep as pays, and else as deep as the expansions."""
        (order, keys), dim = self.cube.sort(sources.points), self.cube.dim
        ordered = Sources(*(np.take(array, order, axis=1) for array in sources))
        tree = build_tree(keys, dim, self._leaf_size)
        depth = max(self.depth, source_depth(tree, dim, tolerance)) if tolerance else self._levels
        return ordered, cut_tree(tree, depth)

    def _expand(self, sources: Sources, tree: Tree) -> None:
        self._sources = Hierarchy(tree, self.cube, self._expansions, sources.points)
        self._weights = self._sources.zeros(len(sources.weights))
        self._weights[:, : self._sources.n_points] = sources.weights
        self._sources.upward(self._job, self._weights)
        self._graded = self._sources.graded(self._weights)

    def _condense(self, low: np.ndarray, high: np.ndarray) -> Sources:
        """Sources with the same field in a box: cells far from it give way to their skeletons."""
        tree, parts = self._sources.tree, self._sources.parts
        boxes, chosen = np.array([0]), []
        while len(boxes):
            width, ranks = self.cube.width / 2.0 ** tree.level[boxes[0]], parts.layout[2 * boxes + 1, 2]
            gaps = (np.abs(parts.shifts[2 * boxes + 1] - (low + high) / 2) - (high - low + width) / 2).max(
                axis=1
            )
            felt = (gaps <= self._expansions.reach) | (tree.start[boxes] == 0)  # Some source must stay.
            far = (gaps >= width) & (ranks > 0) & (ranks < tree.size[boxes])
            last = far | (tree.children[boxes] == 0)
            chosen.append((2 * boxes + far)[felt & last])
            boxes = concatenate_ranges(
                tree.first_child[boxes[felt & ~last]], tree.children[boxes[felt & ~last]]
            )
        kept = np.concatenate(chosen)
        values, coordinates, counts = parts.layout[kept].T
        points = parts.coordinates[:, concatenate_ranges(coordinates, counts)]
        points += np.repeat(parts.shifts[kept], counts, axis=0).T
        return Sources(points, self._weights[:, concatenate_ranges(values, counts)])

    def _arrive(self, tree: Tree, points: np.ndarray) -> tuple[Hierarchy, np.ndarray]:
        targets, expansions = Hierarchy(tree, self.cube, self._expansions, points), self._expansions
        costs, reach = expansions.costs(self._levels), expansions.reach / self.cube.width
        near, far = find_interactions(tree, self._sources.tree, costs, reach)
        sums = targets.zeros(len(self._weights))
        FarField(far, targets, self._sources)(self._job, self._graded, sums)
        NearField(self._profile, near, targets.parts, self._sources.parts)(self._job, self._weights, sums)
        return targets, sums

    def at_points(self, points: np.ndarray) -> np.ndarray:
        """The values (c, n) at points (d, n) in tree order."""
        tree = build_tree(self.cube.keys(points), self.cube.dim, self._leaf_size, self._levels)
        targets, sums = self._arrive(tree, points)
        targets.downward(self._job, sums)
        return sums[:, : points.shape[1]]

    def on_grid(self, axes: Sequence[np.ndarray]) -> np.ndarray:
        """The values (c, *shape) on the tensor product of ascending axes."""
        leaves = TensorLeaves(axes, self.cube, self.depth)
        targets, sums = self._arrive(leaves.tree, leaves.points())
        targets.to_leaves(self._job, sums)
        if expansion := self._expansions.levels.get(leaves.level):
            coefficients, order = targets.level(sums, leaves.level) @ expansion.from_moments, expansion.order
        else:
            coefficients, order = np.zeros((len(sums), len(leaves.tree.start), 1)), 1
        return np.array([leaves.assemble(*column, order) for column in zip(sums, coefficients, strict=True)])


def grid_field(
    job: Job,
    profile: Profile,
    sources: Sources,
    axes: Sequence[np.ndarray],
    tolerance: float,
    region: Callable[[int], Box],
) -> Field:
    """A field whose finest cells suit the grid. Collective; rank 0 gives the sources."""
    dim = len(axes)

    def plan() -> tuple[Cube, int, int]:
        low, high = bounding_box(sources.points.T)
        ends = tensor_corners(axes)
        cube = Cube.around(np.minimum(low, ends[0]), np.maximum(high, ends[1]))
        steps = [axis[1] - axis[0] for axis in axes if len(axis) > 1] or [cube.width]
        # The fewer sources a leaf meets, the more grid points it should hold.
        sparsity = np.prod([float(len(axis)) for axis in axes]) / sources.points.shape[1]
        usual = default_leaf_size(dim, tolerance) / 3
        held = np.clip(usual * np.sqrt(sparsity) * 0.7, usual, 4096)
        width = (held * np.prod(steps)) ** (1 / len(steps))
        levels = int(np.clip(np.ceil(np.log2(cube.width / width)), 0, DEPTH[dim]))
        leaf_size = int(np.clip(3 * usual / np.sqrt(sparsity), 24, 3 * usual))
        return Cube(cube.corner, max(width * 2**levels, cube.width)), levels + 1, leaf_size

    cube, depth, leaf_size = job.team.from_root(plan)
    return Field(
        job, profile, sources, cube, depth=depth, leaf_size=leaf_size, tolerance=tolerance, region=region
    )


def scattered_field(
    job: Job,
    profile: Profile,
    sources: Sources,
    box: Box,
    count: int,
    tolerance: float,
    region: Callable[[int], Box],
) -> Field:
    """A field for `count` points that are spread over a box or a sheet in it. Collective."""

    def plan() -> tuple[Cube, int, int]:
        corners = np.array([*bounding_box(sources.points.T), *box])
        cube = Cube.around(corners.min(axis=0), corners.max(axis=0))
        leaf_size = default_leaf_size(cube.dim, tolerance)
        cells = cube.width / max((box[1] - box[0]).max(), 1e-300) * np.sqrt(count / leaf_size)
        return cube, int(np.clip(np.log2(cells) + 2, 1, DEPTH[cube.dim])), leaf_size

    cube, depth, leaf_size = job.team.from_root(plan)
    return Field(
        job, profile, sources, cube, depth=depth, leaf_size=leaf_size, tolerance=tolerance, region=region
    )


def field_at(
    job: Job, profile: Profile, sources: Sources, targets: np.ndarray, tolerance: float
) -> np.ndarray:
    """The values (c, M) at targets (d, M). Collective; arguments and result are rank 0's."""
    team = job.team

    def divide() -> list[np.ndarray]:
        low, high = bounding_box(sources.points.T)
        gaps = np.maximum(low[:, None] - targets, targets - high[:, None]).max(axis=0)
        felt = gaps <= profile.reach(tolerance / sources.points.shape[1])
        nearby = gaps <= _NEARBY * (high - low).max()
        return [np.flatnonzero(felt & nearby), np.flatnonzero(felt & ~nearby)]

    groups = team.on_root(divide)
    result = np.zeros((len(sources.weights), targets.shape[1]) if team.is_root else (0, 0))
    for group in groups or np.empty((2, 0), int):
        part = np.take(targets, group, axis=1) if team.is_root else targets
        direct = team.from_root(lambda part=part: _is_direct(sources, part, tolerance))  # type: ignore[misc]
        problem = job, profile, sources, part
        values = field_directly(*problem) if direct else _by_multipoles(*problem, tolerance)
        if team.is_root:
            result[:, group] = values
    return result


def _is_direct(sources: Sources, targets: np.ndarray, tolerance: float) -> bool:
    (dim, n), m = sources.points.shape, targets.shape[1]
    return min(n, m) <= 400 or is_direct(n, m, dim, tolerance)


def field_directly(job: Job, profile: Profile, sources: Sources, targets: np.ndarray) -> np.ndarray:
    """As `field_at`, by direct sums. The shorter side goes to every rank, and the longer is shared out."""
    team = job.team
    by_source = team.from_root(lambda: sources.points.shape[1] > targets.shape[1])

    def share(rank: int) -> tuple[np.ndarray, ...]:
        part = slice(
            *split_evenly((sources.points if by_source else targets).shape[1], team.size)[rank : rank + 2]
        )
        return (
            (targets, *(array[:, part] for array in sources)) if by_source else (targets[:, part], *sources)
        )

    values = direct_sum(job, profile, *team.deal(share))
    return team.sum(values) if by_source else np.hstack(team.gather(values) or [values])


def _by_multipoles(
    job: Job, profile: Profile, sources: Sources, targets: np.ndarray, tolerance: float
) -> np.ndarray:
    team = job.team
    cube, depth, leaf_size, shares = Cube(np.zeros(1), 1.0), 0, 0, []
    if team.is_root:
        corners = np.array([*bounding_box(sources.points.T), *bounding_box(targets.T)])
        cube = Cube.around(corners.min(axis=0), corners.max(axis=0))
        (order, keys), leaf_size = cube.sort(targets), default_leaf_size(cube.dim, tolerance)
        depth = int(build_tree(keys, cube.dim, leaf_size).level[-1]) + 1
        shares = np.array_split(np.take(targets, order, axis=1), team.size, axis=1)

    def region(rank: int) -> Box:
        return bounding_box((shares[rank] if shares[rank].size else shares[0]).T)

    field = Field(
        job, profile, sources, cube, depth=depth, leaf_size=leaf_size, tolerance=tolerance, region=region
    )
    own = team.deal(lambda rank: shares[rank])
    batches = team.gather([field.at_points(own[:, i : i + _BATCH]) for i in range(0, own.shape[1], _BATCH)])
    result = np.empty((len(sources.weights), len(order)) if team.is_root else (0, 0))
    if team.is_root:
        result[:, order] = np.hstack([batch for part in batches for batch in part])
    return result
