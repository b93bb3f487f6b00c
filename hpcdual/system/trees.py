"""The cluster tree of distributed sites. No rank holds all of it: each grows the cells that it needs."""

from typing import NamedTuple

import numpy as np

from hpcdual.geometry.tree import GrowingTree, Located, Tree, locate_in, select_boxes
from hpcdual.parallel.runs import Route, Runs
from hpcdual.system.sites import Sites


def start_tree(sites: Sites, leaf_size: int, depth: int = 64) -> GrowingTree:
    """The root cell, with tree positions as its range. Making it and `split` are collective."""
    team, runs = sites.team, sites.runs
    ends = np.array(team.all_gather(sites.keys[[0, -1]] if sites.n_own else np.array([-1, -1])))
    last_keys = np.maximum.accumulate(ends[:, 1])
    key_before_own = np.append(-1, last_keys)[team.rank]
    last_owner = int(runs.owners(np.array(runs.n - 1)))

    def locate(edges: np.ndarray) -> Located:
        """The first rank whose keys reach an edge knows where it lies."""
        route = Route.to(team, np.minimum(np.searchsorted(last_keys, edges), last_owner))
        answers = np.empty((0, 3), np.int64)
        if len(asked := route.forward(edges)):
            found = locate_in(sites.keys, asked)
            before = np.where(found.positions > 0, found.keys_before, key_before_own)
            answers = np.column_stack([runs.first + found.positions, found.keys, before])
        return Located(*route.back(answers).T)

    first_key = ends[int(runs.owners(np.array(0))), 0]
    return GrowingTree(sites.cube.dim, runs.n, (first_key, last_keys[-1]), locate, leaf_size, depth)


def meets(tree: Tree, runs: Runs) -> np.ndarray:
    """Which boxes hold some of this rank's run."""
    return np.maximum(tree.start, runs.first) < np.minimum(tree.start + tree.size, runs.stop)


def own_tree(sites: Sites, leaf_size: int, depth: int = 64) -> Tree:
    """The cells that hold some of this rank's sites, with their whole ranges. Collective."""
    growing = start_tree(sites, leaf_size, depth)
    while sites.team.any((chosen := growing.divisible & meets(growing.finest, sites.runs)).any()):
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
