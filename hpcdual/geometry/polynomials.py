"""The functions of a trend: polynomials of bounded total degree, and multiples of covariates."""

import itertools
from dataclasses import dataclass, replace

import numpy as np

from hpcdual.parallel.team import Team

DEGREES = {"none": -1, "constant": 0, "linear": 1, "quadratic": 2}
_RUN = 2**14  # Points whose functions stay in cache.
_VANISHING = 1e-8  # Of the largest function. A smaller one has lost half its digits.
_THIN = 0.02  # Of the points' length. A greater thickness is real, even on a lattice of whole numbers.
_ROUNDING_MARGIN = 1.5  # Two layers, one step apart, are √3 times as thick as rounding makes one.
_MOST_DIGITS = 12  # A thousandth of the last one still shows in a double.

Box = tuple[np.ndarray, np.ndarray]


def exponents(dim: int, degree: int) -> np.ndarray:
    """One row for each monomial, in order of total degree."""
    terms = (itertools.combinations_with_replacement(range(dim), k) for k in range(degree + 1))
    return np.array([[term.count(a) for a in range(dim)] for term in itertools.chain(*terms)], int).reshape(
        -1, dim
    )


@dataclass(frozen=True)
class Polynomials:
    """The functions `coefficients` (k, monomials) · monomials((x - centre) / scale) + `slopes` · covariates.

    `slopes` has the shape (k, covariates), and is None without them.
    """

    degree: int
    centre: np.ndarray
    scale: np.ndarray
    coefficients: np.ndarray
    slopes: np.ndarray | None = None

    @classmethod
    def orthonormal(
        cls,
        team: Team,
        points: np.ndarray,
        degree: int,
        covariates: np.ndarray | None = None,
        box: Box | None = None,
    ) -> "Polynomials":
        """A basis that is orthonormal on all ranks' points (n, d) and covariates (n, ·). Collective.

        What vanishes on the points, up to the rounding of their coordinates, is left out. Bases with the
        same `box`, by default the points' own, have the same centre and scale.
        """
        low, high = box or team.bounding_box(points)
        scale = np.where(_is_flat(low, high), np.inf, (high - low) / 2)
        basis = cls(degree, (low + high) / 2, scale, np.eye(len(exponents(len(low), degree))))
        if degree > 0 and len(directions := _spanned_directions(team, basis, points)) < len(low):
            basis = basis.combine(_products(directions, degree))
        basis = basis._whitened(team, points, None)
        if covariates is not None:
            basis = basis._with_covariates(team, points, covariates)
        if degree > 0 or covariates is not None:  # A second pass removes the first one's rounding.
            basis = basis._whitened(team, points, covariates)
        return basis

    def _whitened(self, team: Team, points: np.ndarray, covariates: np.ndarray | None) -> "Polynomials":
        if not len(self.coefficients):
            return self
        triangle = _triangle(team, self, points, covariates)
        _, sizes, rotation = team.broadcast(np.linalg.svd(triangle, full_matrices=False))
        kept = sizes > _VANISHING * sizes[0]
        return self.combine(rotation[kept] / sizes[kept, None])

    def _with_covariates(self, team: Team, points: np.ndarray, covariates: np.ndarray) -> "Polynomials":
        """These orthonormal polynomials, and each covariate less its part in them, if it has another."""
        functions = self(points)
        parts = team.dot(covariates.T[:, None], functions)
        sizes = team.norm(covariates.T - parts @ functions)
        sizes[sizes <= 1e-12 * team.norm(covariates.T)] = np.inf
        coefficients = np.vstack([self.coefficients, -parts @ self.coefficients / sizes[:, None]])
        slopes = np.vstack([np.zeros((len(functions), len(sizes))), np.diag(1 / sizes)])
        return replace(self, coefficients=coefficients, slopes=slopes)

    @property
    def name(self) -> str:
        return next(name for name, degree in DEGREES.items() if degree == self.degree)

    def combine(self, weights: np.ndarray) -> "Polynomials":
        slopes = None if self.slopes is None else weights @ self.slopes
        return replace(self, coefficients=weights @ self.coefficients, slopes=slopes)

    def __call__(self, points: np.ndarray, derivative: int | None = None) -> np.ndarray:
        """The polynomials' values (k, n) at points (n, d), or their derivatives along one axis."""
        powers = exponents(len(self.centre), self.degree)
        monomials = np.ones((len(powers), len(points)))
        if derivative is not None:
            monomials *= powers[:, derivative, None] / self.scale[derivative]
            powers[:, derivative] -= 1
        for row, axis in np.argwhere(powers > 0):
            monomials[row] *= ((points[:, axis] - self.centre[axis]) / self.scale[axis]) ** powers[row, axis]
        return self.coefficients @ monomials

    def at(self, points: np.ndarray, covariates: np.ndarray | None) -> np.ndarray:
        """The whole functions' values (k, n) at points (n, d) with their covariates (n, ·)."""
        if self.slopes is None:
            return self(points)
        assert covariates is not None
        return self(points) + self.slopes @ covariates.T


