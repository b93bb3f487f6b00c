"""A fitted function as a job holds it, and its values."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from hpcdual.errors import InputError
from hpcdual.geometry import sphere
from hpcdual.geometry.polynomials import Polynomials
from hpcdual.kernels.families import Kernel, metric_of, profile_of, scaled_for
from hpcdual.operators.multipole.sources import Sources
from hpcdual.operators.sums import field_at
from hpcdual.parallel.job import Job
from hpcdual.parallel.runs import whole
from hpcdual.parallel.team import Team

_FIELD_SHARE = 0.3  # Of a tolerance. A field meets its own only roughly, and least for weights of one sign.


@dataclass(frozen=True, eq=False, kw_only=True)
class Function:
    """s(x) = Σ_j α_j K(x, x_j) + p(x). Each rank has a run of the sites, in the user's order and units.

    `points` (n, d), `coefficients` (n,) or (n, c) and a `regularization` for each site are that run's.
    All else is the same on every rank. Methods that take a team are collective.
    """

    kernel: Kernel
    points: np.ndarray
    coefficients: np.ndarray
    regularization: float | np.ndarray
    variance: np.ndarray
    geographic: bool
    coordinate_names: tuple[str, ...]
    value_names: tuple[str, ...]
    info: dict[str, Any]
    trend: Polynomials
    spread: np.ndarray  # The root mean square of each column, less its trend.
    noise: float  # λ for a new measurement.
    tolerance: float

    @property
    def dim(self) -> int:
        return self.points.shape[1]

    @property
    def weights(self) -> np.ndarray:
        """The coefficients with shape (c, n)."""
        return self.coefficients.reshape(len(self.points), len(self.spread)).T

    def positions(self, points: np.ndarray) -> np.ndarray:
        """Points (m, d) in the space where distances are measured."""
        return sphere.to_space(points) if self.geographic else points

    def scaled(self, points: np.ndarray) -> np.ndarray:
        """Points (m, d) in the kernel's coordinates (d, m), about the middle of the sites."""
        return scaled_for(self.kernel, self.positions(points) - self.trend.centre)

    def trend_at(self, points: np.ndarray) -> np.ndarray:
        return self.trend(self.positions(points))

    def sources(self) -> Sources:
        return Sources(self.scaled(self.points), self.weights)

    def field_tolerance(self, team: Team, tolerance: float | None) -> float:
        """A tolerance relative to the data as one relative to the coefficients."""
        if tolerance is not None and not 0 < tolerance < 1:
            raise InputError(f"tolerance must lie between 0 and 1, not {tolerance}")
        sizes = team.norm(self.weights) / np.sqrt(team.sum(len(self.points)))
        ratio = np.min(self.spread[sizes > 0] / sizes[sizes > 0], initial=1e4)
        return float(np.clip(_FIELD_SHARE * (tolerance or self.tolerance) * ratio, 1e-14, 1e-2))

    def with_all_sites(self, team: Team) -> "Function":
        """On every rank."""
        runs = {
            "points": self.points,
            "coefficients": self.coefficients,
            "regularization": self.regularization,
        }
        joined: dict[str, Any] = {
            name: whole(team, np.asarray(run)) for name, run in runs.items() if np.ndim(run)
        }
        return replace(self, **joined)


def predict(job: Job, function: Function, points: np.ndarray, tolerance: float | None = None) -> np.ndarray:
    """The values (m, c) at this rank's points (m, d). Collective."""
    accuracy = function.field_tolerance(job.team, tolerance)
    values = field_at(job, profile_of(function.kernel), function.sources(), function.scaled(points), accuracy)
    return (values + function.trend_at(points)).T


def predict_gradient(
    job: Job, function: Function, points: np.ndarray, tolerance: float | None = None
) -> np.ndarray:
    """As `predict`, with shape (m, c, d).

    With g = φ'(r)/r, the gradient of Σ α_j φ(|x - x_j|) is x Σ α_j g_j - Σ α_j x_j g_j: d + 1 plain sums.
    """
    (sites, weights), targets = function.sources(), function.scaled(points)
    dim, columns = len(sites), len(weights)
    moments = np.vstack([np.ones_like(sites[0]), sites]) * weights[:, None]
    sources = Sources(sites, moments.reshape(columns * (dim + 1), sites.shape[1]))
    lever = float(job.team.max(np.abs(sites).max(initial=1.0)))  # The two sums cancel by that factor.
    accuracy = max(function.field_tolerance(job.team, tolerance) / lever, 1e-14)
    slope = replace(profile_of(function.kernel), slope=True)
    sums = field_at(job, slope, sources, targets, accuracy).reshape(columns, dim + 1, len(points))
    gradient = (targets * sums[:, :1] - sums[:, 1:]).transpose(2, 0, 1) @ metric_of(function.kernel, dim)
    positions = function.positions(points)
    gradient += np.stack([function.trend(positions, axis).T for axis in range(dim)], axis=2)
    return gradient @ sphere.jacobian(points) if function.geographic else gradient
