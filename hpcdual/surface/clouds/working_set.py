"""The points of a cloud that every rank gets: distinct, in random order, and no more than a grid can use."""

from typing import NamedTuple

import numpy as np

from hpcdual.io.scans.clouds import Cloud
from hpcdual.parallel.job import Job
from hpcdual.parallel.meeting import row_hashes
from hpcdual.parallel.runs import Runs, whole
from hpcdual.parallel.team import Team
from hpcdual.surface.clouds.shares import nearest, search_tree
from hpcdual.surface.clouds.surfels import DENSITY_SAMPLE, areas_of
from hpcdual.surface.mesh import unit_vectors

_BISECTIONS = 30


class WorkingSet(NamedTuple):
    """`numbers` count the rows of all ranks. `normals` are unit vectors or 0."""

    points: np.ndarray
    numbers: np.ndarray
    normals: np.ndarray | None
    scanners: np.ndarray | None

    def take(self, chosen: np.ndarray) -> "WorkingSet":
        normals = None if self.normals is None else self.normals[chosen]
        scanners = None if self.scanners is None else self.scanners[chosen]
        return WorkingSet(self.points[chosen], self.numbers[chosen], normals, scanners)


def _lots(points: np.ndarray, seed: int) -> np.ndarray:
    """A number in [0, 1) for each point, which depends on nothing but its position and the seed."""
    seeds = np.full((len(points), 2), seed + 0.5)  # Two more rounds mix the last coordinate too.
    return (row_hashes(np.hstack([points, seeds])) >> np.uint64(11)) / 2.0**53


def _lowest(team: Team, keys: np.ndarray, count: int) -> np.ndarray:
    """Which positive keys are among about the `count` lowest of all ranks."""
    low, high = -700.0, 700.0  # Logarithms.
    for _ in range(_BISECTIONS):
        middle = (low + high) / 2
        if team.sum(np.count_nonzero(keys < np.exp(middle))) > count:
            high = middle
        else:
            low = middle
    return keys < np.exp(high)


def _thinned(job: Job, points: np.ndarray, lots: np.ndarray, count: int) -> np.ndarray:
    """Which of this rank's points stay. The densest parts lose the most."""
    sample = np.unique(whole(job.team, points[_lowest(job.team, lots, DENSITY_SAMPLE)]), axis=0)
    areas = areas_of(job, sample)[nearest(search_tree(sample), points, 1)[1][:, 0]]
    return _lowest(job.team, lots / areas, count)


def working_set(job: Job, cloud: Cloud, most: int, seed: int) -> tuple[WorkingSet, np.ndarray]:
    """Also which of this rank's points were considered for it. Collective."""
    team, runs, lots = job.team, Runs.of(job.team, len(cloud.points)), _lots(cloud.points, seed)
    considered = np.ones(runs.n_own, bool) if runs.n <= most else _thinned(job, cloud.points, lots, most)
    own, normals = cloud.take(considered), None
    if own.normals is not None:
        usable = np.isfinite(own.normals).all(axis=1, keepdims=True)
        normals = whole(team, unit_vectors(np.where(usable, own.normals, 0)))
    scanners = None if own.scanners is None else whole(team, own.scanners)
    gathered = WorkingSet(whole(team, own.points), whole(team, runs.numbers[considered]), normals, scanners)
    return gathered.take(np.unique(whole(team, lots[considered]), return_index=True)[1]), considered
