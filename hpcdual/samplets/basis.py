"""The samplet basis and its fast transform T."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from hpcdual.parallel.job import Job
from hpcdual.parallel.runs import Route, put, whole
from hpcdual.parallel.team import Team
from hpcdual.samplets.clusters import Level, Shape, bisect, leaf_level, parent_level
from hpcdual.samplets.dealing import Dealing
from hpcdual.system.sites import Sites


class Filters:
    """The two-scale matrices Q of a rank's clusters, level by level. All methods are collective.

    Vectors are columns here, (own, c). Values are in the order of the tree. Coefficients run from coarse to
    fine, and the own ones are those with the `numbers`.
    """

    def __init__(self, dealing: Dealing, levels: list[np.ndarray]) -> None:
        self.dealing, self.shape, self.levels = dealing, dealing.shape, levels
        self.real = self.shape.slots(dealing.leaves.first, dealing.leaves.stop)[1]
        spans = [np.arange(self.shape.scaling if dealing.runs.holds(np.array(0)) else 0)]
        for level, runs in enumerate(dealing.clusters):
            spans.append(np.arange(*self.shape.first_samplets(level, np.array([runs.first, runs.stop]))))
        self.numbers, self._ends = np.concatenate(spans), np.cumsum([len(span) for span in spans])

    def _real_samplets(self, level: int) -> np.ndarray | slice:
        return self.real[:, self.shape.scaling :].ravel() if level == self.shape.depth else slice(None)

    def transform(self, values: np.ndarray) -> np.ndarray:
        """T times the values."""
        m, columns, dealing = self.shape.scaling, values.shape[1], self.dealing
        coefficients, scaling = np.empty(values.shape), np.zeros((*self.real.shape, columns))
        scaling[self.real] = values
        for level, filters in reversed(list(enumerate(self.levels))):
            stacked = dealing.from_children(level, scaling).reshape(*filters.shape[:2], columns)
            both = filters.transpose(0, 2, 1) @ stacked
            scaling, samplets = both[:, :m], both[:, m:].reshape(-1, columns)
            coefficients[self._ends[level] : self._ends[level + 1]] = samplets[self._real_samplets(level)]
        coefficients[: self._ends[0]] = dealing.team.sum(scaling.sum(axis=0))[: self._ends[0]]
        return coefficients

    def inverse(self, coefficients: np.ndarray) -> np.ndarray:
        """Tᵀ times the coefficients."""
        m, columns, dealing = self.shape.scaling, coefficients.shape[1], self.dealing
        root = np.zeros((1, m, columns))
        root[0, : self._ends[0]] = coefficients[: self._ends[0]]
        scaling = dealing.team.sum(root)[: dealing.clusters[0].n_own]
        for level, filters in enumerate(self.levels):
            samplets = np.zeros((len(filters), filters.shape[1] - m, columns))
            own = coefficients[self._ends[level] : self._ends[level + 1]]
            samplets.reshape(-1, columns)[self._real_samplets(level)] = own
            scaling = filters @ np.concatenate([scaling, samplets], axis=1)
            if level < self.shape.depth:
                scaling = dealing.to_children(level, scaling.reshape(-1, m, columns))
        return scaling[self.real]


class WholeBasis:
    """A basis on every rank, for the Python API. Position i of its tree is the user's point `rows[i]`.

    Making it is collective, and nothing else is. Arrays are (N, c), with coefficients from coarse to fine.
    """

    def __init__(self, basis: "Basis") -> None:
        team, self.shape = basis.dealing.team, basis.shape
        self.rows = whole(team, basis.to_tree(basis.sites.rows[None])[0])
        levels = [whole(team, filters) for filters in basis.filters.levels]
        self._filters = Filters(Dealing(Team(), self.shape), levels)

    def transform(self, values: np.ndarray) -> np.ndarray:
        return self._filters.transform(values[self.rows])

    def inverse(self, coefficients: np.ndarray) -> np.ndarray:
        return put(self._filters.inverse(coefficients), self.rows, 0)

    def coefficient_levels(self) -> np.ndarray:
        """0 for the root's scaling distributions, and l + 1 for the samplets of level l."""
        numbers = np.arange(self.shape.n)
        return np.where(numbers < self.shape.scaling, 0, self.shape.clusters_of(numbers)[0] + 1)

    def to_scipy(self) -> Any:
        """T, with O(N log N) entries."""
        from scipy import sparse

        m, (sites, real) = self.shape.scaling, self.shape.slots()
        rows: list[Any] = []
        scaling = sparse.csr_array((real.ravel() * 1.0, (np.arange(real.size), self.rows[sites].ravel())))
        for filters in reversed(self._filters.levels):
            count = len(filters)
            blocks = sparse.bsr_array((filters.transpose(0, 2, 1), np.arange(count), np.arange(count + 1)))
            both = blocks.tocsr() @ scaling
            numbers = np.arange(both.shape[0]).reshape(count, -1)
            rows.append(both[numbers[:, m:].ravel() if rows else numbers[:, m:][real[:, m:]]])
            scaling = both[numbers[:, :m].ravel()]
        return sparse.vstack([scaling, *rows[::-1]], format="csr")


