"""All that the assembly of the compressed matrix reads, in flat arrays."""

from typing import NamedTuple

import numpy as np

from hpcdual.operators.multipole import chebyshev
from hpcdual.parallel.job import Job
from hpcdual.samplets.basis import Basis
from hpcdual.samplets.clusters import half_widths

_BATCH = 32


class Tables(NamedTuple):
    """Cluster i of level l has the number 2^l - 1 + i.

    Seen from afar, a cluster's distributions are `weights` (nodes, width) on its `nodes` (d, nodes): its
    own sites while those are few, else a Chebyshev grid. Row l of `layout` holds the level's width, its
    number of nodes, and where it starts in `filters`, `nodes` and `weights`. The clusters on a
    cluster's own level that are near it are `near[offsets[c] : offsets[c + 1]]`, in ascending order.
    """

    scaling: int
    cutoff: float
    layout: np.ndarray
    filters: np.ndarray
    nodes: np.ndarray
    weights: np.ndarray
    centres: np.ndarray
    radii: np.ndarray
    first: np.ndarray
    offsets: np.ndarray
    near: np.ndarray


def _balls(basis: Basis) -> tuple[np.ndarray, np.ndarray]:
    """Around the clusters' boxes."""
    low, high = (
        np.vstack([level.low for level in basis.levels]),
        np.vstack([level.high for level in basis.levels]),
    )
    return (low + high) / 2, np.linalg.norm(high - low, axis=1) / 2


def _near_lists(
    centres: np.ndarray, radii: np.ndarray, depth: int, cutoff: float
) -> tuple[np.ndarray, np.ndarray]:
    """A pair is far when the larger radius is at most `cutoff` times the distance of the two balls."""
    levels = [np.zeros((2, 1), np.int64)]
    for _ in range(depth):
        a, b = (2 * levels[-1][:, :, None] + np.array([[1, 1, 2, 2], [1, 2, 1, 2]])[:, None]).reshape(2, -1)
        gaps = np.maximum(np.linalg.norm(centres[a] - centres[b], axis=1) - (radii[a] + radii[b]), 0)
        near = (np.maximum(radii[a], radii[b]) > cutoff * gaps) | (a == b)
        levels.append(np.array(np.divmod(np.sort(a[near] * len(radii) + b[near]), len(radii))))
    a, b = np.hstack(levels)
    return np.searchsorted(a, np.arange(len(radii) + 1)), b


def _coarsen(
    nodes: np.ndarray, weights: np.ndarray, low: np.ndarray, high: np.ndarray, order: int
) -> tuple[np.ndarray, np.ndarray]:
    """Move weights (clusters, n, k) from nodes (clusters, d, n) to the Chebyshev grids of the boxes."""
    centres, dim = (low + high)[:, :, None] / 2, low.shape[1]
    cardinal = np.linalg.inv(np.polynomial.chebyshev.chebvander(chebyshev.nodes(order), order - 1))
    factors = (
        np.polynomial.chebyshev.chebvander((nodes - centres) / half_widths(low, high)[:, :, None], order - 1)
        @ cardinal
    )
    lagrange = factors[:, 0]
    for axis in range(1, dim):
        lagrange = (lagrange[..., None] * factors[:, axis, :, None]).reshape(*lagrange.shape[:2], -1)
    return centres + (high - low)[:, :, None] / 2 * chebyshev.tensor_nodes(order, dim), lagrange.transpose(
        0, 2, 1
    ) @ weights


def make_tables(job: Job, basis: Basis, degree: int, cutoff: float) -> Tables:
    shape, levels = basis.shape, basis.levels
    widths = np.array([shape.width(level) for level in range(shape.depth + 1)])
    counts = np.minimum(
        widths[-1] << np.arange(shape.depth + 1)[::-1], max((degree + 1) ** shape.dim, widths[-1])
    )
    clusters = 2 ** np.arange(shape.depth + 1)
    sizes = clusters * np.array([widths**2, shape.dim * counts, counts * widths])
    starts = np.cumsum(sizes, axis=1) - sizes
    all_nodes, all_weights = np.empty(sizes[1].sum()), np.empty(sizes[2].sum())
    nodes = [
        part.reshape(n, shape.dim, -1)
        for part, n in zip(np.split(all_nodes, starts[1, 1:]), clusters, strict=True)
    ]
    weights = [
        part.reshape(n, k, -1)
        for part, n, k in zip(np.split(all_weights, starts[2, 1:]), clusters, counts, strict=True)
    ]
    sites, real = shape.slots()
    nodes[-1][:], weights[-1][:] = (
        basis.points[:, sites].transpose(1, 0, 2),
        levels[-1].filters * real[:, :, None],
    )

    def fill(batch: tuple[int, int]) -> None:
        level, own, below = (
            batch[0],
            slice(batch[1], batch[1] + _BATCH),
            slice(2 * batch[1], 2 * (batch[1] + _BATCH)),
        )
        filters, children = levels[level].filters[own], nodes[level + 1][below]
        spread = weights[level + 1][below, :, : shape.scaling] @ filters.reshape(
            2 * len(filters), shape.scaling, -1
        )
        result = (
            np.concatenate([children[::2], children[1::2]], axis=2),
            spread.reshape(len(filters), -1, widths[level]),
        )
        if counts[level] < 2 * counts[level + 1]:
            result = _coarsen(*result, levels[level].low[own], levels[level].high[own], degree + 1)
        spare = counts[level] - result[0].shape[2]
        nodes[level][own] = np.pad(result[0], ((0, 0), (0, 0), (0, spare)), "edge") if spare else result[0]
        weights[level][own] = np.pad(result[1], ((0, 0), (0, spare), (0, 0))) if spare else result[1]

    for level in reversed(range(shape.depth)):
        job.map(fill, [(level, start) for start in range(0, 2**level, _BATCH)])
    balls, filters = _balls(basis), np.concatenate([level.filters.ravel() for level in levels])
    layout, lists = np.column_stack([widths, counts, *starts]), _near_lists(*balls, shape.depth, cutoff)
    return Tables(shape.scaling, cutoff, layout, filters, all_nodes, all_weights, *balls, basis.first, *lists)
