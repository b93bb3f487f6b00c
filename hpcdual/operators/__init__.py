"""Products with the kernel matrix A, and sums of kernels at other points."""

from collections.abc import Callable
from typing import Any, Protocol

import numpy as np

# A collective linear map of distributed vectors (columns, n).
LinearMap = Callable[[np.ndarray], np.ndarray]


class Operator(Protocol):
    """x ↦ Ãx: fixed, symmetric, and close to A. `details` go into the summary."""

    @property
    def details(self) -> dict[str, Any]: ...

    def __call__(self, x: np.ndarray) -> np.ndarray: ...
