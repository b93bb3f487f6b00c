"""The distributed, symmetric, adaptive fast multipole operator."""

from typing import Any

import numpy as np

from hpcdual.geometry.tree import Tree, build_tree, cut_tree, level_bounds
from hpcdual.kernels.profile import Profile
from hpcdual.operators.multipole.costs import default_leaf_size, operator_depth
from hpcdual.operators.multipole.expansion import build_expansions
from hpcdual.operators.multipole.hierarchy import FarField, Hierarchy
from hpcdual.operators.multipole.near import NearField
from hpcdual.operators.multipole.plan import Plan
from hpcdual.parallel.exchange import Exchange
from hpcdual.parallel.job import Job
from hpcdual.system.sites import Sites


class FastMultipole:
    """x ↦ Ãx in O(N), with ‖Ãx - Ax‖ ≲ tolerance · ‖x‖ for x of random signs. Collective.

    Each pair of cells belongs to one rank, which applies it in both directions, so Ã is symmetric and
    the same on any number of ranks. A rank fetches the sites and expansions that its pairs touch, and
    returns its sums along the same plan. Giving `leaf_size` turns the far field on for any N.
    """

    def __init__(
        self, job: Job, sites: Sites, profile: Profile, tolerance: float, leaf_size: int | None = None
    ) -> None:
        self._job, team = job, job.team
        tree, depth = team.on_root(lambda: _divide(sites, tolerance, leaf_size)) or (None, 0)
        expansions = build_expansions(job, profile, sites.cube, tree, depth, tolerance)
        plan = team.on_root(lambda: Plan(sites, tree, expansions))
        share = team.deal(lambda rank: plan.share(rank))
        owners = team.from_root(lambda: _owners(tree, sites.bounds, list(expansions.levels)))

        self._halo = Exchange(team, sites.bounds, share.sites)
        first = int(np.searchsorted(share.sites, sites.first))
        own = slice(first, first + sites.n_own)
        cells = self._cells = Hierarchy(
            share.tree, sites.cube, expansions, self._halo.fetch(sites.points), own
        )
        self._shared = {k: Exchange(team, owners[k], share.boxes[boxes]) for k, boxes in cells.boxes.items()}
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

    def _combine(self, vector: np.ndarray) -> None:
        for level, exchange in self._shared.items():
            exchange.combine(self._cells.level(vector, level))

    def __call__(self, x: np.ndarray) -> np.ndarray:
        job, cells = self._job, self._cells
        weights, sums = cells.zeros(len(x)), cells.zeros(len(x))
        self._halo.fetch(x, out=weights[:, : cells.n_points])
        cells.upward(job, weights)
        self._combine(weights)
        self._far(job, cells.graded(weights), sums)
        self._near(job, weights, sums)
        self._combine(sums)
        cells.downward(job, sums)
        return self._halo.add_up(sums[:, : cells.n_points])


def _divide(sites: Sites, tolerance: float, leaf_size: int | None) -> tuple[Tree, int]:
    """The tree, and how many of its levels get expansions."""
    tree = build_tree(sites.whole.keys, sites.dim, leaf_size or default_leaf_size(sites.dim, tolerance))
    depth = int(tree.level[-1]) + 1 if leaf_size else operator_depth(tree, sites.dim, tolerance)
    return cut_tree(tree, depth) if depth else tree, depth


def _owners(tree: Tree, bounds: np.ndarray, levels: list[int]) -> dict[int, np.ndarray]:
    """For each level, the runs of boxes that the ranks own: a box goes with its first site."""
    first = level_bounds(tree)
    return {k: first[k] + np.searchsorted(tree.start[first[k] : first[k + 1]], bounds) for k in levels}
