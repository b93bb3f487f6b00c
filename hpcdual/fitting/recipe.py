"""What to fit, apart from the data."""

from dataclasses import dataclass, field

import numpy as np

from hpcdual.fitting.samples import Samples
from hpcdual.kernels.families import Kernel, is_resolved
from hpcdual.system.settings import Methods


@dataclass(frozen=True)
class Recipe:
    """What to fit and how. None leaves λ, or the signal variance, to be estimated.

    `outliers` and `uncertainty` are the config's keys.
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

    def is_open(self, samples: Samples) -> bool:
        """Whether something has to be chosen before the solve."""
        needs_variance = samples.noise is not None and not self.variance
        return not is_resolved(self.kernel) or self.regularization is None or needs_variance

    def shift(self, samples: Samples) -> np.ndarray:
        """The diagonal of Λ: λ, plus each sample's own noise variance over the signal's."""
        assert self.regularization is not None
        own = 0.0 if samples.noise is None else samples.noise**2 / (self.variance or 1.0)
        return np.asarray(self.regularization + own)


def placeholders(kernel: Kernel) -> dict[str, float]:
    return {name: 1.0 for name in ("nu", "length_scale") if getattr(kernel, name) == "auto"}
