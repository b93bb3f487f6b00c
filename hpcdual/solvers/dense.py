"""The dense Cholesky solver on rank 0: the oracle for small problems."""

from typing import Any

import numpy as np
from scipy.linalg import cho_solve
from scipy.linalg.lapack import dpotrf

from hpcdual.kernels.profile import Profile
from hpcdual.system.linear import System


def dense_cholesky(profile: Profile, points: np.ndarray, shift: np.ndarray) -> tuple[np.ndarray, float]:
    """The lower factor of A + Λ, and the jitter that its diagonal needed."""
    jitter = 0.0
    while True:
        matrix = profile.matrix(points, points)
        matrix.flat[:: len(matrix) + 1] += shift + jitter
        factor, failed = dpotrf(matrix.T, lower=True, overwrite_a=True)
        if not failed:
            return factor, jitter
        jitter = max(10 * jitter, 1e-15 * len(matrix))


class DenseInverse:
    """x ↦ (A + Λ)⁻¹x. Collective."""

    def __init__(self, system: System) -> None:
        self._system, self.nonzeros = system, system.n * (system.n + 1) // 2
        self.details: dict[str, Any] = {"method": "dense"}
        self.mean_diagonal, jitter, self.details["log_determinant"] = system.team.from_root(self._factorise)
        self.details["jitter"] = jitter
        if jitter:
            system.job.warn(
                f"the dense matrix was singular to rounding, and was factorised with a jitter of {jitter:.0e}"
            )

    def _factorise(self) -> tuple[float, float, float]:
        system = self._system
        with system.job.threaded_blas():
            self._factor, jitter = dense_cholesky(
                system.profile, system.sites.whole.points, system.whole_shift
            )
        diagonal = self._factor.diagonal()
        return float(np.mean(diagonal**-2.0)), jitter, 2 * float(np.log(diagonal).sum())

    def __call__(self, x: np.ndarray) -> np.ndarray:
        sites, team = self._system.sites, self._system.team
        parts = team.gather(x)
        solution = team.on_root(
            lambda: cho_solve((self._factor, True), np.hstack(parts).T, check_finite=False).T
        )
        return team.deal(lambda rank: np.ascontiguousarray(solution[:, sites.share(rank)]))
