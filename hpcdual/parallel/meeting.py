"""Bringing equal points together, whichever ranks they are on."""

import numpy as np

from hpcdual.parallel.runs import Route
from hpcdual.parallel.team import Team

_MIXER = np.uint64(0x9E3779B97F4A7C15)  # 2⁶⁴ over the golden ratio, which spreads lattices evenly.
_HALF = np.uint64(32)


def row_hashes(table: np.ndarray) -> np.ndarray:
    """64 bits that are equal for equal rows of doubles."""
    mixed = np.zeros(len(table), np.uint64)
    for column in table.T:
        mixed ^= (column + 0.0).view(np.uint64)  # The sum turns -0 into 0.
        mixed ^= mixed >> _HALF
        mixed *= _MIXER
    return mixed


def route_by_hash(team: Team, hashes: np.ndarray) -> Route:
    return Route.to(team, ((hashes >> _HALF) % np.uint64(team.size)).astype(np.int64))


def meeting_route(team: Team, points: np.ndarray) -> Route:
    """Each of the points (n, d) goes to a rank that a hash of its bits chooses. Collective."""
    if team.size == 1:
        return Route(team, np.array([len(points)]))
    return route_by_hash(team, row_hashes(points))
