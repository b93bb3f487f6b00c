"""Which of a list of boxes lie near some points."""

from typing import NamedTuple

import numpy as np

from hpcdual.geometry.neighbours import LAST_IN_ORDER
from hpcdual.geometry.tree import build_tree, leaves_in_order
from hpcdual.native.jit import inline, jit

UNWANTED = -1
_ROOT = 1
_ROUNDING = 1 + 1e-12  # A search sums its squares in another order.


class Boxes(NamedTuple):
    """Boxes (n, d) around runs of points, with their number of points and the earliest one's order."""

    low: np.ndarray
    high: np.ndarray
    size: np.ndarray
    earliest: np.ndarray


def outline(points: np.ndarray, keys: np.ndarray, most: int) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Cut points (d, n) in tree order into cells of at most `most`: their starts, and their tight corners."""
    if not len(keys):
        return keys, points.T, points.T
    tree = build_tree(keys, min(len(points), 3), most)
    starts = tree.start[leaves_in_order(tree)]
    return (
        starts,
        np.minimum.reduceat(points, starts, axis=1).T,
        np.maximum.reduceat(points, starts, axis=1).T,
    )


class BoxTree:
    """A binary hierarchy over boxes in tree order. Node k joins the nodes 2k and 2k + 1."""

    def __init__(self, boxes: Boxes) -> None:
        self._count = len(boxes.size)
        self._leaves = 1 << (self._count - 1).bit_length()
        self._nodes = Boxes(
            self._joined(boxes.low, np.minimum, np.inf),
            self._joined(boxes.high, np.maximum, -np.inf),
            self._joined(boxes.size, np.add, 0),
            self._joined(boxes.earliest, np.minimum, LAST_IN_ORDER),
        )

    def _joined(self, values: np.ndarray, join: np.ufunc, neutral: float) -> np.ndarray:
        nodes = np.full((2 * self._leaves, *values.shape[1:]), neutral, values.dtype)
        nodes[self._leaves : self._leaves + self._count] = values
        for first in self._leaves >> np.arange(1, self._leaves.bit_length()):
            nodes[first : 2 * first] = join(
                nodes[2 * first : 4 * first : 2], nodes[2 * first + 1 : 4 * first : 2]
            )
        return nodes

    def radii(self, queries: np.ndarray, count: int) -> np.ndarray:
        """For each query (d, q), a radius that holds `count` points: to the far corner of such a node."""
        squares = np.empty(queries.shape[1])
        _bound(self._nodes, np.ascontiguousarray(queries.T), count, squares, np.empty(128, np.int64))
        return np.sqrt(squares)

    def mark(
        self,
        marks: np.ndarray,
        queries: np.ndarray,
        radii: np.ndarray,
        before: np.ndarray,
        ignored: np.ndarray,
        most: int,
    ) -> np.ndarray:
        """Raise each box's mark to the `before` of every query whose ball meets it, if it has earlier points.

        Boxes that are `ignored` do not count. Returns the queries that would mark more than `most`
        boxes, and leaves those out.
        """
        earliest = np.where(ignored, LAST_IN_ORDER, self._nodes.earliest[self._leaves :][: self._count])
        nodes = self._nodes._replace(earliest=self._joined(earliest, np.minimum, LAST_IN_ORDER))
        rows, limits = np.ascontiguousarray(queries.T), np.square(radii) * _ROUNDING
        scratch, left_out = (np.empty(128, np.int64), np.empty(most + 1, np.int64)), np.zeros(len(rows), bool)
        _mark(nodes, rows, limits, np.ascontiguousarray(before), marks, left_out, *scratch)
        return np.flatnonzero(left_out)


@inline
def _nearest(nodes: Boxes, node: int, point: np.ndarray) -> float:
    square = 0.0
    for axis in range(len(point)):
        square += (
            max(max(nodes.low[node, axis] - point[axis], point[axis] - nodes.high[node, axis]), 0.0) ** 2
        )
    return square


@inline
def _farthest(nodes: Boxes, node: int, point: np.ndarray) -> float:
    square = 0.0
    for axis in range(len(point)):
        square += max(point[axis] - nodes.low[node, axis], nodes.high[node, axis] - point[axis]) ** 2
    return square


@jit
def _bound(nodes: Boxes, queries: np.ndarray, count: int, squares: np.ndarray, stack: np.ndarray) -> None:
    """Branch and bound, from the node that served the last query."""
    leaves, best = len(nodes.size) // 2, _ROOT
    for query in range(len(queries)):
        point = queries[query]
        square = _farthest(nodes, best, point)
        stack[0], depth = _ROOT, 1
        while depth:
            depth -= 1
            node = stack[depth]
            if nodes.size[node] < count or _nearest(nodes, node, point) >= square:
                continue
            if _farthest(nodes, node, point) < square:
                best, square = node, _farthest(nodes, node, point)
            if node < leaves:
                stack[depth], stack[depth + 1] = 2 * node, 2 * node + 1
                depth += 2
        squares[query] = square


@jit
def _mark(
    nodes: Boxes,
    queries: np.ndarray,
    limits: np.ndarray,
    before: np.ndarray,
    marks: np.ndarray,
    left_out: np.ndarray,
    stack: np.ndarray,
    met: np.ndarray,
) -> None:
    leaves = len(nodes.size) // 2
    for query in range(len(queries)):
        stack[0], depth, found = _ROOT, 1, 0
        while depth and found < len(met):
            depth -= 1
            node = stack[depth]
            if nodes.earliest[node] >= before[query] or _nearest(nodes, node, queries[query]) > limits[query]:
                continue
            if node < leaves:
                stack[depth], stack[depth + 1] = 2 * node, 2 * node + 1
                depth += 2
            else:
                met[found] = node - leaves
                found += 1
        left_out[query] = found == len(met)
        if not left_out[query]:
            for box in met[:found]:
                marks[box] = max(marks[box], before[query])
