"""Side conditions Qᵀα = 0, as a polynomial trend brings them, folded into the two maps of a solver."""

import numpy as np

from hpcdual.operators import LinearMap
from hpcdual.solvers.krylov import Dot


class Constraint:
    """`basis` (p, n) has orthonormal rows, and p may be 0.

    (A + Λ) α + Qβ = f with Qᵀα = 0 is Π (A + Λ) α = Πf on the range of Π = I - QQᵀ. There,
    M - MQ (QᵀMQ)⁻¹ QᵀM is to the inverse what M is to (A + Λ)⁻¹, so the trend costs no iterations.
    """

    def __init__(self, basis: np.ndarray, dot: Dot) -> None:
        self.basis, self._dot = basis, dot

    def coordinates(self, x: np.ndarray) -> np.ndarray:
        """Qᵀx, with shape (columns, p)."""
        return self._dot(x[:, None], self.basis) if len(self.basis) else np.zeros((len(x), 0))

    def project(self, x: np.ndarray) -> np.ndarray:
        return x - self.coordinates(x) @ self.basis if len(self.basis) else x

    def precondition(self, preconditioner: LinearMap) -> LinearMap:
        if not len(self.basis):
            return preconditioner
        images = preconditioner(self.basis)
        correction = np.linalg.pinv(self.coordinates(images)) @ images

        def apply(x: np.ndarray) -> np.ndarray:
            improved = preconditioner(x)
            return self.project(improved - self.coordinates(improved) @ correction)

        return apply
