"""What all the data leave uncertain about the landmarks and the trend."""

from collections.abc import Iterable
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from hpcdual.footprints.coarse_dense import DenseCoarse
from hpcdual.footprints.factor import Factor
from hpcdual.footprints.landmarks import Landmarks, affordable_landmarks
from hpcdual.system.linear import System
from hpcdual.system.settings import PreconditionerSettings


class Covariance(NamedTuple):
    """The part of S for some landmarks, whose `numbers` ascend."""

    numbers: np.ndarray
    matrix: np.ndarray

    def variances(self, marks: np.ndarray, weights: np.ndarray) -> np.ndarray:
        """wᵀSw for each row of landmarks and of their weights."""
        places = np.searchsorted(self.numbers, marks)
        return np.einsum("ti,tij,tj->t", weights, self.matrix[places[:, :, None], places[:, None]], weights)


@dataclass(frozen=True)
class Coarse:
    """`whitening` combines the trend's functions so that their coefficients are independent, of variance 1.

    `trend_at_landmarks` is what the data would say about the landmarks if they were those combinations.
    """

    landmarks: Landmarks
    solver: DenseCoarse
    whitening: np.ndarray
    trend_at_landmarks: np.ndarray

    @classmethod
    def of(cls, system: System, functions: np.ndarray) -> "Coarse":
        """For the trend's functions as a distributed vector. Collective."""
        # On a line, the nearest of very many landmarks would be too close together to show a slope.
        count = min(system.n, 150 if system.dim == 1 else max(affordable_landmarks(system.n), 750))
        factor = Factor(system, PreconditionerSettings(landmarks=count))
        values, vectors = np.linalg.eigh(system.team.dot(factor(functions)[:, None], functions))
        whitening = (vectors / np.sqrt(np.maximum(values, 1e-300))).T
        assert isinstance(factor.coarse, DenseCoarse) and isinstance(factor.layout.landmarks, Landmarks)
        return cls(
            factor.layout.landmarks, factor.coarse, whitening, whitening @ factor.at_landmarks(functions)
        )

    def covariance(self, batches: Iterable[np.ndarray]) -> Covariance:
        """For the landmarks of this rank's scaled targets (d, ·). Collective.

        A single rank gets all of S, which then serves any targets.
        """
        is_wanted = np.full(self.landmarks.count, self.solver.team.size == 1)
        for targets in batches:
            is_wanted[self.landmarks.nearest(targets)] = True
        numbers = np.flatnonzero(is_wanted)
        return Covariance(numbers, self.solver.covariance(numbers))
