"""The products with A + Λ in a solve, and how accurate they have to be."""

from pathlib import Path
from typing import Any

import numpy as np

from hpcdual.fitting.methods import make_operator
from hpcdual.system.linear import System
from hpcdual.system.settings import Methods

_TIGHTEST = 1e-14  # Of the kernel's size.
_ROUGH_FROM = 20_000  # Sites.
_ROUGH_ERROR = 4e-3  # Of the system's small eigenvalues: about what one correction leaves of the residual.
# The ratio of the tolerances from which a second operator pays. In fewer dimensions digits are cheap, and
# the iterations that corrections add would eat the saving.
_ROUGHER = {3: 30.0}


def _rounded(tolerance: float) -> float:
    """So that it is the same on any number of ranks."""
    return float(f"{tolerance:.1g}")


class Products:
    """x ↦ (A + Λ + jitter) x, by an operator that can be tightened. Collective.

    A tolerance in the settings overrides `tolerance`.
    """

    def __init__(
        self, system: System, methods: Methods, tolerance: float, *, jitter: float, folder: Path | None
    ) -> None:
        self._system, self._methods, self._jitter, self._folder = system, methods, jitter, folder
        self._tightest = _TIGHTEST * system.profile.total_weight
        self._build(tolerance)

    def _build(self, tolerance: float) -> None:
        self.tolerance = max(_rounded(tolerance), self._tightest)
        with self._system.job.stage("operator"):
            tolerance = self._methods.operator.tolerance or self.tolerance
            self._operator = make_operator(self._system, self._methods, tolerance, self._folder)

    def __call__(self, x: np.ndarray) -> np.ndarray:
        return self._operator(x) + (self._system.shift + self._jitter) * x

    def tighten(self, factor: float) -> None:
        settings = self._methods.operator
        if settings.tolerance is None and settings.method != "dense" and self.tolerance > self._tightest:
            del self._operator  # Its memory is needed for the next.
            self._build(self.tolerance * factor)

    def rough(self, mean_diagonal: float) -> "Products | None":
        """For the steps of CG, where that is much cheaper. `mean_diagonal` is the preconditioner's.

        The paper's preconditioners keep plain CG, whose iterations it counts.
        """
        system, methods, tolerance = self._system, self._methods, _rounded(_ROUGH_ERROR / mean_diagonal)
        pays = (
            (methods.solver_method, methods.preconditioner.method) == ("cg", "multiscale")
            and (methods.operator.method, methods.operator.tolerance) == ("fmm", None)
            and system.n >= _ROUGH_FROM
            and tolerance >= _ROUGHER.get(system.dim, np.inf) * self.tolerance
        )
        return Products(system, methods, tolerance, jitter=self._jitter, folder=None) if pays else None

    @property
    def details(self) -> dict[str, Any]:
        return self._operator.details
