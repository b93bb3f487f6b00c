"""What all the data leave uncertain about the landmarks and the trend."""

from dataclasses import dataclass

import numpy as np

from hpcdual.footprints.coarse_dense import DenseCoarse
from hpcdual.footprints.factor import Factor
from hpcdual.footprints.landmarks import Landmarks, affordable_landmarks
from hpcdual.system.linear import System
from hpcdual.system.settings import PreconditionerSettings


@dataclass(frozen=True)
class Coarse:
    """`whitening` combines the trend's functions so that their coefficients are independent, of variance 1.

    `trend_at_landmarks` is what the data would say about the landmarks if they were those combinations.
    """

    landmarks: Landmarks
    covariance: np.ndarray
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
        covariance = factor.coarse.covariance(factor.coarse.numbers)
        return cls(factor.layout.landmarks, covariance, whitening, whitening @ factor.at_landmarks(functions))

    def variances(self, marks: np.ndarray, weights: np.ndarray) -> np.ndarray:
        """wᵀSw for each row of landmarks and of their weights. Not collective."""
        return np.einsum("ti,tij,tj->t", weights, self.covariance[marks[:, :, None], marks[:, None]], weights)
