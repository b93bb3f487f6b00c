"""Searches for the sites near a point, optionally among those that come earlier in some order."""

from typing import NamedTuple

import numpy as np

from hpcdual.geometry.tree import DEPTH, build_tree, minimum_by_box
from hpcdual.native.jit import inline, jit
from hpcdual.native.simd import LANES, load, splat, store

EVERY_TURN = np.iinfo(np.int64).max
_LEAF_SIZE = 48
_START, _STOP, _LAST_CHILD, _CHILDREN, _FIRST_TURN = range(5)


class _Index(NamedTuple):
    links: np.ndarray  # (boxes, 5), with the columns named above
    boxes: np.ndarray  # (boxes, d, 2): the tight bounds
    points: np.ndarray  # with a vector to spare
    turns: np.ndarray


class Neighbours(NamedTuple):
    """Query i has `indices[offsets[i] : offsets[i + 1]]`. A search gives them in ascending order."""

    offsets: np.ndarray
    indices: np.ndarray

    @classmethod
    def of(cls, table: np.ndarray) -> "Neighbours":
        """From a row for each query."""
        return cls(np.arange(len(table) + 1) * table.shape[1], table.ravel())


class Finder:
    """A search structure over points (d, n) in tree order. Point i comes at turn `turns[i]`.

    Among equally distant points the lower index wins, so a subset of the points that holds the answer
    gives the same answer.
    """

    def __init__(self, points: np.ndarray, keys: np.ndarray, turns: np.ndarray | None = None) -> None:
        tree = build_tree(keys, min(len(points), 3), _LEAF_SIZE)
        turns = np.zeros(len(keys), np.int64) if turns is None else turns
        links = tree.start, tree.start + tree.size, tree.first_child + tree.children - 1, tree.children
        boxes = np.stack([minimum_by_box(tree, points).T, -minimum_by_box(tree, -points).T], axis=2).copy()
        padded = np.zeros((len(points), len(keys) + LANES))
        padded[:, : len(keys)] = points
        self._index = _Index(np.column_stack([*links, minimum_by_box(tree, turns)]), boxes, padded, turns)

    def search(
        self,
        queries: np.ndarray,
        *,
        count: int = 0,
        radius: float | np.ndarray = np.inf,
        before: np.ndarray | None = None,
        skip: tuple[int, int] = (0, 0),
    ) -> Neighbours:
        """The points within `radius` of each query (d, q), or the nearest `count` of them.

        Only points whose turn is below the query's entry in `before` count, and none with an index in
        the range `skip`. Queries in tree order are the fastest.
        """
        n = queries.shape[1]
        before = np.full(n, EVERY_TURN) if before is None else np.ascontiguousarray(before)
        limits = np.square(np.broadcast_to(radius, n), dtype=float)
        rows, offsets = np.ascontiguousarray(queries.T), np.zeros(n + 1, np.int64)
        total = len(self._index.turns)
        room = 8 * min(count, total) + 256 if count else total + 1
        candidates = np.empty(room, np.int64), np.empty(room), np.empty(room)
        scratch = (
            *candidates,
            np.empty(8 * max(DEPTH.values()), int),
            np.empty(_LEAF_SIZE + LANES),
            np.full(64, np.inf),
        )
        found, done = np.empty(n * min(count or 32, total), np.int64), 0
        while True:
            done = _search(self._index, rows, before, limits, count, *skip, done, offsets, found, *scratch)
            if done == n:
                return Neighbours(offsets, found[: offsets[-1]])
            found = np.concatenate([found, np.empty(len(found) + 1, np.int64)])

    def cover(
        self, start: int, stop: int, radii: np.ndarray, before: np.ndarray | None, count: int
    ) -> np.ndarray:
        """Sorted indices that include every point outside a run that a search from the run would find."""
        parts, step = [], 2**16 if count else 2**10
        for first in range(start, stop, step):
            queries = self._index.points[:, first : min(first + step, stop)]
            part = slice(first - start, first - start + step)
            turns = None if before is None else before[part]
            near = self.search(queries, count=count, radius=radii[part], before=turns, skip=(start, stop))
            parts.append(np.unique(near.indices))
        return np.unique(np.concatenate(parts))


