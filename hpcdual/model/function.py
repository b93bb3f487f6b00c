"""A fitted function as a job holds it, and its values."""

from dataclasses import dataclass, field, replace
from typing import Any, NamedTuple

import numpy as np

from hpcdual.errors import InputError
from hpcdual.geometry import sphere
from hpcdual.geometry.polynomials import Polynomials
from hpcdual.kernels.families import Kernel, metric_of, profile_of, radial_profile, scaled_for
from hpcdual.model.terms import unit_terms
from hpcdual.operators.multipole.sources import Sources
from hpcdual.operators.sums import field_at, field_directly
from hpcdual.parallel.job import Job
from hpcdual.parallel.runs import whole
from hpcdual.parallel.team import Team

_FIELD_SHARE = 0.3  # Of a tolerance. A field meets its own only roughly, and least for weights of one sign.
BY_SITE = "points", "coefficients", "regularization", "covariates", "present", "roughness"


class Group(NamedTuple):
    """Value columns that share a kernel, λ and their sites, and so a solve."""

    columns: tuple[int, ...]
    kernel: Kernel
    regularization: float


@dataclass(frozen=True, eq=False, kw_only=True)
class Function:
    """s(x) = Σ_j α_j K(x, x_j) + p(x). Each rank has a run of the sites, in the user's order and units.

    The arrays named in `BY_SITE`, such as `points` (n, d) and `coefficients` (n,) or (n, c), are that run's.
    All else is the same on every rank. Methods that take a team are collective.

    With covariates or a transform, `finish` turns s into a prediction. With `groups`, the columns differ
    in their kernels, and `kernel`, `regularization` and `noise` are those of the first.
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
    covariates: np.ndarray | None = None
    covariate_names: tuple[str, ...] = ()
    transform: str | None = None
    groups: tuple[Group, ...] = ()
    present: np.ndarray | None = None  # (n, groups): whether a site is one of the group's.
    roughness: np.ndarray | None = None  # (n, c), with `calibration` (c, ·), for local error bars.
    calibration: np.ndarray | None = None
    crs: str | None = None
    column_facts: dict[str, Any] = field(default_factory=dict)  # How the coordinate columns were read.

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
        """The polynomial p (c, m), without the covariates."""
        return self.trend(self.positions(points))

    def finish(self, values: np.ndarray, covariates: np.ndarray | None = None) -> np.ndarray:
        """Predictions in the data's units, from s (c, m) and the covariates (m, ·). NaN gives NaN."""
        if self.trend.slopes is not None:
            assert covariates is not None
            values = values + self.trend.slopes @ covariates.T
        return np.exp(values) if self.transform else values

    def finish_deviations(self, deviations: np.ndarray, predictions: np.ndarray) -> np.ndarray:
        """Standard deviations in the data's units, from those of s and the finished predictions.

        A lognormal law with the median m, whose logarithm has the variance v, has m √(eᵛ (eᵛ - 1)).
        """
        if not self.transform:
            return deviations
        with np.errstate(over="ignore"):
            return predictions * np.sqrt(np.exp(deviations**2) * np.expm1(deviations**2))

    def _of_columns(self, columns: list[int], group: Group) -> "Function":
        return replace(
            self,
            kernel=group.kernel,
            regularization=group.regularization,
            noise=group.regularization,
            coefficients=self.coefficients[:, columns],
            variance=self.variance[columns],
            spread=self.spread[columns],
            trend=self.trend.combine(np.eye(len(self.spread))[columns]),
            value_names=tuple(self.value_names[k] for k in columns) if self.value_names else (),
            roughness=None if self.roughness is None else self.roughness[:, columns],
            calibration=None if self.calibration is None else self.calibration[columns],
            groups=(),
            present=None,
        )

    def by_kernel(self) -> list[tuple[list[int], "Function"]]:
        """For values: the columns of each kernel, and their function, which has no groups."""
        if not self.groups:
            return [(list(range(len(self.spread))), self)]
        parts = []
        for kernel, group in {group.kernel: group for group in self.groups}.items():
            columns = [k for other in self.groups if other.kernel == kernel for k in other.columns]
            parts.append((columns, self._of_columns(columns, group)))
        return parts

    def by_term(self, team: Team) -> tuple[np.ndarray, list[tuple[list[int], "Function"]]]:
        """For fast sums: Σ α_j K(x, x_j) as constants (c, 1) plus functions of one radial term of size 1.

        Each function adds to some of the columns, and its trend has no part in that.
        """
        constants, parts = np.zeros((len(self.spread), 1)), []
        for columns, part in self.by_kernel():
            terms, constants[columns, 0] = unit_terms(
                team, part.kernel, part.positions(part.points), part.weights
            )
            for factor, term in terms:
                coefficients = part.coefficients if factor == 1 else factor * part.coefficients
                parts.append((columns, replace(part, kernel=term, coefficients=coefficients)))
        return constants, parts

    def by_group(self) -> list[tuple[list[int], "Function"]]:
        """For standard deviations: the columns of each group, and their function on their own sites."""
        if self.present is None:
            return self.by_kernel()
        parts = []
        for group, is_present in zip(self.groups, self.present.T, strict=True):
            part = self._of_columns(list(group.columns), group)
            own: dict[str, Any] = {name: array[is_present] for name, array in part.by_site().items()}
            parts.append((list(group.columns), replace(part, **own)))
        return parts

    def by_site(self) -> dict[str, np.ndarray]:
        """The arrays that have a row for each site."""
        return {name: getattr(self, name) for name in BY_SITE if np.ndim(getattr(self, name))}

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
        joined: dict[str, Any] = {name: whole(team, run) for name, run in self.by_site().items()}
        return replace(self, **joined)