def _is_flat(low: np.ndarray, high: np.ndarray) -> np.ndarray:
    """The axes along which points differ only by rounding: of their own coordinate, or of the others."""
    extents, ends = high - low, np.array([low, high])
    with np.errstate(over="ignore"):
        is_single = (ends.astype(np.float32) == ends).all(axis=0) & (ends != np.round(ends)).any(axis=0)
    precision = np.where(is_single, 2 * np.finfo(np.float32).eps, 1e-14)
    return (extents <= precision * np.abs(ends).max(axis=0)) | (extents <= min(1e-14 * extents.max(), 1e-12))


def _are_multiples(numbers: np.ndarray, steps: np.ndarray | float) -> bool:
    return bool(np.all(np.abs(numbers - steps * np.round(numbers / steps)) <= 1e-3 * steps))


def _rounding_steps(team: Team, points: np.ndarray) -> np.ndarray:
    """For each axis, the widest step of a number format that holds all its coordinates. Collective.

    The formats have a fixed number of decimals or of digits, or are single precision.
    """
    largest = np.maximum(team.max(np.abs(points).max(axis=0, initial=0)), 1e-30)
    fractions = 10.0 ** -np.arange(_MOST_DIGITS)
    decimal = 10.0 ** np.floor(np.log10(largest))[:, None] * fractions
    holds = []
    for coordinates, steps in zip(points.T, decimal, strict=True):
        decades = 10.0 ** np.floor(np.log10(np.maximum(np.abs(coordinates), 1e-30)))
        with np.errstate(over="ignore"):
            is_single = np.all(coordinates.astype(np.float32) == coordinates)
        by_decimals = [_are_multiples(coordinates, step) for step in steps]
        by_digits = [_are_multiples(coordinates, decades * fraction) for fraction in fractions]
        holds.append([*by_decimals, *by_digits, is_single])
    steps = np.column_stack([decimal, decimal, np.finfo(np.float32).eps * largest])
    return np.where(team.min(holds), steps, 0.0).max(axis=1)


def _spanned_directions(team: Team, frame: Polynomials, points: np.ndarray) -> np.ndarray:
    """Linear functions (·, d) of the scaled coordinates, along the points' line or plane. Collective.

    Across it, the points are thin, and no thicker than rounding to steps q makes them, which is q/√12.
    """
    dim, n = len(frame.centre), team.sum(len(points))
    widths = np.where(np.isfinite(frame.scale), frame.scale, 0.0)
    linear = Polynomials(1, frame.centre, frame.scale, np.eye(dim + 1))
    centred = _triangle(team, linear, points, None)[1:, 1:] * widths / np.sqrt(n)
    if not len(centred):
        return np.empty((0, dim))
    _, sizes, axes = team.broadcast(np.linalg.svd(centred, full_matrices=False))
    is_flat = sizes <= _VANISHING * np.linalg.norm(axes * widths, axis=1)
    if (is_thin := sizes < _THIN * sizes[0]).any():
        rounding = np.linalg.norm(axes * _rounding_steps(team, points), axis=1) / np.sqrt(12)
        is_flat |= is_thin & (sizes < _ROUNDING_MARGIN * rounding)
    directions = axes[~is_flat] * widths
    return directions / np.linalg.norm(directions, axis=1, keepdims=True)


def _products(directions: np.ndarray, degree: int) -> np.ndarray:
    """The monomials in some linear functions, as coefficients of the monomials in the coordinates."""
    count, dim = directions.shape
    numbers = {tuple(row): k for k, row in enumerate(exponents(dim, degree).tolist())}
    rows = []
    for k in range(degree + 1):
        for factors in itertools.combinations_with_replacement(range(count), k):
            row = np.zeros(len(numbers))
            for axes in itertools.product(range(dim), repeat=k):
                monomial = numbers[tuple(axes.count(axis) for axis in range(dim))]
                row[monomial] += np.prod(directions[list(factors), list(axes)])
            rows.append(row)
    return np.array(rows)


def _triangle(
    team: Team, basis: Polynomials, points: np.ndarray, covariates: np.ndarray | None
) -> np.ndarray:
    """R with RᵀR = PᵀP, for the functions P on all ranks' points. Collective."""

    def of_run(run: slice) -> np.ndarray:
        functions = basis.at(points[run], None if covariates is None else covariates[run])
        return np.asarray(np.linalg.qr(functions.T, "r"))

    runs = (slice(start, start + _RUN) for start in range(0, max(len(points), 1), _RUN))
    triangles = team.gather(np.linalg.qr(np.vstack([of_run(run) for run in runs]), "r"))
    return team.broadcast(np.linalg.qr(np.vstack(triangles), "r") if triangles else None)
