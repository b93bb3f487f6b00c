"""Taking the noise out of a cloud, by quadrics through as many points as the shape allows in each place.

A level is a blend of overlapping quadrics with the same number of points each. From one level to the next
coarser, the surface moves by δ. Where δ² is no more on average than noise explains, the move is made in
full. Elsewhere it is made in the ratio of the two, as by a Wiener filter, and so are all later moves.
"""

import itertools
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from hpcdual.parallel.job import Job
from hpcdual.surface.clouds.patches import Quadrics, frames
from hpcdual.surface.clouds.shares import nearest, search_tree, shared_out
from hpcdual.surface.clouds.surfels import Surfels, alignment
from hpcdual.surface.mesh import unit_vectors

_FEWEST = 14  # Points of a quadric, which has six terms.
_GROWTH = 2.5  # Of the points of a quadric, from level to level.
_LEVELS = 6
_OVERLAP = 6  # Quadrics of a level to which a point belongs.
_BLENDED = 4
_NARROWEST = 1.2  # A quadric's radius over the noise, which hides all that is finer.
_INVISIBLE = 0.04  # Cells. A level leaves the noise 2 σ / √count, and a grid shows no less than this.
_POINTS_AT_ONCE = 2**15
_COVERED = 0.02  # The weight of a quadric at 0.8 of its radius.
# On a plane, δ² is on average 2 σ² / count, and 0.65 σ² from the points themselves to the finest level.
_MOVE, _FIRST_MOVE = 2.0, 0.65
_CHANCE = 2.3  # The local mean of δ² has about ten degrees of freedom, and seldom exceeds its expectation so.
_AHEAD, _MOST_AHEAD = 0.2, 12.0  # Bias grows some five times a level, but much faster near an edge.
_OVERFIT = 1.25  # The finest level's residuals are too small by so much, since they helped to find the feet.


class _Level(NamedTuple):
    """At each place: the surface, and the quadrics that were blended there, with weights that add up to 1."""

    surface: Surfels
    variances: np.ndarray
    counts: np.ndarray
    covered: np.ndarray
    quadrics: np.ndarray
    weights: np.ndarray

    def averaged(self, values: np.ndarray) -> np.ndarray:
        """Over the places that share a quadric."""
        quadrics = self.quadrics.ravel()
        sums = np.bincount(quadrics, (self.weights * values[:, None]).ravel())
        means = sums / np.maximum(np.bincount(quadrics, self.weights.ravel()), 1e-300)
        return np.vecdot(self.weights, means[self.quadrics])


