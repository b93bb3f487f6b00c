"""Searches for the sites near a point, optionally among those that come earlier in an elimination order.

Compiled loops here use unsigned indices, which spare the test for negative ones, and they append to a
list by writing at its end and adding a condition to its length, which spares a branch that the
processor could not predict.
"""

from typing import NamedTuple

import numpy as np

from hpcdual.geometry.nearest import Candidates, keep_nearest
from hpcdual.geometry.tree import DEPTH, build_tree, minimum_by_box
from hpcdual.native.jit import inline, jit
from hpcdual.native.simd import LANES, load, splat, store

LAST_IN_ORDER = np.iinfo(np.int64).max
_LEAF_SIZE = 48  # Six vectors of distances cost about as much as the tests of one more level of boxes.
_BOX = np.dtype([(name, np.int64) for name in ("start", "stop", "last_child", "children", "earliest")])
_LOW, _HIGH = 0, 1
_LEADING_BITS = 55  # What is left of a coarse-to-fine key is its level, and the quarter of that level.
_SCALES = 2 ** (63 - _LEADING_BITS) + 64


class _Index(NamedTuple):
    boxes: np.ndarray  # of `_BOX`
    bounds: np.ndarray  # (boxes, d, 2), tight
    points: np.ndarray  # with a vector to spare
    elimination_order: np.ndarray


class _Queries(NamedTuple):
    points: np.ndarray  # (q, d)
    before: np.ndarray
    limits: np.ndarray  # The squared radii.
    nearest: int  # How many, or 0 for all.


class _Scratch(NamedTuple):
    stack: np.ndarray
    leaf: np.ndarray
    guesses: np.ndarray  # For each `_scale`, the squared radius to try first.


class Neighbours(NamedTuple):
    """Query i has `indices[offsets[i] : offsets[i + 1]]`. A search gives them in ascending order."""

    offsets: np.ndarray
    indices: np.ndarray

    @classmethod
    def of(cls, table: np.ndarray) -> "Neighbours":
        """From a row for each query."""
        return cls(np.arange(len(table) + 1) * table.shape[1], table.ravel())


class Finder:
    """A search structure over at least one point (d, n) in tree order.

    Of two points, that with the lower entry in `elimination_order` is the earlier. Among equally distant
    points the lower index wins, so a subset of the points that holds the answer gives the same answer.
    """

    def __init__(
        self, points: np.ndarray, keys: np.ndarray, elimination_order: np.ndarray | None = None
    ) -> None:
        tree = build_tree(keys, min(len(points), 3), _LEAF_SIZE)
        order = np.zeros(len(keys), np.int64) if elimination_order is None else elimination_order
        boxes = np.empty(len(tree.start), _BOX)
        boxes["start"], boxes["stop"] = tree.start, tree.start + tree.size
        boxes["last_child"], boxes["children"] = tree.first_child + tree.children - 1, tree.children
        boxes["earliest"] = minimum_by_box(tree, order)
        bounds = np.stack([minimum_by_box(tree, points).T, -minimum_by_box(tree, -points).T], axis=2).copy()
        padded = np.zeros((len(points), len(keys) + LANES))
        padded[:, : len(keys)] = points
        self._index = _Index(boxes, bounds, padded, np.ascontiguousarray(order))

    def search(
        self,
        queries: np.ndarray,
        *,
        count: int = 0,
        radius: float | np.ndarray = np.inf,
        before: np.ndarray | None = None,
    ) -> Neighbours:
        """The points within `radius` of each query (d, q), or the nearest `count` of them.

        Only points count whose entry in the elimination order is below the query's entry in `before`.
        Queries in tree order are the fastest.
        """
        n, total = queries.shape[1], len(self._index.elimination_order)
        asked = _Queries(
            np.ascontiguousarray(queries.T),
            np.full(n, LAST_IN_ORDER) if before is None else np.ascontiguousarray(before),
            np.square(np.broadcast_to(radius, n), dtype=float),
            count,
        )
        # With room for eight times the count, the candidates seldom need thinning during a search.
        candidates = Candidates.with_room(8 * min(count, total) + 256 if count else total + 1)
        stack = np.empty(8 * max(DEPTH.values()), int)
        scratch = _Scratch(stack, np.empty(_LEAF_SIZE + LANES), np.full(_SCALES, np.inf))
        found, done = (
            Neighbours(np.zeros(n + 1, np.int64), np.empty(n * min(count or 32, total), np.int64)),
            0,
        )
        while (done := _search(self._index, asked, done, found, candidates, scratch)) < n:
            more_room = np.empty(len(found.indices) + 1, np.int64)
            found = found._replace(indices=np.concatenate([found.indices, more_room]))
        return found._replace(indices=found.indices[: found.offsets[-1]])

    def distances(self, queries: np.ndarray, count: int, before: np.ndarray | None = None) -> np.ndarray:
        """From each query to the last of its nearest `count`; infinite where there are fewer."""
        near, result = self.search(queries, count=count, before=before), np.full(queries.shape[1], np.inf)
        enough = np.flatnonzero(np.diff(near.offsets) == count)
        members = near.indices[near.offsets[enough, None] + np.arange(count)]
        differences = self._index.points[:, members] - queries[:, enough, None]
        result[enough] = np.linalg.norm(differences, axis=0).max(axis=1)
        return result


