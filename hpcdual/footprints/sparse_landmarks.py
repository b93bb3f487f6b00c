"""Landmarks as dense as the noisy data resolve the function, however many that takes.

Landmarks a cell's width apart leave a variance v of the function unexplained, and the cell's sites
determine their mean with the precision p = Σ 1/λ. While v p > 1, the data resolve finer detail than these
landmarks do, and the cell is split. Each cell then gives its earliest site as a landmark.
"""

from typing import NamedTuple

import numpy as np

from hpcdual.footprints.block import Entries
from hpcdual.footprints.cells import reduce_by_cell
from hpcdual.footprints.coarse_sparse import SparseCoarse, inverse_factor
from hpcdual.geometry.neighbours import Finder
from hpcdual.geometry.ordering import position_in
from hpcdual.io.identity import Spread
from hpcdual.system.halos import Halos
from hpcdual.system.linear import System
from hpcdual.system.ordering import multiscale_order, smallest
from hpcdual.system.sites import Sites
from hpcdual.system.trees import own_tree

_LEAF_SIZE = 64  # Sites. Within a smaller cell, a footprint's neighbours do the work of landmarks.
_NEIGHBORS = {1: 8, 2: 16, 3: 24}  # Landmarks in a site's footprint.
_OWN_NEIGHBORS = {1: 16, 2: 80, 3: 100}  # In a landmark's footprint. Smooth kernels need so many.
# Of the variance 1/p. So much noise on a landmark costs no iterations, and bounds K⁻¹ by a multiple of H.
_OWN_NOISE = 0.3
_LEAST_VARIANCE = 1e-10  # Of K(x, x). Smaller ones drown in the rounding of a footprint's matrix.
# Landmarks halve the iterations once λ reaches about half of v, and a few such cells hardly slow CG.
_NOISY_FROM, _NOISY_SHARE = 0.5, 0.05
_FILLED = 0.75  # Of 2ᵈ, which is a cell's sites over its child's. In one dimension fewer, that is half.


def _least_variance(system: System) -> float:
    return _LEAST_VARIANCE * system.profile.total_weight


def _unexplained_variances(system: System, levels: int) -> np.ndarray:
    """v for each level: at the centre of a lattice of 4ᵈ landmarks, a cell's width apart."""
    dim, profile = system.sites.cube.dim, system.profile
    lattice = np.hstack([np.indices((4,) * dim).reshape(dim, -1) - 1.5, np.zeros((dim, 1))])
    variances = np.empty(levels)
    for level in range(levels):
        points = lattice * (system.sites.cube.width / 2.0**level)
        matrix = profile.matrix(points, points) + _least_variance(system) * np.eye(points.shape[1])
        variances[level] = 1 / np.linalg.inv(matrix)[-1, -1]
    return np.minimum.accumulate(np.maximum(variances, _least_variance(system)))


