"""What holds for the rows of every input: sites, targets and clouds. All functions are collective."""

import resource

import numpy as np

from hpcdual.errors import InputError
from hpcdual.fitting.samples import list_rows
from hpcdual.parallel.job import Job


def size_limit(job: Job) -> float:
    """A third of the memory of the job's hosts, or of what `ulimit -v` leaves its ranks, in bytes."""
    share = job.resources.host_memory / job.resources.ranks_on_host
    if (cap := resource.getrlimit(resource.RLIMIT_AS)[0]) != resource.RLIM_INFINITY:
        share = min(share, cap)
    return float(job.team.sum(share)) / 3


def with_position(job: Job, source: str, points: np.ndarray, rows: np.ndarray) -> np.ndarray:
    """Which rows have all their coordinates. It warns of the others, and refuses infinite ones."""
    team, missing = job.team, np.isnan(points).any(axis=1)
    if team.any(np.isinf(points).any()):
        bad = list_rows(team, rows[np.isinf(points).any(axis=1)])
        raise InputError(f"{source}: row {bad} has a coordinate that is not finite; correct or remove it")
    n_missing, n = team.sum([missing.sum(), len(rows)], np.int64)
    if n_missing == n > 0:
        raise InputError(f"{source}: no row has all its coordinates; are these the right columns?")
    if n_missing:
        job.warn(
            f"{source}: left out {n_missing:,} rows without a position (row {list_rows(team, rows[missing])})"
        )
    return ~missing
