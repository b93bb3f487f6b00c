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

# Both are part of the stored formats, since a shard holds a subtree.
_SUBTREE_LEVELS = 7  # 128 leaves: thousands of sites, and about a second of work.
_LEAST_TOP = 4  # A small problem still has 16 subtrees to deal.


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
    def monomials(self) -> int:
        """The columns of the moment matrices."""
        return math.comb(self.degree + self.dim, self.dim)

    @property
    def depth(self) -> int:
        """The level of the leaves, which hold between one and two times `scaling` sites."""
        return (self.n // self.scaling).bit_length() - 1

    @property
    def top(self) -> int:
        """The level whose subtrees are dealt to the ranks."""
        return min(self.depth, max(self.depth - _SUBTREE_LEVELS, _LEAST_TOP))

    @property
    def domain_level(self) -> int:
        """The level of the clusters that nested dissection orders one by one."""
        return max(self.depth - _SUBTREE_LEVELS, 0)

    def bounds(self, level: int, first: int = 0, last: int | None = None) -> np.ndarray:
        """Of the sites of the clusters `first` to `last` of a level."""
        return np.arange(first, (2**level if last is None else last) + 1) * self.n >> level

    def width(self, level: int) -> int:
        """The scaling distributions and samplets of a cluster, with the padding of a leaf."""
        return -(-self.n >> self.depth) if level == self.depth else 2 * self.scaling

    def slots(self, first: int = 0, last: int | None = None) -> tuple[np.ndarray, np.ndarray]:
        """The site in each slot of some leaves, and whether the slot is real."""
        bounds = self.bounds(self.depth, first, last)
        sites = bounds[:-1, None] + np.arange(self.width(self.depth))
        return np.minimum(sites, bounds[1:, None] - 1), sites < bounds[1:, None]

    def first_samplets(self, level: int, indices: np.ndarray) -> np.ndarray:
        """From coarse to fine, the number of the first samplet of some clusters of a level."""
        if level < self.depth:
            return self.scaling * (2**level + indices)
        return self.scaling * (2**level - indices) + (indices * self.n >> level)

    def clusters_of(self, numbers: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The level and index of the cluster of each coefficient, from coarse to fine."""
        inner = self.scaling << self.depth  # So many come before those of the leaves, which share the rest.
        leaves = (((numbers - inner + 1) << self.depth) - 1) // max(self.n - inner, 1)
        nodes = np.where(numbers < inner, np.maximum(numbers // self.scaling, 1), 2**self.depth + leaves)
        levels = np.frexp(nodes)[1].astype(np.int64) - 1
        return levels, nodes - (1 << levels)

    def subtree_of(self, levels: np.ndarray | int, indices: np.ndarray) -> np.ndarray:
        """The subtree that holds a cluster. A cluster above them goes with the first of its right half."""
        above, below = np.maximum(self.top - levels, 0), np.maximum(levels - self.top, 0)
        return (indices << above >> below) + (1 << above >> 1)

    def places(self, numbers: np.ndarray) -> np.ndarray:
        """Where coefficients, numbered from coarse to fine, lie in a distributed vector.

        A subtree has as many as it has sites: first the samplets of the cluster above that goes with it (for
        subtree 0, the root's scaling distributions), and then its own, level by level.
        """
        m, (levels, indices) = self.scaling, self.clusters_of(numbers)
        subtrees, below = self.subtree_of(levels, indices), np.maximum(levels - self.top, 0)
        starts, leftmost = subtrees * self.n >> self.top, subtrees << below
        in_level = np.where(
            levels == self.depth,
            numbers - self.first_samplets(self.depth, leftmost),
            numbers - m * ((1 << levels) + leftmost),
        )
        offsets = np.where(levels < self.top, numbers % m, (m << below) + in_level)
        return np.where(numbers < m, numbers, starts + offsets)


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
        shape, low, high, (children.moments @ transfer).reshape(len(low), 2 * shape.scaling, shape.monomials)
    )
