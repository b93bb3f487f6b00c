"""From settings to the operator and the preconditioner that they name."""

from functools import partial
from pathlib import Path
from typing import Any, Protocol

import numpy as np

from hpcdual.errors import InputError
from hpcdual.footprints.factor import Factor
from hpcdual.io.files import format_bytes
from hpcdual.operators import Operator
from hpcdual.operators.dense import Dense
from hpcdual.operators.fmm import FastMultipole
from hpcdual.operators.multipole.costs import PRODUCTS
from hpcdual.operators.terms import by_terms
from hpcdual.system.linear import System
from hpcdual.system.memory import shard_budget
from hpcdual.system.settings import Methods

_DENSE_PRODUCTS_UP_TO = 10**12  # Kernel values a core, for one product: about a quarter of an hour.


class Preconditioner(Protocol):
    """x ↦ Mx ≈ (A + Λ)⁻¹x. `mean_diagonal` estimates M's mean diagonal entry.

    `least_jitter` is what a matrix that is singular to rounding needs on its diagonal, and else 0.
    """

    nonzeros: int
    mean_diagonal: float
    least_jitter: float
    details: dict[str, Any]

    def __call__(self, x: np.ndarray) -> np.ndarray: ...


class _Identity:
    nonzeros = 0
    mean_diagonal = 1.0
    least_jitter = 0.0
    details = {"method": "none"}

    def __call__(self, x: np.ndarray) -> np.ndarray:
        return x.copy()


def check_feasible(n: int, dim: int, methods: Methods, memory: int, cores: int) -> None:
    """Refuse from the size alone what cannot work."""
    if methods.solver_method == "dense" and 9 * n**2 > memory:
        raise InputError(
            f"solver.method dense needs {format_bytes(8 * n**2)} for {n:,} sites, and a rank has "
            f"{format_bytes(memory)}: use cg"
        )
    if dim > 3 and (methods.operator.method in ("aca", "samplet") or methods.solver_method == "samplet"):
        raise InputError(
            f"aca and samplets are for up to 3 dimensions, not {dim}: set operator.method to dense"
        )
    if (dim > 3 or methods.operator.method == "dense") and n**2 > _DENSE_PRODUCTS_UP_TO * cores:
        advice = "use more ranks or fewer sites" if dim > 3 else "set operator.method to fmm"
        raise InputError(f"one dense product with {n:,} sites would take too long on {cores} cores: {advice}")


def make_operator(
    system: System,
    methods: Methods,
    tolerance: float,
    folder: Path | None = None,
    products: int = PRODUCTS,
    budget: float = np.inf,
    *,
    mixed: bool = False,
) -> Operator:
    """For about so many `products`. What `aca` needs beyond a rank's `budget` is streamed from `folder`.

    With `mixed`, `fmm` may round to single precision within the tolerance.
    """
    method = methods.operator.method
    if method == "dense" or system.dim > 3 or methods.solver_method == "dense":
        return Dense(system.job, system.sites, system.profile)
    if method == "aca":
        from hpcdual.operators.aca import HierarchicalMatrix
        from hpcdual.operators.crosses.store import Store

        make = partial(HierarchicalMatrix, store=Store(folder, budget))
        return by_terms(make, system.job, system.sites, system.profile, tolerance)
    if method == "samplet":
        from hpcdual.samplets.operator import SampletOperator

        return SampletOperator(system, methods.samplets, tolerance, folder)
    return by_terms(
        partial(FastMultipole, products=products, mixed=mixed),
        system.job,
        system.sites,
        system.profile,
        tolerance,
    )


def make_preconditioner(
    system: System, methods: Methods, columns: int, folder: Path | None = None
) -> Preconditioner:
    """A direct solver is the preconditioner of the iteration that refines its result."""
    if methods.solver_method == "dense":
        from hpcdual.solvers.dense import DenseInverse

        return DenseInverse(system)
    if methods.solver_method == "samplet":
        from hpcdual.samplets.solver import SampletInverse

        return SampletInverse.as_preconditioner(system, methods.samplets, folder)
    if methods.preconditioner.method == "none":
        return _Identity()
    budget = shard_budget(system.job, system.n, system.dim, columns)
    return Factor(system, methods.preconditioner, folder, budget, mixed=True)
