"""The parts of a map that lie near the data."""

from collections.abc import Iterable

import numpy as np

from hpcdual.model.function import Function
from hpcdual.parallel.team import Team
from hpcdual.system.halos import Halos
from hpcdual.system.sites import Sites


class Coverage:
    """Which points have a site within `distance`, in the user's units or on the sphere in kilometres.

    Making it is collective, with the batches of points (m, d) that this rank will ask about.
    """

    def __init__(
        self, team: Team, function: Function, distance: float, batches: Iterable[np.ndarray]
    ) -> None:
        self._positions, self._distance = function.positions, distance
        halos = Halos(Sites(team, function.positions(function.points).T))
        patch = halos.around((function.positions(points).T for points in batches), count=1, radius=distance)
        self._finder = patch.finder() if len(patch.positions) else None

    def __call__(self, points: np.ndarray) -> np.ndarray:
        if self._finder is None:
            return np.zeros(len(points), bool)
        near = self._finder.search(self._positions(points).T, count=1, radius=self._distance)
        return np.diff(near.offsets) > 0
