"""What the footprints are, how columns form blocks, and what a rank needs to solve them."""

from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from hpcdual.errors import InputError
from hpcdual.footprints.landmarks import MOST_DENSE, Landmarks, dense_landmarks
from hpcdual.footprints.sparse_landmarks import Resolution, SparseLandmarks
from hpcdual.geometry.neighbours import Finder
from hpcdual.geometry.tree import concatenate_ranges
from hpcdual.io.identity import Identity
from hpcdual.parallel.runs import split_by_cost
from hpcdual.system.halos import Halos, Patch
from hpcdual.system.linear import System
from hpcdual.system.ordering import multiscale_order
from hpcdual.system.settings import PreconditionerSettings

# The cuts between blocks are part of the fingerprint of shards, and with them these four constants.
_BLOCK_COLUMNS = 8192  # Enough to repay a file. Small problems get 16 blocks, of at least 128 columns.
_BLOCK_ENTRIES = 2**22  # 50 MB.
_COUNTED_FOOTPRINTS = 2048
_FINEST_CUT = 16  # Columns, for each 2²⁰ sites.
_COLUMN_COST = 1000  # Of the search, in the unit of a footprint's squared size.
_DEFAULT_NEIGHBORS = {1: 12, 2: 30, 3: 50}
_NEIGHBORS_WITH_SPARSE = {1: 24, 2: 30, 3: 50}
_NEIGHBORS_WITH_DENSE = {1: 24, 2: 45, 3: 50}  # Dense landmarks are few, and leave more to the neighbours.


class _Crowd(NamedTuple):
    """At least so many `sites`, most of which fill the space with `density` to a length scale's cube."""

    sites: int
    density: float


# Where sites fill the space, the footprints' errors add up on smooth vectors even without noise, and the more
# so the more sites a length scale's cube holds. In a crowd, more neighbours save more products than they
# cost. In a dense one landmarks do, and they keep the iterations level. All is by dimension.
_CROWD = {2: _Crowd(500_000, 2000), 3: _Crowd(50_000, 100)}
_NEIGHBORS_IN_CROWD = {2: 45, 3: 70}
_DENSE_CROWD = {2: _Crowd(5_000_000, 50_000), 3: _Crowd(50_000, 2000)}
_SITES_A_LANDMARK = {2: 256, 3: 128}


@dataclass(frozen=True)
class Rule:
    """A footprint is the nearest `neighbors`, or else all sites within `radius`, in scaled coordinates."""

    method: str
    neighbors: int
    radius: float
    tolerance: float
    lapack: bool = True  # It changes only the rounding, and so is no part of the identity.

    @property
    def triangular(self) -> bool:
        """Whether a footprint keeps only the sites before its own."""
        return self.method in ("multiscale", "cholesky")

    @property
    def count(self) -> int:
        """For a search from the footprint's own site, which it finds too unless it is triangular."""
        return self.neighbors + 1 if self.neighbors and not self.triangular else self.neighbors

    @property
    def identity(self) -> str:
        return (
            f"Rule(method={self.method!r}, neighbors={self.neighbors}, radius={self.radius}, "
            f"tolerance={self.tolerance})"
        )


@dataclass(frozen=True)
class Layout:
    """Block b has the columns `bounds[b]` to `bounds[b + 1]`. It does not depend on the number of ranks."""

    rule: Rule
    bounds: np.ndarray
    entries: np.ndarray  # estimated for each block, as is the cost
    costs: np.ndarray
    largest: int
    landmarks: Landmarks | SparseLandmarks | None = None


def default_neighbors(method: str, dim: int, landmarks: Landmarks | SparseLandmarks | None = None) -> int:
    if method != "multiscale":
        return 80
    if isinstance(landmarks, Landmarks):
        return _NEIGHBORS_WITH_DENSE.get(dim, 60)
    return (_NEIGHBORS_WITH_SPARSE if landmarks else _DEFAULT_NEIGHBORS).get(dim, 60)


def _is_in(system: System, resolution: Resolution, crowds: dict[int, _Crowd]) -> bool:
    crowd = crowds.get(system.dim)
    return crowd is not None and system.n > crowd.sites and resolution.fills_space(crowd.density)


def _choose_landmarks(
    system: System, elimination_order: np.ndarray, wanted: int | str
) -> tuple[Landmarks | SparseLandmarks | None, bool]:
    """The landmarks, and whether the sites form a crowd.

    The landmarks' number alone decides which they are, so a run that is given it repeats one that chose it.
    """
    is_crowded = False
    if isinstance(wanted, int):
        if (count := min(wanted, system.n)) > MOST_DENSE:
            return Resolution(system, elimination_order).landmarks(count), False
    elif system.n > MOST_DENSE and system.dim == system.sites.cube.dim:  # Else cells are wide in some axes.
        resolution = Resolution(system, elimination_order)
        count = resolution.needed_landmarks()
        is_crowded = _is_in(system, resolution, _CROWD)
        if count <= MOST_DENSE and is_crowded and _is_in(system, resolution, _DENSE_CROWD):
            count = system.n // _SITES_A_LANDMARK[system.dim]
        if count > MOST_DENSE:
            return resolution.landmarks(count), is_crowded
    return dense_landmarks(system, elimination_order, wanted), is_crowded


