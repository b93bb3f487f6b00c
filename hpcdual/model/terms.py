"""Σ α_j K(x, x_j) for any kernel, as a sum over radial kernels of size 1."""

from typing import NamedTuple

import numpy as np

from hpcdual.kernels.families import Kernel, least_degree, terms_of
from hpcdual.kernels.normalising import normalised
from hpcdual.parallel.team import Team


class UnitTerms(NamedTuple):
    """Σ α_j K(x, x_j) = `constants` + Σ factor · Σ α_j term(x, x_j), over the factors and `terms`."""

    terms: list[tuple[float, Kernel]]
    constants: np.ndarray


def unit_terms(team: Team, kernel: Kernel, positions: np.ndarray, weights: np.ndarray) -> UnitTerms:
    """For each rank's `positions` (n, d) of the sites and coefficients (c, n) of a fit. Collective."""
    if least_degree(kernel) < 0:
        return UnitTerms(terms_of(kernel), np.zeros(len(weights)))
    low, high = team.bounding_box(positions)
    scaled = normalised(kernel, high - low)
    constants = team.sum(weights @ scaled.squares(positions - (low + high) / 2))
    return UnitTerms([(scaled.magnitude * weight, term) for weight, term in terms_of(scaled.unit)], constants)
