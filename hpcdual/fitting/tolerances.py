"""How small the residual must get, and how accurate the products have to be for that."""

from dataclasses import dataclass

import numpy as np

from hpcdual.parallel.team import Team
from hpcdual.solvers.constraint import Constraint
from hpcdual.system.settings import SolverSettings

# An operator of tolerance τ adds about τ‖α‖ to the residual, in squares. The iteration stops at 0.9 of the
# target, which leaves √(1 - 0.9²) = 0.44 of it. The operator aims at half of that, since ‖α‖ is a guess.
SOLVER_SHARE, _OPERATOR_SHARE = 0.9, 0.2
_EIGENVALUE_SHARE = 0.05  # Of the small eigenvalues. A larger error slows CG, and can end definiteness.
_COARSEST = 1e-5  # Coarser products are hardly cheaper.
_ROUNDING = 1e-14  # Of the values: what taking off their trend leaves.


@dataclass(frozen=True)
class Goal:
    """The right-hand side f in `units`, Πf without its trend, and for each column the residual to reach.

    `sizes` are the norms that relative residuals refer to.
    """

    units: np.ndarray
    right: np.ndarray
    projected: np.ndarray
    sizes: np.ndarray
    targets: np.ndarray

    @classmethod
    def of(cls, team: Team, values: np.ndarray, constraint: Constraint, settings: SolverSettings) -> "Goal":
        """The targets are max(rtol · ‖Πf‖, atol). Collective."""
        # Powers of two scale exactly, and keep the squares of any column in range.
        exponents = np.frexp(team.max(np.abs(values).max(axis=1, initial=0)))[1]
        units = 2.0 ** exponents.astype(float).clip(-1000, 1000)
        right = values / units[:, None]
        projected = constraint.project(constraint.project(right))  # The second removes the first's rounding.
        sizes, whole_sizes = team.norm(projected), team.norm(right)
        rounding = _ROUNDING * whole_sizes if len(constraint.basis) else np.zeros(len(right))
        targets = np.maximum.reduce([settings.rtol * sizes, settings.atol / units, rounding])
        return cls(
            units, right, projected, np.where(sizes > rounding, sizes, np.maximum(whole_sizes, 1)), targets
        )

    def relative(self, norms: np.ndarray) -> float:
        """For the worst column."""
        return float(np.max(norms / self.sizes))

    def operator_tolerance(self, coefficient_norms: np.ndarray, mean_diagonal: float) -> float:
        """τ = min(0.2 · target/‖α‖, 0.05/m), for the mean diagonal entry m of (A + Λ)⁻¹."""
        nonzero = coefficient_norms > 0
        wanted = np.min(
            _OPERATOR_SHARE * self.targets[nonzero] / coefficient_norms[nonzero], initial=_COARSEST
        )
        return float(min(wanted, _EIGENVALUE_SHARE / mean_diagonal))

    def tightening(self, gaps: np.ndarray) -> float:
        """The factor for τ that brings measured `gaps` to a tenth of the targets: between 1e-4 and 0.1."""
        return float(max(np.min(0.1 * self.targets[gaps > 0] / gaps[gaps > 0], initial=0.1), 1e-4))
