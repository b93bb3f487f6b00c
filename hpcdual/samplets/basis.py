"""The samplet basis and its fast transform T."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from hpcdual.parallel.job import Job
from hpcdual.parallel.runs import split_evenly
from hpcdual.samplets.clusters import Level, Shape, bisect, leaf_level, parent_level


def _join(parts: Sequence[Level]) -> Level:
    return Level(*(np.concatenate(arrays) for arrays in zip(*parts, strict=True)))


def _subtree(shape: Shape, number: int, points: np.ndarray) -> tuple[np.ndarray, list[Level]]:
    """The order of its sites, and its levels from its root down."""
    below = shape.depth - shape.top
    bounds = [shape.bounds(shape.top + k, number << k, (number + 1) << k) for k in range(below + 1)]
    order = bisect(points, [cuts - bounds[0][0] for cuts in bounds])
    sites, real = shape.slots(number << below, (number + 1) << below)
    levels = [leaf_level(shape, points.T[order[sites - bounds[0][0]]], real)]
    for _ in range(below):
        levels.append(parent_level(shape, levels[-1]))
        levels[-2] = levels[-2]._replace(moments=np.empty(0))
    return order, levels[::-1]


class Basis:
    """Samplets on rank 0's points (d, N). Making it is collective, and every rank gets the whole basis.

    Rank 0 splits the top of the tree and deals the subtrees, which do not depend on the number of
    ranks. Position i of the tree is the point `order[i]`. Coefficients run from coarse to fine.
    """

    def __init__(self, job: Job, points: np.ndarray, moments: int) -> None:
        team = job.team
        shape = self.shape = team.from_root(lambda: Shape(points.shape[1], len(points), moments))
        cuts, self.shares = shape.bounds(shape.top), split_evenly(2**shape.top, team.size)
        coarse = team.on_root(lambda: bisect(points, [shape.bounds(level) for level in range(shape.top + 1)]))

        def share(rank: int) -> list[tuple[int, np.ndarray, np.ndarray]]:
            sites = {
                k: coarse[cuts[k] : cuts[k + 1]] for k in range(self.shares[rank], self.shares[rank + 1])
            }
            return [(k, own, np.take(points, own, axis=1)) for k, own in sites.items()]

        def build(task: tuple[int, np.ndarray, np.ndarray]) -> tuple[np.ndarray, np.ndarray, list[Level]]:
            order, levels = _subtree(shape, task[0], task[2])
            return task[1][order], np.take(task[2], order, axis=1), levels

        subtrees = [subtree for part in team.all_gather(job.map(build, team.deal(share))) for subtree in part]
        orders, coordinates, levels = zip(*subtrees, strict=True)
        self.order, self.points = np.concatenate(orders), np.hstack(coordinates)
        self.levels = [_join(parts) for parts in zip(*levels, strict=True)]
        for _ in range(shape.top):
            self.levels.insert(0, parent_level(shape, self.levels[0]))
        self.first = shape.first_samplets()

    def _coefficients(self, level: int, first: int, last: int) -> tuple[slice, np.ndarray | slice]:
        """Where the samplets of some clusters lie among the coefficients, and which slots are real."""
        span = slice(self.first[2**level - 1 + first], self.first[2**level - 1 + last])
        padded = level == self.shape.depth
        return span, self.shape.slots(first, last)[1][:, self.shape.scaling :].ravel() if padded else slice(
            None
        )

    def up(self, scaling: np.ndarray, out: np.ndarray, levels: range, first: int, last: int) -> np.ndarray:
        """Through `levels` from fine to coarse, below the clusters `first` to `last` of the coarsest.

        Vectors are columns here. Samplet coefficients go to `out` (N, c); the scaling ones are returned.
        """
        m = self.shape.scaling
        for level in reversed(levels):
            a, b = (i << (level - levels[0]) for i in (first, last))
            filters = self.levels[level].filters[a:b]
            both = filters.transpose(0, 2, 1) @ scaling.reshape(b - a, filters.shape[1], out.shape[1])
            span, real = self._coefficients(level, a, b)
            out[span], scaling = both[:, m:].reshape(-1, out.shape[1])[real], both[:, :m]
        return scaling

    def down(
        self, scaling: np.ndarray, coefficients: np.ndarray, levels: range, first: int, last: int
    ) -> np.ndarray:
        """The transpose of `up`."""
        m, columns = self.shape.scaling, coefficients.shape[1]
        for level in levels:
            a, b = (i << (level - levels[0]) for i in (first, last))
            filters = self.levels[level].filters[a:b]
            details = np.zeros((b - a, filters.shape[1] - m, columns))
            span, real = self._coefficients(level, a, b)
            details.reshape(-1, columns)[real] = coefficients[span]
            scaling = filters @ np.concatenate([scaling.reshape(b - a, m, columns), details], axis=1)
        return scaling

    def transform(self, values: np.ndarray) -> np.ndarray:
        """T times values (N, c) in the order of the given points. Not collective."""
        sites, real = self.shape.slots()
        out = np.empty(values.shape)
        padded = values[self.order[sites]] * real[:, :, None]
        out[: self.shape.scaling] = self.up(padded, out, range(self.shape.depth + 1), 0, 1)[0]
        return out

    def inverse(self, coefficients: np.ndarray) -> np.ndarray:
        """Tᵀ times coefficients (N, c). Not collective."""
        padded = self.down(
            coefficients[: self.shape.scaling], coefficients, range(self.shape.depth + 1), 0, 1
        )
        values = np.empty(coefficients.shape)
        values[self.order] = padded[self.shape.slots()[1]]
        return values

    def coefficient_levels(self) -> np.ndarray:
        """0 for the root's scaling distributions, and l + 1 for the samplets of level l."""
        return np.searchsorted(
            self.first[2 ** np.arange(self.shape.depth + 1) - 1], np.arange(self.shape.n), "right"
        )

    def to_scipy(self) -> Any:
        """T, with O(N log N) entries."""
        from scipy import sparse

        shape, rows = self.shape, []
        sites, real = shape.slots()
        scaling = sparse.csr_array((real.ravel() * 1.0, (np.arange(real.size), self.order[sites].ravel())))
        for level in reversed(range(shape.depth + 1)):
            filters, count = self.levels[level].filters.transpose(0, 2, 1), 2**level
            both = sparse.bsr_array((filters, np.arange(count), np.arange(count + 1))).tocsr() @ scaling
            numbers = np.arange(both.shape[0]).reshape(count, -1)
            rows.append(both[numbers[:, shape.scaling :].ravel()[self._coefficients(level, 0, count)[1]]])
            scaling = both[numbers[:, : shape.scaling].ravel()]
        return sparse.vstack([scaling, *rows[::-1]], format="csr")