@jit
def _keep_nearest(found: np.ndarray, squares: np.ndarray, work: np.ndarray, size: int, count: int) -> float:
    """Move the `count` nearest to the front, in their order. Returns a bound on their squared distance."""
    low, below_low, below_high, bits, most = -1e-300, 0, size, squares.view(np.int64), 0
    for j in range(size):  # Positive doubles are ordered like their bits, and integers vectorise.
        most = max(most, bits[j])
    high = np.int64(most).view(np.float64)
    for _ in range(8):  # Counting vectorises, and false position finds the cut in a few steps.
        cut = low + (high - low) * (count + 0.5 - below_low) / (below_high + 1 - below_low)
        below = 0
        for j in range(size):
            below += squares[j] <= cut
        if below < count:
            low, below_low = cut, below
        else:
            high, below_high = cut, below
            if below == count:
                break
    ties = size
    if below_high > count:  # Finish by insertion into a sorted list.
        needed, held = count - below_low, 0
        for j in range(size):
            if low < squares[j] <= high and (held < needed or squares[j] < work[held - 1]):
                held = min(held + 1, needed)
                k = held - 1
                while k > 0 and work[k - 1] > squares[j]:
                    work[k] = work[k - 1]
                    k -= 1
                work[k] = squares[j]
        high, ties = work[needed - 1], 0
        for k in range(needed):
            ties += work[k] == high
    kept = np.uint64(0)
    for j in range(size):
        tie = squares[j] == high
        keep = (squares[j] < high) | (tie & (ties > 0))
        ties -= tie
        found[kept], squares[kept] = found[j], squares[j]
        kept += np.uint64(keep)
    return high


@inline
def _box_distance(boxes: np.ndarray, box: int, rows: np.ndarray, query: int) -> float:
    square = 0.0
    for axis in range(np.uint64(rows.shape[1])):
        x = rows[query, axis]
        square += max(max(boxes[box, axis, 0] - x, x - boxes[box, axis, 1]), 0.0) ** 2
    return square


@jit
def _search(
    index: _Index,
    rows: np.ndarray,
    before: np.ndarray,
    limits: np.ndarray,
    count: int,
    skip_start: int,
    skip_stop: int,
    first_query: int,
    offsets: np.ndarray,
    out: np.ndarray,
    found: np.ndarray,
    squares: np.ndarray,
    work: np.ndarray,
    stack: np.ndarray,
    leaf: np.ndarray,
    guesses: np.ndarray,
) -> int:
    """Returns the number of queries done, which is short when `out` is full.

    A search for the nearest starts from the radius of the last query with a similar turn, and widens
    it until enough are found. Unsigned indices spare the test for negative ones.
    """
    links, boxes, points, turns = index
    dim, one = len(points), np.uint64(1)
    for query in range(np.uint64(first_query), np.uint64(len(rows))):
        turn = before[query]
        stage = int(np.log2(turn + 1.0))
        limit = min(guesses[stage], limits[query])
        while True:
            size, depth, missed = np.uint64(0), one, np.inf
            stack[0] = 0
            while depth:
                depth -= one
                box = np.uint64(stack[depth])
                for k in range(links[box, _CHILDREN]):
                    child = np.uint64(links[box, _LAST_CHILD] - k)
                    square = _box_distance(boxes, child, rows, query)
                    wanted = (links[child, _START] < skip_start) | (links[child, _STOP] > skip_stop)
                    stack[depth] = child
                    depth += np.uint64((square <= limit) & (links[child, _FIRST_TURN] < turn) & wanted)
                    missed = min(missed, square if (square > limit) & wanted else np.inf)
                for start in range(
                    links[box, _START], 0 if links[box, _CHILDREN] else links[box, _STOP], _LEAF_SIZE
                ):
                    n = min(_LEAF_SIZE, links[box, _STOP] - start)
                    for j in range(0, n, LANES):
                        sums = splat(0.0)
                        for axis in range(np.uint64(dim)):
                            difference = (
                                load(points, np.int64(axis) * points.shape[1] + start + j) - rows[query, axis]
                            )
                            sums += difference * difference
                        store(leaf, j, sums)
                    for i in range(np.uint64(n)):
                        found[size], squares[size] = np.uint64(start) + i, leaf[i]
                        size += np.uint64((leaf[i] <= limit) & (turns[np.uint64(start) + i] < turn))
                    if count and size + _LEAF_SIZE >= len(found):
                        limit, size = (
                            _keep_nearest(found, squares, work, np.int64(size), count),
                            np.uint64(count),
                        )
            if np.int64(size) >= count or limit >= limits[query]:
                break
            growth = (1.3 * count / (size + 1.0)) ** (2 / min(dim, 3)) * 1.15
            wider = max(limit * growth, missed if size == 0 or limit == 0 else 0.0)
            limit = min(wider if missed < np.inf else np.inf, limits[query])
        if count and np.int64(size) > count:
            limit, size = _keep_nearest(found, squares, work, np.int64(size), count), np.uint64(count)
        guesses[stage] = limit * (1 + 0.75 / min(dim, 3)) if count and skip_start == skip_stop else np.inf
        first = np.uint64(offsets[query])
        if np.int64(first + size) > len(out):
            return int(np.int64(query))
        for i in range(size):
            out[first + i] = found[i]
        offsets[query + one] = first + size
    return len(rows)


def nearest_distances(points: np.ndarray, keys: np.ndarray) -> np.ndarray:
    """The distance from each point (d, n), in tree order, to the nearest other one."""
    if len(keys) < 2:
        return np.zeros(len(keys))
    pairs = Finder(points, keys).search(points, count=2).indices.reshape(-1, 2)
    return np.linalg.norm(points[:, pairs] - points[:, :, None], axis=0).max(axis=1)
