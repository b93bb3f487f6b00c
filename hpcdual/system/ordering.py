"""The coarse-to-fine order of distributed sites."""

import numpy as np

from hpcdual.geometry.ordering import coarse_to_fine, nearest_to_centres
from hpcdual.parallel.runs import sorted_cuts
from hpcdual.parallel.team import Team
from hpcdual.system.sites import Sites


def multiscale_order(sites: Sites) -> np.ndarray:
    """`coarse_to_fine` of all sites, for the own ones. Collective.

    Only the cells around a rank's first and last site reach into other ranks. So each rank shows the
    others its best site in each such cell, and orders its own sites as if those were all the rest.
    """
    team, points, keys, positions = sites.team, sites.points, sites.keys, sites.runs.numbers
    if team.size == 1:
        return coarse_to_fine(points, keys, sites.cube, positions)
    best = nearest_to_centres(points, keys, sites.cube)
    their_keys, their_positions = team.concatenate(np.column_stack([keys[best], positions[best]])).T
    their_points = team.concatenate(points[:, best].T).T
    lower, higher = np.searchsorted(their_positions, [sites.first, sites.runs.stop])
    points, keys, positions = (
        np.hstack([theirs[..., :lower], own, theirs[..., higher:]])
        for theirs, own in ((their_points, points), (their_keys, keys), (their_positions, positions))
    )
    return coarse_to_fine(points, keys, sites.cube, positions)[lower : lower + sites.n_own]


def smallest(team: Team, keys: np.ndarray, count: int) -> np.ndarray:
    """Which of this rank's keys ≥ 0 are among the `count` smallest of all. Collective."""
    limit = np.partition(keys, count)[count] if count < len(keys) else np.iinfo(np.int64).max
    candidates = np.flatnonzero(keys <= limit)
    candidates = candidates[np.argsort(keys[candidates], kind="stable")]
    return np.sort(candidates[: sorted_cuts(team, keys[candidates], np.array([count]))[0]])
