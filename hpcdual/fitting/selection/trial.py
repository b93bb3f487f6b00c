"""A model in the course of the search, the ways in which it may move, and its kernel at the end."""

import functools
import itertools
from dataclasses import dataclass, replace
from enum import IntEnum
from typing import Any, NamedTuple

import numpy as np

from hpcdual.kernels.families import (
    Gaussian,
    InverseMultiquadric,
    InverseQuadratic,
    Kernel,
    Matern,
    StandIn,
    changed,
    metric_of,
    sum_of,
    terms_of,
)
from hpcdual.kernels.rotation import lengths_and_rotation

_SHAPE_SPREAD = 1.5  # Of the logarithms of a term's lengths, a priori. It settles what the sites do not span.
_LONGEST = 10.0  # Diameters of the data. The likelihood hardly changes beyond, but the conditioning does.
_SMALLEST_SHARE = 1e-6  # Of one term's weight in another's.
_MOST_NOISE = 1e2  # As λ.
_ANALYTIC_MARGIN, _SPLINE_MARGIN = 100.0, 1e-3
_SMOOTHEST_MATERN = 4.0  # Beyond this ν, it behaves like the Gaussian.
_VARIANCES = 1e-6, 1e6  # Relative to that of the values.
NU_RANGE = 0.25, 4.0  # Of a chosen ν.
MOST_TURNED = 3  # Dimensions. Kernels have no rotation in more.


class Shape(IntEnum):
    """What of a term's metric is free. Each includes those before it."""

    NOTHING, SIZE, AXES, ROTATION = range(4)


def symmetric_function(matrix: np.ndarray, function: Any) -> np.ndarray:
    values, vectors = np.linalg.eigh(matrix)
    return (vectors * function(values)) @ vectors.T


def axis_pairs(dim: int, shape: Shape) -> list[tuple[int, int]]:
    """The products δ_a δ_b in a squared distance that such a shape can change."""
    crossed = itertools.combinations(range(dim), 2) if shape == Shape.ROTATION else ()
    return [*((axis, axis) for axis in range(dim)), *crossed]


@functools.cache
def _generators(dim: int, shape: Shape) -> np.ndarray:
    """Symmetric matrices (·, d, d): the identity, then orthonormal ones without trace."""
    matrices = [np.eye(dim)] if shape >= Shape.SIZE else []
    if shape >= Shape.AXES:
        contrasts = (np.append(np.ones(k), [-k, *np.zeros(dim - k - 1)]) for k in range(1, dim))
        matrices += [np.diag(contrast / np.linalg.norm(contrast)) for contrast in contrasts]
    for a, b in axis_pairs(dim, shape)[dim:]:
        matrices.append(np.zeros((dim, dim)))
        matrices[-1][[a, b], [b, a]] = np.sqrt(0.5)
    return np.reshape(matrices, (-1, dim, dim))


@dataclass(frozen=True, eq=False)
class Part:
    """weight · `term`, at the distance r/δ = |exp(`distortion`) · `base` · (x - y)|.

    While the metric is free, `term` has the length scale 1 and `base` gives the data the diameter 1.
    """

    term: Kernel
    weight: float
    shape: Shape
    base: np.ndarray
    distortion: np.ndarray

    @functools.cached_property
    def metric(self) -> np.ndarray:
        if self.shape == Shape.NOTHING:
            return metric_of(self.term, len(self.base))
        return symmetric_function(self.distortion, np.exp) @ self.base

    @property
    def scaling(self) -> np.ndarray:
        """From points to the coordinates of the term's profile."""
        return metric_of(self.term, len(self.base)) @ self.metric if self.shape else self.metric

    @property
    def log_size(self) -> float:
        """Of the data, in length scales."""
        return float(np.trace(self.distortion)) / len(self.base)

    @property
    def skew(self) -> np.ndarray:
        """The distortion that is no change of size."""
        return self.distortion - self.log_size * np.eye(len(self.base))

    def with_length(self, length: float) -> "Part":
        """In diameters of the data."""
        return replace(self, distortion=self.skew - np.log(length) * np.eye(len(self.base)))

    def with_nu(self, nu: float) -> "Part":
        return replace(self, term=changed(self.term, nu=nu))

    def moved(self, step: np.ndarray) -> "Part":
        """The metric times the exponential of so much of each generator, less the turn that this brings."""
        if self.shape == Shape.NOTHING:
            return self
        change = np.tensordot(step, _generators(len(self.base), self.shape), 1)
        if self.shape < Shape.ROTATION:  # The two commute.
            return replace(self, distortion=self.distortion + change)
        stretch = symmetric_function(change, np.exp) @ symmetric_function(self.distortion, np.exp)
        _, sizes, axes = np.linalg.svd(stretch)
        return replace(self, distortion=(axes.T * np.log(sizes)) @ axes)

    def kernel(self) -> Kernel:
        if self.shape == Shape.NOTHING:
            return self.term
        metric, diagonal = self.metric, self.metric.diagonal()
        if np.allclose(metric, diagonal[0] * np.eye(len(metric)), rtol=1e-9, atol=0):
            return changed(self.term, length_scale=rounded(1 / diagonal[0]))
        if not np.any(metric - np.diag(diagonal)):
            return changed(self.term, length_scale=rounded(1 / diagonal))
        lengths, rotation = lengths_and_rotation(metric)
        digits = 4 + max(int(np.log10(lengths.max() / lengths.min())) - 1, 0)  # A thin layer must not tilt.
        return changed(self.term, length_scale=rounded(lengths), rotation=rounded(rotation, digits))


