"""The landmarks' covariance (K⁻¹ + H)⁻¹ by an inner iteration, for any number of landmarks.

K⁻¹ ≈ UUᵀ, where U is the landmarks' own multiscale factor. Where landmarks are no denser than the data
resolve, their values given the data are almost independent of each other. So UUᵀ + H is well conditioned
once its diagonal is scaled to 1, and CG takes a few dozen steps whatever the size.
"""

import numpy as np

from hpcdual.footprints.block import Entries
from hpcdual.footprints.local import Footprints, assemble, newton_columns
from hpcdual.kernels.profile import AnyProfile
from hpcdual.parallel.exchange import Exchange
from hpcdual.solvers.krylov import plain_solution
from hpcdual.system.halos import Halos
from hpcdual.system.sites import Sites

_MOST_STEPS = 500  # Stopping early weakens the preconditioner, and cannot harm the verified result.


def inverse_factor(profile: AnyProfile, sites: Sites, halos: Halos, shift: np.ndarray, count: int) -> Entries:
    """This rank's columns of U, numbered from 0, with `count` earlier neighbours each. Collective."""
    patch = halos.with_earlier(sites.runs.numbers, count)
    shift = patch.fetch(shift)[0]
    if not sites.n_own:
        return Entries.joined([])
    own = np.searchsorted(patch.positions, sites.runs.numbers)
    near = patch.finder().search(sites.points, count=count, before=patch.elimination_order[own])
    offsets, members = assemble(own, near)
    columns, values = np.arange(sites.n_own), np.empty(len(members))
    newton_columns(profile, Footprints(patch.points, shift, offsets, members), columns, values)
    return Entries(patch.positions[members], np.repeat(columns, np.diff(offsets)), values)


class SparseCoarse:
    """Making and calling it are collective. Each rank gives its columns of U and its term of H.

    `numbers` are the landmarks that this rank works with: those of its columns, and those `in_blocks` of
    sites that it holds. The iteration reduces the residual by `tolerance`.
    """

    def __init__(
        self, sites: Sites, factor: Entries, gram: Entries, in_blocks: np.ndarray, tolerance: float
    ) -> None:
        from scipy.sparse import csr_array

        self._team, self._tolerance = sites.team, tolerance
        self.numbers = np.union1d(factor.rows, in_blocks)
        self._exchange, n = Exchange(sites.team, sites.runs.bounds, self.numbers), len(self.numbers)

        def places(numbers: np.ndarray) -> np.ndarray:
            return np.searchsorted(self.numbers, numbers).astype(np.int32)

        entries = places(factor.rows), factor.columns.astype(np.int32)
        self._factor = csr_array((factor.values, entries), (n, sites.n_own))
        self._transposed = self._factor.T
        self._gram = csr_array((gram.values, (places(gram.rows), places(gram.columns))), (n, n))
        diagonal = self._gram.diagonal() + self._factor.power(2).sum(axis=1)
        self._scale = self._exchange.add_up(diagonal[None]) ** -0.5

    def _product(self, x: np.ndarray) -> np.ndarray:
        """With the scaled UUᵀ + H, for distributed vectors."""
        values = self._exchange.fetch(self._scale * x).T
        terms = self._factor @ (self._transposed @ values) + self._gram @ values
        return self._scale * self._exchange.add_up(terms.T)

    def __call__(self, x: np.ndarray) -> np.ndarray:
        """(K⁻¹ + H)⁻¹ times the sum of every rank's x. It and the result are (c, `numbers`)."""
        right = self._scale * self._exchange.add_up(x)
        solution = plain_solution(self._product, self._team.dot, right, self._tolerance, _MOST_STEPS)
        return self._exchange.fetch(self._scale * solution)
