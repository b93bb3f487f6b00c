"""Searches for the sites near a point, optionally among those that come earlier in an elimination order.

Queries that lie close together share one walk through the tree, which lists a *pool* of points around
them. Each then picks its nearest from the pool in a few passes of vector comparisons.

Compiled loops here use unsigned indices, which spare the test for negative ones, and they append to a
list by writing at its end and adding a condition to its length, which spares a branch that the
processor could not predict.
"""

from typing import Any, NamedTuple

import numpy as np

from hpcdual.geometry.nearest import Candidates, Pool, keep_nearest, nearest_in_pool
from hpcdual.geometry.tree import DEPTH, build_tree, minimum_by_box
from hpcdual.native.jit import inline, jit, subroutine
from hpcdual.native.simd import LANES, at_most, clamp, load, lowest_bit, splat, store

LAST_IN_ORDER = np.iinfo(np.int64).max
_LEAF_SIZE = 48  # Six vectors of distances cost about as much as the tests of one more level of boxes.
_BOX = np.dtype([(name, np.int64) for name in ("start", "stop", "last_child", "children", "earliest")])
_LOW, _HIGH = 0, 1
_LEADING_BITS = 55  # What is left of a coarse-to-fine key is its level, and the quarter of that level.
# A group of queries spans at most so many squared radii. Wider groups walk less, and have larger pools.
_GROUP_SPAN, _LARGEST_GROUP = 5.0, 64
_POOL_SIZE = 40  # Times the count. A usual pool holds a quarter of that.


class _Index(NamedTuple):
    boxes: np.ndarray  # of `_BOX`
    bounds: np.ndarray  # (boxes, d, 2), tight
    points: np.ndarray  # with a vector to spare, like the next
    elimination_order: np.ndarray


class _Queries(NamedTuple):
    points: np.ndarray  # (q, d)
    before: np.ndarray
    limits: np.ndarray  # The squared radii. A search for the nearest few lowers them to what it needed.


class _Scratch(NamedTuple):
    box: np.ndarray  # (d, 2), around the queries at hand
    stack: np.ndarray
    leaf: np.ndarray


class _Walk(NamedTuple):
    """A list that outgrows its `room` is thinned to the nearest few; with `thin_to` = 0, its length is -1.

    It ascends, unless the walk takes the `nearest_first`.
    """

    room: int
    thin_to: int
    nearest_first: bool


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
        self._index, self._n = _Index(boxes, bounds, padded, np.pad(order, (0, LANES))), len(keys)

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
        asked, scratch = _prepared(queries, radius, before)
        return self._nearest(asked, min(count, self._n), scratch) if count else self._within(asked, scratch)

    def _within(self, asked: _Queries, scratch: _Scratch) -> Neighbours:
        n, candidates, done = len(asked.points), Candidates.with_room(self._n + _LEAF_SIZE + 1), 0
        found = Neighbours(np.zeros(n + 1, np.int64), np.empty(n * min(32, self._n), np.int64))
        while (done := _search_within(self._index, asked, done, found, candidates, scratch)) < n:
            more_room = np.empty(len(found.indices) + 1, np.int64)
            found = found._replace(indices=np.concatenate([found.indices, more_room]))
        return found._replace(indices=found.indices[: found.offsets[-1]])

    def _nearest(self, asked: _Queries, count: int, scratch: _Scratch) -> Neighbours:
        (n, dim), room = asked.points.shape, min(_POOL_SIZE * count, self._n + count) + 256
        table, sizes = np.empty((n, count), np.int64), np.empty(n, np.int64)
        sequence = np.argsort(_scales(asked.before), kind="stable")
        lists = Candidates.with_room(room), Pool.with_room(dim, room)
        _search_nearest(self._index, asked, sequence, table, sizes, *lists, scratch)
        if np.all(sizes == count):
            return Neighbours.of(table)
        return Neighbours(np.append(0, np.cumsum(sizes)), table[np.arange(count) < sizes[:, None]])

    def radii(self, queries: np.ndarray, count: int, before: np.ndarray) -> np.ndarray:
        """For each query, a radius that holds `count` earlier points and hardly more, or else is infinite."""
        if count > self._n:
            return np.full(queries.shape[1], np.inf)
        asked, scratch = _prepared(queries, np.inf, before)
        self._nearest(asked, count, scratch)
        return np.sqrt(asked.limits)

    def distances(self, queries: np.ndarray, count: int) -> np.ndarray:
        """From each query to the last of its nearest `count`; infinite where there are fewer."""
        near, result = self.search(queries, count=count), np.full(queries.shape[1], np.inf)
        enough = np.flatnonzero(np.diff(near.offsets) == count)
        members = near.indices[near.offsets[enough, None] + np.arange(count)]
        differences = self._index.points[:, members] - queries[:, enough, None]
        result[enough] = np.linalg.norm(differences, axis=0).max(axis=1)
        return result


