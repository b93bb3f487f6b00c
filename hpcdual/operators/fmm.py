"""The distributed, symmetric, adaptive fast multipole operator."""

from typing import Any

import numpy as np

from hpcdual.kernels.profile import Profile
from hpcdual.operators.multipole.borrowing import Lender
from hpcdual.operators.multipole.costs import PRODUCTS, default_leaf_size, operator_depth
from hpcdual.operators.multipole.expansion import build_expansions
from hpcdual.operators.multipole.far import FarField
from hpcdual.operators.multipole.hierarchy import Hierarchy
from hpcdual.operators.multipole.near import NearField
from hpcdual.operators.multipole.plan import deal_pairs
from hpcdual.operators.multipole.rounding import allowed_rounding
from hpcdual.parallel.exchange import Exchange
from hpcdual.parallel.job import Job
from hpcdual.system.sites import Sites
from hpcdual.system.trees import Census, own_tree

# Sites, by dimension. Along the edge of a compact kernel, a layer of leaves is summed directly.
_LARGEST_LEAF_AT_EDGE = {1: 32, 2: 64, 3: 100}


class FastMultipole:
    """x ↦ Ãx in O(N), with ‖Ãx - Ax‖ ≈ tolerance · ‖x‖ for x of random signs. Collective.

    Each pair of cells belongs to one rank, which applies it in both directions, so Ã is symmetric and
    the same on any number of ranks. A rank fetches the sites and expansions that its pairs touch, and
    returns its sums along the same plan. Giving `leaf_size` turns the far field on for any N.
    Otherwise only the levels are expanded that repay it in so many `products`.

    With `mixed` precision, the first product measures where single precision stays within the tolerance.
    Ã is then symmetric, and the same on any number of ranks, only to that tolerance.
    """

    def __init__(
        self,
        job: Job,
        sites: Sites,
        profile: Profile,
        tolerance: float,
        leaf_size: int | None = None,
        *,
        products: int = PRODUCTS,
        mixed: bool = False,
    ) -> None:
        self._job, team = job, job.team
        self._is_to_choose_precision = mixed
        leaves = leaf_size or default_leaf_size(sites.dim, tolerance)
        if profile.edge < np.inf:
            leaves = min(leaves, _LARGEST_LEAF_AT_EDGE[sites.cube.dim])
        census = Census.of(sites, own_tree(sites, leaves))
        depth = census.depth if leaf_size else operator_depth(census, sites.dim, tolerance, products)
        expansions = build_expansions(job, profile, sites.cube, census, depth, tolerance)
        share = deal_pairs(sites, leaves, expansions.prices(depth or census.depth, sites.cube))

        self._halo = Exchange(team, sites.runs.bounds, share.sites)
        first = int(np.searchsorted(share.sites, sites.first))
        own = slice(first, first + sites.n_own)
        cells = self._cells = Hierarchy(
            share.tree, sites.cube, expansions, self._halo.fetch(sites.points), own
        )
        lender = Lender(sites.runs, cells, share.starts)
        self._copies, self._straddling = lender.copies(share.expanded), lender.straddling()
        near, far = share.interactions
        self._near = NearField(profile, near, cells.parts, None)
        self._far = FarField(np.concatenate([far, far[:, ::-1]]), cells, cells)
        evaluations, flops = team.sum([self._near.evaluations, self._far.flops])
        self.details: dict[str, Any] = {
            "method": "fmm",
            "tolerance": tolerance,
            "order": max((expansion.order for expansion in expansions.levels.values()), default=0),
            "rank": max((expansion.rank for expansion in expansions.levels.values()), default=0),
            "kernel_evaluations": int(evaluations),
            "translation_flops": int(flops),
            "largest_halo": int(team.max(len(share.sites) - sites.n_own)),
        }

    def _single_share(self) -> dict[str, float]:
        """Of the kernel values, and of the flops of translations. Collective."""
        near, far = self._job.team.sum(
            [self._near.evaluations * self._near.is_single, self._far.single_flops]
        )
        return {
            "near": round(float(near) / max(self.details["kernel_evaluations"], 1), 2),
            "far": round(float(far) / max(self.details["translation_flops"], 1), 2),
        }

    def __call__(self, x: np.ndarray) -> np.ndarray:
        job, cells = self._job, self._cells
        weights, sums = cells.zeros(len(x)), cells.zeros(len(x))
        self._halo.fetch(x, out=weights[:, : cells.n_points])
        cells.upward(job, weights)
        self._straddling.add_back(weights, weights)
        self._copies.lend(weights, weights)
        graded = cells.graded(weights)
        if self._is_to_choose_precision:
            allowed = allowed_rounding(job.team, x, self.details["tolerance"])
            self._far.choose_precision(job, graded, allowed, uses=PRODUCTS)
            self._near.choose_precision(weights, sums, allowed)
            self.details["single_precision"], self._is_to_choose_precision = self._single_share(), False
        self._far(job, graded, sums)
        self._near(job, weights, sums)
        self._copies.add_back(sums, sums)
        self._straddling.lend(sums, sums)
        cells.downward(job, sums)
        return self._halo.add_up(sums[:, : cells.n_points])
