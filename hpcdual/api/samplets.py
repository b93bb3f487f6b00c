"""Samplet bases, compressed matrices and their factors.

With `comm`, all that needs a kernel is collective.
"""

import functools
import os
from collections.abc import Callable
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import ArrayLike
from scipy.sparse import coo_array, csc_array, csr_array

from hpcdual.api.calls import as_sites, make_system, python_job
from hpcdual.errors import InputError
from hpcdual.geometry.points import as_columns
from hpcdual.kernels.families import Kernel, require_definite
from hpcdual.parallel.runs import Runs, whole
from hpcdual.samplets.basis import Basis, WholeBasis
from hpcdual.samplets.clusters import Shape
from hpcdual.samplets.compression import Parameters, check_size, symmetric
from hpcdual.samplets.dealing import subtree_starts
from hpcdual.samplets.powers import Powers
from hpcdual.samplets.solver import SampletSystem
from hpcdual.solvers.sparse.cholesky import Cholesky
from hpcdual.solvers.sparse.matrix import Entries
from hpcdual.solvers.sparse.selected import elimination_order, inverse_panels, on_factor_pattern
from hpcdual.system.settings import Fraction, Real, SampletSettings, Section, validate
from hpcdual.system.sites import Sites


class _Power(Section):
    gamma: Real = 0.0
    tolerance: Fraction


class SampletBasis:
    """The orthogonal samplet transform T for points (N, d), d ≤ 3, with `moments` = q + 1 vanishing moments.

    Coefficients run from coarse to fine. Values and coefficients have shape (N,) or (N, c).
    """

    def __init__(self, points: ArrayLike, *, moments: int | None = None, comm: Any = None) -> None:
        with python_job(comm) as job:
            sites = as_sites(job, points, 3)
            parameters = Parameters.of(
                validate(SampletSettings, {"moments": moments, "degree": 1}), len(sites), sites.shape[1], 1.0
            )
            check_size(job, len(sites), sites.shape[1], parameters, whole=True)
            ordered = Sites(job.team, (sites - sites[0])[Runs.even(job.team, len(sites)).own].T)
            shape = Shape(ordered.n, ordered.dim, parameters.moments)
            self._basis = WholeBasis(Basis(job, ordered, shape, subtree_starts(ordered, shape)))

    @classmethod
    def _of(cls, basis: Basis) -> "SampletBasis":
        public = cls.__new__(cls)
        public._basis = WholeBasis(basis)
        return public

    @property
    def levels(self) -> np.ndarray:
        """For each coefficient: 0 for the root's scaling distributions, l + 1 for a samplet of level l."""
        return self._basis.coefficient_levels()

    def transform(self, values: ArrayLike) -> np.ndarray:
        """T times the values, in O(N)."""
        return self._basis.transform(as_columns(values, self._basis.shape.n)).reshape(np.shape(values))

    def inverse(self, coefficients: ArrayLike) -> np.ndarray:
        """Tᵀ times the coefficients, in O(N)."""
        return self._basis.inverse(as_columns(coefficients, self._basis.shape.n)).reshape(
            np.shape(coefficients)
        )

    def compress(self, values: ArrayLike, threshold: float) -> np.ndarray:
        """The coefficients, with those up to `threshold` in size set to 0. Their norm is the error."""
        coefficients = self.transform(values)
        return np.where(np.abs(coefficients) > threshold, coefficients, 0.0)

    def to_scipy(self) -> csr_array:
        return self._basis.to_scipy()


