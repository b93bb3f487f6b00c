"""Exact products: the oracle, and the operator for more than three dimensions."""

from typing import Any

import numpy as np

from hpcdual.kernels.profile import AnyProfile
from hpcdual.operators import LinearMap
from hpcdual.parallel.job import Job
from hpcdual.parallel.runs import split_evenly
from hpcdual.system.sites import Sites


def direct_sum(
    job: Job, profile: AnyProfile, targets: np.ndarray, sources: np.ndarray, weights: np.ndarray
) -> np.ndarray:
    """`Profile.sum` on this rank's threads."""
    bounds = split_evenly(targets.shape[1], job.threads if targets.size * sources.size > 1e7 else 1)
    parts = np.split(targets, bounds[1:-1], axis=1)
    return np.hstack(job.map(lambda part: profile.sum(part, sources, weights), parts))


def exact_rows(job: Job, sites: Sites, profile: AnyProfile, x: np.ndarray, rows: np.ndarray) -> np.ndarray:
    """(Ax)[rows] on every rank, by direct summation. Collective."""
    return job.team.sum(direct_sum(job, profile, sites.pick(sites.points, rows), sites.points, x))


def sampled_error(job: Job, sites: Sites, profile: AnyProfile, operator: LinearMap) -> float:
    """‖Ãx - Ax‖/‖Ax‖ for a random x, on up to 500 rows. Collective."""
    x, rows = sites.random(0), np.arange(0, sites.n, -(-sites.n // 500))
    exact = exact_rows(job, sites, profile, x, rows)
    return float(np.linalg.norm(sites.pick(operator(x), rows) - exact) / np.linalg.norm(exact))


class Dense:
    """x ↦ Ax in O(N²) time and O(N) memory. The shares of x travel around a ring of ranks. Collective."""

    def __init__(self, job: Job, sites: Sites, profile: AnyProfile) -> None:
        self._job, self._sites, self._profile = job, sites, profile
        self.details: dict[str, Any] = {"method": "dense"}

    def __call__(self, x: np.ndarray) -> np.ndarray:
        sites, team = self._sites, self._job.team
        visiting, result = np.vstack([sites.points, x]), np.zeros_like(x)
        for step in range(1, team.size + 1):
            result += direct_sum(self._job, self._profile, sites.points, *np.split(visiting, [sites.dim]))
            if step < team.size:
                arriving = np.empty((len(visiting), np.diff(sites.runs.bounds)[team.rank - step]))
                team.swap({(team.rank + 1) % team.size: visiting}, {(team.rank - 1) % team.size: arriving})
                visiting = arriving
        return result
