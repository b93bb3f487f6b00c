"""The coarse term of the multiscale preconditioner, for large λ and smooth kernels.

Noisy neighbours do not screen a site from those further away. So each footprint also holds its nearest
landmarks: noise-free copies of some early sites. The factor gains rows G for them, and eliminating
the landmarks, whose kernel matrix is K, leaves the symmetric positive definite preconditioner

    C (I - Gᵀ (K⁻¹ + GGᵀ)⁻¹ G) Cᵀ.

G is sparse, so unlike a Nyström term this stores nothing of size N × landmarks. The few landmarks of this
module are known to every rank, and eliminated exactly. For more of them, see `sparse_landmarks`.
"""

import numpy as np

from hpcdual.footprints.block import Entries
from hpcdual.footprints.cells import reduce_by_cell
from hpcdual.footprints.coarse_dense import DenseCoarse
from hpcdual.footprints.local import Footprints, assemble, newton_columns
from hpcdual.geometry.neighbours import LAST_IN_ORDER, Finder, Neighbours
from hpcdual.geometry.ordering import position_in
from hpcdual.geometry.tree import select_boxes
from hpcdual.kernels.profile import AnyProfile
from hpcdual.system.linear import System
from hpcdual.system.ordering import smallest
from hpcdual.system.trees import own_tree

MOST_DENSE = 3000  # Their elimination takes 5e10 operations.
_EVENLY = 4  # One landmark in so many ignores the density of the sites.
_NEIGHBORS = {1: 8, 2: 20, 3: 30}


class Landmarks:
    """`points` (d, count) in tree order, of which a footprint takes `neighbors`.

    Half of those come from the `evenly` spread ones: beside a dense cluster, the nearest all lie in it.
    """

    def __init__(self, points: np.ndarray, keys: np.ndarray, evenly: np.ndarray, shift: float) -> None:
        self.points, self.shift, (dim, self.count) = points, shift, points.shape
        self.neighbors = min(_NEIGHBORS.get(dim, 40), self.count)
        self.numbers, self.identity = np.arange(self.count), points
        self.solver_bytes = 20.0 * self.count**2  # Of all ranks: five triangles at a time.
        half = min(self.neighbors // 2, int(evenly.sum()))
        self._kinds = [
            (np.flatnonzero(kind), Finder(points[:, kind], keys[kind]), count)
            for kind, count in ((evenly, half), (~evenly, self.neighbors - half))
            if count
        ]

    def nearest(self, queries: np.ndarray) -> np.ndarray:
        """Shape (queries, neighbors)."""
        return np.hstack(
            [
                members[finder.search(queries, count=count).indices].reshape(-1, count)
                for members, finder, count in self._kinds
            ]
        )

    def around(self, points: np.ndarray) -> "Landmarks":
        """Those for the footprints of some points: all of them."""
        return self

    def coarse_solver(self, system: System, gram: Entries, in_blocks: np.ndarray) -> DenseCoarse:
        """From the term of GGᵀ that this rank's blocks give, whichever landmarks are in them. Collective."""
        return DenseCoarse(system.team, system.profile, self.points, self.shift, gram)


def affordable_landmarks(n: int) -> int:
    """So many that their dense algebra costs about as much as the footprints."""
    return min(round(32 * n ** (1 / 3)), n // 4, MOST_DENSE)


def dense_landmarks(system: System, elimination_order: np.ndarray, wanted: int | str) -> Landmarks | None:
    """For "auto", only if they pay. Collective."""
    sites, team = system.sites, system.team
    count = min(system.n, wanted if isinstance(wanted, int) else affordable_landmarks(system.n))
    if count < (32 if wanted == "auto" else 1):
        return None
    evenly = smallest(team, elimination_order, count // _EVENLY)
    chosen = _most_telling(system, elimination_order, evenly, count)
    parts = team.all_gather(
        (sites.points[:, chosen], sites.keys[chosen], np.isin(chosen, evenly), system.shift[0, chosen])
    )
    points, keys, is_even, shifts = (np.hstack(arrays) for arrays in zip(*parts, strict=True))
    own_shift = max(1e-4 * system.least_shift, 1e-12 * count * system.profile.total_weight)
    landmarks = Landmarks(np.ascontiguousarray(points), keys, is_even, own_shift)
    if wanted == "auto" and team.from_root(lambda: _noise_share(system.profile, landmarks, shifts)) <= 0.04:
        return None
    return landmarks


def _most_telling(
    system: System, elimination_order: np.ndarray, evenly: np.ndarray, count: int
) -> np.ndarray:
    """This rank's landmarks: `evenly`, then the first of the cells in which one value leaves most variance.

    That is summed over a cell's sites, so dense clusters get more: they determine finer detail.
    """
    team, sites = system.team, system.sites
    tree = own_tree(sites, max(system.n // (16 * count), 1))
    earliest = position_in(reduce_by_cell(sites, tree, np.minimum, elimination_order))
    is_here = sites.runs.holds(earliest)
    cells, firsts = select_boxes(tree, is_here), earliest[is_here] - sites.first
    widths = system.sites.cube.width / 2.0**cells.level
    correlations = system.profile.at_distances(widths / 2) / system.profile.total_weight
    variances = cells.size * np.maximum(1 - correlations**2, 0)
    # Doubles ≥ 0 are ordered like their bits. The lowest six give way to the level, which breaks ties.
    ranking = np.full(system.sites.n_own, LAST_IN_ORDER)
    np.minimum.at(ranking, firsts, (LAST_IN_ORDER - variances.view(np.int64)) >> 6 << 6 | cells.level)
    ranking[evenly] = 0
    candidates = np.flatnonzero(ranking < LAST_IN_ORDER)
    chosen = candidates[smallest(team, ranking[candidates], count)]
    if team.sum(len(chosen)) < count:  # The cells were too few, so the earliest sites fill up.
        ranking = elimination_order + 1
        ranking[chosen] = 0
        chosen = smallest(team, ranking, count)
    return chosen


def _noise_share(profile: AnyProfile, landmarks: Landmarks, shift: np.ndarray) -> float:
    """How much of what its neighbours leave unknown about a landmark's site is noise."""
    own = np.arange(0, landmarks.count, max(landmarks.count // 64, 1))
    near = Neighbours.of(landmarks.nearest(landmarks.points[:, own]))
    footprints = Footprints(landmarks.points, shift, *assemble(own, near))
    values = np.empty(len(footprints.members))
    newton_columns(profile, footprints, np.arange(len(own)), values)
    return float(np.mean(shift[own] * values[footprints.offsets[1:] - 1] ** 2))
