"""The winding number of oriented points, by a tree code that is good to a tenth.

A point y with the area vector μ adds μ · d / (4π ρ³) at x, where d = y − x and ρ² = |d|² + width². The sum
is 1 inside a closed surface, 0 outside and ½ on it. The width blurs what is finer than the points resolve.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from hpcdual.native.jit import inline, jit_sums
from hpcdual.parallel.job import Job
from hpcdual.parallel.runs import put, split_evenly
from hpcdual.surface.clouds.shares import shared_out

_LEAF = 32  # Points, at most.
_SEPARATION = 1.8  # A cluster counts as one point from so many of its radii away.
_LEAVES_AT_ONCE = 64


class _Tree:
    """Halves by the median of the longest side. Node k has the children 2k and 2k + 1, and the root is 1."""

    def __init__(self, points: np.ndarray, weights: np.ndarray) -> None:
        n = len(points)
        self.depth, self.order = max(int(np.ceil(np.log2(n / _LEAF))), 0), np.arange(n)
        for level in range(self.depth):
            bounds, ordered = split_evenly(n, 2**level), points[self.order]
            extents = np.maximum.reduceat(ordered, bounds[:-1]) - np.minimum.reduceat(ordered, bounds[:-1])
            nodes = np.repeat(np.arange(2**level), np.diff(bounds))
            self.order = self.order[np.lexsort((ordered[np.arange(n), extents.argmax(axis=1)[nodes]], nodes))]
        self.points, self._weights = points[self.order], weights[self.order, None]
        self.bounds = split_evenly(n, 2**self.depth)
        self.centres, self.radii = self.means(self.points), np.zeros(2 ** (self.depth + 1))
        for level in range(self.depth + 1):
            bounds, level_nodes = split_evenly(n, 2**level), slice(2**level, 2 ** (level + 1))
            spokes = self.points - np.repeat(self.centres[level_nodes], np.diff(bounds), axis=0)
            self.radii[level_nodes] = np.sqrt(np.maximum.reduceat(np.vecdot(spokes, spokes), bounds[:-1]))

    def sums(self, rows: np.ndarray) -> np.ndarray:
        """For each node, from rows in tree order. There is no node 0, which repeats the root."""
        levels = [np.add.reduceat(rows, self.bounds[:-1])]
        while len(levels[0]) > 1:
            levels.insert(0, levels[0][::2] + levels[0][1::2])
        return np.vstack([levels[0], *levels])

    def means(self, rows: np.ndarray) -> np.ndarray:
        return self.sums(rows * self._weights) / self.sums(self._weights)


class _Sources(NamedTuple):
    """Leaf k of a chunk sees `items[offsets[k] : offsets[k + 1]]`, which count points and then nodes."""

    offsets: np.ndarray
    items: np.ndarray


def _sources(tree: _Tree, centres: np.ndarray, radii: np.ndarray) -> _Sources:
    """For the targets within each of some balls."""
    balls, nodes, found = np.arange(len(centres)), np.ones(len(centres), np.int64), []
    for level in range(tree.depth + 1):
        gaps = np.linalg.norm(tree.centres[nodes] - centres[balls], axis=1) - radii[balls]
        far = gaps > _SEPARATION * tree.radii[nodes]
        found.append((balls[far], len(tree.points) + nodes[far]))
        balls, nodes = balls[~far], nodes[~far]
        if level < tree.depth:
            balls, nodes = np.repeat(balls, 2), (2 * nodes[:, None] + [0, 1]).ravel()
    leaves = nodes - 2**tree.depth
    members = tree.bounds[leaves, None] + np.arange(_LEAF)
    present = members < tree.bounds[leaves + 1, None]
    found.append((np.repeat(balls, present.sum(axis=1)), members[present]))
    balls, items = map(np.concatenate, zip(*found, strict=True))
    offsets = np.append(0, np.cumsum(np.bincount(balls, minlength=len(centres))))
    return _Sources(offsets, items[np.argsort(balls, kind="stable")].astype(np.int32))


@inline
def _gather(table: np.ndarray, items: np.ndarray, scratch: np.ndarray) -> None:
    for j in range(len(items)):
        for column in range(table.shape[1]):
            scratch[column, j] = table[items[j], column]


@jit_sums
def _dipole_sums(
    table: np.ndarray, sources: _Sources, bounds: np.ndarray, at: np.ndarray, s: np.ndarray, out: np.ndarray
) -> None:
    """Σ μ · d / ρ³ and Σ μ / ρ³ − 3 (μ · d) d / ρ⁵. A row of `table` is y, width² / 2 and μ."""
    for leaf in range(len(bounds) - 1):
        items = sources.items[sources.offsets[leaf] : sources.offsets[leaf + 1]]
        _gather(table, items, s)
        for i in range(bounds[leaf], bounds[leaf + 1]):
            x, y, z, blur = at[i, 0], at[i, 1], at[i, 2], at[i, 3]
            value = gx = gy = gz = np.float32(0)
            for j in range(len(items)):
                dx, dy, dz = s[0, j] - x, s[1, j] - y, s[2, j] - z
                inverse = np.float32(1) / (dx * dx + dy * dy + dz * dz + s[3, j] + blur)
                cubed = inverse * np.sqrt(inverse)
                term = (s[4, j] * dx + s[5, j] * dy + s[6, j] * dz) * cubed
                radial = np.float32(3) * term * inverse
                value += term
                gx += s[4, j] * cubed - radial * dx
                gy += s[5, j] * cubed - radial * dy
                gz += s[6, j] * cubed - radial * dz
            out[i, 0], out[i, 1], out[i, 2], out[i, 3] = value, gx, gy, gz


@jit_sums
def _charge_sums(
    table: np.ndarray, sources: _Sources, bounds: np.ndarray, at: np.ndarray, s: np.ndarray, out: np.ndarray
) -> None:
    """−Σ q d / ρ³, in the last three columns. A row of `table` is y, width² / 2 and q."""
    for leaf in range(len(bounds) - 1):
        items = sources.items[sources.offsets[leaf] : sources.offsets[leaf + 1]]
        _gather(table, items, s)
        for i in range(bounds[leaf], bounds[leaf + 1]):
            x, y, z, blur = at[i, 0], at[i, 1], at[i, 2], at[i, 3]
            gx = gy = gz = np.float32(0)
            for j in range(len(items)):
                dx, dy, dz = s[0, j] - x, s[1, j] - y, s[2, j] - z
                square = dx * dx + dy * dy + dz * dz + s[3, j] + blur
                term = s[4, j] / (square * np.sqrt(square))
                gx -= term * dx
                gy -= term * dy
                gz -= term * dz
            out[i, 1], out[i, 2], out[i, 3] = gx, gy, gz


class Winding:
    """Sums over `points` in about the unit cube, at `targets` or else at the points. Calls are collective.

    Each rank lists the sources for its share of the targets once, and keeps the list.
    """

    def __init__(
        self, job: Job, points: np.ndarray, areas: np.ndarray, targets: np.ndarray | None = None
    ) -> None:
        self._job, self._tree = job, _Tree(points, areas)
        self._targets = self._tree if targets is None else _Tree(targets, np.ones(len(targets)))
        self._lists: dict[int, _Sources] = {}

    def _sum(self, loop: Callable[..., None], strengths: np.ndarray, widths: np.ndarray) -> np.ndarray:
        tree, targets = self._tree, self._targets
        blur, strengths = widths[tree.order, None] ** 2 / 2, strengths[tree.order] / (4 * np.pi)
        table = np.block(
            [[tree.points, blur, strengths], [tree.centres, tree.means(blur), tree.sums(strengths)]]
        ).astype(np.float32)
        at = table if targets is tree else np.pad(targets.points, ((0, 0), (0, 1))).astype(np.float32)

        def work(leaves: slice) -> np.ndarray:
            bounds = targets.bounds[leaves.start : leaves.stop + 1]
            out = np.zeros((bounds[-1] - bounds[0], 4))
            if len(out):
                if leaves.start not in self._lists:
                    nodes = 2**targets.depth + np.arange(leaves.start, leaves.stop)
                    self._lists[leaves.start] = _sources(tree, targets.centres[nodes], targets.radii[nodes])
                sources = self._lists[leaves.start]
                scratch = np.empty((table.shape[1], np.diff(sources.offsets).max()), np.float32)
                loop(table, sources, bounds - bounds[0], at[bounds[0] :], scratch, out)
            return out

        return put(shared_out(self._job, 2**targets.depth, work, _LEAVES_AT_ONCE), targets.order, 0)

    def __call__(self, area_vectors: np.ndarray, widths: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The winding number, and minus its gradient, which points outwards."""
        sums = self._sum(_dipole_sums, area_vectors, widths)
        return sums[:, 0], sums[:, 1:]

    def transposed(self, weights: np.ndarray, widths: np.ndarray) -> np.ndarray:
        """The gradient of Σ weight · winding number by each area vector, where the targets are the points."""
        return self._sum(_charge_sums, weights[:, None], widths)[:, 1:]
