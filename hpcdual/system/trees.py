"""The cluster tree of distributed sites. No rank holds all of it: each grows the cells that it needs."""

from typing import NamedTuple

import numpy as np

from hpcdual.geometry.tree import DEPTH, GrowingTree, Located, Tree, locate_in, select_boxes
from hpcdual.parallel.runs import Route, Runs
from hpcdual.system.sites import Sites


class _Locator:
    """Finds keys among the sites of all ranks. Making it and its methods are collective."""

    def __init__(self, sites: Sites) -> None:
        self._sites, owners = sites, sites.runs.owners(np.array([0, sites.n - 1]))
        ends = sites.team.concatenate(sites.keys[None, [0, -1]] if sites.n_own else np.full((1, 2), -1))
        self._last_keys, self._last_owner = np.maximum.accumulate(ends[:, 1]), owners[1]
        self.ends = int(ends[owners[0], 0]), int(self._last_keys[-1])

    def among_own(self, edges: np.ndarray) -> Located:
        """Right for the edges above the last key of the lower ranks, up to the last of this one. Local."""
        if not len(edges):
            return Located(edges, edges, edges)
        found, key_before = (
            locate_in(self._sites.keys, edges),
            np.append(-1, self._last_keys)[self._sites.team.rank],
        )
        keys_before = np.where(found.positions > 0, found.keys_before, key_before)
        return Located(self._sites.first + found.positions, found.keys, keys_before)

    def anywhere(self, edges: np.ndarray) -> Located:
        """The first rank whose keys reach an edge knows where it lies."""
        route = Route.to(
            self._sites.team, np.minimum(np.searchsorted(self._last_keys, edges), self._last_owner)
        )
        return Located(*route.back(np.column_stack(self.among_own(route.forward(edges)))).T)


def start_tree(sites: Sites, leaf_size: int, depth: int = 64) -> GrowingTree:
    """The root cell, with tree positions as its range. Making it and `split` are collective."""
    locator = _Locator(sites)
    return GrowingTree(sites.cube.dim, sites.n, locator.ends, locator.anywhere, leaf_size, depth)


def meets(tree: Tree, runs: Runs) -> np.ndarray:
    """Which boxes hold some of this rank's run."""
    return np.maximum(tree.start, runs.first) < np.minimum(tree.start + tree.size, runs.stop)


def own_tree(sites: Sites, leaf_size: int) -> Tree:
    """The cells that hold some of this rank's sites, with their whole ranges. Collective.

    Only those around its first and last site reach beyond its run, so one exchange finds all their edges.
    """
    dim, locator = sites.cube.dim, _Locator(sites)
    shifts, ends = (
        dim * np.arange(DEPTH[dim])[:, None],
        np.append(sites.keys[:1], sites.keys[-1:])[:, None, None],
    )
    outer = np.unique(((ends >> (shifts + dim) << dim) + np.arange(1, 2**dim)) << shifts)
    known = locator.anywhere(outer)

    def locate(edges: np.ndarray) -> Located:
        places = np.minimum(np.searchsorted(outer, edges), len(outer) - 1)
        is_outer, own = outer[places] == edges, locator.among_own(edges)
        return Located(*(np.where(is_outer, a[places], b) for a, b in zip(known, own, strict=True)))

    growing = GrowingTree(dim, sites.n, locator.ends, locate, leaf_size, depth=64)
    while (chosen := growing.divisible & meets(growing.finest, sites.runs)).any():
        growing.split(chosen)
    return select_boxes(growing.tree, meets(growing.tree, sites.runs))


class Census(NamedTuple):
    """For each level of a whole tree: its sites, and the sum of the squared sizes of its cells and leaves."""

    sites: np.ndarray
    squares: np.ndarray
    leaf_squares: np.ndarray

    @classmethod
    def of(cls, sites: Sites, tree: Tree) -> "Census":
        """From each rank's `own_tree`. Collective."""
        owned = sites.runs.holds(tree.start)
        levels, sizes, is_leaf = tree.level[owned], tree.size[owned].astype(float), tree.children[owned] == 0
        sums = sites.team.sum(
            [np.bincount(levels, terms, 64) for terms in (sizes, sizes**2, sizes**2 * is_leaf)]
        )
        return cls(*sums[:, sums[0] > 0])

    @property
    def depth(self) -> int:
        return len(self.sites)

    def cut(self, depth: int) -> "Census":
        return Census(*(column[:depth] for column in self))
