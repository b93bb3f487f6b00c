"""Rows that repeat another, exactly or with rounded coordinates.

Such a row is no second measurement, and would make noisy data pass for exact. Functions are collective.
"""

import numpy as np

from hpcdual.fitting.samples import Samples
from hpcdual.fitting.screening.neighbourhoods import Neighbourhoods
from hpcdual.fitting.selection.sampling import Table
from hpcdual.parallel.meeting import route_by_hash, row_hashes
from hpcdual.parallel.team import Team

_NEIGHBORS = 8
_ROUNDED_WITHIN = (
    0.2  # Of the distance to the last neighbour. On a line of even steps, the next site is at 1/4.
)
_SAME_WITHIN = 1e-3  # Likewise. So near, any cause will do, such as a change of projection.
_MOST_EQUAL = 2  # Neighbours with the same values. More are a plateau, as at a detection limit.
_BY_CHANCE = 0.1  # Of close pairs with equal values. So many may pass for roundings, by their last digits.
_BATCH = 2**15


def _repeats(team: Team, hashes: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """For each hash, whether an earlier row has it, and whether any other has."""
    route = route_by_hash(team, hashes)
    _, first, kinds, counts = np.unique(
        route.forward(hashes), return_index=True, return_inverse=True, return_counts=True
    )
    return route.back(first[kinds] != np.arange(len(kinds))), route.back(counts[kinds] > 1)


def _is_rounding(rounded: np.ndarray, exact: np.ndarray) -> np.ndarray:
    """Whether points (d, ·) are what some decimals, or single precision, leave of others."""
    differences = np.abs(rounded - exact)
    steps = 10.0 ** np.ceil(np.log10(np.maximum(1.999 * differences, 1e-300)))
    with np.errstate(over="ignore", invalid="ignore"):
        on_steps = np.abs(rounded / steps - np.round(rounded / steps)) < 1e-4
        return np.asarray(((differences == 0) | on_steps | (exact.astype(np.float32) == rounded)).all(axis=0))


def _near_copies(team: Team, samples: Samples) -> np.ndarray:
    """Among samples without exact copies. Coarse values are often equal at close sites that are no copies."""
    hashes = row_hashes(samples.values)
    has_twin = _repeats(team, hashes)[1]
    if not team.any(has_twin.any()):
        return has_twin
    near = Neighbourhoods(team, Table.of(team, samples, 0))
    sites, own = near.sites, np.flatnonzero(near.sites.scatter(has_twin[None].astype(np.int8)))
    nearest, is_copy = near.around(own, min(_NEIGHBORS, sites.n - 1)), np.zeros(sites.n_own, np.int8)
    hashes, rows = nearest.patch.fetch(np.vstack([sites.scatter(hashes.view(np.int64)[None]), sites.rows]))
    points, n_pairs = nearest.patch.fetch(sites.scatter(samples.points.T)), 0
    for start in range(0, len(own), _BATCH):
        members, distances = nearest(own[start : start + _BATCH])
        is_equal = hashes[members[:, 1:]] == hashes[members[:, :1]]
        is_close = distances[:, 1:] < _ROUNDED_WITHIN * distances[:, -1:]
        row, place = np.nonzero(is_equal & is_close & (is_equal.sum(axis=1) <= _MOST_EQUAL)[:, None])
        site, other = members[row, 0], members[row, 1 + place]
        is_rounded = _is_rounding(points[:, site], points[:, other])
        is_source = _is_rounding(points[:, other], points[:, site])
        is_same = is_rounded | (distances[row, 1 + place] < _SAME_WITHIN * distances[row, -1])
        found = np.where(is_rounded == is_source, is_same & (rows[other] < rows[site]), is_rounded)
        is_copy[own[start + row[found]]] = 1
        n_pairs += int(np.count_nonzero(rows[other] < rows[site]))
    n_copies, n_pairs = team.sum([is_copy.sum(), n_pairs], np.int64)
    if n_copies < _BY_CHANCE * n_pairs:
        return np.zeros(len(samples), bool)
    return sites.collect(is_copy[None])[0].astype(bool)


def copied_rows(team: Team, samples: Samples) -> np.ndarray:
    """Of each set of copies, all but the first, or but the one with the most digits."""
    is_copy = _repeats(team, row_hashes(np.hstack([samples.positions, samples.values])))[0]
    if team.sum(np.count_nonzero(~is_copy)) > _NEIGHBORS:
        is_copy[~is_copy] = _near_copies(team, samples.take(~is_copy))
    return is_copy
