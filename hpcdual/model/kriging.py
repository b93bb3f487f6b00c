"""Kriging standard deviations at a cost that grows like N + M.

A target is kriged from its nearest sites, or their local means, and landmarks. That leaves the variance v and
gives the landmarks the weights w. The landmarks themselves are uncertain: given all the data, their
covariance is the multiscale factor's coarse matrix S. The trend's coefficients have the covariance
(PᵀMP)⁻¹, with M the preconditioner. With u the part of the trend's functions that kriging misses,

    variance = σ² (v + wᵀ S w + uᵀ (PᵀMP)⁻¹ u).
"""

from collections.abc import Callable, Iterable

import numpy as np

from hpcdual.footprints.block import number_rows
from hpcdual.footprints.factor import MIXED_FROM
from hpcdual.footprints.local import Footprints, Rounding, assemble, newton_columns
from hpcdual.geometry.neighbours import Neighbours
from hpcdual.geometry.polynomials import Polynomials
from hpcdual.model.coarse import Coarse, Covariance
from hpcdual.model.function import Function
from hpcdual.model.local_means import local_means
from hpcdual.model.splines import as_definite
from hpcdual.parallel.job import Job
from hpcdual.system.halos import Halos, Patch
from hpcdual.system.linear import System

_NEIGHBORS = {1: 40, 2: 64}
_NEIGHBORS_BEYOND = 96
_BATCH = 2048
_ROUNDING = Rounding(1e-3, added=1.0)  # Of a variance. Leaving out the further sites changes it by more.


