"""The data of a fit, checked and cleaned."""

from dataclasses import dataclass, replace

import numpy as np
from numpy.typing import ArrayLike

from hpcdual.errors import InputError
from hpcdual.geometry import sphere
from hpcdual.geometry.points import as_floats, as_points
from hpcdual.parallel.job import Job
from hpcdual.parallel.meeting import meeting_route
from hpcdual.parallel.runs import Route, Runs, whole
from hpcdual.parallel.team import Team

_LISTED = 5  # Rows in a message.
_LARGEST = 1e150  # Its square is still a double.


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
    """

    points: np.ndarray
    values: np.ndarray
    rows: np.ndarray
    source: str = "values"
    noise: np.ndarray | None = None
    coordinate_names: tuple[str, ...] = ()
    value_names: tuple[str, ...] = ()
    geographic: bool = False

    @classmethod
    def of(cls, points: ArrayLike, values: ArrayLike, noise: ArrayLike | None = None) -> "Samples":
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
        return cls(points, values.reshape(len(points), -1), np.arange(len(points)), noise=noise)

    def __len__(self) -> int:
        return len(self.points)

    @property
    def positions(self) -> np.ndarray:
        """The points in the space where distances are measured."""
        return sphere.to_space(self.points) if self.geographic else self.points

    def take(self, chosen: np.ndarray) -> "Samples":
        noise = None if self.noise is None else self.noise[chosen]
        return replace(
            self, points=self.points[chosen], values=self.values[chosen], rows=self.rows[chosen], noise=noise
        )

    def evenly(self, job: Job) -> "Samples":
        """The same samples in runs of almost equal length."""
        given = Runs.of(job.team, len(self))
        return self._moved(given.route_to(Runs.even(job.team, given.n)))

    def _moved(self, route: Route) -> "Samples":
        move = route.forward
        noise = None if self.noise is None else move(self.noise)
        return replace(
            self, points=move(self.points), values=move(self.values), rows=move(self.rows), noise=noise
        )

    def cleaned(self, job: Job) -> "Samples":
        """Without the rows that lack a value, and then in even runs again. Refuses what no fit can use."""
        team = job.team
        if team.any(np.isinf(self.values).any()):
            rows = list_rows(team, self.rows[np.isinf(self.values).any(axis=1)])
            raise InputError(f"{self.source}: infinite value in row {rows}; correct it or leave it empty")
        samples, missing = self, np.isnan(self.values).any(axis=1)
        n_missing, n = team.sum([missing.sum(), len(self)], np.int64)
        if n_missing == n:
            raise InputError(f"{self.source}: no row has a value in every value column")
        if n_missing:
            rows = list_rows(team, self.rows[missing])
            job.warn(f"{self.source}: left out {n_missing:,} rows without a value (row {rows})")
            samples = self.take(~missing).evenly(job)
        samples._require_usable(team)
        return samples

    def _require_usable(self, team: Team) -> None:
        if self.noise is not None:
            bad = ~(np.isfinite(self.noise) & (self.noise >= 0))
            if team.any(bad.any()):
                rows = list_rows(team, self.rows[bad])
                raise InputError(f"{self.source}: noise must be a standard deviation ≥ 0 (row {rows})")
        for kind, numbers in (("values", self.values), ("coordinates", self.points)):
            if team.any(np.abs(numbers).max(initial=0) > _LARGEST):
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
        differ = (values[earlier] != values[later]).any(axis=1)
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
