"""Noisy sites that lie too close together to tell their values apart, merged into their means.

A target's nearest sites stand for all others only if they screen them, which noisy ones in a tight cluster do
not. A cell of the tree is merged if the signal varies less within it than the noise of its mean does:

    γ(width / 2) · Σ 1/λ_i ≤ ε,    with the variogram γ = K(0) - K.

The mean then counts as one site at the centroid, with the shift 1 / Σ 1/λ_i. Functions are collective.
"""

from typing import NamedTuple

import numpy as np

from hpcdual.geometry.tree import DEPTH
from hpcdual.parallel.team import Team
from hpcdual.system.linear import System

_EPSILON = 0.1
_FEW = 150  # Sites. So many are all landmarks, and their variances exact.


class Means(NamedTuple):
    """The system of the means, and those (k, n) of the trend's functions P.

    The differences from the means tell about P's coefficients alone, with the precision `within` (k, k).
    """

    system: System
    functions: np.ndarray
    within: np.ndarray


def _sums_by_cell(
    team: Team, cells: np.ndarray, terms: np.ndarray
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """For ascending `cells`: where each starts, its sums of `terms` (k, n), and whether it starts here."""
    starts = np.flatnonzero(np.diff(cells, prepend=-1))
    sums = np.add.reduceat(terms, starts, axis=1) if len(starts) else terms
    ends = np.unique([0, len(starts) - 1]) if len(starts) else starts
    their_cells, their_ranks = team.concatenate(
        np.column_stack([cells[starts[ends]], np.full(len(ends), team.rank)])
    ).T
    their_sums, starts_here = team.concatenate(sums[:, ends].T), np.ones(len(starts), bool)
    for end in ends:
        is_same = their_cells == cells[starts[end]]
        sums[:, end], starts_here[end] = their_sums[is_same].sum(axis=0), their_ranks[is_same][0] == team.rank
    return starts, sums, starts_here


def _merged_cells(system: System, precisions: np.ndarray) -> np.ndarray:
    """For each site, the key of its largest cell that may be merged; -1 if it stays alone."""
    team, sites, depth = system.team, system.sites, DEPTH[system.dim]
    variogram = system.profile.total_weight - system.profile.at_distances(
        sites.cube.width / 2.0 ** np.arange(1, depth + 2)
    )
    least = float(team.min(precisions.min(initial=np.inf)))
    merged, unsettled = np.full(sites.n_own, -1), np.arange(sites.n_own)
    for level in np.flatnonzero(2 * least * variogram <= _EPSILON):
        bits = system.dim * (depth - level)
        cells = sites.keys[unsettled] >> bits << bits
        starts, sums, _ = _sums_by_cell(team, cells, np.array([np.ones(len(cells)), precisions[unsettled]]))
        counts, totals = np.repeat(sums, np.diff(starts, append=len(cells)), axis=1)
        is_merged = (counts > 1) & (totals * max(variogram[level], 1e-16) <= _EPSILON)
        merged[unsettled[is_merged]] = cells[is_merged]
        unsettled = unsettled[(counts > 1) & ~is_merged]
        if not team.any(len(unsettled)):
            break
    return merged


def local_means(system: System, functions: np.ndarray) -> Means:
    """With the trend's `functions` as a distributed vector."""
    team, sites = system.team, system.sites
    unmerged = Means(system, functions, np.zeros((len(functions), len(functions))))
    if system.dim > 3 or system.n <= _FEW:  # The cells know only three axes.
        return unmerged
    precisions = 1 / np.maximum(system.shift[0], 1e-100)
    cells = _merged_cells(system, precisions)
    is_merged, table = cells >= 0, np.vstack([system.shift, sites.points, functions])
    if not team.any(is_merged.any()):
        return unmerged
    terms = np.vstack([np.ones(len(cells)), table[1:]]) * precisions
    starts, sums, starts_here = _sums_by_cell(team, cells[is_merged], terms[:, is_merged])
    means = np.vstack([np.ones(sums.shape[1]), sums[1:]]) / sums[0]
    counts = np.diff(starts, append=is_merged.sum())
    differences = functions[:, is_merged] - np.repeat(means[1 + system.dim :], counts, axis=1)
    within = team.sum(differences * precisions[is_merged] @ differences.T)
    shift, points, functions = np.split(
        np.hstack([table[:, ~is_merged], means[:, starts_here]]), [1, 1 + system.dim]
    )
    positions = np.linalg.solve(system.metric, points).T
    merged = System(system.job, system.kernel, positions, shift[0], np.zeros(system.dim))
    return Means(merged, merged.sites.scatter(functions), within)
