"""All that one rank's assembly of the compressed matrix reads, in flat arrays."""

import bisect
import itertools
import math
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from hpcdual.kernels.profile import Term
from hpcdual.operators.multipole import chebyshev
from hpcdual.parallel.exchange import Exchange
from hpcdual.parallel.job import Job
from hpcdual.samplets.basis import Basis
from hpcdual.samplets.clusters import Level, Shape, half_widths

_BATCH = 32  # Clusters whose weights are made at once: enough to hide Python, and few enough for the cache.
ABSENT = -1

CLUSTER = np.dtype(
    [
        ("level", np.int64),
        ("index", np.int64),  # Among all clusters of its level.
        ("parent", np.int64),
        ("first_child", np.int64),  # The second follows it.
        ("first_samplet", np.int64),  # Among all coefficients, from coarse to fine.
        ("samplets", np.int64),
        ("width", np.int64),  # Its scaling distributions and samplets, with the padding of a leaf.
        ("n_nodes", np.int64),
        ("filter_start", np.int64),
        ("node_start", np.int64),
        ("weight_start", np.int64),
        ("near_start", np.int64),
        ("near_stop", np.int64),
        ("radius", float),  # Of the ball around its box.
        ("centre", float, 3),
    ]
)


class Tables(NamedTuple):
    """The `clusters` that a rank needs, level by level. They refer to each other by their places here.

    Those are its own, their ancestors, the clusters near any of them, and the children of all these. Seen
    from afar, a cluster's distributions are `weights` (nodes, width) on its `nodes` (d, nodes): its own
    sites while those are few, else a Chebyshev grid. `near` lists, in ascending order, the near clusters of
    the same level for each own cluster, its ancestors and their children. Nodes, centres and radii are in
    the metric of one term of the kernel, and `edge` is its profile's.
    """

    sites: int
    dim: int
    scaling: int
    cutoff: float
    edge: float
    clusters: np.ndarray
    filters: np.ndarray
    nodes: np.ndarray
    weights: np.ndarray
    near: np.ndarray


class _Reach(NamedTuple):
    """The clusters of one level that a rank needs, and the `pairs` (2, ·) of them that are near."""

    indices: np.ndarray
    exchange: Exchange
    centres: np.ndarray
    radii: np.ndarray
    pairs: np.ndarray


