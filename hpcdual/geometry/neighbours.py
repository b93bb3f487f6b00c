"""Searches for the sites near a point, optionally among those that come earlier in some order."""

from typing import NamedTuple

import numpy as np

from hpcdual.geometry.tree import DEPTH, Tree, build_tree, minimum_by_box
from hpcdual.native.jit import inline, jit

EVERY_TURN = np.iinfo(np.int64).max
_LEAF_SIZE = 40


class _Index(NamedTuple):
    tree: Tree
    points: np.ndarray
    turns: np.ndarray
    low: np.ndarray
    high: np.ndarray
    first_turn: np.ndarray


class Neighbours(NamedTuple):
    """Query i found `indices[offsets[i] : offsets[i + 1]]`, in ascending order."""

    offsets: np.ndarray
    indices: np.ndarray


class Finder:
    """A search structure over points (d, n) in tree order. Point i comes at turn `turns[i]`.

    Among equally distant points the lower index wins, so a subset of the points that holds the answer
    gives the same answer.
    """

    def __init__(self, points: np.ndarray, keys: np.ndarray, turns: np.ndarray | None = None) -> None:
        tree = build_tree(keys, min(len(points), 3), _LEAF_SIZE)
        turns = np.zeros(len(keys), np.int64) if turns is None else turns
        low, high = minimum_by_box(tree, points).T.copy(), -minimum_by_box(tree, -points).T.copy()
        self._index = _Index(tree, np.ascontiguousarray(points), turns, low, high, minimum_by_box(tree, turns))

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
        total = self._index.points.shape[1]
        room = min(8 * count + 256, total + 1) if count else total + 1
        scratch = np.empty(room, np.int64), np.empty(room), np.empty(room), np.empty(8 * max(DEPTH.values()), int)
        found, done = np.empty(n * min(count or 32, total), np.int64), 0
        while True:
            done = _search(self._index, rows, before, limits, count, *skip, done, offsets, found, *scratch)
            if done == n:
                return Neighbours(offsets, found[: offsets[-1]])
            found = np.concatenate([found, np.empty(len(found) + 1, np.int64)])

    def cover(self, start: int, stop: int, radii: np.ndarray, before: np.ndarray | None, count: int) -> np.ndarray:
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
    low, high, below_low, below_high = -1e-300, 0.0, 0, size
    for j in range(size):
        high = max(high, squares[j])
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
    kept = 0
    for j in range(size):
        tie = squares[j] == high
        keep = (squares[j] < high) | (tie & (ties > 0))
        ties -= tie
        found[kept], squares[kept] = found[j], squares[j]
        kept += keep
    return high


@inline
def _box_distance(low: np.ndarray, high: np.ndarray, box: int, rows: np.ndarray, query: int) -> float:
    square = 0.0
    for axis in range(rows.shape[1]):
        x = rows[query, axis]
        square += max(max(low[box, axis] - x, x - high[box, axis]), 0.0) ** 2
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
) -> int:
    """Returns the number of queries done, which is short when `out` is full.

    A search for the nearest starts from the radius of the last query with a similar turn, and widens
    it until enough are found.
    """
    tree, points, turns, low, high, first_turn = index
    dim, last = len(points), len(points) - 1
    guesses = np.full(64, np.inf)
    middle, has_y, has_z = min(1, last), 1.0 * (dim > 2), 1.0 * (dim > 1)
    for query in range(first_query, len(rows)):
        turn = before[query]
        stage = int(np.log2(turn + 1.0))
        limit = min(guesses[stage], limits[query]) if count and skip_start == skip_stop else limits[query]
        x, y, z = rows[query, 0], rows[query, middle], rows[query, last]
        while True:
            size, depth, missed = 0, 1, np.inf
            stack[0] = 0
            while depth:
                depth -= 1
                box = stack[depth]
                start, stop = tree.start[box], tree.start[box] + tree.count[box]
                for child in range(tree.first_child[box] + tree.children[box] - 1, tree.first_child[box] - 1, -1):
                    square = _box_distance(low, high, child, rows, query)
                    skipped = (tree.start[child] >= skip_start) & (tree.start[child] + tree.count[child] <= skip_stop)
                    stack[depth] = child
                    depth += (square <= limit) & (first_turn[child] < turn) & (not skipped)
                    missed = min(missed, square if square > limit else np.inf)
                if tree.children[box]:
                    continue
                for j in range(np.uint64(start), np.uint64(stop)):
                    square = (points[0, j] - x) ** 2 + has_y * (points[middle, j] - y) ** 2
                    square += has_z * (points[last, j] - z) ** 2
                    for axis in range(2, last):
                        square += (points[axis, j] - rows[query, axis]) ** 2
                    slot = np.uint64(size)
                    found[slot], squares[slot] = j, square
                    size += (square <= limit) & (turns[j] < turn)
                    if size == len(found):
                        limit, size = _keep_nearest(found, squares, work, size, count), count
            if size >= count or limit >= limits[query]:
                break
            growth = (1.5 * count / (size + 1)) ** (2 / min(dim, 3)) * 1.2
            wider = max(limit * growth, missed if size == 0 or limit == 0 else 0.0)
            limit = min(wider if missed < np.inf else np.inf, limits[query])
        if count and size > count:
            limit, size = _keep_nearest(found, squares, work, size, count), count
        guesses[stage] = limit * 1.4
        if offsets[query] + size > len(out):
            return query
        for j in range(size):
            out[offsets[query] + j] = found[j]
        offsets[query + 1] = offsets[query] + size
    return len(rows)


def nearest_distances(points: np.ndarray, keys: np.ndarray) -> np.ndarray:
    """The distance from each point (d, n), in tree order, to the nearest other one."""
    if len(keys) < 2:
        return np.zeros(len(keys))
    pairs = Finder(points, keys).search(points, count=2).indices.reshape(-1, 2)
    return np.linalg.norm(points[:, pairs] - points[:, :, None], axis=0).max(axis=1)