class Smoother:
    """`feet` are the noisy `points` on a rough surface: they decide who is whose neighbour. Collective."""

    def __init__(self, job: Job, points: np.ndarray, feet: Surfels, noise: float) -> None:
        self._job, self._points, self._feet, self._noise = job, points, feet, noise
        self._tree = search_tree(feet.points)

    def _fit(self, centres: Surfels, count: int) -> Quadrics:
        distances, near = nearest(self._tree, centres.points, count)
        normals = self._feet.normals[near]
        weights = 1.02 - (distances / np.maximum(distances[:, -1:], 1e-200)) ** 2
        facing = centres.normals
        for _ in range(2):
            aligned = weights * (alignment(facing[:, None], normals) + 1e-9)
            facing = unit_vectors(np.einsum("nk,nkd->nd", aligned, normals))
        return Quadrics.fitted(self._points[near], aligned, centres.points, frames(facing))

    def _quadrics(self, centres: Surfels, count: int) -> Quadrics:
        def work(part: slice) -> np.ndarray:
            return self._fit(centres.take(part), count).table()

        chunk = max(_POINTS_AT_ONCE // count, 1)
        return Quadrics.from_table(shared_out(self._job, len(centres.points), work, chunk))

    def finest(self, places: Surfels) -> _Level:
        """A quadric about each place."""
        quadrics, n = self._quadrics(places, _FEWEST), len(places.points)
        heights, normals = quadrics.distances(places.points)
        surface = Surfels(places.points - heights[:, None] * normals, normals)
        own = np.arange(n)[:, None]
        return _Level(surface, quadrics.variances, quadrics.counts, np.ones(n), own, np.ones((n, 1)))

    def _level(self, places: Surfels, count: int) -> _Level:
        if count == _FEWEST:
            return self.finest(places)
        centres = self._feet.take(self._tree.indices[:: count // _OVERLAP])  # Tree order spreads them evenly.
        quadrics, tree = self._quadrics(centres, count), search_tree(centres.points)
        # Of two quadrics, the one that lies across an edge has the larger residuals.
        fitness = (self._noise**2 / np.maximum(quadrics.variances, self._noise**2)) ** 2

        def blend(part: slice) -> np.ndarray:
            points, normals = places.take(part)
            distances, near = nearest(tree, points, _BLENDED)
            local = quadrics.take(near)
            heights, slopes = local.distances(points[:, None])
            support = np.exp(-6 * (distances / local.radii) ** 2) * alignment(normals[:, None], slopes)
            weights = support * fitness[near] + 1e-100
            weights /= weights.sum(axis=1, keepdims=True)
            moved = points - np.einsum("nk,nkd->nd", weights * heights, slopes)
            facing = unit_vectors(np.einsum("nk,nkd->nd", weights, slopes))
            means = [np.vecdot(weights, values) for values in (local.variances, local.counts)]
            return np.column_stack([moved, facing, *means, support.sum(axis=1) > _COVERED, near, weights])

        table = shared_out(self._job, len(places.points), blend)
        near, weights = np.hsplit(table[:, 9:], 2)
        return _Level(
            Surfels(table[:, :3], table[:, 3:6]),
            *(table[:, 6], table[:, 7], table[:, 8]),
            near.astype(np.int64),
            weights,
        )

    def _counts(self, cell: float) -> Iterator[int]:
        count, n = _FEWEST, len(self._points)
        probes = self._feet.points[:: max(n // 100, 1)]
        while count < n / 50 and np.median(self._tree.query(probes, [count])[0]) < _NARROWEST * self._noise:
            count = int(count * _GROWTH)
        for level in range(_LEVELS):
            yield count
            if level >= 2 and 2 * self._noise / np.sqrt(count) < _INVISIBLE * cell:
                break
            count = int(count * _GROWTH)
            if count > n / 4:
                break

    def smoothed(self, chosen: np.ndarray, noise: float | None, cell: float) -> tuple[Surfels, float]:
        """The chosen points on the smooth surface, and the noise, which is measured unless it is given."""
        counts, places = list(self._counts(cell)), self._feet.take(chosen)
        levels = [self._level(places, count) for count in counts]
        variances = _noise_variances(levels) if noise is None else np.full(len(chosen), noise**2)
        start, shares = levels[0].surface, np.ones(len(chosen))
        if counts[0] == _FEWEST:
            moves = np.vecdot(start.points - self._points[chosen], start.normals)
            shares = _share(_FIRST_MOVE * variances, levels[min(1, len(levels) - 1)].averaged(moves**2))
            start = Surfels(start.points - ((1 - shares) * moves)[:, None] * start.normals, start.normals)
        return _coarsened(start, shares, levels, variances), float(np.sqrt(np.median(variances)))


def _share(explained: np.ndarray, found: np.ndarray) -> np.ndarray:
    return np.minimum(_CHANCE * explained / np.maximum(found, 1e-300), 1)


def _coarsened(start: Surfels, shares: np.ndarray, levels: list[_Level], variances: np.ndarray) -> Surfels:
    """A large move after the next warns that the next has a bias too, which the noise may hide."""
    (points, normals), steps = start, list(itertools.pairwise(levels))
    moves = [np.vecdot(b.surface.points - a.surface.points, b.surface.normals) for a, b in steps]
    energies = [b.averaged(move**2 * a.counts) for (a, b), move in zip(steps, moves, strict=True)]
    for k, (fine, coarse) in enumerate(steps):
        warning = np.minimum(_AHEAD * energies[k + 1], _MOST_AHEAD * variances) if k + 1 < len(steps) else 0
        shares = shares * coarse.covered * _share(_MOVE * variances, energies[k] + warning)
        points = points + (shares * moves[k])[:, None] * coarse.surface.normals
        normals = normals + shares[:, None] * (coarse.surface.normals - fine.surface.normals)
    return Surfels(points, unit_vectors(normals))


def _noise_variances(levels: list[_Level]) -> np.ndarray:
    """At each place. Noise leaves the same residuals on the two finest levels, and detail many times more.

    The smoothest parts tell the noise of the scan. A part may have more, if its residuals do not grow.
    """
    wide = levels[min(2, len(levels) - 1)]
    fine = wide.averaged(wide.averaged(levels[0].variances))
    coarse = wide.averaged(wide.averaged(levels[min(1, len(levels) - 1)].variances))
    least_fine, least_coarse = np.quantile(_OVERFIT * fine, 0.25), np.quantile(coarse, 0.25)
    detail = max(least_coarse - least_fine, 0) / 4
    everywhere = max(min(least_fine, least_coarse) - detail, 0)
    is_noisier = (coarse < 1.1 * _OVERFIT * fine) & (fine > 1.5 * everywhere)
    return np.where(is_noisier, coarse, everywhere)
