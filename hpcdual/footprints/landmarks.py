"""The coarse term of the multiscale preconditioner, for large λ and smooth kernels.

Noisy neighbours do not screen a site from those further away. So each footprint also holds its nearest
landmarks: noise-free copies of some early sites. The factor gains rows G for them, and eliminating
the landmarks, whose kernel matrix is K, leaves the symmetric positive definite preconditioner

    C (I - Gᵀ (K⁻¹ + GGᵀ)⁻¹ G) Cᵀ.

G is sparse, so unlike a Nyström term this stores nothing of size N × landmarks.
"""

import numpy as np
from scipy.linalg.blas import dtrmm, dtrsm
from scipy.linalg.lapack import dpotrf

from hpcdual.errors import InputError
from hpcdual.footprints.block import Block
from hpcdual.footprints.local import Footprints, assemble, newton_columns
from hpcdual.geometry.neighbours import LAST_IN_ORDER, Finder, Neighbours
from hpcdual.geometry.ordering import position_in
from hpcdual.geometry.tree import Tree, minimum_by_box, select_boxes
from hpcdual.kernels.profile import Profile
from hpcdual.native.jit import jit
from hpcdual.system.linear import System
from hpcdual.system.ordering import smallest
from hpcdual.system.trees import own_tree

_MOST = 3000
_EVENLY = 4  # One landmark in so many ignores the density of the sites.
_NEIGHBORS = {1: 8, 2: 20, 3: 30}


class Landmarks:
    """`points` (d, count) in tree order, of which a footprint takes `neighbors`.

    Half of those come from the `evenly` spread ones: beside a dense cluster, the nearest all lie in it.
    """

    def __init__(self, points: np.ndarray, keys: np.ndarray, evenly: np.ndarray, shift: float) -> None:
        self.points, self.shift, (dim, self.count) = points, shift, points.shape
        self.neighbors = min(_NEIGHBORS.get(dim, 40), self.count)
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


def affordable_landmarks(n: int) -> int:
    """So many that their dense algebra costs about as much as the footprints."""
    return min(round(32 * n ** (1 / 3)), n // 4, _MOST)


def choose_landmarks(system: System, elimination_order: np.ndarray, wanted: int | str) -> Landmarks | None:
    """For "auto", only if they pay. Collective."""
    sites, team = system.sites, system.team
    count = min(system.n, wanted if isinstance(wanted, int) else affordable_landmarks(system.n))
    if 32 * count**2 > max(system.job.memory, 2**30):
        raise InputError(f"preconditioner.landmarks: {count:,} are too many for the memory")
    if count < (32 if wanted == "auto" else 1):
        return None
    evenly = smallest(team, elimination_order, count // _EVENLY)
    chosen = _most_telling(system, elimination_order, evenly, count)
    parts = team.all_gather(
        (sites.points[:, chosen], sites.keys[chosen], np.isin(chosen, evenly), system.shift[0, chosen])
    )
    points, keys, is_even, shifts = (np.hstack(arrays) for arrays in zip(*parts, strict=True))
    own_shift = max(1e-4 * system.least_shift, 1e-12 * count)
    landmarks = Landmarks(np.ascontiguousarray(points), keys, is_even, own_shift)
    if wanted == "auto" and team.from_root(lambda: _noise_share(system.profile, landmarks, shifts)) <= 0.04:
        return None
    return landmarks


def _first_in_cells(system: System, elimination_order: np.ndarray, leaf_size: int) -> tuple[Tree, np.ndarray]:
    """The cells whose earliest site is on this rank, and that site."""
    sites, tree = system.sites, own_tree(system.sites, leaf_size)
    own = tree._replace(start=np.maximum(tree.start - sites.first, 0))
    earliest = minimum_by_box(own, elimination_order) if sites.n_own else np.empty(0, np.int64)
    shared = np.flatnonzero((tree.start < sites.first) | (tree.start + tree.size > sites.runs.stop))
    names = list(zip(tree.level[shared].tolist(), tree.start[shared].tolist(), strict=True))
    is_here = np.ones(len(earliest), bool)
    for theirs in system.team.all_gather(dict(zip(names, earliest[shared].tolist(), strict=True))):
        is_here[shared] &= earliest[shared] <= np.array(
            [theirs.get(name, LAST_IN_ORDER) for name in names], int
        )
    return select_boxes(tree, is_here), position_in(earliest[is_here]) - sites.first


def _most_telling(
    system: System, elimination_order: np.ndarray, evenly: np.ndarray, count: int
) -> np.ndarray:
    """This rank's landmarks: `evenly`, then the first of the cells in which one value leaves most variance.

    That is summed over a cell's sites, so dense clusters get more: they determine finer detail.
    """
    team = system.team
    cells, firsts = _first_in_cells(system, elimination_order, max(system.n // (16 * count), 1))
    widths = system.sites.cube.width / 2.0**cells.level
    variances = cells.size * np.maximum(1 - system.profile((widths / 2) ** 2) ** 2, 0)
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


def _noise_share(profile: Profile, landmarks: Landmarks, shift: np.ndarray) -> float:
    """How much of what its neighbours leave unknown about a landmark's site is noise."""
    own = np.arange(0, landmarks.count, max(landmarks.count // 64, 1))
    near = Neighbours.of(landmarks.nearest(landmarks.points[:, own]))
    footprints = Footprints(landmarks.points, shift, *assemble(own, near))
    values = np.empty(len(footprints.members))
    newton_columns(profile, footprints, np.arange(len(own)), values)
    return float(np.mean(shift[own] * values[footprints.offsets[1:] - 1] ** 2))


def add_gram(block: Block, n: int, gram: np.ndarray) -> None:
    """Add a block's part of GGᵀ."""
    _add_gram(block.offsets, block.indices, block.values, block.rows - n, gram)


@jit
def _add_gram(
    offsets: np.ndarray, indices: np.ndarray, values: np.ndarray, rows: np.ndarray, gram: np.ndarray
) -> None:
    for column in range(len(offsets) - 1):
        start = stop = offsets[column]
        while rows[indices[stop]] >= 0:  # Landmarks come first.
            stop += 1
        for i in range(start, stop):
            row = gram[rows[indices[i]]]
            for j in range(np.uint64(start), np.uint64(stop)):
                row[np.uint64(rows[indices[j]])] += values[i] * values[j]


class CoarseSolver:
    """x ↦ (K⁻¹ + GGᵀ)⁻¹ x as WWᵀx, where K = LLᵀ and W = L chol(I + LᵀGGᵀL)⁻ᵀ: K is never inverted."""

    def __init__(self, profile: Profile, landmarks: Landmarks, gram: np.ndarray) -> None:
        kernel = profile.matrix(landmarks.points, landmarks.points)
        kernel.flat[:: landmarks.count + 1] += landmarks.shift
        lower, failed = dpotrf(kernel.T, lower=True, overwrite_a=True)
        inner = dtrmm(1.0, lower, gram.T, side=1, lower=True, overwrite_b=True)
        inner = dtrmm(1.0, lower, inner, lower=True, trans_a=True, overwrite_b=True)
        inner[np.diag_indices_from(inner)] += 1
        inner, failed_too = dpotrf(inner, lower=True, overwrite_a=True)
        if failed or failed_too:
            raise InputError("the landmarks' matrix is singular: set preconditioner.landmarks to 0")
        self.half = dtrsm(1.0, inner, lower, side=1, lower=True, trans_a=True, overwrite_b=True)

    def __call__(self, x: np.ndarray) -> np.ndarray:
        return (x @ self.half) @ self.half.T
