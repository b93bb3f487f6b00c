"""The balanced binary cluster tree of a samplet basis.

Cluster i of level l holds the sites iN/2^l to (i + 1)N/2^l, so all clusters of a level have the same
size up to one site, and a level is one array. A short leaf is padded by a slot that has no weight.
"""

import itertools
import math
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from hpcdual.geometry.polynomials import exponents

_SUBTREE_LEVELS = 7


@dataclass(frozen=True)
class Shape:
    """What follows from the number of sites alone. `moments` is q + 1."""

    n: int
    dim: int
    moments: int

    @property
    def scaling(self) -> int:
        """The scaling distributions of each cluster."""
        return min(math.comb(self.moments - 1 + self.dim, self.dim), self.n)

    @property
    def degree(self) -> int:
        """Of the moment matrices.

        With twice as many moments as needed, later samplets get more vanishing ones.
        """
        return next(
            k for k in itertools.count(self.moments - 1) if math.comb(k + self.dim, k) >= 2 * self.scaling - 1
        )

    @property
    def depth(self) -> int:
        """The level of the leaves, which hold between one and two times `scaling` sites."""
        return (self.n // self.scaling).bit_length() - 1

    @property
    def top(self) -> int:
        """The level whose subtrees are dealt to the ranks."""
        return min(self.depth, max(self.depth - _SUBTREE_LEVELS, 4))

    def bounds(self, level: int, first: int = 0, last: int | None = None) -> np.ndarray:
        return np.arange(first, (2**level if last is None else last) + 1) * self.n >> level

    def width(self, level: int) -> int:
        """The scaling distributions and samplets of a cluster, with the padding of a leaf."""
        return -(-self.n >> self.depth) if level == self.depth else 2 * self.scaling

    def slots(self, first: int = 0, last: int | None = None) -> tuple[np.ndarray, np.ndarray]:
        """The site in each slot of some leaves, and whether the slot is real."""
        bounds = self.bounds(self.depth, first, last)
        sites = bounds[:-1, None] + np.arange(self.width(self.depth))
        return np.minimum(sites, bounds[1:, None] - 1), sites < bounds[1:, None]

    def first_samplets(self) -> np.ndarray:
        """Cluster number 2^l - 1 + i has the coefficients from its entry to the next.

        The root's scaling ones come first.
        """
        counts = np.append(
            np.full(2**self.depth - 1, self.scaling), np.diff(self.bounds(self.depth)) - self.scaling
        )
        return self.scaling + np.append(0, np.cumsum(counts))


def bisect(points: np.ndarray, bounds: list[np.ndarray]) -> np.ndarray:
    """The order that halves the runs of each of `bounds` in turn, along their longest axes."""
    order = np.arange(points.shape[1])
    for cuts, finer in zip(bounds, bounds[1:], strict=False):
        ordered = np.take(points, order, axis=1)
        axes = (
            np.maximum.reduceat(ordered, cuts[:-1], axis=1) - np.minimum.reduceat(ordered, cuts[:-1], axis=1)
        ).argmax(axis=0)
        for axis, start, middle, stop in zip(
            axes.tolist(), cuts.tolist(), finer[1::2].tolist(), cuts[1:].tolist(), strict=False
        ):
            order[start:stop] = order[start:stop][ordered[axis, start:stop].argpartition(middle - start)]
    return order


class Level(NamedTuple):
    """Clusters of one level: boxes (n, d), two-scale matrices Q, and the scaling distributions' moments."""

    low: np.ndarray
    high: np.ndarray
    filters: np.ndarray
    moments: np.ndarray


def half_widths(low: np.ndarray, high: np.ndarray) -> np.ndarray:
    """The scale of a cluster's own coordinates; 1 where it has no extent."""
    return np.where(high > low, (high - low) / 2, 1.0)


def _decompose(shape: Shape, low: np.ndarray, high: np.ndarray, moments: np.ndarray) -> Level:
    """Householder's Q is orthogonal whatever the rank, so collinear and repeated sites need no care."""
    filters, triangles = np.linalg.qr(moments, mode="complete")
    return Level(low, high, filters, triangles[:, : shape.scaling])


def leaf_level(shape: Shape, points: np.ndarray, real: np.ndarray) -> Level:
    """`points` has shape (leaves, slots, d)."""
    low, high = points.min(axis=1), points.max(axis=1)
    local = (points - (low + high)[:, None] / 2) / half_widths(low, high)[:, None]
    powers, moments = np.polynomial.polynomial.polyvander(local, shape.degree), real[:, :, None]
    for axis, exponent in enumerate(exponents(shape.dim, shape.degree).T):
        moments = moments * powers[:, :, axis, exponent]
    return _decompose(shape, low, high, moments)


def parent_level(shape: Shape, children: Level) -> Level:
    """A child's coordinate t is a + bt in its parent's, so its moments carry over by the binomial theorem."""
    low, high = (
        np.minimum(children.low[::2], children.low[1::2]),
        np.maximum(children.high[::2], children.high[1::2]),
    )
    scale = half_widths(low, high).repeat(2, axis=0)
    a = ((children.low + children.high) - (low + high).repeat(2, axis=0)) / 2 / scale
    b = (children.high - children.low) / 2 / scale
    k = np.arange(shape.degree + 1)
    binomials = np.array([[math.comb(column, row) for column in k] for row in k])
    shifts = (
        binomials * a[..., None, None] ** np.maximum(k - k[:, None], 0) * b[..., None, None] ** k[:, None]
    )
    transfer = np.ones(1)
    for axis, exponent in enumerate(exponents(shape.dim, shape.degree).T):
        transfer = transfer * shifts[:, axis][:, exponent[:, None], exponent]
    return _decompose(
        shape, low, high, (children.moments @ transfer).reshape(len(low), 2 * shape.scaling, -1)
    )
