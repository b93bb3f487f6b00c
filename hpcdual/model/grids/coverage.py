"""The parts of a map that lie near the data."""

import numpy as np

from hpcdual.geometry.neighbours import Finder
from hpcdual.geometry.tree import Ordered
from hpcdual.model.public import Model


class Coverage:
    """Which points have a site within some distance, in the user's units or on the sphere in kilometres."""

    def __init__(self, model: Model) -> None:
        sites = Ordered.of(model._positions(model.points).T)
        self._positions, self._finder = model._positions, Finder(sites.points, sites.keys)

    def __call__(self, points: np.ndarray, distance: float) -> np.ndarray:
        return np.diff(self._finder.search(self._positions(points).T, count=1, radius=distance).offsets) > 0
