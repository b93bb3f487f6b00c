"""What to fit, apart from the data."""

from dataclasses import dataclass, field

import numpy as np

from hpcdual.fitting.samples import Samples
from hpcdual.kernels.families import Kernel, Matern, is_resolved
from hpcdual.system.settings import Methods

AUTOMATIC = Matern("auto")


@dataclass(frozen=True)
class Recipe:
    """What to fit and how. None leaves λ, or the signal variance, to be estimated.

    `outliers` and `uncertainty` are the config's keys. With `chooses_terms`, the kernel is `AUTOMATIC`, and
    may become a sum.
    """

    kernel: Kernel
    regularization: float | None
    trend: str = "constant"
    variance: float | None = None
    anisotropy: bool | None = None
    seed: int = 0
    methods: Methods = field(default_factory=Methods)
    transform: str | None = None
    outliers: str = "auto"
    uncertainty: str = "auto"
    chooses_terms: bool = False

    def is_open(self, samples: Samples) -> bool:
        """Whether something has to be chosen before the solve."""
        needs_variance = samples.noise is not None and not self.variance
        return not is_resolved(self.kernel) or self.regularization is None or needs_variance

    def drops_rows(self, samples: Samples) -> bool:
        """Whether strays, copies and outliers are left out. The user's own parameters, or λ = 0, fit all."""
        if self.outliers == "auto":
            return self.is_open(samples) and self.regularization != 0
        return self.outliers == "drop"

    def keeps_partial_rows(self, samples: Samples) -> bool:
        """Whether a row that lacks some of its values still serves the other columns."""
        return self.is_open(samples) and self.regularization != 0

    def shift(self, samples: Samples) -> np.ndarray:
        """The diagonal of Λ: λ, plus each sample's own noise variance over the signal's."""
        assert self.regularization is not None
        own = 0.0 if samples.noise is None else samples.noise**2 / (self.variance or 1.0)
        return np.asarray(self.regularization + own)
