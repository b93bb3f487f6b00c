"""A model of the memory of a rank, in bytes. The constants come from measured runs."""

import math

from hpcdual.parallel.job import Job

PROCESS = 230e6  # The interpreter, the libraries and compiled code.


def data_bytes(share: float, dim: int, columns: int) -> float:
    """A rank's samples, its sorted sites, and the way between the two."""
    return share * (24.0 * dim + 24 * columns + 60)


def solver_bytes(share: float, dim: int, columns: int, operators: int = 1) -> float:
    """The multipole operators and the vectors of CG."""
    return share * ({1: 60, 2: 130}.get(dim, 280) * operators + {1: 90, 2: 140}.get(dim, 220) * columns)


def expansion_bytes(n: int, dim: int, rtol: float) -> float:
    """The multipole translations, which every rank holds.

    They matter in 3D, and grow fast with the digits.
    """
    digits = min(0.4 - math.log10(max(rtol, 1e-16)), 10)
    return 2800 * digits**6 if dim == 3 and n > 6000 else 0.0


def shard_budget(job: Job, n: int, dim: int, columns: int) -> float:
    """What the rest of a fit leaves of this rank's budget."""
    share = n / job.team.size
    return max(job.memory - PROCESS - solver_bytes(share, dim, columns) - data_bytes(share, dim, columns), 0)
