"""The residual against the exact kernel."""

from typing import NamedTuple

import numpy as np

from hpcdual.operators.dense import exact_rows
from hpcdual.system.linear import System

_SAMPLED_ROWS = 500  # They give the norm of an evenly spread error to a few per cent.
_EVERY_ROW_UP_TO = 4000


class Verdict(NamedTuple):
    """For each column: the norm of the exact residual, and of its difference from the solver's."""

    residuals: np.ndarray
    gaps: np.ndarray


def verify(system: System, right: np.ndarray, x: np.ndarray, residual: np.ndarray) -> Verdict:
    """‖right - (A + Λ) x‖² ≈ ‖r‖² + (N/n) Σ (exact_i - r_i)², over n rows i, for the solver's `residual` r.

    That is far steadier than sampling the residual itself, which a few sites can dominate. Collective.
    """
    sites = system.sites
    count = sites.n if sites.n <= _EVERY_ROW_UP_TO else _SAMPLED_ROWS
    edges = np.arange(count + 1) * sites.n // count
    rows = np.random.default_rng(0).integers(edges[:-1], edges[1:])
    exact = sites.pick(right - system.shift * x, rows) - exact_rows(
        system.job, sites, system.profile, x, rows
    )
    gaps = np.linalg.norm(exact - sites.pick(residual, rows), axis=1) * np.sqrt(sites.n / count)
    if count == sites.n:
        return Verdict(np.linalg.norm(exact, axis=1), gaps)
    return Verdict(np.hypot(system.team.norm(residual), gaps), gaps)
