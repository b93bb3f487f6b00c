"""Polynomials of bounded total degree, for trends."""

import itertools
from dataclasses import dataclass

import numpy as np

from hpcdual.parallel.team import Team

DEGREES = {"none": -1, "constant": 0, "linear": 1, "quadratic": 2}
_RUN = 2**14  # Points whose functions stay in cache.


def exponents(dim: int, degree: int) -> np.ndarray:
    """One row for each monomial, in order of total degree."""
    terms = (itertools.combinations_with_replacement(range(dim), k) for k in range(degree + 1))
    return np.array([[term.count(a) for a in range(dim)] for term in itertools.chain(*terms)], int).reshape(
        -1, dim
    )


@dataclass(frozen=True)
class Polynomials:
    """The functions `coefficients` (k, monomials) · monomials((x - centre) / scale)."""

    degree: int
    centre: np.ndarray
    scale: np.ndarray
    coefficients: np.ndarray

    @classmethod
    def orthonormal(cls, team: Team, points: np.ndarray, degree: int) -> "Polynomials":
        """A basis that is orthonormal on all ranks' points (n, d), less what vanishes on them. Collective."""
        low, high = team.bounding_box(points)
        flat = high - low <= 1e-14 * np.maximum(np.abs(low), np.abs(high))
        identity = np.eye(len(exponents(len(low), degree)))
        basis = cls(degree, (low + high) / 2, np.where(flat, np.inf, (high - low) / 2), identity)
        for _ in range(2 if degree > 0 else degree + 1):  # A second pass removes the first one's rounding.
            starts = range(0, max(len(points), 1), _RUN)
            triangles = team.gather(
                np.linalg.qr(np.vstack([_triangle(basis, points, i) for i in starts]), "r")
            )
            basis = basis.combine(team.broadcast(_whitening(np.vstack(triangles)) if triangles else None))
        return basis

    @property
    def name(self) -> str:
        return next(name for name, degree in DEGREES.items() if degree == self.degree)

    def combine(self, weights: np.ndarray) -> "Polynomials":
        return Polynomials(self.degree, self.centre, self.scale, weights @ self.coefficients)

    def __call__(self, points: np.ndarray, derivative: int | None = None) -> np.ndarray:
        """The values (k, n) at points (n, d), or their derivatives along one axis."""
        powers = exponents(len(self.centre), self.degree)
        monomials = np.ones((len(powers), len(points)))
        if derivative is not None:
            monomials *= powers[:, derivative, None] / self.scale[derivative]
            powers[:, derivative] -= 1
        for row, axis in np.argwhere(powers > 0):
            monomials[row] *= ((points[:, axis] - self.centre[axis]) / self.scale[axis]) ** powers[row, axis]
        return self.coefficients @ monomials


def _triangle(basis: Polynomials, points: np.ndarray, start: int) -> np.ndarray:
    """R with RᵀR = PᵀP, for the functions P on a run of the points."""
    return np.asarray(np.linalg.qr(basis(points[start : start + _RUN]).T, "r"))


def _whitening(triangles: np.ndarray) -> np.ndarray:
    _, values, rotation = np.linalg.svd(triangles, full_matrices=False)
    kept = values > 1e-8 * values[0]
    return rotation[kept] / values[kept, None]