def _subtree(shape: Shape, number: int, points: np.ndarray) -> tuple[np.ndarray, list[Level]]:
    """The order of its sites, and its levels from its root down."""
    below = shape.depth - shape.top
    bounds = [shape.bounds(shape.top + k, number << k, (number + 1) << k) for k in range(below + 1)]
    order = bisect(points, [cuts - bounds[0][0] for cuts in bounds])
    sites, real = shape.slots(number << below, (number + 1) << below)
    levels = [leaf_level(shape, points.T[order[sites - bounds[0][0]]], real)]
    for _ in range(below):
        levels.append(parent_level(shape, levels[-1]))
        levels[-2] = levels[-2]._replace(moments=levels[-2].moments[:0].copy())
    return order, levels[::-1]


def _join(shape: Shape, level: int, parts: Sequence[Level]) -> Level:
    corners, width = np.empty((0, shape.dim)), shape.width(level)
    empty = Level(
        corners, corners, np.empty((0, width, width)), np.empty((0, shape.scaling, shape.monomials))
    )
    return Level(*(np.concatenate(arrays) for arrays in zip(empty, *parts, strict=True)))


class Basis:
    """Samplets on distributed sites. A rank holds the `levels` of its own clusters, and their `points`.

    The tree does not depend on the number of ranks. Making it and all methods are collective. Vectors are
    (c, own): values follow the sites' runs, and coefficients `dealing.runs`, at their `Shape.places`.
    """

    def __init__(self, job: Job, sites: Sites, shape: Shape, positions: np.ndarray) -> None:
        """Each own site goes to the subtree that holds its entry of `positions`, and in their order."""
        self.sites, self.shape = sites, shape
        dealing = self.dealing = Dealing(job.team, shape)
        self._route = Route.to(job.team, dealing.runs.owners(positions))
        arrival = np.argsort(self._route.forward(positions), kind="stable")
        points = self._route.forward(sites.points, axis=1)

        def build(number: int) -> tuple[np.ndarray, list[Level]]:
            own = arrival[slice(*shape.bounds(shape.top, number, number + 1) - dealing.runs.first)]
            order, levels = _subtree(shape, number, np.take(points, own, axis=1))
            return own[order], levels

        subtrees = job.map(build, dealing.subtrees.numbers.tolist())
        self._order = np.concatenate([arrival[:0], *(order for order, _ in subtrees)])
        self.points = np.take(points, self._order, axis=1)
        self.levels = [
            _join(shape, level, [levels[level - shape.top] for _, levels in subtrees])
            for level in range(shape.top, shape.depth + 1)
        ]
        for level in reversed(range(shape.top)):
            children = Level(*(dealing.from_children(level, array) for array in self.levels[0]))
            self.levels.insert(0, parent_level(shape, children))
        self.filters = Filters(dealing, [level.filters for level in self.levels])
        self._places = shape.places(self.filters.numbers) - dealing.runs.first
        self.numbers = put(self.filters.numbers, self._places, 0)  # Of the own coefficients, coarse to fine.

    def to_tree(self, values: np.ndarray) -> np.ndarray:
        """The values at `points`."""
        return np.take(self._route.forward(values, axis=1), self._order, axis=1)

    def transform(self, values: np.ndarray) -> np.ndarray:
        """T times the values."""
        return put(self.filters.transform(self.to_tree(values).T).T, self._places, 1)

    def inverse(self, coefficients: np.ndarray) -> np.ndarray:
        """Tᵀ times the coefficients."""
        values = self.filters.inverse(coefficients.T[self._places]).T
        return self._route.back(put(values, self._order, 1), axis=1)

    def own_part(self, coefficients: np.ndarray) -> np.ndarray:
        """Of whole coefficients (N, c), from coarse to fine. Not collective."""
        return np.ascontiguousarray(coefficients[self.numbers].T)

    def whole(self, coefficients: np.ndarray) -> np.ndarray:
        """The inverse of `own_part`, on every rank."""
        team = self.dealing.team
        return put(whole(team, coefficients, axis=1).T, whole(team, self.numbers), 0)
