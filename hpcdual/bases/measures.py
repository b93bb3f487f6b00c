"""How well a sparse matrix B stands in for the inverse of A + Λ."""

import numpy as np

from hpcdual.operators import LinearMap
from hpcdual.operators.dense import Dense
from hpcdual.operators.fmm import FastMultipole
from hpcdual.operators.terms import by_terms
from hpcdual.solvers.spectrum import spectral_norm, spectral_radius
from hpcdual.system.linear import System


def inverse_errors(
    system: System, inverse: LinearMap, transposed: LinearMap, *, mean_diagonal: float, steps: int = 200
) -> dict[str, float]:
    """The spectral radius (`error`) and the 2-norm (`norm`) of E = (A + Λ) B - I. Collective.

    `mean_diagonal` is the size of B's entries. The product with A is accurate enough for errors down to 1e-8.
    """
    job, sites, dot = system.job, system.sites, system.team.dot
    tolerance = max(1e-9 / mean_diagonal, 1e-14 * system.profile.total_weight)
    product = (
        by_terms(FastMultipole, job, sites, system.profile, tolerance)
        if system.dim <= 3
        else Dense(job, sites, system.profile)
    )

    def shifted(x: np.ndarray) -> np.ndarray:
        job.stop_together()
        return product(x) + system.shift * x

    def error(x: np.ndarray) -> np.ndarray:
        return shifted(inverse(x)) - x

    start = sites.random(0)
    return {
        "error": spectral_radius(error, dot, start, steps=steps),
        "norm": spectral_norm(error, lambda x: transposed(shifted(x)) - x, dot, start),
    }
