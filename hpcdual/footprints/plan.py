"""Rank 0's plan: what the footprints are, how columns form blocks, and what a rank needs to solve them."""

import functools
from dataclasses import dataclass

import numpy as np

from hpcdual.errors import InputError
from hpcdual.footprints.landmarks import Landmarks, choose_landmarks
from hpcdual.geometry.neighbours import Finder, nearest_distances
from hpcdual.geometry.ordering import coarse_to_fine, search_radii
from hpcdual.parallel.runs import split_by_cost
from hpcdual.system.linear import System
from hpcdual.system.settings import PreconditionerSettings

SEND_ALL_UP_TO = 2**21  # Sites times ranks. So few are sent sooner than their halos are found.
_BLOCK_COLUMNS = 8192
_BLOCK_ENTRIES = 2**22
_DEFAULT_NEIGHBORS = {1: (12, 24), 2: (30, 45), 3: (50, 50)}  # without and with landmarks


@dataclass(frozen=True)
class Rule:
    """A footprint is the nearest `neighbors`, or else all sites within `radius`, in scaled coordinates."""

    method: str
    neighbors: int
    radius: float
    tolerance: float

    @property
    def triangular(self) -> bool:
        """Whether a footprint keeps only the sites before its own."""
        return self.method in ("multiscale", "cholesky")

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
    landmarks: Landmarks | None


@dataclass(frozen=True)
class Patch:
    """The sites of some blocks and all that their footprints hold, in tree order."""

    positions: np.ndarray
    points: np.ndarray
    keys: np.ndarray
    turns: np.ndarray
    shift: np.ndarray


def default_neighbors(method: str, dim: int, with_landmarks: bool) -> int:
    return _DEFAULT_NEIGHBORS.get(dim, (60, 60))[with_landmarks] if method == "multiscale" else 80


def kappa_radius(system: System, kappa: float) -> float:
    """κ h |log h|, with the fill distance h taken on the sites scaled to the unit box. Rank 0 only."""
    whole, width = system.sites.whole, float(np.ptp(system.sites.whole.points, axis=1).max()) or 1.0
    h = nearest_distances(whole.points, whole.keys).max() / width
    h = min(h, 1 / np.e)  # h |log h| falls again beyond its maximum.
    return float(kappa * h * abs(np.log(h)) * width) if h else 0.0


class Plan:
    def __init__(self, system: System, settings: PreconditionerSettings) -> None:
        self._system, whole = system, system.sites.whole
        multiscale = settings.method == "multiscale"
        self._turns = (
            coarse_to_fine(whole.points, whole.keys, system.sites.cube) if multiscale else whole.order
        )

        self._radii: np.ndarray | None = None
        landmarks = choose_landmarks(system, self._turns, settings.landmarks) if multiscale else None
        neighbors, radius = 0, np.inf
        if settings.radius is not None:
            radius = settings.radius * system.unit
        elif settings.kappa is not None:
            radius = kappa_radius(system, settings.kappa)
        else:
            default = default_neighbors(settings.method, system.dim, landmarks is not None)
            neighbors = min(settings.neighbors or default, system.n)
        self.layout = self._blocks(Rule(settings.method, neighbors, radius, settings.tolerance), landmarks)

    @functools.cached_property
    def _finder(self) -> Finder:
        whole = self._system.sites.whole
        return Finder(whole.points, whole.keys, self._turns)

    def _blocks(self, rule: Rule, landmarks: Landmarks | None) -> Layout:
        n, points = self._system.n, self._system.sites.whole.points
        stride = -(-n // 2048) if not rule.neighbors else -(-n // 2**20) * 16
        sample = np.arange(0, n, stride)
        sizes = np.full(len(sample), rule.neighbors + 1.0 + (landmarks.neighbors if landmarks else 0))
        for i in range(0, 0 if rule.neighbors else len(sample), 16):
            sizes[i : i + 16] = np.diff(
                self._finder.search(points[:, sample[i : i + 16]], radius=rule.radius).offsets
            )
            if 24 * sizes[i : i + 16].max() ** 2 > max(self._system.job.memory, 2**30):
                break
        largest = int(sizes.max())
        if 24 * largest**2 > max(self._system.job.memory, 2**30):
            raise InputError(
                f"a footprint would hold about {largest:,} sites, too many for the memory. Lower "
                "preconditioner.radius, kappa or neighbors, or use the method multiscale"
            )
        sizes *= 0.5 if rule.triangular and not rule.neighbors else 1.0
        weights = np.maximum(1 / np.clip(n // 16, 128, _BLOCK_COLUMNS), sizes / _BLOCK_ENTRIES) * stride
        cuts = np.unique(split_by_cost(weights, int(np.ceil(weights.sum()))))
        counts = np.diff(np.append(sample, n))
        entries, costs = (np.add.reduceat(counts * term, cuts[:-1]) for term in (sizes, sizes**2 + 1000))
        return Layout(rule, np.minimum(cuts * stride, n), entries, costs, largest, landmarks)

    def patch(self, blocks: np.ndarray) -> Patch | None:
        if not len(blocks):
            return None
        whole, bounds = self._system.sites.whole, self.layout.bounds
        runs = np.split(blocks, np.flatnonzero(np.diff(blocks) > 1) + 1)
        parts = [part for run in runs for part in self._with_halo(bounds[run[0]], bounds[run[-1] + 1])]
        positions = np.concatenate(parts) if len(runs) == 1 else np.unique(np.concatenate(parts))
        arrays = whole.points, whole.keys, self._turns, self._system.whole_shift
        return Patch(positions, *(np.take(array, positions, axis=-1) for array in arrays))

    def _with_halo(self, start: int, stop: int) -> list[np.ndarray]:
        """The run and the other sites that its footprints may hold, in ascending order."""
        rule, points = self.layout.rule, self._system.sites.whole.points
        if stop - start == self._system.n or self._system.n * self._system.team.size <= SEND_ALL_UP_TO:
            return [np.arange(self._system.n)]
        if self._radii is None and rule.neighbors:
            self._radii = search_radii(points, self._turns, rule.neighbors + 1)
        radii = np.full(stop - start, rule.radius) if self._radii is None else self._radii[start:stop]
        before = self._turns[start:stop] if rule.triangular else None
        halo = self._finder.cover(start, stop, radii, before, rule.neighbors + 1 if rule.neighbors else 0)
        return [halo[halo < start], np.arange(start, stop), halo[halo >= stop]]
