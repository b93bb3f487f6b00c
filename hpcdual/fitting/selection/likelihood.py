"""The multiscale factor's likelihood (Vecchia's), estimated from a weighted sample of its columns."""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from hpcdual.footprints.local import Footprints, assemble, newton_columns
from hpcdual.geometry.neighbours import Finder
from hpcdual.geometry.ordering import coarse_to_fine
from hpcdual.geometry.tree import Ordered
from hpcdual.kernels.profile import Profile
from hpcdual.parallel.job import Job

COLUMNS = 4000


class Trial(NamedTuple):
    """`metric` scales the points, and site i has the shift `regularization` + noise_i² / `variance`."""

    nu: float
    metric: np.ndarray
    regularization: float
    variance: float | None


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
        # Axis by axis, so that the sums do not depend on how the columns are dealt.
        scaled = sum(trial.metric[:, [axis]] * self.points[axis] for axis in range(len(self.points)))
        shift = trial.regularization + self.noise**2 / (trial.variance or 1.0)
        footprints = Footprints(np.ascontiguousarray(scaled), shift, self.offsets, self.members)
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


def sample_columns(
    points: np.ndarray, noise: np.ndarray, data: np.ndarray, metric: np.ndarray, seed: int
) -> tuple[Columns, np.ndarray]:
    """Columns with their weights. Coarse sites are few but tell the length scale, so more of them are drawn.

    A row that repeats another exactly is no second measurement; it would pull λ to 0 and is left out.
    """
    scaled = metric @ points
    sites = Ordered.of(scaled)
    order, keys = sites.order, sites.keys
    tied = np.flatnonzero(keys[1:] == keys[:-1])
    runs = np.union1d(tied, tied + 1)
    distinct = np.unique(
        np.vstack([points[:, order[runs]], data[:, order[runs]]]), axis=1, return_index=True
    )[1]
    order, keys = (np.delete(array, np.delete(runs, distinct)) for array in (order, keys))
    scaled, n = np.take(scaled, order, axis=1), len(order)
    turns = np.argsort(np.argsort(coarse_to_fine(scaled, keys, sites.cube, np.arange(n))))

    chances = np.ones(n)
    if n > COLUMNS:
        chances = (turns + 1.0) ** -0.5
        chances = np.minimum(chances * COLUMNS / chances.sum(), 1)
    own = np.flatnonzero(np.random.default_rng(seed).random(n) < chances)
    count = 60 if n <= 1000 else {1: 20, 2: 30}.get(len(points), 40)
    near = Finder(scaled, keys, turns).search(scaled[:, own], count=count, before=turns[own])
    offsets, members = assemble(own, near)
    return Columns(points, noise, data, offsets, order[members]).part(0, 1), 1 / chances[own]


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
