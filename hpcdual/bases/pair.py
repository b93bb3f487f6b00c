"""The interface of all dual pairs."""

from typing import Any

import numpy as np
from numpy.typing import ArrayLike
from scipy.sparse import csc_array, issparse
from scipy.sparse.linalg import aslinearoperator

from hpcdual.bases.measures import inverse_errors
from hpcdual.errors import InputError
from hpcdual.geometry.points import as_columns, as_points
from hpcdual.kernels.families import scaled_for
from hpcdual.operators.multipole.sources import Sources
from hpcdual.operators.sums import field_at, field_directly
from hpcdual.parallel.runs import Runs, whole
from hpcdual.system.linear import System


class DualPair:
    """Bases φ_i = Σ_j P_ji K(·, x_j) and φ̃_i = Σ_j D_ji K(·, x_j) with Pᵀ (A + λI) D = I.

    P is `primal_coefficients` and D is `dual_coefficients`: arrays, sparse arrays or linear operators.
    An orthonormal basis has P = D, and localized bases meet the identity only approximately. The pairs
    come from `dual_pair`; if that had `comm`, every method is collective.
    """

    def __init__(
        self, system: System, points: np.ndarray, primal: Any, dual: Any, nonzeros: int | None = None
    ) -> None:
        self._system, self.points, self.kernel = system, points, system.kernel
        self.primal_coefficients, self.dual_coefficients = primal, dual
        self._nonzeros = nonzeros or (dual.nnz if issparse(dual) else len(points) ** 2)

    @property
    def compression_rate(self) -> float:
        """The entries that represent the dual basis, over N²."""
        return self._nonzeros / len(self.points) ** 2

    def primal(self, targets: ArrayLike, indices: ArrayLike | None = None) -> np.ndarray:
        """φ_i at targets (M, d), with shape (M, len(indices)); by default for all i."""
        return self._sum(targets, self._columns(self.primal_coefficients, indices))

    def dual(self, targets: ArrayLike, indices: ArrayLike | None = None) -> np.ndarray:
        """As `primal`, for φ̃_i."""
        return self._sum(targets, self._columns(self.dual_coefficients, indices))

    def expand(self, values: ArrayLike, *, dual: bool = False) -> np.ndarray:
        """The coefficients ⟨f, φ̃_i⟩ of the data in the primal basis, or ⟨f, φ_i⟩ in the dual one."""
        matrix = aslinearoperator(self.primal_coefficients if dual else self.dual_coefficients)
        return matrix.rmatmat(as_columns(values, len(self.points))).reshape(np.shape(values))

    def interpolate(self, values: ArrayLike, targets: ArrayLike) -> np.ndarray:
        """Σ_i ⟨f, φ_i⟩ φ̃_i at the targets: the fit, or for a localized pair the quasi-interpolant."""
        result = self._sum(targets, self._inverse(as_columns(values, len(self.points))))
        return result.reshape(len(result), *np.shape(values)[1:])

    def errors(self, steps: int = 200) -> dict[str, float]:
        """Of E = (A + λI) D Pᵀ - I: the spectral radius `error` by power iteration, and the 2-norm `norm`."""
        system = self._system

        def transposed(x: np.ndarray) -> np.ndarray:
            return self.primal_coefficients @ self.expand(x)

        with system.job.running():
            maps = (
                (lambda x: system.distributed(self._inverse, x)),
                (lambda x: system.distributed(transposed, x)),
            )
            mean_diagonal = float(system.team.norm(maps[0](system.sites.random(1)))[0]) / np.sqrt(system.n)
            return {
                "compression_rate": self.compression_rate,
                **inverse_errors(system, *maps, mean_diagonal=mean_diagonal, steps=steps),
            }

    def _inverse(self, x: np.ndarray) -> np.ndarray:
        return self.dual_coefficients @ self.expand(x, dual=True)

    def _columns(self, matrix: Any, indices: ArrayLike | None) -> np.ndarray:
        n = len(self.points)
        chosen = np.arange(n) if indices is None else np.atleast_1d(np.arange(n)[np.asarray(indices)])
        if 32 * n * len(chosen) > self._system.job.memory:
            raise InputError(
                f"{len(chosen):,} functions on {n:,} sites are too many at once: give fewer indices"
            )
        if isinstance(matrix, np.ndarray) or issparse(matrix):
            return (
                matrix[:, chosen]
                if isinstance(matrix, np.ndarray)
                else csc_array(matrix)[:, chosen].toarray()
            )
        return matrix @ (np.arange(n)[:, None] == chosen).astype(float)

    def _sum(self, targets: ArrayLike, weights: np.ndarray) -> np.ndarray:
        system, origin = self._system, self.points[0]
        points = as_points(targets, "targets", self.points.shape[1])
        with system.job.running() as job:
            sites, own = system.sites.given.own, Runs.even(job.team, len(points)).own
            sources = Sources(scaled_for(self.kernel, self.points[sites] - origin), weights[sites].T)
            problem = job, system.profile, sources, scaled_for(self.kernel, points[own] - origin)
            tolerance = 1e-12 * system.profile.total_weight
            values = field_directly(*problem) if weights.shape[1] > 8 else field_at(*problem, tolerance)
            return whole(job.team, values.T)
