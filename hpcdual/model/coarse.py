"""What all the data leave uncertain about the landmarks and the trend."""

from collections.abc import Iterable
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from hpcdual.footprints.coarse_dense import DenseCoarse
from hpcdual.footprints.factor import Factor
from hpcdual.footprints.landmarks import Landmarks, affordable_landmarks
from hpcdual.kernels.families import StandIn, terms_of
from hpcdual.native.jit import jit_sums
from hpcdual.system.linear import System
from hpcdual.system.settings import PreconditionerSettings

_ANCHORS = {1: 8, 2: 12, 3: 16}


def _spread_out(points: np.ndarray, count: int) -> np.ndarray:
    """The numbers of some points (d, n), each the furthest from those before it."""
    chosen, distances = [], np.full(points.shape[1], np.inf)
    for _ in range(min(count, points.shape[1])):
        chosen.append(int(distances.argmax()))
        distances = np.minimum(distances, np.linalg.norm(points - points[:, chosen[-1:]], axis=0))
    return np.array(chosen, np.int64)


class Covariance(NamedTuple):
    """The part of S for some landmarks, whose `numbers` ascend."""

    numbers: np.ndarray
    matrix: np.ndarray

    def variances(self, marks: np.ndarray, weights: np.ndarray) -> np.ndarray:
        """wᵀSw for each row of landmarks and of their weights."""
        places, variances = np.zeros(self.numbers[-1] + 1, np.uint32), np.empty(len(marks))
        places[self.numbers] = np.arange(len(self.numbers))
        _quadratic_forms(self.matrix, places[marks], np.ascontiguousarray(weights), variances)
        return variances


@jit_sums
def _quadratic_forms(matrix: np.ndarray, places: np.ndarray, weights: np.ndarray, out: np.ndarray) -> None:
    for target in range(np.uint64(len(out))):
        total = 0.0
        for i in range(np.uint64(places.shape[1])):
            row = places[target, i]
            half = 0.5 * matrix[row, row] * weights[target, i]
            for j in range(i):
                half += matrix[row, places[target, j]] * weights[target, j]
            total += 2 * half * weights[target, i]
        out[target] = total


@dataclass(frozen=True)
class Coarse:
    """`whitening` combines the trend's functions so that their coefficients are independent, of variance 1.

    `trend_at_landmarks` is what the data would say about the landmarks if they were those combinations.
    `anchors` are landmarks that every target is kriged from: near sites do not screen a spline's far ones.
    """

    landmarks: Landmarks
    solver: DenseCoarse
    whitening: np.ndarray
    trend_at_landmarks: np.ndarray
    anchors: np.ndarray
    usual_variance: float  # That its neighbours leave at a site.

    @classmethod
    def of(cls, system: System, functions: np.ndarray, within: np.ndarray) -> "Coarse":
        """For the trend's functions as a distributed vector; `within` adds to their precision. Collective."""
        # On a line, the nearest of very many landmarks would be too close together to show a slope.
        count = min(system.n, 150 if system.dim == 1 else max(affordable_landmarks(system.n), 750))
        factor = Factor(system, PreconditionerSettings(landmarks=count))
        values, vectors = np.linalg.eigh(system.team.dot(factor(functions)[:, None], functions) + within)
        whitening = (vectors / np.sqrt(np.maximum(values, 1e-300))).T
        assert isinstance(factor.coarse, DenseCoarse) and isinstance(factor.layout.landmarks, Landmarks)
        landmarks = factor.layout.landmarks
        has_spline = any(isinstance(term, StandIn) for _, term in terms_of(system.kernel))
        anchors = _spread_out(landmarks.points, _ANCHORS.get(system.dim, 16) if has_spline else 0)
        trend, usual = (
            whitening @ factor.at_landmarks(functions),
            1 / factor.mean_diagonal - system.least_shift,
        )
        return cls(landmarks, factor.coarse, whitening, trend, anchors, usual)

    def marks(self, targets: np.ndarray) -> np.ndarray:
        """A row of landmarks for each of the scaled targets (d, ·)."""
        return np.hstack([self.landmarks.nearest(targets), np.tile(self.anchors, (targets.shape[1], 1))])

    def covariance(self, batches: Iterable[np.ndarray]) -> Covariance:
        """For the landmarks of this rank's scaled targets (d, ·). Collective.

        A single rank gets all of S, which then serves any targets.
        """
        is_wanted = np.full(self.landmarks.count, self.solver.team.size == 1)
        for targets in batches:
            is_wanted[self.marks(targets)] = True
        numbers = np.flatnonzero(is_wanted)
        return Covariance(numbers, self.solver.covariance(numbers))
