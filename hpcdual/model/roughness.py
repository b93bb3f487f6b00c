"""Local error bars: a factor for the kriging standard deviation, from the errors at the nearest sites.

A site's *roughness* is the size of its standardised innovation. With the means m₁ and m₂ of the roughness
over a narrow and a wide neighbourhood, relative to the mean that a normal law has, the factor s is

    log s = (1 - t) · near · (1, log m₁, log m₂) + t · far · (1, log m₁, log m₂).

Here t rises from 0 among the sites to 1 in a gap, where the nearest site is hardly nearer than the next
dozen. How much the roughness tells about the errors in a gap differs from survey to survey, so `far` has
coefficients of its own. Where the distance d to the nearest site exceeds d₁, that in the widest gaps that
were tried, log s fades like (d₁/d)².

A column's *calibration* is the row (near, far, d₁). It is 0 where the data show no uneven roughness.
"""

from collections.abc import Callable, Iterable
from typing import NamedTuple

import numpy as np

from hpcdual.kernels.families import metric_of
from hpcdual.model.function import Function
from hpcdual.parallel.job import Job
from hpcdual.system.halos import Halos, Patch
from hpcdual.system.sites import Sites

NEIGHBORS = 40
CALIBRATION_SIZE = 7
NORMAL_ROUGHNESS = float(np.sqrt(2 / np.pi))
_NARROW = 12
_HALF_REMOTE = (
    0.5  # The nearest site's distance over the thirteenth's. Among scattered sites it is about 1/4.
)
_BATCH = 2048
_CALMEST = 1e-3  # Of the usual roughness. Even a plateau ends somewhere.

_RANKS = np.arange(NEIGHBORS)
_WEIGHTS = np.array([np.maximum(1 - _RANKS / _NARROW, 0) ** 2, 1 - _RANKS / NEIGHBORS])
_WEIGHTS /= _WEIGHTS.sum(axis=1, keepdims=True) * NORMAL_ROUGHNESS


def unit_of(metric: np.ndarray) -> float:
    """One of the user's units in a metric; the geometric mean over its axes."""
    return float(np.exp(np.linalg.slogdet(metric)[1] / len(metric)))


class Surroundings(NamedTuple):
    """Each target's `NEIGHBORS` nearest sites in order, its t, and its distance d from the first."""

    near: np.ndarray
    remoteness: np.ndarray
    distances: np.ndarray

    @classmethod
    def of(cls, points: np.ndarray, unit: float, targets: np.ndarray, near: np.ndarray) -> "Surroundings":
        """From scaled `points` and `targets` (d, ·), and rows of enough sites; absent ones are -1."""
        squares = sum((axis[near] - own[:, None]) ** 2 for axis, own in zip(points, targets, strict=True))
        squares = np.where(near < 0, np.inf, squares)
        order = np.argsort(squares, axis=1, kind="stable")[:, :NEIGHBORS]
        near, squares = (np.take_along_axis(array, order, axis=1) for array in (near, squares))
        ratios = (squares[:, 0] / np.maximum(squares[:, _NARROW], 1e-300)) ** 2
        remoteness = ratios * (1 + _HALF_REMOTE**4) / (ratios + _HALF_REMOTE**4)
        return cls(near, remoteness, np.sqrt(squares[:, 0]) / unit)


def predictors(roughness: np.ndarray, surroundings: Surroundings) -> np.ndarray:
    """The six terms (m, 6) of log s, from one column's `roughness` (n,)."""
    means, remoteness = roughness[surroundings.near] @ _WEIGHTS.T + _CALMEST, surroundings.remoteness[:, None]
    levels = np.column_stack([np.ones(len(means)), np.log(means)])
    return np.hstack([(1 - remoteness) * levels, remoteness * levels])


def local_factors(calibration: np.ndarray, roughness: np.ndarray, surroundings: Surroundings) -> np.ndarray:
    """s (c, m), from the sites' `roughness` (c, n)."""
    factors = np.ones((len(calibration), len(surroundings.near)))
    for column in np.flatnonzero(calibration.any(axis=1)):
        coefficients, reach = calibration[column, :-1], calibration[column, -1]
        fading = (reach / np.maximum(surroundings.distances, reach)) ** 2
        factors[column] = np.exp(fading * (predictors(roughness[column], surroundings) @ coefficients))
    return factors


class LocalFactors:
    """From the sites of a patch. Making it is collective, and its methods are not."""

    def __init__(self, patch: Patch, unit: float, roughness: np.ndarray, calibration: np.ndarray) -> None:
        self._patch, self._unit, self._calibration = patch, unit, calibration
        self._roughness = patch.fetch(roughness)
        self._finder = patch.finder() if len(patch.positions) else None

    def _at(self, targets: np.ndarray, itself: np.ndarray | None = None) -> np.ndarray:
        if not targets.shape[1]:
            return self._calibration[:, :0]
        assert self._finder is not None
        near = self._finder.search(targets, count=NEIGHBORS + 1).indices.reshape(-1, NEIGHBORS + 1)
        if itself is not None:
            near[near == itself[:, None]] = -1
        surroundings = Surroundings.of(self._patch.points, self._unit, targets, near)
        return local_factors(self._calibration, self._roughness, surroundings)

    def __call__(self, job: Job, targets: np.ndarray) -> np.ndarray:
        """s (c, m) at scaled targets (d, m)."""
        return np.hstack(job.map(self._at, np.array_split(targets, 1 + targets.shape[1] // _BATCH, axis=1)))

    def at_sites(self, positions: np.ndarray) -> np.ndarray:
        """At some tree positions, each from the other sites."""
        own = np.searchsorted(self._patch.positions, positions)
        return self._at(self._patch.points[:, own], own)


class Roughness:
    """That of a function whose points are the `sites`. Making it and `near` are collective."""

    def __init__(self, sites: Sites, function: Function) -> None:
        assert function.roughness is not None and function.calibration is not None
        self._halos, self._unit = Halos(sites), unit_of(metric_of(function.kernel, sites.dim))
        self._roughness, self._calibration = sites.scatter(function.roughness.T), function.calibration
        self._everywhere = self._fetched(list) if sites.team.size == 1 else None

    def _fetched(self, scaled: Callable[[], Iterable[np.ndarray]]) -> LocalFactors:
        patch = self._halos.around(scaled(), count=NEIGHBORS + 1)
        return LocalFactors(patch, self._unit, self._roughness, self._calibration)

    def near(self, scaled: Callable[[], Iterable[np.ndarray]]) -> LocalFactors:
        """Fetch what this rank needs for some batches of scaled points (d, m)."""
        return self._everywhere or self._fetched(scaled)
