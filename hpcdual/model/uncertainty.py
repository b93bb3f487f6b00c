"""Standard deviations of a function: those of kriging, group by group, times the local factors if any."""

from collections.abc import Callable, Iterable
from typing import NamedTuple

import numpy as np

from hpcdual.model.function import Function
from hpcdual.model.kriging import Kriging, Stationary
from hpcdual.model.roughness import LocalFactors, Roughness
from hpcdual.parallel.job import Job
from hpcdual.system.sites import Sites

_SITES_A_TARGET = 16  # When targets are dealt, so many sites count as one, so that no rank needs most.


class _Group(NamedTuple):
    columns: list[int]
    stationary: Stationary
    roughness: Roughness | None


class Deviations:
    """For the points that they were fetched for. Calling them is not collective."""

    def __init__(self, groups: list[tuple[list[int], Kriging, LocalFactors | None]]) -> None:
        self._groups = groups

    def __call__(
        self, job: Job, points: np.ndarray, *, noise: bool = False, covariates: np.ndarray | None = None
    ) -> np.ndarray:
        """The standard deviations (c, m) of s at points (m, d); see `Function.finish_deviations`."""
        result = np.empty((sum(len(columns) for columns, _, _ in self._groups), len(points)))
        for columns, kriging, factors in self._groups:
            function, variances = kriging.function, kriging(job, points, covariates)
            result[columns] = np.sqrt(
                function.variance[:, None] * (variances + (function.noise if noise else 0))
            )
            if factors:
                result[columns] *= factors(job, function.scaled(points))
        return result


class Uncertainty:
    """Making it and all its methods are collective. A `rough` one kriges from the nearest sites alone."""

    def __init__(self, job: Job, function: Function, *, rough: bool = False) -> None:
        self.groups = []
        for columns, part in function.by_group():
            stationary, roughness = Stationary(job, part, rough=rough), None
            if part.calibration is not None and part.calibration.any():
                roughness = Roughness(stationary.sites, stationary.function)
            self.groups.append(_Group(columns, stationary, roughness))

    def near(self, batches: Callable[[], Iterable[np.ndarray]]) -> Deviations:
        """Fetch what this rank needs for the `batches` of points (m, d) in the user's units."""

        def fetched(group: _Group) -> tuple[list[int], Kriging, LocalFactors | None]:
            def scaled() -> Iterable[np.ndarray]:
                return map(group.stationary.function.scaled, batches())

            factors = group.roughness.near(scaled) if group.roughness else None
            return group.columns, group.stationary.near(scaled), factors

        return Deviations([fetched(group) for group in self.groups])

    def __call__(
        self, job: Job, points: np.ndarray, *, noise: bool = False, covariates: np.ndarray | None = None
    ) -> np.ndarray:
        """As `Deviations`, with shape (m, c), at any points (m, d) of this rank."""
        first = self.groups[0].stationary
        ballast = first.sites.points[:, ::_SITES_A_TARGET]
        targets = Sites(job.team, first.function.scaled(points), first.sites.cube, ballast)
        own = targets.scatter(points.T).T
        if covariates is not None:
            covariates = targets.scatter(covariates.T).T
        return targets.collect(self.near(lambda: [own])(job, own, noise=noise, covariates=covariates)).T

    def leave_one_out(self, group: int, rows: np.ndarray, residuals: np.ndarray) -> tuple[np.ndarray, ...]:
        """Krige a few of a group's rows from their neighbours. `residuals` (c, n) are this rank's.

        Returns some of the rows on each rank, with the errors (·, c) of that and the errors to expect.
        """
        _, stationary, roughness = self.groups[group]
        sites, function = stationary.sites, stationary.function
        own = np.flatnonzero(np.isin(sites.rows, rows))
        kriging = stationary.near(lambda: [sites.points[:, own]])
        errors, variances = kriging.errors_at(
            sites.first + own, kriging.patch.fetch(sites.scatter(residuals))
        )
        spread = np.sqrt(function.variance[:, None] * variances)
        if roughness:
            spread *= roughness.near(lambda: [sites.points[:, own]]).at_sites(sites.first + own)
        return sites.rows[own], errors.T, spread.T
