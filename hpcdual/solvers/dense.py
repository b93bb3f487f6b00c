"""The dense Cholesky solver on rank 0: the oracle for small problems."""

from typing import Any

import numpy as np
from scipy.linalg import cho_solve
from scipy.linalg.lapack import dpotrf

from hpcdual.kernels.profile import AnyProfile
from hpcdual.parallel.runs import Runs
from hpcdual.system.linear import System


def dense_cholesky(profile: AnyProfile, points: np.ndarray, shift: np.ndarray) -> tuple[np.ndarray, float]:
    """The lower factor of A + Λ, and the jitter that its diagonal needed."""
    jitter = 0.0
    while True:
        matrix = profile.matrix(points, points)
        matrix.flat[:: len(matrix) + 1] += shift + jitter
        factor, failed = dpotrf(matrix.T, lower=True, overwrite_a=True)
        if not failed:
            return factor, jitter
        jitter = max(10 * jitter, 1e-15 * len(matrix) * profile.total_weight)


class DenseInverse:
    """x ↦ (A + Λ)⁻¹x. Collective."""

    def __init__(self, system: System) -> None:
        self._system, self.nonzeros, team = system, system.n * (system.n + 1) // 2, system.team
        self._to_root = system.sites.runs.route_to(Runs.of(team, system.n if team.is_root else 0))
        points, shift = (
            self._to_root.forward(array, axis=1) for array in (system.sites.points, system.shift)
        )
        self.mean_diagonal, jitter, log_determinant = team.from_root(
            lambda: self._factorise(points, shift[0])
        )
        self.details: dict[str, Any] = {
            "method": "dense",
            "log_determinant": log_determinant,
            "jitter": jitter,
        }
        self.least_jitter = jitter
        if jitter:
            system.job.warn(
                f"the dense matrix was singular to rounding, and was factorised with a jitter of {jitter:.0e}"
            )

    def _factorise(self, points: np.ndarray, shift: np.ndarray) -> tuple[float, float, float]:
        with self._system.job.threaded_blas():
            self._factor, jitter = dense_cholesky(self._system.profile, points, shift)
        diagonal = self._factor.diagonal()
        return float(np.mean(diagonal**-2.0)), jitter, 2 * float(np.log(diagonal).sum())

    def __call__(self, x: np.ndarray) -> np.ndarray:
        x = self._to_root.forward(x, axis=1)
        if self._system.team.is_root:
            x = cho_solve((self._factor, True), x.T, check_finite=False).T
        return self._to_root.back(x, axis=1)
