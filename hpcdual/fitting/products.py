"""The products with A + Λ in a solve, and how accurate they have to be."""

from functools import partial
from pathlib import Path
from typing import Any

import numpy as np

from hpcdual.fitting.methods import Preconditioner, make_operator
from hpcdual.footprints.factor import BYTES_PER_ENTRY
from hpcdual.kernels.families import least_degree
from hpcdual.operators.multipole.costs import PRODUCTS
from hpcdual.system.linear import System
from hpcdual.system.memory import expansion_bytes, shard_budget
from hpcdual.system.settings import Methods, OperatorSettings

_TIGHTEST = 1e-14  # Of the kernel's size.
_ROUGH_FROM = 20_000  # Sites.
# By dimension, and of the system's small eigenvalues: about what one correction leaves of the residual.
# In the plane digits are cheap, and the saving is that of single precision, which needs a tolerance that
# leaves room for its rounding.
_ROUGH_ERROR = {2: 3e-4, 3: 4e-3}
_LEAST_ROUGH = {2: 5e-6, 3: 0.0}
_ROUGHER = {2: 30.0, 3: 12.0}  # The ratio of the tolerances from which a second operator pays.
# The error of a product is smooth, where a spline's eigenvalues are by far the largest. So a spline bears a
# rougher operator, and the accurate one is needed only once or twice.
_SPLINE_ROUGH_ERROR = {3: 0.03}
_SPLINE_CORRECTIONS = 2
# Of the small eigenvalues, for `aca` in 3D. One correction then gains four digits, which cost it more memory
# than the first six.
_STORED_ERROR = 3e-5
_STORED_CORRECTIONS = 2


def _rounded(tolerance: float) -> float:
    """So that it is the same on any number of ranks."""
    return float(f"{tolerance:.1g}")


def _attainable(system: System, tolerance: float) -> float:
    return max(_rounded(tolerance), _TIGHTEST * system.profile.total_weight)


class Products:
    """x ↦ (A + Λ + jitter) x, by an operator that can be tightened. Collective.

    A tolerance in the settings overrides `tolerance`.
    """

    def __init__(
        self,
        system: System,
        methods: Methods,
        tolerance: float,
        *,
        jitter: float,
        folder: Path | None,
        products: int = PRODUCTS,
        budget: float = np.inf,
        mixed: bool = False,
    ) -> None:
        self._system, self._methods, self.jitter, self._folder = system, methods, jitter, folder
        self._products, self._budget, self._mixed = products, budget, mixed
        self._build(tolerance)

    def _build(self, tolerance: float) -> None:
        self.tolerance = _attainable(self._system, tolerance)
        with self._system.job.stage("operator"):
            tolerance = self._methods.operator.tolerance or self.tolerance
            self._operator = make_operator(
                self._system,
                self._methods,
                tolerance,
                self._folder,
                self._products,
                self._budget,
                mixed=self._mixed,
            )

    def __call__(self, x: np.ndarray) -> np.ndarray:
        return self._operator(x) + (self._system.shift + self.jitter) * x

    def tighten(self, factor: float) -> None:
        settings = self._methods.operator
        if (
            settings.tolerance is None
            and settings.method != "dense"
            and self.tolerance > _attainable(self._system, 0.0)
        ):
            del self._operator  # Its memory is needed for the next.
            self._build(self.tolerance * factor)

    @property
    def details(self) -> dict[str, Any]:
        return self._operator.details