def _kappa_radius(system: System, halos: Halos, kappa: float) -> float:
    """κ h |log h|, with the fill distance h taken on the sites scaled to the unit box."""
    low, high = system.team.bounding_box(system.sites.points.T)
    width = float((high - low).max()) or 1.0
    h = float(system.team.max(halos.nearest_distances().max(initial=0))) / width
    h = min(h, 1 / np.e)  # h |log h| falls again beyond its maximum.
    return float(kappa * h * abs(np.log(h)) * width) if h else 0.0


def _is_too_large(system: System, size: float) -> bool:
    """A footprint's matrix, its factor and their scratch space must fit the memory."""
    return 24 * size**2 > max(system.job.memory, 2**30)


def _count_within(system: System, sample: np.ndarray, radius: float) -> np.ndarray:
    """The sites within the radius of those at the positions `sample`. Each rank counts its own."""
    sites, counts = system.sites, np.zeros(len(sample))
    centres = sites.pick(sites.points, sample)
    if sites.n_own:
        finder = Finder(sites.points, sites.keys)
        for some in np.array_split(np.arange(len(sample)), -(-len(sample) // 16)):  # Each may find all sites.
            counts[some] = np.diff(finder.search(centres[:, some], radius=radius).offsets)
            if _is_too_large(system, counts[some].max()):
                break
    return system.team.sum(counts)


def _cut_blocks(rule: Rule, n: int, stride: int, sizes: np.ndarray) -> Layout:
    """From the size of the footprint of every `stride`-th column."""
    largest = int(sizes.max())
    if rule.triangular and not rule.neighbors:
        sizes = sizes / 2  # Half of a ball comes earlier, on average.
    # The part of a block that each run of columns fills, by its columns or by its entries.
    parts = np.maximum(1 / np.clip(n // 16, 128, _BLOCK_COLUMNS), sizes / _BLOCK_ENTRIES) * stride
    cuts = np.unique(split_by_cost(parts, int(np.ceil(parts.sum()))))
    columns = np.diff(np.append(np.arange(0, n, stride), n))
    entries = np.add.reduceat(columns * sizes, cuts[:-1])
    costs = np.add.reduceat(columns * (sizes**2 + _COLUMN_COST), cuts[:-1])
    return Layout(rule, np.minimum(cuts * stride, n), entries, costs, largest)


class FootprintPlan:
    """Making it and `patch` are collective. Rank 0 cuts the blocks, from a sample of the sizes.

    The `first_version` of the shards has dense landmarks however many, and no regard for crowds.
    """

    def __init__(
        self, system: System, settings: PreconditionerSettings, *, first_version: bool = False
    ) -> None:
        self._system, multiscale = system, settings.method == "multiscale"
        elimination_order = multiscale_order(system.sites) if multiscale else system.sites.rows
        self._halos = Halos(system.sites, elimination_order)
        landmarks: Landmarks | SparseLandmarks | None = None
        is_crowded = False
        if multiscale and first_version:
            landmarks = dense_landmarks(system, elimination_order, settings.landmarks)
        elif multiscale:
            landmarks, is_crowded = _choose_landmarks(system, elimination_order, settings.landmarks)
        usual = default_neighbors(settings.method, system.dim, landmarks)
        if is_crowded and not landmarks:
            usual = _NEIGHBORS_IN_CROWD[system.dim]
        rule = self._rule(settings, usual)
        layout = self._layout(rule, landmarks.neighbors if landmarks else 0)
        self.layout = replace(layout, landmarks=landmarks)

    @property
    def identity(self) -> Identity:
        system, layout = self._system, self.layout
        marks = layout.landmarks.identity if layout.landmarks else 0
        return Identity(system.team, system.identity, layout.rule, layout.bounds, marks)

    def _rule(self, settings: PreconditionerSettings, default: int) -> Rule:
        system, neighbors, radius = self._system, 0, np.inf
        if settings.radius is not None:
            radius = settings.radius * system.unit
        elif settings.kappa is not None:
            radius = _kappa_radius(system, self._halos, settings.kappa)
        else:
            neighbors = min(settings.neighbors or default, system.n)
        lapack = settings.local_solver == "lapack" or settings.method != "multiscale"
        return Rule(settings.method, neighbors, radius, settings.tolerance, lapack)

    def _layout(self, rule: Rule, landmarks_each: int) -> Layout:
        system, n = self._system, self._system.n
        if rule.neighbors:
            stride = -(-n // 2**20) * _FINEST_CUT
            sizes = np.full(-(-n // stride), rule.neighbors + 1.0 + landmarks_each)
        else:
            stride = -(-n // _COUNTED_FOOTPRINTS)
            sizes = _count_within(system, np.arange(0, n, stride), rule.radius)
        if _is_too_large(system, sizes.max()):
            raise InputError(
                f"a footprint would hold about {int(sizes.max()):,} sites, too many for the memory. Lower "
                "preconditioner.radius, kappa or neighbors, or use the method multiscale"
            )
        return system.team.from_root(lambda: _cut_blocks(rule, n, stride, sizes))

    def columns(self, blocks: np.ndarray) -> np.ndarray:
        bounds = self.layout.bounds
        return concatenate_ranges(bounds[blocks], bounds[blocks + 1] - bounds[blocks])

    def patch(self, blocks: np.ndarray) -> Patch:
        """The sites of some blocks, in ascending order, and all that their footprints hold."""
        rule, positions = self.layout.rule, self.columns(blocks)
        if rule.triangular and rule.neighbors:
            return self._halos.with_earlier(positions, rule.neighbors)
        return self._halos.around([self._halos.at(positions).points], count=rule.count, radius=rule.radius)