@inline
def _box_distance(index: _Index, box: int, queries: _Queries, query: int) -> float:
    square = 0.0
    for axis in range(np.uint64(queries.points.shape[1])):
        x = queries.points[query, axis]
        square += max(max(index.bounds[box, axis, _LOW] - x, x - index.bounds[box, axis, _HIGH]), 0.0) ** 2
    return square


@inline
def _run_distances(index: _Index, start: int, n: int, queries: _Queries, query: int, out: np.ndarray) -> None:
    pitch = index.points.shape[1]
    for j in range(0, n, LANES):
        sums = splat(0.0)
        for axis in range(np.uint64(len(index.points))):
            difference = load(index.points, np.int64(axis) * pitch + start + j) - queries.points[query, axis]
            sums += difference * difference
        store(out, j, sums)


@inline
def _collect(
    index: _Index, queries: _Queries, query: int, limit: float, candidates: Candidates, scratch: _Scratch
) -> tuple[int, float, float]:
    """List the earlier points within the squared distance `limit`, depth first and so in ascending order.

    Returns their number; the limit, which shrinks if they had to be thinned; and the squared distance of
    the nearest box that lay beyond it.
    """
    before, stack, one = queries.before[query], scratch.stack, np.uint64(1)
    size, depth, missed = np.uint64(0), one, np.inf
    stack[0] = 0
    while depth:
        depth -= one
        box = index.boxes[np.uint64(stack[depth])]
        if box.children:
            for k in range(box.children):
                child = np.uint64(box.last_child - k)
                square = _box_distance(index, child, queries, query)
                stack[depth] = child
                depth += np.uint64((square <= limit) & (index.boxes[child].earliest < before))
                missed = min(missed, square if square > limit else np.inf)
            continue
        for start in range(box.start, box.stop, _LEAF_SIZE):  # A leaf of coincident points has any size.
            n = min(_LEAF_SIZE, box.stop - start)
            _run_distances(index, start, n, queries, query, scratch.leaf)
            for i in range(np.uint64(n)):
                point, square = np.uint64(start) + i, scratch.leaf[i]
                candidates.indices[size], candidates.squares[size] = point, square
                size += np.uint64((square <= limit) & (index.elimination_order[point] < before))
            if queries.nearest and size + _LEAF_SIZE >= len(candidates.indices):
                limit = keep_nearest(candidates, np.int64(size), queries.nearest)
                size = np.uint64(queries.nearest)
    return int(np.int64(size)), limit, missed


@inline
def _scale(before: int) -> int:
    """Queries of one scale see about equally dense points, whether `before` is a key or a row number."""
    return (before >> _LEADING_BITS) + int(np.log2(before + 1.0))


@jit
def _search(
    index: _Index, queries: _Queries, first: int, out: Neighbours, candidates: Candidates, scratch: _Scratch
) -> int:
    """Returns the number of queries done, which is short when `out` is full.

    A search for the nearest starts from the radius of the last query of its scale, and widens it until
    enough are found. A ball of squared radius s holds about s^(d/2) points; the factors beside that rule
    aim a little high, since a second attempt costs more than a few candidates.
    """
    count, dim = queries.nearest, min(len(index.points), 3)
    for query in range(np.uint64(first), np.uint64(len(queries.points))):
        scale, most = _scale(queries.before[query]), queries.limits[query]
        limit = min(scratch.guesses[scale], most)
        while True:
            size, limit, missed = _collect(index, queries, query, limit, candidates, scratch)
            if size >= count or limit >= most:
                break
            wider = limit * 1.15 * (1.3 * count / (size + 1.0)) ** (2 / dim)
            if size == 0 or limit == 0 or missed == np.inf:
                wider = max(wider, missed)
            limit = min(wider, most)
        if count:
            if size > count:
                limit, size = keep_nearest(candidates, size, count), count
            scratch.guesses[scale] = limit * (1 + 0.75 / dim)
        start = out.offsets[query]
        if start + size > len(out.indices):
            return int(np.int64(query))
        for i in range(np.uint64(size)):
            out.indices[np.uint64(start) + i] = candidates.indices[i]
        out.offsets[query + np.uint64(1)] = start + size
    return len(queries.points)
