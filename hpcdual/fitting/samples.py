"""The data of a fit, checked and cleaned."""

from dataclasses import dataclass, replace

import numpy as np
from numpy.typing import ArrayLike

from hpcdual.errors import InputError
from hpcdual.geometry import sphere
from hpcdual.geometry.points import as_floats, as_points, bounding_box
from hpcdual.parallel.job import Job


def list_rows(rows: np.ndarray) -> str:
    return ", ".join(map(str, rows[:5])) + ", ..." * (len(rows) > 5)


@dataclass(frozen=True)
class Samples:
    """Points (N, d) in the user's units with values (N, c). `rows` and `source` name them in messages."""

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

    def cleaned(self, job: Job) -> "Samples":
        """Without the rows that lack a value. Refuses what no fit can use."""
        if np.isinf(self.values).any():
            rows = list_rows(self.rows[np.isinf(self.values).any(axis=1)])
            raise InputError(f"{self.source}: infinite value in row {rows}; correct it or leave it empty")
        samples, missing = self, np.isnan(self.values).any(axis=1)
        if missing.all():
            raise InputError(f"{self.source}: no row has a value in every value column")
        if missing.any():
            job.warn(
                f"{self.source}: left out {missing.sum():,} rows without a value (row "
                f"{list_rows(self.rows[missing])})"
            )
            samples = self.take(~missing)
        if samples.noise is not None and (bad := ~(np.isfinite(samples.noise) & (samples.noise >= 0))).any():
            raise InputError(
                f"{self.source}: noise must be a standard deviation ≥ 0 (row {list_rows(samples.rows[bad])})"
            )
        if (largest := np.abs(samples.values).max()) > 1e150 or np.abs(samples.points).max() > 1e150:
            kind = "values" if largest > 1e150 else "coordinates"
            raise InputError(
                f"{self.source}: {kind} beyond 1e150; rescale them, or name the marker as data.no_data"
            )
        return samples

    def merged(self, job: Job, exact: np.ndarray) -> "Samples":
        """Repeats among the rows marked `exact` (λ = 0) make the system singular: keep the first of each."""
        candidates = np.flatnonzero(exact)
        positions = self.positions[candidates]
        order = np.lexsort(positions.T)
        repeats = np.flatnonzero((positions[order[1:]] == positions[order[:-1]]).all(axis=1))
        earlier, later = candidates[order[repeats]], candidates[order[repeats + 1]]
        conflicts = np.flatnonzero((self.values[earlier] != self.values[later]).any(axis=1))
        if len(conflicts):
            pairs = "; ".join(f"{self.rows[earlier[k]]} and {self.rows[later[k]]}" for k in conflicts[:5])
            raise InputError(
                f"{self.source}: rows {pairs} have the same position and different values "
                f"({len(conflicts):,} "
                "such pairs), which no interpolant can match: set a positive regularization, or remove them"
            )
        if not len(later):
            return self
        job.warn(
            f"{self.source}: merged {len(later):,} repeated rows (row {list_rows(np.sort(self.rows[later]))})"
        )
        return self.take(np.setdiff1d(np.arange(len(self)), later))

    def warn_if_stretched(self, job: Job) -> None:
        low, high = bounding_box(self.points)
        extents = (high - low)[high > low]
        if len(extents) > 1 and extents.max() > 1e5 * extents.min():
            job.warn(
                f"one axis is {extents.max() / extents.min():.0e} times as long as another; if their units "
                "differ, give kernel.length_scale for each axis"
            )
