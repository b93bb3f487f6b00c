"""How a Python call becomes a job."""

import contextlib
import warnings
from collections.abc import Iterator
from typing import Any, Literal

import numpy as np
from numpy.typing import ArrayLike

from hpcdual.errors import InputError
from hpcdual.geometry.points import as_points
from hpcdual.kernels.families import Kernel
from hpcdual.parallel.job import Job
from hpcdual.parallel.runs import Runs
from hpcdual.system.linear import System
from hpcdual.system.settings import Auto, Bytes, Natural, NonNegative, Positive, Section, Trend, validate


class Arguments(Section):
    regularization: NonNegative | Auto = 0.0
    trend: Trend = "none"
    variance: Positive | Auto = "auto"
    anisotropy: bool | Auto = "auto"
    transform: Literal["log"] | None = None
    outliers: Literal["auto", "keep", "drop"] = "auto"
    uncertainty: Literal["auto", "stationary", "local"] = "auto"
    seed: Natural = 0
    memory_per_rank: Bytes | None = None


@contextlib.contextmanager
def python_job(comm: Any, memory_per_rank: int | str | None = None) -> Iterator[Job]:
    """A running job whose warnings become Python warnings."""
    job = Job(comm, validate(Arguments, {"memory_per_rank": memory_per_rank}).memory_per_rank)
    try:
        with job.running():
            yield job
    finally:
        for message in job.warnings if job.team.is_root else ():
            warnings.warn(message, stacklevel=4)


def check_kernel(kernel: Any) -> Kernel:
    if not isinstance(kernel, Kernel):
        raise InputError(
            f"kernel must be one such as hpcdual.Matern(...) or hpcdual.ThinPlate(), not {kernel!r}"
        )
    return kernel


def as_sites(job: Job, points: ArrayLike, most_dimensions: int | None = None) -> np.ndarray:
    """Rank 0's points, checked and copied, on every rank."""
    sites = job.team.from_root(lambda: as_points(points, "points").copy())
    if not len(sites) or sites.shape[1] > (most_dimensions or sites.shape[1]):
        raise InputError(
            f"points needs at least one row, and at most {most_dimensions or 'any number of'} columns"
        )
    return sites


def make_system(job: Job, points: np.ndarray, kernel: Kernel, regularization: float) -> System:
    shift = validate(Arguments, {"regularization": regularization}).regularization
    if isinstance(shift, str):
        raise InputError("regularization must be a number here; only `fit` chooses it")
    return System(job, check_kernel(kernel), points[Runs.even(job.team, len(points)).own], shift)