def _evaluate(job: Job, function: Function, points: np.ndarray, tolerance: float | None) -> np.ndarray:
    constants, parts = function.by_term(job.team)
    values = function.trend_at(points) + constants
    for columns, part in parts:
        accuracy = part.field_tolerance(job.team, tolerance)
        values[columns] += field_at(
            job, profile_of(part.kernel), part.sources(), part.scaled(points), accuracy
        )
    return values


def evaluate_directly(job: Job, function: Function, points: np.ndarray) -> np.ndarray:
    """s (c, m) by direct sums, at a few points (m, d) of this rank. Collective."""
    constants, parts = function.by_term(job.team)
    values = function.trend_at(points) + constants
    for columns, part in parts:
        values[columns] += field_directly(job, profile_of(part.kernel), part.sources(), part.scaled(points))
    return values


def predict(
    job: Job,
    function: Function,
    points: np.ndarray,
    tolerance: float | None = None,
    covariates: np.ndarray | None = None,
) -> np.ndarray:
    """The predictions (m, c) in the data's units at this rank's points (m, d). Collective."""
    return function.finish(_evaluate(job, function, points, tolerance), covariates).T


def predict_gradient(
    job: Job,
    function: Function,
    points: np.ndarray,
    tolerance: float | None = None,
    covariates: np.ndarray | None = None,
) -> np.ndarray:
    """As `predict`, with shape (m, c, d). The covariates are held fixed."""
    positions = function.positions(points)
    gradient = np.stack([function.trend(positions, axis).T for axis in range(positions.shape[1])], axis=2)
    for columns, part in function.by_term(job.team)[1]:
        gradient[:, columns] += _gradient(job, part, points, tolerance)
    if function.geographic:
        gradient = gradient @ sphere.jacobian(points)
    if function.transform:
        gradient *= predict(job, function, points, tolerance, covariates)[:, :, None]
    return gradient


def _gradient(job: Job, function: Function, points: np.ndarray, tolerance: float | None) -> np.ndarray:
    """Of one of `by_term`, along the axes of the positions.

    With g = φ'(r)/r, the gradient of Σ α_j φ(|x - x_j|) is x Σ α_j g_j - Σ α_j x_j g_j: d + 1 plain sums.
    """
    (sites, weights), targets = function.sources(), function.scaled(points)
    dim, columns = len(sites), len(weights)
    moments = np.vstack([np.ones_like(sites[0]), sites]) * weights[:, None]
    sources = Sources(sites, moments.reshape(columns * (dim + 1), sites.shape[1]))
    lever = float(job.team.max(np.abs(sites).max(initial=1.0)))  # The two sums cancel by that factor.
    accuracy = max(function.field_tolerance(job.team, tolerance) / lever, 1e-14)
    slope = replace(radial_profile(function.kernel), slope=True)
    sums = field_at(job, slope, sources, targets, accuracy).reshape(columns, dim + 1, len(points))
    return (targets * sums[:, :1] - sums[:, 1:]).transpose(2, 0, 1) @ metric_of(function.kernel, dim)
