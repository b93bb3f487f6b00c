"""Kriging variances for any kernel, through a positive definite one with K(x, x) = 1."""

from dataclasses import dataclass, replace

import numpy as np

from hpcdual.footprints.local import Footprints
from hpcdual.geometry.polynomials import exponents
from hpcdual.kernels.families import least_degree, metric_of
from hpcdual.kernels.normalising import normalised
from hpcdual.kernels.profile import AnyProfile
from hpcdual.model.function import Function
from hpcdual.parallel.team import Team

_WIDENING = 1.25  # Of the sites' box, so that the margins of a map take the fast way too.
_FLAT_PRIOR = 1e-10  # The precision of a polynomial's coefficient: nil, unless a footprint leaves it open.


@dataclass(frozen=True)
class Extrapolation:
    """Outside its box a spline's stand-in is not definite, though it still gives each contrast its variance.

    So targets there are kriged with weights w that reproduce the polynomials P of the spline's `degree`:

        [A + Λ, P; Pᵀ, 0] [w; μ] = [k; p],    v = K(x, x) - wᵀk - μᵀp.

    `to_box` takes scaled points about the middle of the sites to the units of the box's `halves`.
    """

    degree: int
    to_box: np.ndarray
    halves: np.ndarray

    def _krige(
        self, profile: AnyProfile, footprints: Footprints, members: np.ndarray
    ) -> tuple[float, np.ndarray]:
        matrix, points = footprints.matrix(profile, members), footprints.points[:, members]
        offsets = points - points[:, :-1].mean(axis=1, keepdims=True)
        offsets /= np.abs(offsets[:, :-1]).max() or 1.0
        monomials = np.prod(offsets ** exponents(len(points), self.degree)[:, :, None], axis=1)
        known = monomials[:, :-1]
        saddle = np.block([[matrix[:-1, :-1], known.T], [known, -_FLAT_PRIOR * np.eye(len(known))]])
        right = np.append(matrix[:-1, -1], monomials[:, -1])
        saddle[np.diag_indices(len(members) - 1)] += 1e-14 * len(members)  # Sites may coincide.
        solution = np.linalg.solve(saddle, right)
        return max(matrix[-1, -1] - solution @ right, footprints.shift[members[-1]]), solution[
            : len(members) - 1
        ]

    def mend(self, profile: AnyProfile, footprints: Footprints, columns: np.ndarray) -> None:
        """Overwrite the flat result of `newton_columns` where a footprint's last point lies outside."""
        targets = footprints.points[:, footprints.members[footprints.offsets[1:] - 1]]
        for column in np.flatnonzero((self.halves < np.abs(self.to_box @ targets).T).any(axis=1)):
            entries = slice(footprints.offsets[column], footprints.offsets[column + 1])
            variance, weights = self._krige(profile, footprints, footprints.members[entries])
            columns[entries] = np.append(-weights, 1) / np.sqrt(variance)


def as_definite(team: Team, function: Function) -> tuple[Function, Extrapolation | None]:
    """A function without groups that has the same kriging variances, but not the same values. Collective."""
    low, high = team.bounding_box(function.positions(function.points))
    halves = _WIDENING * np.maximum(high - function.trend.centre, function.trend.centre - low)
    scaled = normalised(function.kernel, 2 * halves)
    if scaled.definite == function.kernel:
        return function, None
    definite = replace(
        function,
        kernel=scaled.definite,
        regularization=function.regularization / scaled.magnitude,
        noise=function.noise / scaled.magnitude,
        variance=function.variance * scaled.magnitude,
    )
    if (degree := least_degree(function.kernel)) < 0:
        return definite, None
    return definite, Extrapolation(degree, np.linalg.inv(metric_of(scaled.definite, len(low))), halves)