def _prepared(
    queries: np.ndarray, radius: float | np.ndarray, before: np.ndarray | None
) -> tuple[_Queries, _Scratch]:
    dim, n = queries.shape
    asked = _Queries(
        np.ascontiguousarray(queries.T),
        np.full(n, LAST_IN_ORDER) if before is None else np.ascontiguousarray(before),
        np.square(np.broadcast_to(radius, n), dtype=float),
    )
    stack = np.empty(8 * max(DEPTH.values()), int)
    return asked, _Scratch(np.empty((dim, 2)), stack, np.empty(_LEAF_SIZE + LANES))


def _scales(before: np.ndarray) -> np.ndarray:
    """Queries of one scale see about equally dense points, whether `before` is a key or a row number."""
    return ((before >> _LEADING_BITS) + np.frexp(before)[1]).astype(np.int16)


@inline
def _box_distance(index: _Index, box: int, around: np.ndarray) -> float:
    """Squared, and a little short, since that of a point in the box's corner is rounded differently."""
    square = 0.0
    for axis in range(np.uint64(len(around))):
        below = index.bounds[box, axis, _LOW] - around[axis, _HIGH]
        square += max(max(below, around[axis, _LOW] - index.bounds[box, axis, _HIGH]), 0.0) ** 2
    return square * (1 - 1e-14)


@inline
def _scan_run(index: _Index, start: int, n: int, before: int, limit: float, scratch: _Scratch) -> int:
    """The squared distances of n points from the box, and a bit for each that is early and near enough."""
    pitch, bits = index.points.shape[1], 0
    for j in range(0, n, LANES):
        sums = splat(0.0)
        for axis in range(np.uint64(len(index.points))):
            x = load(index.points, np.int64(axis) * pitch + start + j)
            difference = x - clamp(x, scratch.box[axis, _LOW], scratch.box[axis, _HIGH])
            sums += difference * difference
        store(scratch.leaf, j, sums)
        bits |= (at_most(sums, limit) & at_most(load(index.elimination_order, start + j), before - 1)) << j
    return bits & ((1 << n) - 1)


@inline
def _push_children(
    index: _Index, box: Any, before: int, limit: float, nearest_first: bool, depth: int, scratch: _Scratch
) -> int:
    """Those that may hold a wanted point, to be taken in ascending order. Returns the new depth."""
    stack, nearest, least = scratch.stack, depth, np.inf
    for k in range(box.children):
        child = np.uint64(box.last_child - k)
        square = _box_distance(index, child, scratch.box)
        is_wanted = (square <= limit) & (index.boxes[child].earliest < before)
        if nearest_first and is_wanted and square < least:
            nearest, least = depth, square
        stack[np.uint64(depth)] = child
        depth += is_wanted
    if least < np.inf:
        stack[nearest], stack[depth - 1] = stack[depth - 1], stack[nearest]
    return depth


@subroutine
def _collect(
    index: _Index, before: int, limit: float, plan: _Walk, candidates: Candidates, scratch: _Scratch
) -> tuple[int, float]:
    """List the earlier points within the squared distance `limit` of the box.

    Returns their number, and the limit, which shrinks when the list is thinned.
    """
    size, depth = np.uint64(0), 1
    scratch.stack[0] = 0
    while depth:
        depth -= 1
        number = np.uint64(scratch.stack[np.uint64(depth)])
        box = index.boxes[number]
        if plan.nearest_first and _box_distance(index, number, scratch.box) > limit:
            continue
        if box.children:
            depth = _push_children(index, box, before, limit, plan.nearest_first, depth, scratch)
            continue
        for start in range(box.start, box.stop, _LEAF_SIZE):  # A leaf of coincident points has any size.
            bits = _scan_run(index, start, min(_LEAF_SIZE, box.stop - start), before, limit, scratch)
            while bits:
                j = lowest_bit(bits)
                candidates.indices[size], candidates.squares[size] = start + j, scratch.leaf[np.uint64(j)]
                size, bits = size + np.uint64(1), bits & (bits - 1)
            if np.int64(size) > plan.room:
                if not plan.thin_to:
                    return -1, limit
                limit, size = keep_nearest(candidates, np.int64(size), plan.thin_to), np.uint64(plan.thin_to)
    return int(np.int64(size)), limit


@inline
def _start_box(box: np.ndarray, point: np.ndarray) -> None:
    for axis in range(np.uint64(len(box))):
        box[axis, _LOW] = box[axis, _HIGH] = point[axis]