def rounded(value: Any, digits: int = 4) -> Any:
    return tuple(rounded(item, digits) for item in value) if np.ndim(value) else float(f"{value:.{digits}g}")


def least_regularization(kernel: Kernel, n: int) -> float:
    """Below it, the products of a system of n sites keep too few digits for the solver."""
    return max(1e-8, 1e-12 * n) * max(_margin(term) for _, term in terms_of(kernel))


def _margin(term: Kernel) -> float:
    """Near sites do not screen far ones under an analytic kernel, so its preconditioner needs more noise.

    A smooth spline needs less: most of its stand-in is a polynomial that the solver never sees.
    """
    if isinstance(term, StandIn):
        return {"multiquadric": _ANALYTIC_MARGIN, "cubic": _SPLINE_MARGIN, "quintic": _SPLINE_MARGIN}.get(
            term.family, 1.0
        )
    if isinstance(term, Matern) and term.nu != "auto" and float(term.nu) > _SMOOTHEST_MATERN:
        return _ANALYTIC_MARGIN
    return _ANALYTIC_MARGIN if isinstance(term, Gaussian | InverseMultiquadric | InverseQuadratic) else 1.0


class Direction(NamedTuple):
    """A free parameter: its change of the matrix by the derivatives of `whiten`, and how far it can go.

    `pull` and `stiffness` are the first and second derivative of the prior's penalty.
    """

    change: np.ndarray
    lowest: float
    highest: float
    pull: float = 0.0
    stiffness: float = 0.0


@dataclass(frozen=True)
class Freedom:
    """What is free beside the metrics. λ stays above `least_regularization` times the kernel's weight."""

    regularization: bool
    variance: bool
    weights: bool
    least_regularization: float
    shortest: float  # Length scale, in diameters of the data.


@dataclass(frozen=True, eq=False)
class Trial:
    """Site i has the shift `regularization` + noise_i² / `variance`. Without a variance, the best counts.

    Free weights are those of two parts, and add up to 1.
    """

    parts: tuple[Part, ...]
    regularization: float
    variance: float | None
    freedom: Freedom

    @property
    def dim(self) -> int:
        return len(self.parts[0].base)

    @property
    def shape(self) -> Shape:
        return max(part.shape for part in self.parts)

    @property
    def penalty(self) -> float:
        """The negative logarithm of the prior."""
        return sum(float(np.sum(part.skew**2)) for part in self.parts) / (2 * _SHAPE_SPREAD**2)

    def with_part(self, index: int, part: Part) -> "Trial":
        return replace(self, parts=(*self.parts[:index], part, *self.parts[index + 1 :]))

    def kernel(self) -> Kernel:
        return sum_of((part.weight, part.kernel()) for part in self.parts)

    def directions(self) -> list[Direction]:
        """The logarithms of λ, the variance and the weights' ratio, if free; then each part's generators.

        The derivatives of `whiten` are along the identity and the noise, and then those of each term.
        """
        pairs, freedom = axis_pairs(self.dim, self.shape), self.freedom
        unit = np.eye(2 + len(self.parts) * (1 + len(pairs)))
        of_parts, found = np.split(unit[2:], len(self.parts)), []
        if freedom.regularization:
            total = sum(part.weight for part in self.parts)
            span = np.log(np.array([freedom.least_regularization, _MOST_NOISE]) * total / self.regularization)
            found.append(Direction(self.regularization * unit[0], *span))
        if freedom.variance and self.variance:
            found.append(Direction(-unit[1], *np.log(np.array(_VARIANCES) / self.variance)))
        if freedom.weights:
            first, second = (part.weight for part in self.parts)
            span = np.log(np.array([_SMALLEST_SHARE, 1 / _SMALLEST_SHARE]) * first / second)
            found.append(Direction(first * of_parts[1][0] - second * of_parts[0][0], *span))
        for part, own in zip(self.parts, of_parts, strict=True):
            found += self._metric_directions(part, pairs, own[1:])
        return found

    def _metric_directions(
        self, part: Part, pairs: list[tuple[int, int]], own: np.ndarray
    ) -> list[Direction]:
        """A generator E changes the squared distance by 2 δᵀEδ."""
        found: list[Direction] = []
        for generator in _generators(self.dim, part.shape):
            change = np.array([generator[a, b] * (2 if a == b else 4) for a, b in pairs]) @ own
            if not found:
                span = -np.log([_LONGEST, self.freedom.shortest]) - part.log_size
                found.append(Direction(change, *span))
            else:
                pull = float(np.sum(generator * part.skew)) / _SHAPE_SPREAD**2
                found.append(Direction(change, -np.inf, np.inf, pull, 1 / _SHAPE_SPREAD**2))
        return found

    def moved(self, step: np.ndarray) -> "Trial":
        """By so much of each of the `directions`."""
        steps, regularization, variance = iter(step), self.regularization, self.variance
        weights = [part.weight for part in self.parts]
        if self.freedom.regularization:
            regularization *= float(np.exp(next(steps)))
        if self.freedom.variance and variance:
            variance *= float(np.exp(next(steps)))
        if self.freedom.weights:
            ratio = weights[1] / weights[0] * float(np.exp(next(steps)))
            weights = [1 / (1 + ratio), ratio / (1 + ratio)]
        parts = []
        for part, weight in zip(self.parts, weights, strict=True):
            own = np.array([next(steps) for _ in _generators(self.dim, part.shape)])
            parts.append(replace(part, weight=weight).moved(own))
        return Trial(tuple(parts), regularization, variance, self.freedom)