class Defect:
    """What a compressed matrix Ã misses of an accurate product, at the last iterate x₀: d = (A - Ã) x₀.

    The iteration goes on with Ãx = f - d, and then errs only by (A - Ã)(x - x₀). The accurate products come
    from the multipole method, which is set up when it is first needed. Collective.
    """

    def __init__(self, system: System, methods: Methods, compressed: Products, tolerance: float) -> None:
        methods = methods.model_copy(update={"operator": OperatorSettings()})
        self._make = partial(
            Products, system, methods, jitter=compressed.jitter, folder=None, products=_STORED_CORRECTIONS
        )
        self._compressed, self.tolerance, self.corrections = compressed, tolerance, 0
        self._accurate: Products | None = None
        self._defect: np.ndarray | float = 0.0

    def product(self, x: np.ndarray) -> np.ndarray:
        return self._compressed(x) + self._defect

    def anchor(self, x: np.ndarray) -> np.ndarray:
        """The accurate product with x, which becomes x₀."""
        self._accurate = self._accurate or self._make(self.tolerance)
        product = self._accurate(x)
        self._defect, self.corrections = product - self._compressed(x), self.corrections + 1
        return product

    def tighten(self, factor: float) -> None:
        if self._accurate:
            self._accurate.tighten(factor)


def make_stored_products(
    system: System,
    methods: Methods,
    tolerance: float,
    preconditioner: Preconditioner,
    folder: Path | None,
    columns: int,
) -> tuple[Products, Defect | None]:
    """Those of `aca`, and their defect if they may be coarser than `tolerance`. Collective."""
    jitter, tolerance = _jitter_and_tolerance(system, preconditioner, tolerance)
    own = methods.operator.tolerance or tolerance
    bears_less = (
        system.dim == 3
        and system.n >= _ROUGH_FROM
        and methods.solver_method in ("cg", "gmres")
        and methods.preconditioner.method != "none"
        and least_degree(system.kernel) < 0
        and not jitter
    )
    if bears_less and methods.operator.tolerance is None:
        own = max(tolerance, _STORED_ERROR / preconditioner.mean_diagonal)
    is_corrected = own > tolerance or methods.operator.tolerance is not None
    budget = shard_budget(system.job, system.n, system.dim, columns)
    budget -= BYTES_PER_ENTRY * preconditioner.nonzeros / system.team.size
    budget -= expansion_bytes(system.n, system.dim, tolerance) if is_corrected else 0.0
    products = Products(system, methods, own, jitter=jitter, folder=folder, budget=max(budget, 0.0))
    return products, Defect(system, methods, products, tolerance) if is_corrected else None


def _jitter_and_tolerance(
    system: System, preconditioner: Preconditioner, tolerance: float
) -> tuple[float, float]:
    """A matrix that is singular to rounding would break the iteration, so it gets a jitter too.

    A spline is smaller than the stand-in whose jitter that is, and so is its rounding.
    """
    jitter = preconditioner.least_jitter
    if least_degree(system.kernel) >= 0 and jitter:
        jitter *= system.profile.total_weight
        tolerance = min(tolerance, jitter / 10)
    return jitter, tolerance


def make_products(
    system: System, methods: Methods, tolerance: float, preconditioner: Preconditioner, folder: Path | None
) -> tuple[Products, Products | None]:
    """The accurate products, and rough ones for the steps of CG where those are much cheaper. Collective.

    The paper's preconditioners keep plain CG, whose iterations it counts.
    """
    is_spline = least_degree(system.kernel) >= 0
    error = (_SPLINE_ROUGH_ERROR if is_spline else _ROUGH_ERROR).get(system.dim, 0.0)
    rough = _rounded(error / preconditioner.mean_diagonal)
    pays = (
        (methods.solver_method, methods.preconditioner.method) == ("cg", "multiscale")
        and (methods.operator.method, methods.operator.tolerance) == ("fmm", None)
        and system.n >= _ROUGH_FROM
        and system.dim in _ROUGHER
        and rough >= max(_ROUGHER[system.dim] * _attainable(system, tolerance), _LEAST_ROUGH[system.dim])
    )
    jitter, tolerance = _jitter_and_tolerance(system, preconditioner, tolerance)
    make = partial(Products, system, methods, jitter=jitter)
    accurate = make(
        tolerance, folder=folder, products=_SPLINE_CORRECTIONS if pays and is_spline else PRODUCTS
    )
    return accurate, make(rough, folder=None, mixed=True) if pays else None
