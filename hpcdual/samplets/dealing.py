"""Which rank holds which clusters, and how the sites get to their subtrees."""

import numpy as np

from hpcdual.parallel.exchange import Exchange
from hpcdual.parallel.runs import Runs, sorted_cuts, split_evenly
from hpcdual.parallel.team import Team
from hpcdual.samplets.clusters import Shape, bisect, half_widths
from hpcdual.system.sites import Sites


class Dealing:
    """Each rank has a run of subtrees, and with each subtree one cluster above them (`Shape.subtree_of`).

    `clusters` are the runs of each level, and `runs` those of the sites and of the coefficients. Arrays have
    one entry for each own cluster of a level. Making it and moving arrays are collective.
    """

    def __init__(self, team: Team, shape: Shape) -> None:
        self.team, self.shape, top = team, shape, shape.top
        shares = split_evenly(2**top, team.size)
        self.runs = Runs(team, shares * shape.n >> top)
        above = [(shares + 2 ** (top - level - 1) - 1) >> (top - level) for level in range(top)]
        below = [shares << (level - top) for level in range(top, shape.depth + 1)]
        self.clusters = [Runs(team, bounds) for bounds in (*above, *below)]
        self.subtrees, self.leaves = self.clusters[top], self.clusters[-1]
        self._children = [
            Exchange(team, children.bounds, np.arange(2 * parents.first, 2 * parents.stop))
            for parents, children in zip(self.clusters[:top], self.clusters[1:], strict=False)
        ]

    def from_children(self, level: int, array: np.ndarray) -> np.ndarray:
        """From an array of the level below, the entries of both children of each own cluster of `level`."""
        return self._children[level].fetch(array[None])[0] if level < self.shape.top else array

    def to_children(self, level: int, array: np.ndarray) -> np.ndarray:
        """The inverse of `from_children`."""
        return self._children[level].add_up(array[None])[0] if level < self.shape.top else array

    def lineage(self, level: int) -> np.ndarray:
        """The clusters of a level that lie in the own subtrees or above them."""
        if level >= self.shape.top or not self.subtrees.n_own:
            return self.clusters[level].numbers
        shift = self.shape.top - level
        return np.arange(self.subtrees.first >> shift, ((self.subtrees.stop - 1) >> shift) + 1)

    def fetch(self, level: int, wanted: np.ndarray) -> Exchange:
        """Of any clusters of a level, in ascending order."""
        return Exchange(self.team, self.clusters[level].bounds, wanted)


def _cluster_boxes(sites: Sites, labels: np.ndarray, count: int) -> tuple[np.ndarray, np.ndarray]:
    """The corners (d, count)."""
    low, high = np.full((sites.dim, count), np.inf), np.full((sites.dim, count), -np.inf)
    for axis, coordinates in enumerate(sites.points):
        np.minimum.at(low[axis], labels, coordinates)
        np.maximum.at(high[axis], labels, coordinates)
    return sites.team.min(low), sites.team.max(high)


def subtree_starts(sites: Sites, shape: Shape) -> np.ndarray:
    """Halve the top of the tree where the sites lie. Returns the first position of each own site's subtree.

    Each cluster is cut at the median along its longest axis, and ties go by the sites' order. Collective.
    """
    labels = np.zeros(sites.n_own, np.int64)
    for level in range(shape.top):
        low, high = _cluster_boxes(sites, labels, 2**level)
        axes, clusters = (high - low).argmax(axis=0), np.arange(2**level)
        low, half = low[axes, clusters], half_widths(low, high)[axes, clusters]
        along = (sites.points[axes[labels], np.arange(sites.n_own)] - low[labels]) / half[labels]
        bits = 62 - level  # A key is the cluster's index, and then the coordinate, which is at most 2.
        keys = labels << bits | (along * 2.0 ** (bits - 2)).astype(np.int64)
        order = np.argsort(keys, kind="stable")
        cuts = sorted_cuts(sites.team, keys[order], shape.bounds(level + 1)[1:-1])
        labels[order] = np.repeat(np.arange(len(cuts) + 1), np.diff(cuts, prepend=0, append=len(keys)))
    return labels * shape.n >> shape.top


def first_version_positions(sites: Sites, shape: Shape) -> np.ndarray:
    """Each own site's position once the top is halved as version 1 of the stored pieces has it. Collective.

    That order within a subtree comes from partitioning all sites in one array, so rank 0 must hold them.
    """
    whole, positions = sites.gathered(), np.empty(0, np.int64)
    if whole is not None:
        positions = np.argsort(bisect(whole.points, [shape.bounds(level) for level in range(shape.top + 1)]))
    return sites.team.deal(lambda rank: positions[slice(*sites.runs.bounds[rank : rank + 2])])