class Resolution:
    """How finely the data resolve the function, cell by cell. Making it and all methods are collective."""

    def __init__(self, system: System, elimination_order: np.ndarray) -> None:
        self._system, self._order, sites = system, elimination_order, system.sites
        tree = self._tree = own_tree(sites, _LEAF_SIZE)
        self._weights = 1 / np.maximum(system.shift[0], _least_variance(system))
        self._precisions = reduce_by_cell(sites, tree, np.add, self._weights)
        variances = _unexplained_variances(system, tree.level.max(initial=0) + 1)
        self._scores = variances[tree.level] * self._precisions
        # A cell is wanted as much as its parent needs splitting. Single precision hides how sums ran.
        needs = np.minimum(self._scores, tree.size / _LEAF_SIZE).astype(np.float32)
        self._priorities = np.where(tree.parent >= 0, needs[tree.parent], np.float32(np.inf))
        self._is_final = (self._priorities > 1) & ((needs <= 1) | (tree.children == 0))
        earliest = position_in(reduce_by_cell(sites, tree, np.minimum, elimination_order))
        self._is_here, self._earliest = sites.runs.holds(earliest), earliest - sites.first

    def needed_landmarks(self) -> int:
        """One for each cell that needs no splitting, or 0 if noise matters at too few sites."""
        final = self._is_final & self._is_here
        sizes = self._tree.size[final]
        is_noisy = sizes > _NOISY_FROM * self._scores[final].astype(np.float32)  # sizes / scores = λ / v
        count, noisy = self._system.team.sum([len(sizes), sizes[is_noisy].sum()])
        return int(count) if noisy > _NOISY_SHARE * self._system.n else 0

    def fills_space(self, crowding: float) -> bool:
        """Whether most sites fill the space, with at least `crowding` of them in a length scale's cube."""
        tree, system = self._tree, self._system
        leaves = np.flatnonzero(self._is_here & (tree.size <= _LEAF_SIZE) & (tree.parent >= 0))
        sizes, parents = tree.size[leaves], tree.parent[leaves]
        volumes = (system.sites.cube.width / 2.0 ** tree.level[parents]) ** system.dim
        is_crowded = tree.size[parents] > np.maximum(crowding * volumes, _FILLED * 2**system.dim * sizes)
        return bool(system.team.sum(sizes[is_crowded].sum()) > system.n / 2)

    def landmarks(self, count: int) -> "SparseLandmarks":
        """The earliest sites of the cells that are most wanted; if those are too few, other early sites."""
        system, team, here = self._system, self._system.team, self._is_here
        priorities = np.zeros(system.sites.n_own, np.float32)
        np.maximum.at(priorities, self._earliest[here], self._priorities[here])
        candidates = np.flatnonzero(priorities)
        ranking = np.iinfo(np.int32).max - priorities[candidates].view(np.int32)  # Ordered like their bits.
        chosen = candidates[smallest(team, ranking.astype(np.int64), count)]
        if team.sum(len(chosen)) < count:
            chosen = smallest(team, np.where(priorities > 0, 0, self._order + 1), count)
        taken = here & (self._priorities >= team.min(priorities[chosen].min(initial=np.inf)))
        precisions = np.where(priorities > 0, np.inf, self._weights)  # Of a landmark's smallest cell.
        np.minimum.at(precisions, self._earliest[taken], self._precisions[taken])
        shift = np.maximum(_OWN_NOISE / precisions[chosen], _least_variance(system))
        return SparseLandmarks(system, chosen, shift, float(team.sum(self._weights.sum())))


class NearLandmarks(NamedTuple):
    """Some landmarks in tree order, among which are the nearest `neighbors` of certain points."""

    numbers: np.ndarray
    points: np.ndarray
    shift: np.ndarray
    neighbors: int
    finder: Finder

    def nearest(self, queries: np.ndarray) -> np.ndarray:
        """Places in `points`, with shape (queries, neighbors)."""
        return self.finder.search(queries, count=self.neighbors).indices.reshape(-1, self.neighbors)


class SparseLandmarks:
    """Distributed like sites. Making them and all methods are collective.

    Each rank gives some of its sites with their `shift` on K's diagonal. `precision` is Σ 1/λ over all sites.
    """

    def __init__(self, system: System, chosen: np.ndarray, shift: np.ndarray, precision: float) -> None:
        self._precision = precision
        sites = self._sites = Sites(system.team, system.sites.points[:, chosen], system.sites.cube)
        self._shift, self._halos = sites.scatter(shift[None]), Halos(sites, multiscale_order(sites))
        self.count, self.neighbors = sites.n, min(_NEIGHBORS.get(sites.dim, 40), sites.n)
        self.identity = Spread(sites.points, axis=1)
        # Of all ranks. A row of GGᵀ has five times a footprint's landmarks, and is there twice at first.
        self.solver_bytes = 36.0 * sites.n * (5 * self.neighbors + _OWN_NEIGHBORS[sites.cube.dim])

    def around(self, points: np.ndarray) -> NearLandmarks | None:
        """For the footprints of this rank's points (d, ·); None if there are none."""
        patch = self._halos.around([points], count=self.neighbors)
        shift = patch.fetch(self._shift)[0]
        if not points.size:
            return None
        return NearLandmarks(patch.positions, patch.points, shift, self.neighbors, patch.finder())

    def coarse_solver(self, system: System, gram: Entries, in_blocks: np.ndarray) -> SparseCoarse:
        """From the term of GGᵀ that this rank's blocks give, and the landmarks in them."""
        count = _OWN_NEIGHBORS[self._sites.cube.dim]
        factor = inverse_factor(system.profile, self._sites, self._halos, self._shift, count)
        # On smooth vectors, the coarse term cancels all of CCᵀ but a part of at least 1 / Σ(1/λ).
        tolerance = float(np.clip(0.1 / (self._precision * system.profile.total_weight), 1e-13, 1e-6))
        return SparseCoarse(self._sites, factor, gram, in_blocks, tolerance)
