"""Kriging standard deviations at a cost that grows like N + M.

A target is kriged from its nearest sites and its nearest landmarks, which leaves the variance v and
gives the landmarks the weights w. The landmarks themselves are uncertain: given all the data, their
covariance is the multiscale factor's coarse matrix S. The trend's coefficients have the covariance
(PᵀMP)⁻¹, with M the preconditioner. With u the part of the trend's functions that kriging misses,

    variance = σ² (v + wᵀ S w + uᵀ (PᵀMP)⁻¹ u).
"""

import numpy as np

from hpcdual.footprints.local import Footprints, assemble, newton_columns
from hpcdual.geometry.neighbours import Finder, Neighbours
from hpcdual.geometry.polynomials import Polynomials
from hpcdual.geometry.tree import Ordered
from hpcdual.kernels.families import profile_of
from hpcdual.model.coarse import Coarse
from hpcdual.model.public import Model
from hpcdual.parallel.job import Job
from hpcdual.parallel.runs import held_by_root
from hpcdual.system.linear import System

_NEIGHBORS = {1: 40, 2: 64}
_NEIGHBORS_BEYOND = 96
_BATCH = 2048


def _coarse_part(job: Job, model: Model) -> tuple[Coarse, Polynomials]:
    team = job.team
    positions = held_by_root(team, lambda: model._positions(model.points))
    shift = model.regularization if team.is_root else 0.0
    system = System(
        job,
        team.from_root(lambda: model.kernel),
        positions,
        shift,
        team.from_root(lambda: model._trend.centre),
    )
    basis = team.from_root(lambda: Polynomials.orthonormal(positions, model._trend.degree))
    coarse = Coarse.of(system, system.sites.scatter(basis(positions)))
    return coarse, basis.combine(coarse.whitening)


class Uncertainty:
    """Making it is collective, with rank 0's model, of which every rank gets a copy. Its methods are not.

    A `local` one leaves out the landmarks and the trend and takes fewer sites. It needs no set-up.
    """

    def __init__(self, job: Job, model: Model, *, local: bool = False) -> None:
        self._coarse = None
        if not local:
            self._coarse, self._trend = _coarse_part(job, model)
        self._model = model = job.team.broadcast(model)
        sites = self._sites = Ordered.of(model._scaled(model.points))
        dim, n = sites.points.shape
        self._shift = np.broadcast_to(model.regularization, n)[sites.order]
        self._finder = Finder(sites.points, sites.keys)
        self._count = min(_NEIGHBORS.get(dim, _NEIGHBORS_BEYOND) // (1 + local), n)

    def _krige(
        self, targets: np.ndarray, near: np.ndarray, marks: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray]:
        """The variance that is left at each target, and the weights of its landmarks and then its sites."""
        rows, local = np.unique(near, return_inverse=True)
        parts = [
            (self._sites.points[:, rows], self._shift[rows]),
            (targets, np.ones(len(near))),
        ]  # The 1 keeps pivots large.
        if self._coarse:
            landmarks = self._coarse.landmarks
            parts.append((landmarks.points, np.full(landmarks.count, landmarks.shift)))
        neighbours = Neighbours.of(local.reshape(near.shape))
        offsets, members = assemble(
            len(rows) + np.arange(len(near)), neighbours, marks + len(rows) + len(near)
        )
        points, shift = (np.ascontiguousarray(np.hstack(arrays)) for arrays in zip(*parts, strict=True))
        columns = np.empty((len(near), len(members) // len(near)))
        newton_columns(
            profile_of(self._model.kernel),
            Footprints(points, shift, offsets, members),
            np.arange(len(near)),
            columns.ravel(),
        )
        return np.maximum(columns[:, -1] ** -2 - 1, 0), -columns[:, :-1] / columns[:, -1:]

    def _variances(self, points: np.ndarray) -> np.ndarray:
        model, coarse = self._model, self._coarse
        targets = model._scaled(points)
        near = self._finder.search(targets, count=self._count).indices.reshape(len(points), -1)
        marks = coarse.landmarks.nearest(targets) if coarse else near[:, :0]
        variances, weights = self._krige(targets, near, marks)
        if coarse:
            on_marks, on_sites = np.split(weights, [marks.shape[1]], axis=1)
            variances += coarse.variances(marks, on_marks)
            rows, local = np.unique(near, return_inverse=True)
            missed = self._trend(model._positions(points)) - np.vecdot(
                coarse.trend_at_landmarks[:, marks], on_marks
            )
            missed -= np.vecdot(
                self._trend(model._positions(model.points[self._sites.order[rows]]))[:, local], on_sites
            )
            variances += (missed**2).sum(axis=0)
        return variances

    def __call__(self, job: Job, points: np.ndarray, *, noise: bool = False) -> np.ndarray:
        """The standard deviations (c, M) at points (M, d) in the user's units."""
        order = self._sites.cube.sort(self._model._scaled(points))[0]
        batches = [order[start : start + _BATCH] for start in range(0, len(order), _BATCH)]
        variances = np.empty(len(points))
        variances[order] = np.concatenate(
            [[], *job.map(lambda batch: self._variances(points[batch]), batches)]
        )
        return np.sqrt(self._model.variance[:, None] * (variances + noise * self._model._noise))

    def leave_one_out(self, rows: np.ndarray, values: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Some sites' values (c, rows) kriged from their neighbours, and the errors to expect."""
        model, positions = self._model, np.empty_like(self._sites.order)
        positions[self._sites.order] = np.arange(len(positions))
        own = positions[rows]
        targets = self._sites.points[:, own]
        near = self._finder.search(targets, count=self._count).indices.reshape(len(own), -1)
        itself = (near == own[:, None]).argmax(axis=1)
        near = near[np.arange(near.shape[1]) != itself[:, None]].reshape(len(own), -1)
        variances, weights = self._krige(targets, near, near[:, :0])

        def trend(sites: np.ndarray) -> np.ndarray:
            return model._trend(model._positions(model.points[self._sites.order[sites.ravel()]])).reshape(
                -1, *sites.shape
            )

        predicted = trend(own) + np.vecdot(values.T[:, self._sites.order[near]] - trend(near), weights)
        return predicted, np.sqrt(model.variance[:, None] * (variances + self._shift[own]))


def predict_std(job: Job, uncertainty: Uncertainty, points: np.ndarray, *, noise: bool = False) -> np.ndarray:
    """Shape (M, c). Collective; the points and the result are rank 0's."""
    team = job.team
    own = team.deal(lambda rank: np.array_split(points, team.size)[rank])
    return np.hstack(team.gather(uncertainty(job, own, noise=noise)) or [np.empty((0, 0))]).T
