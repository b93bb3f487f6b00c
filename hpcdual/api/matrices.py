"""Operators, preconditioners and footprints as SciPy objects, in the order of the user's points."""

import os
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import ArrayLike
from scipy.sparse import csc_array
from scipy.sparse.linalg import LinearOperator

from hpcdual.api.calls import as_sites, make_system, python_job
from hpcdual.errors import InputError
from hpcdual.fitting.methods import check_feasible, make_operator
from hpcdual.footprints.factor import Factor
from hpcdual.geometry.neighbours import Finder
from hpcdual.geometry.points import as_floats
from hpcdual.kernels.families import Kernel, require_definite
from hpcdual.operators import LinearMap
from hpcdual.parallel.job import Job
from hpcdual.system.halos import Halos
from hpcdual.system.linear import System
from hpcdual.system.settings import Methods, PreconditionerSettings, validate
from hpcdual.system.sites import Sites


class _Whole(LinearOperator):
    """A map of distributed vectors, for vectors that every rank holds whole."""

    def __init__(
        self, system: System, apply: LinearMap, transposed: LinearMap, details: dict[str, Any]
    ) -> None:
        super().__init__(float, (system.n, system.n))
        self._system, self._apply, self._transposed, self.details = system, apply, transposed, details

    def _matmat(self, x: np.ndarray) -> np.ndarray:
        with self._system.job.running():
            return self._system.in_user_order(self._apply, as_floats(x, "x"))

    def _adjoint(self) -> "_Whole":
        return _Whole(self._system, self._transposed, self._apply, self.details)


class _Preconditioner(_Whole):
    def __init__(self, system: System, factor: Factor) -> None:
        super().__init__(system, factor, factor.transposed, factor.details)
        self._factor = factor

    @property
    def factor(self) -> csc_array:
        with self._system.job.running():
            return self._factor.to_scipy()


def kernel_operator(
    points: ArrayLike,
    kernel: Kernel,
    *,
    regularization: float = 0.0,
    method: str = "fmm",
    tolerance: float = 1e-8,
    comm: Any = None,
) -> LinearOperator:
    """A + λI for points (N, d), by the method fmm, aca, samplet or dense.

    It is symmetric, and aims at ‖Ãx - Ax‖ ≤ tolerance · ‖x‖ for x of random signs, which it can miss
    several times over. Its `details` describe it. With `comm`, making and applying it are collective.
    """
    with python_job(comm) as job:
        methods, sites = (
            validate(Methods, {"operator": {"method": method, "tolerance": tolerance}}),
            as_sites(job, points),
        )
        if method == "samplet":
            require_definite(kernel, "the method samplet", "use fmm")
        check_feasible(len(sites), sites.shape[1], methods, job.memory, job.team.size * job.threads)
        system = make_system(job, sites, kernel, regularization)
        operator = make_operator(system, methods, methods.operator.tolerance or 1e-8)

    def apply(x: np.ndarray) -> np.ndarray:
        return operator(x) + system.shift * x

    return _Whole(system, apply, apply, operator.details)


def preconditioner(
    points: ArrayLike,
    kernel: Kernel,
    *,
    regularization: float = 0.0,
    method: str = "multiscale",
    neighbors: int | None = None,
    radius: float | None = None,
    kappa: float | None = None,
    landmarks: int = 0,
    shards: str | os.PathLike[str] | None = None,
    comm: Any = None,
) -> LinearOperator:
    """CCᵀ ≈ (A + λI)⁻¹ for the method multiscale, cholesky or sqrt, and B ≈ (A + λI)⁻¹ for lagrange.

    Its `factor` is C or B as a sparse array; with `landmarks`, the operator has a coarse term besides.
    With `comm`, making and applying it are collective.
    """
    with python_job(comm) as job:
        require_definite(kernel, "preconditioner")
        footprints = {"neighbors": neighbors, "radius": radius, "kappa": kappa, "landmarks": landmarks}
        settings = validate(PreconditionerSettings, {"method": method, **footprints})
        if method == "none":
            raise InputError("method: 'none' is no preconditioner")
        system = make_system(job, as_sites(job, points), kernel, regularization)
        return _Preconditioner(
            system, Factor(system, settings, None if shards is None else Path(shards), job.memory / 2)
        )


def _sorted(points: ArrayLike) -> Sites:
    job = Job()
    return Sites(job.team, as_sites(job, points).T)


def fill_distance(points: ArrayLike) -> float:
    """The largest distance from a point to its nearest neighbour: the estimate of h that `kappa` uses."""
    return float(Halos(_sorted(points)).nearest_distances().max())


def separation_radius(points: ArrayLike) -> float:
    """Half the least distance between two of the points."""
    return float(Halos(_sorted(points)).nearest_distances().min()) / 2


def footprint_pattern(
    points: ArrayLike, *, radius: float | None = None, neighbors: int | None = None
) -> csc_array:
    """Column i marks the points within `radius` of point i, or that point and its nearest `neighbors`."""
    settings = validate(
        PreconditionerSettings, {"method": "lagrange", "radius": radius, "neighbors": neighbors}
    )
    if not (settings.radius or settings.neighbors):
        raise InputError("give radius or neighbors")
    sites, count = _sorted(points), settings.neighbors + 1 if settings.neighbors else 0
    near = Finder(sites.points, sites.keys).search(
        sites.points, count=count, radius=settings.radius or np.inf
    )
    pattern = csc_array((np.ones(len(near.indices), bool), sites.rows[near.indices], near.offsets))
    return pattern[:, np.argsort(sites.rows)].sorted_indices()
