"""Sites in tree order, shared out among the ranks."""

import numpy as np

from hpcdual.geometry.tree import Ordered
from hpcdual.parallel.exchange import split_evenly
from hpcdual.parallel.team import Team


class Sites:
    """Rank r owns the tree positions `bounds[r]` to `bounds[r + 1]`; `points` (d, n) are its own.

    A distributed vector has shape (columns, n) and follows the same split. Making `Sites` is
    collective and reads the scaled points (d, N) on rank 0.
    """

    def __init__(self, team: Team, points: np.ndarray | None) -> None:
        self.team = team
        self._whole, header = None, None
        if points is not None and team.is_root:
            self._whole = Ordered.of(points)
            header = self._whole.cube, *points.shape
        self.cube, self.dim, self.n = team.broadcast(header)
        self.bounds = split_evenly(self.n, team.size)
        self.first, self.n_own = int(self.bounds[team.rank]), int(np.diff(self.bounds)[team.rank])
        self.points = team.deal(lambda rank: np.ascontiguousarray(self.whole.points[:, self.share(rank)]))

    @property
    def whole(self) -> Ordered:
        """All sites, which only rank 0 holds and plans with."""
        assert self._whole is not None, "only rank 0 holds all sites"
        return self._whole

    def share(self, rank: int) -> slice:
        return slice(self.bounds[rank], self.bounds[rank + 1])

    def scatter(self, values: np.ndarray | None) -> np.ndarray:
        """Rank 0's array (c, N) in the user's order as a distributed vector. Collective."""
        array = np.asarray(values)
        return self.team.deal(lambda rank: np.take(array, self.whole.order[self.share(rank)], axis=1))

    def collect(self, vector: np.ndarray) -> np.ndarray:
        """The inverse of `scatter`. The other ranks get an array with no entries. Collective."""
        if not self.team.is_root:
            self.team.send(vector, 0)
            return vector[:, :0]
        result = np.empty((len(vector), self.n))
        for rank in range(self.team.size):
            result[:, self.whole.order[self.share(rank)]] = self.team.receive(rank) if rank else vector
        return result

    def pick(self, vector: np.ndarray, positions: np.ndarray) -> np.ndarray:
        """The entries at a few tree positions, on every rank. Collective."""
        mine = (positions >= self.first) & (positions < self.first + self.n_own)
        picked = np.zeros((len(vector), len(positions)))
        picked[:, mine] = vector[:, positions[mine] - self.first]
        return self.team.sum(picked)

    def random(self, seed: int, columns: int = 1) -> np.ndarray:
        """A standard normal vector that is the same on any number of ranks. Collective."""
        shape = columns, self.n if self.team.is_root else 0
        return self.scatter(np.random.default_rng(seed).standard_normal(shape))