class Stationary:
    """For a function without groups. Making it and all its methods are collective.

    A `rough` one leaves out the landmarks and the trend, and takes fewer sites. It needs no factor.
    """

    def __init__(self, job: Job, function: Function, *, rough: bool = False) -> None:
        function, self.extrapolation = as_definite(job.team, function)
        positions = function.positions(function.points)
        system = System(job, function.kernel, positions, function.regularization, function.trend.centre)
        self.function, self.sites, self.profile = function, system.sites, system.profile
        self.coarse: Coarse | None = None
        self.rounding: Rounding | None = None
        self.trend_at_sites = np.empty((0, self.sites.n_own))
        if not rough:
            basis = Polynomials.orthonormal(job.team, positions, function.trend.degree, function.covariates)
            system, functions, within = local_means(
                system, self.sites.scatter(basis.at(positions, function.covariates))
            )
            self.coarse = Coarse.of(system, functions, within)
            # A sample of the targets would choose better, but by how they are dealt.
            is_large = _ROUNDING.tolerance * self.coarse.usual_variance > 4 * _ROUNDING.of_entries(
                self.profile
            )
            if is_large and system.n >= MIXED_FROM:
                self.rounding = _ROUNDING
            self.trend, self.trend_at_sites = (
                basis.combine(self.coarse.whitening),
                self.coarse.whitening @ functions,
            )
        neighbors = _NEIGHBORS.get(system.dim, _NEIGHBORS_BEYOND)
        self.count, self.shift = min(neighbors // 2 if rough else neighbors, system.n), system.shift
        self._halos = Halos(system.sites)
        self._everywhere = self._kriging(list) if job.team.size == 1 else None

    def _kriging(self, scaled: Callable[[], Iterable[np.ndarray]]) -> "Kriging":
        covariance = self.coarse.covariance(scaled()) if self.coarse else None
        return Kriging(self, self._halos.around(scaled(), count=self.count), covariance)

    def near(self, scaled: Callable[[], Iterable[np.ndarray]]) -> "Kriging":
        """Fetch what this rank needs for some batches of scaled points (d, m)."""
        return self._everywhere or self._kriging(scaled)


class Kriging:
    """From the sites of a patch. Making it is collective, and its methods are not."""

    def __init__(self, stationary: Stationary, patch: Patch, covariance: Covariance | None) -> None:
        self._of, self.patch, self._covariance = stationary, patch, covariance
        self.function = stationary.function
        self._shift, self._trend = patch.fetch(stationary.shift)[0], patch.fetch(stationary.trend_at_sites)
        if len(patch.positions):
            self._finder = patch.finder()

    def _nearest(self, targets: np.ndarray) -> np.ndarray:
        return self._finder.search(targets, count=self._of.count).indices.reshape(targets.shape[1], -1)

    def _krige(
        self, targets: np.ndarray, near: np.ndarray, marks: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray]:
        """The variance that is left at each target, and the weights of its landmarks and then its sites.

        For the Newton column c of a target with the noise 1, which keeps its pivot large, the variance is
        1/c_last² - 1 and the weights are -c/c_last.
        """
        rows, local = number_rows(near.astype(np.uint32).ravel(), len(self._shift))
        parts = [(self.patch.points[:, rows], self._shift[rows]), (targets, np.ones(len(near)))]
        if self._of.coarse:
            landmarks = self._of.coarse.landmarks
            parts.append((landmarks.points, np.full(landmarks.count, landmarks.shift)))
        own, neighbours = (
            len(rows) + np.arange(len(near)),
            Neighbours.of(local.astype(np.int64).reshape(near.shape)),
        )
        offsets, members = assemble(own, neighbours, marks + len(rows) + len(near))
        points, shift = (np.ascontiguousarray(np.hstack(arrays)) for arrays in zip(*parts, strict=True))
        columns = np.empty((len(near), len(members) // len(near)))
        footprints = Footprints(points, shift, offsets, members)
        newton_columns(
            self._of.profile, footprints, np.arange(len(near)), columns.ravel(), rounding=self._of.rounding
        )
        if self._of.extrapolation:
            self._of.extrapolation.mend(self._of.profile, footprints, columns.ravel())
        return np.maximum(columns[:, -1] ** -2 - 1, 0), -columns[:, :-1] / columns[:, -1:]

    def _variances(self, points: np.ndarray, covariates: np.ndarray | None) -> np.ndarray:
        function, coarse = self._of.function, self._of.coarse
        targets = function.scaled(points)
        near = self._nearest(targets)
        if not (coarse and self._covariance):
            return self._krige(targets, near, near[:, :0])[0]
        marks = coarse.marks(targets)
        variances, weights = self._krige(targets, near, marks)
        on_marks, on_sites = np.split(weights, [marks.shape[1]], axis=1)
        missed = self._of.trend.at(function.positions(points), covariates)
        missed -= np.vecdot(self._trend[:, near], on_sites)
        missed -= np.vecdot(coarse.trend_at_landmarks[:, marks], on_marks)
        return variances + self._covariance.variances(marks, on_marks) + (missed**2).sum(axis=0)

    def __call__(self, job: Job, points: np.ndarray, covariates: np.ndarray | None) -> np.ndarray:
        """The variances for σ = 1 at points (m, d) that the patch was fetched for."""
        function = self._of.function
        order = self._of.sites.cube.sort(function.scaled(points))[0]
        batches = [order[start : start + _BATCH] for start in range(0, len(order), _BATCH)]
        variances = np.empty(len(points))

        def solve(batch: np.ndarray) -> np.ndarray:
            return self._variances(points[batch], None if covariates is None else covariates[batch])

        variances[order] = np.concatenate([[], *job.map(solve, batches)])
        return variances

    def errors_at(self, positions: np.ndarray, values: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Of kriging the patch's `values` (c, ·) at tree positions from the others, and their variance."""
        own = np.searchsorted(self.patch.positions, positions)
        if not len(own):
            return values[:, :0], np.empty(0)
        targets = self.patch.points[:, own]
        near = self._nearest(targets)
        itself = (near == own[:, None]).argmax(axis=1)
        near = near[np.arange(near.shape[1]) != itself[:, None]].reshape(len(own), -1)
        variances, weights = self._krige(targets, near, near[:, :0])
        return np.vecdot(values[:, near], weights) - values[:, own], variances + self._shift[own]