@jit
def _search_within(
    index: _Index, queries: _Queries, first: int, out: Neighbours, candidates: Candidates, scratch: _Scratch
) -> int:
    """Returns the number of queries done, which is short when `out` is full."""
    walk = _Walk(len(candidates.indices), 0, False)
    for query in range(first, len(queries.points)):
        _start_box(scratch.box, queries.points[query])
        start, limit = out.offsets[query], queries.limits[query]
        size = _collect(index, queries.before[query], limit, walk, candidates, scratch)[0]
        if start + size > len(out.indices):
            return query
        for i in range(np.uint64(size)):
            out.indices[np.uint64(start) + i] = candidates.indices[i]
        out.offsets[query + 1] = start + size
    return len(queries.points)


@inline
def _search_alone(
    index: _Index,
    queries: _Queries,
    query: int,
    guess: float,
    out: np.ndarray,
    candidates: Candidates,
    scratch: _Scratch,
) -> tuple[int, float]:
    """Try the squared radius `guess` first. Returns the number found, and a bound on their squared distance.

    A ball of squared radius s holds about s^(d/2) points; the factors beside that rule aim a little high,
    since a second attempt costs more than a few candidates. Where the rule fails, as far from all points, a
    walk to the nearest boxes first finds the radius.
    """
    count, dim, most = len(out), min(len(index.points), 3), queries.limits[query]
    before, limit, room = queries.before[query], min(guess, most), len(candidates.indices) - _LEAF_SIZE
    attempt = _Walk(min(4 * count + _LEAF_SIZE, room), 0, False)
    _start_box(scratch.box, queries.points[query])
    size = _collect(index, before, limit, attempt, candidates, scratch)[0]
    if count / 4 < size < count and limit < most:
        limit = min(limit * 1.15 * (1.3 * count / size) ** (2 / dim), most)
        size = _collect(index, before, limit, attempt, candidates, scratch)[0]
    if size < 0 or (size < count and limit < most):
        limit = _collect(index, before, most, _Walk(min(2 * count, room), count, True), candidates, scratch)[
            1
        ]
        size, limit = _collect(index, before, limit, _Walk(attempt.room, count, False), candidates, scratch)
    if size > count:
        limit, size = keep_nearest(candidates, size, count), count
    for i in range(np.uint64(size)):
        out[i] = candidates.indices[i]
    return size, limit


@inline
def _form_group(queries: _Queries, sequence: np.ndarray, span: float, box: np.ndarray) -> tuple[int, int]:
    """The first queries whose `box` has a squared diagonal within `span`: how many, and the latest."""
    _start_box(box, queries.points[sequence[0]])
    size, before = 1, queries.before[sequence[0]]
    for query in sequence[1:_LARGEST_GROUP]:
        point, diagonal = queries.points[query], 0.0
        for axis in range(np.uint64(len(box))):
            diagonal += (max(box[axis, _HIGH], point[axis]) - min(box[axis, _LOW], point[axis])) ** 2
        if diagonal > span:
            break
        for axis in range(np.uint64(len(box))):
            box[axis, _LOW] = min(box[axis, _LOW], point[axis])
            box[axis, _HIGH] = max(box[axis, _HIGH], point[axis])
        size, before = size + 1, max(before, queries.before[query])
    return size, before


@inline
def _fill_pool(index: _Index, members: np.ndarray, pool: Pool) -> None:
    for j in range(np.uint64(len(members))):
        point = pool.indices[j] = np.uint64(members[j])
        pool.elimination_order[j] = index.elimination_order[point]
        for axis in range(np.uint64(len(index.points))):
            pool.points[axis, j] = index.points[axis, point]


@jit
def _search_nearest(
    index: _Index,
    queries: _Queries,
    sequence: np.ndarray,
    table: np.ndarray,
    sizes: np.ndarray,
    candidates: Candidates,
    pool: Pool,
    scratch: _Scratch,
) -> None:
    """A group's pool reaches a little further than the last group needed. Whom that fails searches alone."""
    count, margin = table.shape[1], 1 + 0.7 / min(len(index.points), 3)
    first, reach, pooling = 0, 0.0, _Walk(len(candidates.indices) - _LEAF_SIZE, 0, False)
    while first < len(sequence):
        members, before = _form_group(queries, sequence[first:], _GROUP_SPAN * reach, scratch.box)
        pooled = -1
        if members > 1:
            pooled = _collect(index, before, reach, pooling, candidates, scratch)[0]
        if pooled < 0:
            members, pooled = 1, 0
        _fill_pool(index, candidates.indices[:pooled], pool)
        needed = 0.0
        for query in sequence[first : first + members]:
            limit, out = min(reach, queries.limits[query]), table[query]
            point, before = queries.points[query], queries.before[query]
            size, limit = nearest_in_pool(pool, pooled, point, before, limit, candidates, out)
            if size < count:
                guess = reach * margin if pooled else reach
                size, limit = _search_alone(index, queries, query, guess, out, candidates, scratch)
            sizes[query], queries.limits[query] = size, limit
            if limit < np.inf:
                needed = max(needed, limit)
        first, reach = first + members, needed * margin
