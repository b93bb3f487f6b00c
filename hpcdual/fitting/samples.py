"""The data of a fit, checked and cleaned."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from hpcdual.errors import InputError
from hpcdual.geometry import sphere
from hpcdual.geometry.points import as_floats, as_points
from hpcdual.model.covariates import as_covariates, column_names
from hpcdual.parallel.job import Job
from hpcdual.parallel.meeting import meeting_route
from hpcdual.parallel.runs import Runs, whole
from hpcdual.parallel.team import Team

_LISTED = 5  # Rows in a message.
_LARGEST = 1e150  # Its square is still a double.
_BY_ROW = "points", "values", "rows", "noise", "covariates"


def list_rows(team: Team, rows: np.ndarray) -> str:
    """The first of all ranks' rows, for a message. Collective."""
    first = [str(row) for row in whole(team, rows[: _LISTED + 1])[: _LISTED + 1]]
    if len(first) > _LISTED:
        first[_LISTED] = "..."
    return ", ".join(first)


def _repeats(positions: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The indices (earlier, later) of each position and its next copy, sorted by the last axis first."""
    order = np.lexsort(positions.T)
    repeats = np.flatnonzero((positions[order[1:]] == positions[order[:-1]]).all(axis=1))
    return order[repeats], order[repeats + 1]


@dataclass(frozen=True)
class Samples:
    """Points (n, d) in the user's units with values (n, c). `rows` and `source` name them in messages.

    Each rank has a run of the user's rows, which may be empty. Methods that take a job are collective.
    `covariates` (n, ·) are further columns of the trend. With a `transform`, the values have had it.
    """

    points: np.ndarray
    values: np.ndarray
    rows: np.ndarray
    source: str = "values"
    noise: np.ndarray | None = None
    coordinate_names: tuple[str, ...] = ()
    value_names: tuple[str, ...] = ()
    geographic: bool = False
    covariates: np.ndarray | None = None
    covariate_names: tuple[str, ...] = ()
    transform: str | None = None

    @classmethod
    def of(
        cls,
        points: ArrayLike,
        values: ArrayLike,
        noise: ArrayLike | None = None,
        covariates: ArrayLike | None = None,
    ) -> "Samples":
        points, values = as_points(points, "points"), as_floats(values, "values")
        if values.ndim not in (1, 2) or len(values) != len(points) or not values.size:
            raise InputError(
                f"values must have shape (N,) or (N, c) with N = {len(points)} ≥ 1, not {values.shape}"
            )
        if noise is not None:
            noise = as_floats(noise, "noise")
            if noise.shape not in ((), (len(points),)):
                raise InputError(f"noise must have shape ({len(points)},), not {noise.shape}")
            noise = np.broadcast_to(noise, len(points))
        samples = cls(points, values.reshape(len(points), -1), np.arange(len(points)), noise=noise)
        if covariates is None:
            return samples
        names = column_names(covariates)
        return replace(samples, covariates=as_covariates(covariates, len(points)), covariate_names=names)

    def __len__(self) -> int:
        return len(self.points)

    @property
    def positions(self) -> np.ndarray:
        """The points in the space where distances are measured."""
        return sphere.to_space(self.points) if self.geographic else self.points

    def _rearranged(self, change: Callable[[np.ndarray], np.ndarray]) -> "Samples":
        arrays = {name: getattr(self, name) for name in _BY_ROW}
        changed: dict[str, Any] = {name: change(array) for name, array in arrays.items() if array is not None}
        return replace(self, **changed)

    def take(self, chosen: np.ndarray) -> "Samples":
        """By a mask or by numbers."""
        rows = np.flatnonzero(chosen) if chosen.dtype == bool else chosen
        return self._rearranged(lambda array: np.take(array, rows, axis=0))  # Far faster than an index.

    def of_columns(self, columns: Sequence[int]) -> "Samples":
        """With some of the value columns."""
        names = tuple(self.value_names[k] for k in columns) if self.value_names else ()
        return replace(self, values=self.values[:, list(columns)], value_names=names)

    def evenly(self, job: Job) -> "Samples":
        """The same samples in runs of almost equal length."""
        given = Runs.of(job.team, len(self))
        return self._rearranged(given.route_to(Runs.even(job.team, given.n)).forward)

    def cleaned(self, job: Job, *, keep_partial: bool = False) -> "Samples":
        """Without the rows that lack a value, and then in even runs again. Refuses what no fit can use.

        With `keep_partial`, a row stays if any of its columns has a value.
        """
        team, samples = job.team, self
        for kind, numbers in (("value", self.values), ("covariate", self.covariates)):
            if numbers is not None and team.any(np.isinf(numbers).any()):
                rows = list_rows(team, self.rows[np.isinf(numbers).any(axis=1)])
                raise InputError(
                    f"{self.source}: infinite {kind} in row {rows}; correct it or leave it empty"
                )
        if self.covariates is not None:
            samples = samples._without(job, np.isnan(self.covariates).any(axis=1), "covariate")
        is_missing = np.isnan(samples.values)
        if keep_partial and team.sum((~is_missing).sum(axis=0)).all():
            samples = samples._without(job, is_missing.all(axis=1), "value")
        else:
            samples = samples._without(job, is_missing.any(axis=1), "value")
        samples._require_usable(team)
        return samples

    def _without(self, job: Job, missing: np.ndarray, kind: str) -> "Samples":
        n_missing, n = job.team.sum([missing.sum(), len(self)], np.int64)
        if n_missing == n:
            raise InputError(f"{self.source}: no row has a value in every {kind} column")
        if not n_missing:
            return self
        rows = list_rows(job.team, self.rows[missing])
        job.warn(f"{self.source}: left out {n_missing:,} rows without a {kind} (row {rows})")
        return self.take(~missing).evenly(job)

    def in_logarithms(self, team: Team) -> "Samples":
        """A sample's own noise s becomes s over its value. Collective."""
        if team.any((bad := (self.values <= 0).any(axis=1)).any()):
            raise InputError(
                f"{self.source}: transform log needs positive values, unlike those in row "
                f"{list_rows(team, self.rows[bad])}; replace them, as by half the detection limit, or "
                "leave them empty"
            )
        noise = None if self.noise is None else self.noise / self.values[:, 0]
        return replace(self, values=np.log(self.values), noise=noise, transform="log")

    def _require_usable(self, team: Team) -> None:
        if self.noise is not None:
            bad = ~(np.isfinite(self.noise) & (self.noise >= 0))
            if team.any(bad.any()):
                rows = list_rows(team, self.rows[bad])
                raise InputError(f"{self.source}: noise must be a standard deviation ≥ 0 (row {rows})")
        arrays = {"values": self.values, "coordinates": self.points, "covariates": self.covariates}
        for kind, numbers in arrays.items():
            if numbers is not None and team.any((np.abs(numbers) > _LARGEST).any()):
                raise InputError(
                    f"{self.source}: {kind} beyond 1e150; rescale them, or name the marker as data.no_data"
                )

    def merged(self, job: Job, exact: np.ndarray) -> "Samples":
        """Repeats among the rows marked `exact` (λ = 0) make the system singular: keep the first of each."""
        team, candidates = job.team, np.flatnonzero(exact)
        positions = self.positions[candidates]
        route = meeting_route(team, positions)
        positions = route.forward(positions)  # Copies arrive in the user's order.
        earlier, later = _repeats(positions)
        n_repeats = int(team.sum(len(later)))
        if not n_repeats:
            return self
        values, rows = route.forward(self.values[candidates]), route.forward(self.rows[candidates])
        differ = ~np.isclose(values[earlier], values[later], rtol=0, atol=0, equal_nan=True).all(axis=1)
        self._refuse_conflicts(team, positions[later[differ]], rows[earlier[differ]], rows[later[differ]])
        is_copy = np.zeros(len(positions), bool)
        is_copy[later] = True
        kept = np.ones(len(self), bool)
        kept[candidates] = ~route.back(is_copy)
        job.warn(
            f"{self.source}: merged {n_repeats:,} repeated rows (row {list_rows(team, self.rows[~kept])})"
        )
        return self.take(kept).evenly(job)

    def _refuse_conflicts(
        self, team: Team, positions: np.ndarray, earlier: np.ndarray, later: np.ndarray
    ) -> None:
        if count := int(team.sum(len(positions))):
            order = np.lexsort(whole(team, positions[:_LISTED]).T)[:_LISTED]
            rows = whole(team, np.column_stack([earlier, later])[:_LISTED])[order]
            pairs = "; ".join(f"{first} and {second}" for first, second in rows)
            raise InputError(
                f"{self.source}: rows {pairs} have the same position and different values ({count:,} "
                "such pairs), which no interpolant can match: set a positive regularization, or remove them"
            )

    def warn_if_stretched(self, job: Job) -> None:
        low, high = job.team.bounding_box(self.points)
        extents = (high - low)[high > low]
        if len(extents) > 1 and extents.max() > 1e5 * extents.min():
            job.warn(
                f"one axis is {extents.max() / extents.min():.0e} times as long as another; if their units "
                "differ, give kernel.length_scale for each axis"
            )
