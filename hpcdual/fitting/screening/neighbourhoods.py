"""The nearest sites of each, before any kernel is known."""

import numpy as np

from hpcdual.fitting.selection.columns import scaled_by
from hpcdual.fitting.selection.sampling import Table
from hpcdual.fitting.selection.starts import spread_metric
from hpcdual.parallel.team import Team
from hpcdual.system.halos import Halos, Patch
from hpcdual.system.sites import Sites

_SAMPLED = 4096  # Sites, for the spreads of the axes.


class Neighbourhoods:
    """Distances are in units of each axis's spread. Making it and `around` are collective."""

    def __init__(self, team: Team, table: Table) -> None:
        some = table.thinned(team, _SAMPLED)
        metric = np.eye(len(table.points)) if table.on_sphere or some is None else spread_metric(some.points)
        self.sites = Sites(team, scaled_by(team.broadcast(metric), table.points))
        self.halos = Halos(self.sites)

    def around(self, own: np.ndarray, count: int) -> "Nearest":
        """For some of this rank's sites in tree order."""
        return Nearest(
            self.halos.around([self.sites.points[:, own]], count=count + 1), self.sites.first, count
        )


class Nearest:
    """The sites of a `patch` that are nearest to this rank's. Its methods are not collective."""

    def __init__(self, patch: Patch, first: int, count: int) -> None:
        self.patch, self._first, self._count = patch, first, count
        self._finder = patch.finder() if len(patch.positions) else None

    def __call__(self, own: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Each site and then its neighbours from the nearest on, in the patch; and their distances."""
        assert self._finder is not None
        points, local = self.patch.points, np.searchsorted(self.patch.positions, self._first + own)
        members = self._finder.search(points[:, local], count=self._count + 1).indices.reshape(len(own), -1)
        squares = sum((axis[members] - axis[local, None]) ** 2 for axis in points)
        order = np.argsort(np.where(members == local[:, None], -1.0, squares), axis=1, kind="stable")
        members = np.take_along_axis(members, order, axis=1)
        members[:, 0] = local  # Among very many sites at one place, the search may have missed it.
        return members, np.sqrt(np.take_along_axis(squares, order, axis=1))