def _balls(low: np.ndarray, high: np.ndarray, term: Term) -> tuple[np.ndarray, np.ndarray]:
    """The centres and radii of balls around boxes (·, d), in a term's metric."""
    signs = np.array(list(itertools.product((1, -1), repeat=low.shape[1])))
    diagonals = [
        np.linalg.norm(term.scaled(((high - low) * sign).T).T, axis=1) for sign in signs[: len(signs) // 2]
    ]
    return term.scaled((low + high).T / 2).T, np.max(diagonals, axis=0) / 2


def _reaches(basis: Basis, cutoff: float, term: Term) -> list[_Reach]:
    """A pair is far when the larger radius is at most `cutoff` times the distance of the two balls.

    Balls that straddle the edge of a compact kernel are near all the same. Only the children of a near
    pair can be near, so the levels follow from each other. Collective.
    """
    dealing, reaches = basis.dealing, []
    candidates = np.zeros((2, len(dealing.lineage(0))), np.int64)
    for level, own in enumerate(basis.levels):
        indices = np.unique(candidates[1])
        exchange = dealing.fetch(level, indices)
        low, high = exchange.fetch(np.stack([own.low, own.high]))
        centres, radii = _balls(low, high, term)
        a, b = np.searchsorted(indices, candidates)
        gaps = np.maximum(np.linalg.norm(centres[a] - centres[b], axis=1) - (radii[a] + radii[b]), 0)
        near = (np.maximum(radii[a], radii[b]) > cutoff * gaps) | (a == b)
        near |= (gaps < term.profile.edge) & (gaps + 2 * (radii[a] + radii[b]) > term.profile.edge)
        pairs = np.array(np.divmod(np.sort(a[near] * len(indices) + b[near]), max(len(indices), 1)))
        reaches.append(_Reach(indices, exchange, centres, radii, pairs))
        parents = indices[pairs[:, np.isin(indices, dealing.lineage(level))[pairs[0]]]]
        candidates = (2 * parents[:, :, None] + np.array([[0, 0, 1, 1], [0, 1, 0, 1]])[:, None]).reshape(
            2, -1
        )
    return reaches


class _Expansions(NamedTuple):
    """Of some clusters: `nodes` (clusters, d, n) and `weights` (clusters, n, distributions)."""

    nodes: np.ndarray
    weights: np.ndarray


def _coarsen(fine: _Expansions, low: np.ndarray, high: np.ndarray, order: int) -> _Expansions:
    """Move the weights to the Chebyshev grids of the boxes: w(ξ) = Σₓ Lagrange_ξ(x) w(x)."""
    centres, dim = (low + high)[:, :, None] / 2, low.shape[1]
    cardinal = np.linalg.inv(np.polynomial.chebyshev.chebvander(chebyshev.nodes(order), order - 1))
    local = (fine.nodes - centres) / half_widths(low, high)[:, :, None]
    factors = np.polynomial.chebyshev.chebvander(local, order - 1) @ cardinal
    lagrange = factors[:, 0]
    for axis in range(1, dim):
        lagrange = (lagrange[..., None] * factors[:, axis, :, None]).reshape(*lagrange.shape[:2], -1)
    nodes = centres + (high - low)[:, :, None] / 2 * chebyshev.tensor_nodes(order, dim)
    return _Expansions(nodes, lagrange.transpose(0, 2, 1) @ fine.weights)


def _parent_expansions(job: Job, level: Level, children: _Expansions, order: int, count: int) -> _Expansions:
    """With `count` nodes each, from those of the children's scaling distributions."""
    (clusters, dim), width = level.low.shape, level.filters.shape[1]
    result = _Expansions(np.empty((clusters, dim, count)), np.zeros((clusters, count, width)))

    def fill(start: int) -> None:
        own, below = slice(start, start + _BATCH), slice(2 * start, 2 * (start + _BATCH))
        filters, nodes = level.filters[own], children.nodes[below]
        spread = children.weights[below] @ filters.reshape(2 * len(filters), width // 2, width)
        both = _Expansions(
            np.concatenate([nodes[::2], nodes[1::2]], axis=2), spread.reshape(len(filters), -1, width)
        )
        if both.nodes.shape[2] > count:
            both = _coarsen(both, level.low[own], level.high[own], order)
        used = both.nodes.shape[2]  # A grid with fewer nodes than a leaf has sites is padded without weight.
        result.nodes[own, :, :used], result.weights[own, :used] = both
        result.nodes[own, :, used:] = both.nodes[:, :, -1:]

    job.map(fill, range(0, clusters, _BATCH))
    return result


def _n_nodes(shape: Shape, level: int, degree: int) -> int:
    leaf_width = shape.width(shape.depth)
    return min(leaf_width << (shape.depth - level), max((degree + 1) ** shape.dim, leaf_width))


def _places(indices: np.ndarray, wanted: np.ndarray, first: int) -> np.ndarray:
    return np.where(np.isin(wanted, indices), first + np.searchsorted(indices, wanted), ABSENT)


def _describe(basis: Basis, reaches: list[_Reach], degree: int) -> tuple[np.ndarray, np.ndarray]:
    """The clusters and their near lists."""
    shape, firsts = basis.shape, np.cumsum([0, *(len(reach.indices) for reach in reaches)])
    clusters = np.zeros(firsts[-1], CLUSTER)
    clusters["parent"] = clusters["first_child"] = ABSENT
    for level, reach in enumerate(reaches):
        own, indices = clusters[firsts[level] : firsts[level + 1]], reach.indices
        own["level"], own["index"] = level, indices
        own["width"] = shape.width(level)
        own["radius"] = reach.radii
        own["centre"][:, : shape.dim] = reach.centres
        own["first_samplet"] = shape.first_samplets(level, indices)
        own["samplets"] = shape.first_samplets(level, indices + 1) - own["first_samplet"]
        own["n_nodes"] = _n_nodes(shape, level, degree)
        if level > 0:
            own["parent"] = _places(reaches[level - 1].indices, indices // 2, firsts[level - 1])
        if level < shape.depth:
            own["first_child"] = _places(reaches[level + 1].indices, 2 * indices, firsts[level + 1])
    for name, sizes in (
        ("filter_start", clusters["width"] ** 2),
        ("node_start", clusters["n_nodes"] * shape.dim),
        ("weight_start", clusters["n_nodes"] * clusters["width"]),
    ):
        clusters[name] = np.cumsum(sizes) - sizes
    owners, near = np.hstack([first + reach.pairs for first, reach in zip(firsts, reaches, strict=False)])
    offsets = np.searchsorted(owners, np.arange(len(clusters) + 1))
    clusters["near_start"], clusters["near_stop"] = offsets[:-1], offsets[1:]
    return clusters, near


def _own_expansions(job: Job, basis: Basis, degree: int) -> Iterator[tuple[int, _Expansions]]:
    """Each level with the expansions of its own clusters, from the leaves up. Collective."""
    shape, dealing = basis.shape, basis.dealing
    sites, real = shape.slots(dealing.leaves.first, dealing.leaves.stop)
    nodes = basis.points[:, sites - dealing.runs.first].transpose(1, 0, 2)
    own = _Expansions(nodes, basis.levels[-1].filters * real[:, :, None])
    yield shape.depth, own
    for level in reversed(range(shape.depth)):
        scaling = own.nodes, own.weights[:, :, : shape.scaling]
        children = _Expansions(*(dealing.from_children(level, array) for array in scaling))
        own = _parent_expansions(
            job, basis.levels[level], children, degree + 1, _n_nodes(shape, level, degree)
        )
        yield level, own


def make_tables(job: Job, basis: Basis, degree: int, cutoff: float, term: Term) -> Tables:
    """Collective."""
    shape, reaches = basis.shape, _reaches(basis, cutoff, term)
    clusters, near = _describe(basis, reaches, degree)
    width, n_nodes = clusters["width"], clusters["n_nodes"]
    filters, nodes, weights = (
        np.empty(size.sum()) for size in (width**2, n_nodes * shape.dim, n_nodes * width)
    )
    for level, own in _own_expansions(job, basis, degree):
        reach, earlier = reaches[level], clusters["level"] < level
        scaled = term.metric @ own.nodes if isinstance(term.metric, np.ndarray) else term.scaled(own.nodes)
        for flat, array, sizes in (
            (filters, basis.levels[level].filters, width**2),
            (nodes, scaled, n_nodes * shape.dim),
            (weights, own.weights, n_nodes * width),
        ):
            part = flat[sizes[earlier].sum() :][: len(reach.indices) * math.prod(array.shape[1:])]
            reach.exchange.fetch(array[None], part.reshape(1, -1, *array.shape[1:]))
    return Tables(
        shape.n, shape.dim, shape.scaling, cutoff, term.profile.edge, clusters, filters, nodes, weights, near
    )


def place_of(tables: Tables, level: int, index: int) -> int:
    """Where a cluster lies in the tables."""
    first, stop = (bisect.bisect_left(tables.clusters["level"], k) for k in (level, level + 1))
    return bisect.bisect_left(tables.clusters["index"], index, first, stop)
