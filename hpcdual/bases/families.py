"""The coefficient matrices of each dual pair. Functions here are collective, and all ranks get the result."""

from collections.abc import Callable
from typing import Any

import numpy as np
from scipy.linalg import solve_triangular
from scipy.sparse import csc_array, eye_array
from scipy.sparse.linalg import LinearOperator

from hpcdual.bases.pair import DualPair
from hpcdual.errors import InputError
from hpcdual.footprints.factor import Factor
from hpcdual.io.files import format_bytes
from hpcdual.parallel.runs import whole
from hpcdual.samplets.basis import WholeBasis
from hpcdual.samplets.compression import Parameters
from hpcdual.samplets.powers import Powers
from hpcdual.samplets.solver import SampletSystem
from hpcdual.system.linear import System
from hpcdual.system.settings import PreconditionerSettings, SampletSettings

_SINGULAR = (
    "the kernel matrix is singular to rounding: give a positive regularization, or remove repeated sites"
)


def _densely(system: System, points: np.ndarray, function: Callable[[np.ndarray], Any]) -> Any:
    """Apply a function to A + Λ on rank 0."""
    shift = whole(system.team, system.sites.collect(system.shift)[0])

    def apply() -> Any:
        if 48 * system.n**2 > system.job.memory:
            raise InputError(
                f"a full basis of {system.n:,} sites needs {format_bytes(48 * system.n**2)}: use a "
                "localized one, or samplets"
            )
        matrix = system.kernel(points)
        matrix[np.diag_indices_from(matrix)] += shift
        try:
            with system.job.threaded_blas():
                return function(matrix)
        except np.linalg.LinAlgError:
            raise InputError(_SINGULAR) from None

    return system.team.from_root(apply)


def _newton_matrix(matrix: np.ndarray) -> np.ndarray:
    return solve_triangular(np.linalg.cholesky(matrix), np.eye(len(matrix)), lower=True).T


def dense_inverse(system: System, points: np.ndarray) -> np.ndarray:
    return _densely(system, points, lambda matrix: (half := _newton_matrix(matrix)) @ half.T)


def lagrange(system: System, points: np.ndarray) -> DualPair:
    return DualPair(system, points, eye_array(system.n, format="csc"), dense_inverse(system, points))


def power(system: System, points: np.ndarray, gamma: float) -> DualPair:
    def powers(matrix: np.ndarray) -> list[np.ndarray]:
        values, vectors = np.linalg.eigh(matrix)
        if values[0] <= 1e-16 * values[-1]:
            raise InputError(_SINGULAR)
        return [(vectors * values**exponent) @ vectors.T for exponent in (gamma, -1 - gamma)]

    return DualPair(system, points, *_densely(system, points, powers))


def newton(system: System, points: np.ndarray) -> DualPair:
    matrix = _densely(system, points, _newton_matrix)
    return DualPair(system, points, matrix, matrix, system.n * (system.n + 1) // 2)


def localized(system: System, points: np.ndarray, settings: PreconditionerSettings) -> DualPair:
    matrix = Factor(system, settings, budget=system.job.memory / system.team.size / 4).to_scipy()
    return DualPair(
        system, points, eye_array(system.n, format="csc") if settings.method == "lagrange" else matrix, matrix
    )


def cutoff_lagrange(system: System, points: np.ndarray, settings: PreconditionerSettings) -> DualPair:
    inverse, pair = dense_inverse(system, points), localized(system, points, settings)
    pattern = pair.dual_coefficients.tocoo()
    return DualPair(
        system, points, pair.primal_coefficients, csc_array((inverse[pattern.coords], pattern.coords))
    )


def samplets(
    system: System, points: np.ndarray, settings: SampletSettings, tolerance: float, *, orthonormal: bool
) -> DualPair:
    compressed = SampletSystem(system, Parameters.for_system(settings, system, tolerance))
    basis, transform = compressed.basis, WholeBasis(compressed.basis).to_scipy()
    powers = Powers(compressed) if orthonormal else None
    nonzeros = (powers.factor if powers else compressed.factor).nonzeros()

    def middle(x: np.ndarray) -> np.ndarray:
        with system.job.running():
            own = basis.own_part(x.reshape(system.n, -1))
            result = powers.apply(-0.5, own, tolerance) if powers else compressed.factor.solve(own)
            return basis.whole(result).reshape(x.shape)

    maps = (lambda x: transform.T @ middle(x)), (lambda x: middle(transform @ x))
    dual = LinearOperator(
        (system.n,) * 2, matvec=maps[0], matmat=maps[0], rmatvec=maps[1], rmatmat=maps[1], dtype=float
    )
    return DualPair(system, points, dual if orthonormal else transform.T.tocsc(), dual, nonzeros)
