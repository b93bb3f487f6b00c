"""One point of a sweep, and what measuring it gives."""

from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import numpy as np

from hpcdual.fitting.samples import Samples
from hpcdual.kernels.families import Kernel
from hpcdual.parallel.job import Job
from hpcdual.system.linear import System
from hpcdual.system.settings import Methods


@dataclass(frozen=True)
class Case:
    """`parameters` are the swept values, `samples` are this rank's, and `folder` is for its shards."""

    parameters: dict[str, Any]
    samples: Samples
    kernel: Kernel
    amplitude: float  # K(x, x), for pictures of basis functions
    regularization: float
    methods: Methods
    power_steps: int
    folder: Path

    def system(self, job: Job) -> System:
        return System(job, self.kernel, self.samples.points, self.regularization)


@dataclass(frozen=True)
class Result:
    """A row of results.csv, and the arrays that pictures are drawn from. Rank 0's counts."""

    row: dict[str, Any]
    arrays: dict[str, np.ndarray] = field(default_factory=dict)
