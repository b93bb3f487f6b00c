"""A weighted sample of the multiscale factor's columns, the same on any number of ranks."""

import numpy as np

from hpcdual.fitting.samples import Samples
from hpcdual.fitting.selection.likelihood import Columns, scaled_by
from hpcdual.footprints.local import assemble
from hpcdual.parallel.meeting import route_by_hash, row_hashes
from hpcdual.parallel.runs import Runs, distinct_numbers
from hpcdual.parallel.team import Team
from hpcdual.system.halos import Halos
from hpcdual.system.ordering import multiscale_order
from hpcdual.system.sites import Sites

COLUMNS = 4000  # They fix the length scale to a few per cent.
_ZETA_OF_HALF = -1.4603545088095868


def without_copies(team: Team, samples: Samples) -> Samples:
    """A row that repeats another exactly is no second measurement, and would pull λ to 0. Collective."""
    hashes = row_hashes(np.hstack([samples.positions, samples.values]))
    route = route_by_hash(team, hashes)
    arrived = route.forward(hashes)
    ordered = np.sort(arrived)
    repeated = np.flatnonzero(np.isin(arrived, ordered[1:][ordered[1:] == ordered[:-1]]))
    is_copy = np.zeros(len(arrived), bool)
    is_copy[np.delete(repeated, np.unique(arrived[repeated], return_index=True)[1])] = True
    return samples.take(~route.back(is_copy))


def _chances(team: Team, runs: Runs, elimination_order: np.ndarray) -> np.ndarray:
    """Coarse sites are few but tell the length scale, so the k-th is drawn with a chance like 1/√k."""
    if runs.n <= COLUMNS:
        return np.ones(runs.n_own)
    total = 2 * runs.n**0.5 + _ZETA_OF_HALF + 0.5 * runs.n**-0.5  # Σ 1/√k by Euler and Maclaurin.
    return np.minimum((distinct_numbers(team, elimination_order)[0] + 1.0) ** -0.5 * COLUMNS / total, 1)


def sample_columns(
    team: Team, points: np.ndarray, noise: np.ndarray, values: np.ndarray, metric: np.ndarray, seed: int
) -> tuple[Columns, np.ndarray] | None:
    """From each rank's points (d, n) and values (c, n): the columns and their weights, on rank 0."""
    sites = Sites(team, scaled_by(metric, points))
    order, bits = multiscale_order(sites), np.random.PCG64(seed)
    bits.advance(sites.first)
    chances = _chances(team, sites.runs, order)
    drawn = np.flatnonzero(np.random.Generator(bits).random(sites.n_own) < chances)
    count = 60 if sites.n <= 1000 else {1: 20, 2: 30}.get(sites.dim, 40)
    patch = Halos(sites, order).with_earlier(sites.first + drawn, count)
    own = np.searchsorted(patch.positions, sites.first + drawn)
    near = patch.finder().search(patch.points[:, own], count=count, before=order[drawn])
    offsets, members = assemble(own, near)
    used = np.unique(members)
    table = patch.fetch(sites.scatter(np.vstack([points, noise, values])))[:, used]
    parts = team.gather(
        (np.diff(offsets), patch.positions[members], patch.positions[used], table, chances[drawn])
    )
    if not parts:
        return None
    sizes, members, positions, table, chances = (np.hstack(arrays) for arrays in zip(*parts, strict=True))
    positions, first = np.unique(positions, return_index=True)
    points, noise, values = np.split(table[:, first], [sites.dim, sites.dim + 1])
    offsets = np.append(0, np.cumsum(sizes))
    return Columns(points, noise[0], values, offsets, np.searchsorted(positions, members)), 1 / chances