class SampletMatrix:
    """S ≈ T (A + λI) Tᵀ, with its Cholesky factor P S Pᵀ = L Lᵀ, which is made when first needed.

    With `threshold`, the other parameters default to the paper's; without, all follow from `tolerance`,
    the error of a product. Vectors hold values at the points, and sparse arrays are in samplet
    coordinates. A folder `shards` keeps the matrix and the factor, and a later call reuses them.
    """

    def __init__(
        self,
        points: ArrayLike,
        kernel: Kernel,
        *,
        regularization: float = 0.0,
        moments: int | None = None,
        degree: int | None = None,
        cutoff: float | None = None,
        threshold: float | None = None,
        tolerance: float = 1e-6,
        memory_per_rank: int | str | None = None,
        shards: str | os.PathLike[str] | None = None,
        comm: Any = None,
    ) -> None:
        with python_job(comm, memory_per_rank) as self._job:
            require_definite(kernel, "SampletMatrix")
            settings = validate(
                SampletSettings,
                {"moments": moments, "degree": degree, "cutoff": cutoff, "threshold": threshold},
            )
            system = make_system(self._job, as_sites(self._job, points, 3), kernel, regularization)
            parameters = Parameters.for_system(
                settings, system, validate(_Power, {"tolerance": tolerance}).tolerance
            )
            check_size(self._job, system.n, system.dim, parameters, whole=True)
            self._inner = SampletSystem(system, parameters, None if shards is None else Path(shards))
            self.basis = SampletBasis._of(self._inner.basis)

    @functools.cached_property
    def _upper(self) -> Any:
        with self._job.running():
            shares = self._job.team.all_gather(self._inner.upper())
        rows, columns, values = Entries.join([part for share in shares for part in share])
        return coo_array((values, (rows, columns)), shape=(self._inner.system.n,) * 2)

    @property
    def _factor(self) -> Cholesky:
        with self._job.running():
            return self._inner.factor

    def _order(self, factor: Cholesky) -> np.ndarray:
        return whole(self._job.team, self._inner.basis.numbers)[elimination_order(factor)]

    def _unpermuted(self, factor: Cholesky, lower: coo_array) -> csr_array:
        """The symmetric matrix of which a triangle is given in the factor's order."""
        order = self._order(factor)
        return symmetric(coo_array((lower.data, tuple(order[index] for index in lower.coords)), lower.shape))

    def _mapped(self, apply: Callable[[np.ndarray], np.ndarray], coefficients: np.ndarray) -> np.ndarray:
        """Tᵀ times the result of a map of distributed coefficients."""
        basis = self._inner.basis
        result = basis.whole(apply(basis.own_part(coefficients.reshape(len(coefficients), -1))))
        return self.basis.inverse(result.reshape(coefficients.shape))

    def to_scipy(self) -> csr_array:
        """S."""
        return symmetric(self._upper)

    def __matmul__(self, values: ArrayLike) -> np.ndarray:
        coefficients, upper = self.basis.transform(values), self._upper
        return self.basis.inverse(
            upper @ coefficients + upper.T @ coefficients - (upper.diagonal() * coefficients.T).T
        )

    def solve(self, values: ArrayLike) -> np.ndarray:
        """Tᵀ S⁻¹ T times the values. `fit(solver="samplet")` refines this against the exact kernel."""
        factor, coefficients = self._factor, self.basis.transform(values)
        with self._job.running():
            return self._mapped(factor.solve, coefficients)

    def log_determinant(self) -> float:
        return 2 * self._factor.diagonal_sum(np.log)

    def cholesky(self) -> tuple[csc_array, np.ndarray]:
        """L and the order p for which S[p][:, p] = L Lᵀ."""
        factor = self._factor
        with self._job.running():
            return on_factor_pattern(factor, factor.panels).tocsc(), self._order(factor)

    def selected_inverse(self) -> csr_array:
        """The entries of S⁻¹ on the pattern of L + Lᵀ, which holds that of S."""
        factor = self._factor
        with self._job.running():
            return self._unpermuted(factor, on_factor_pattern(factor, inverse_panels(factor)))

    def power(self, gamma: float, values: ArrayLike, *, tolerance: float = 1e-8) -> np.ndarray:
        """Tᵀ S^γ T times the values, with the relative error `tolerance`."""
        coefficients, asked = (
            self.basis.transform(values),
            validate(_Power, {"gamma": gamma, "tolerance": tolerance}),
        )
        if abs(asked.gamma) > 100:
            raise InputError("gamma must lie between -100 and 100")
        with self._job.running():
            powers = Powers(self._inner)
            return self._mapped(lambda x: powers.apply(asked.gamma, x, asked.tolerance), coefficients)

    def sparse_power(self, gamma: float, *, tolerance: float = 1e-8) -> csr_array:
        """The entries of S^γ on the pattern of S, with the error `tolerance` times ‖S^γ‖."""
        asked = validate(_Power, {"gamma": gamma, "tolerance": tolerance})
        with self._job.running():
            powers = Powers(self._inner)
            return self._unpermuted(powers.factor, powers.sparse(asked.gamma, asked.tolerance))
