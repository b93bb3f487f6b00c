"""The multiscale factor's likelihood (Vecchia's), estimated from a weighted sample of its columns.

Column i of the factor, cᵢ, whitens its footprint: cᵢᵀ(f - Pβ) has the variance σ², whatever came before. So

    -log L = Σ wᵢ [(cᵢᵀ(f - Pβ))²/(2σ²) + log σ - log cᵢᵢ] + ½ log det(Σ wᵢ Pᵀcᵢ cᵢᵀP / σ²),

where wᵢ is 1 over the chance that column i was drawn. The last term integrates out the trend's β.
"""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from hpcdual.footprints.local import Footprints, newton_columns
from hpcdual.kernels.profile import Profile
from hpcdual.parallel.job import Job


class Trial(NamedTuple):
    """`metric` scales the points, and site i has the shift `regularization` + noise_i² / `variance`."""

    nu: float
    metric: np.ndarray
    regularization: float
    variance: float | None


def scaled_by(metric: np.ndarray, points: np.ndarray) -> np.ndarray:
    """metric · points, axis by axis, so that the rounding does not depend on how the points are dealt."""
    return np.ascontiguousarray(sum(metric[:, [axis]] * points[axis] for axis in range(len(points))))


@dataclass(frozen=True)
class Columns:
    """Some footprints. `data` (k, sites) holds the values, then the trend's functions."""

    points: np.ndarray
    noise: np.ndarray
    data: np.ndarray
    offsets: np.ndarray
    members: np.ndarray

    def part(self, rank: int, size: int) -> "Columns":
        first, last = np.array([rank, rank + 1]) * (len(self.offsets) - 1) // size
        rows, members = np.unique(self.members[self.offsets[first] : self.offsets[last]], return_inverse=True)
        points, noise, data = (
            np.take(array, rows, axis=-1) for array in (self.points, self.noise, self.data)
        )
        return Columns(
            points,
            noise,
            data,
            self.offsets[first : last + 1] - self.offsets[first],
            members.astype(np.uint32),
        )

    def whiten(self, job: Job, trial: Trial) -> np.ndarray:
        """For each column c: its last entry, then cᵀ times each row of `data`."""
        n = len(self.offsets) - 1
        shift = trial.regularization + self.noise**2 / (trial.variance or 1.0)
        footprints = Footprints(scaled_by(trial.metric, self.points), shift, self.offsets, self.members)
        values, profile = np.empty(len(self.members)), Profile(trial.nu)
        job.map(
            lambda part: newton_columns(profile, footprints, part, values),
            np.array_split(np.arange(n), job.threads),
        )
        products = (
            np.add.reduceat(self.data[:, self.members] * values, self.offsets[:-1], axis=1)
            if n
            else self.data
        )
        return np.vstack([values[self.offsets[1:] - 1], products])


class Score(NamedTuple):
    """The negative log-likelihood, each column's part in it, and the best variance of each value column."""

    total: float
    parts: np.ndarray
    variances: np.ndarray


def score(whitened: np.ndarray, weights: np.ndarray, n_values: int, variance: float | None) -> Score:
    """The trend is integrated out (restricted likelihood), and so is the variance unless it is given."""
    diagonal, values, trend = whitened[0], whitened[1 : 1 + n_values], whitened[1 + n_values :]
    gram = (trend * weights) @ trend.T
    squares = (values - (values * weights) @ trend.T @ np.linalg.pinv(gram) @ trend) ** 2
    freedom = max(weights.sum() - len(trend), 1)
    variances = np.full(n_values, variance) if variance else np.maximum(squares @ weights / freedom, 1e-300)
    parts = 0.5 * (squares / variances[:, None] + np.log(variances)[:, None]).sum(axis=0) - n_values * np.log(
        diagonal
    )
    restriction = 0.5 * (n_values * np.linalg.slogdet(gram)[1] - len(trend) * np.log(variances).sum())
    return Score(float(parts @ weights + restriction), parts, variances)
