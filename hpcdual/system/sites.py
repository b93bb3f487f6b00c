"""Sites in tree order, shared out among the ranks."""

import numpy as np

from hpcdual.geometry.tree import Cube, Ordered
from hpcdual.parallel.draws import drawn
from hpcdual.parallel.runs import Sorting
from hpcdual.parallel.team import Team


class Sites:
    """Scaled points, sorted along the Morton curve. Making it and all methods are collective.

    Each rank gives a run of the points (d, ·) in the user's order, which may be empty; those are the runs
    `given`. It then owns an even run of the tree positions, `runs`, with their `points`, their `keys` and
    their numbers `rows` in the user's order. A distributed vector (columns, n_own) follows the same split.
    """

    def __init__(
        self, team: Team, points: np.ndarray, cube: Cube | None = None, ballast: np.ndarray | None = None
    ) -> None:
        """`ballast` are other points in the cube, which count towards the length of the runs."""
        self.team, self.dim = team, len(points)
        self.cube = cube or Cube.around(*team.bounding_box(points.T))
        more_keys = None if ballast is None or team.size == 1 else self.cube.keys(ballast)
        self._sorting = Sorting(team, *self.cube.sort(points), more_keys)
        self.given, self.runs, self.keys = self._sorting.given, self._sorting.runs, self._sorting.keys
        self.n, self.first, self.n_own = self.runs.n, self.runs.first, self.runs.n_own
        self.points, self.rows = self.scatter(points), self._sorting.forward(self.given.numbers)
        self.bounds = self.runs.bounds

    def gathered(self) -> Ordered | None:
        """All sites on rank 0, and None elsewhere: for dense methods, which hold far more anyway."""
        parts = self.team.gather((self.points, self.keys, self.rows))
        return Ordered(self.cube, *map(np.hstack, zip(*parts, strict=True))) if parts else None

    def scatter(self, values: np.ndarray) -> np.ndarray:
        """Values (c, ·) at the points that this rank gave, as a distributed vector."""
        return self._sorting.forward(values, axis=1)

    def collect(self, vector: np.ndarray) -> np.ndarray:
        """The inverse of `scatter`."""
        return self._sorting.back(vector, axis=1)

    def pick(self, vector: np.ndarray, positions: np.ndarray) -> np.ndarray:
        """The entries at a few tree positions, on every rank."""
        return self.runs.pick(vector, positions, axis=1)

    def random(self, seed: int) -> np.ndarray:
        """A standard normal vector of one column that is the same on any number of ranks."""
        return self.scatter(drawn(self.given, seed, lambda random, size: random.standard_normal(size))[None])
