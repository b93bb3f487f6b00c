"""Dealing the pairs of cells to the ranks."""

import itertools
from dataclasses import dataclass

import numpy as np

from hpcdual.geometry.tree import Tree, concatenate_ranges, level_bounds
from hpcdual.operators.multipole.expansion import Expansions
from hpcdual.operators.multipole.interactions import Interactions, find_interactions
from hpcdual.operators.multipole.translation import group_by
from hpcdual.parallel.runs import split_by_cost
from hpcdual.system.sites import Sites


@dataclass(frozen=True)
class Share:
    """One rank's work, in its own numbering of boxes and sites."""

    tree: Tree
    boxes: np.ndarray
    sites: np.ndarray
    interactions: Interactions


class Plan:
    """Rank 0's division of the pairs: runs in tree order of equal cost, for near and far field apart.

    `most_rank` is for an operator that compresses the blocks of the near list.
    """

    def __init__(self, sites: Sites, tree: Tree, expansions: Expansions, most_rank: float = np.inf) -> None:
        self._sites, self._tree, self._stops = sites, tree, tree.start + tree.size
        costs = expansions.costs(tree.level[-1] + 1)
        near, far = find_interactions(tree, None, costs, expansions.reach / sites.cube.width)
        sizes = np.column_stack([tree.size, costs[tree.level, 0]]).ravel()
        longer, shorter = sizes[near[:, 0]], sizes[near[:, 1]]
        self._near = self._split(near, near[:, 0] >> 1, (longer + 4) * np.minimum(shorter, most_rank))
        self._far = self._split(far, far[:, 0], costs[:, 1][tree.level][far[:, 0]])

    def _split(self, pairs: np.ndarray, boxes: np.ndarray, costs: np.ndarray) -> list[np.ndarray]:
        size, n_boxes = self._sites.team.size, len(self._tree.start)
        if size == 1:
            return [pairs]
        in_order = np.argsort(self._tree.start, kind="stable")
        bounds = split_by_cost(np.bincount(boxes, costs, n_boxes)[in_order], size)
        ranks = np.empty(n_boxes, np.int64)
        ranks[in_order] = np.repeat(np.arange(size), np.diff(bounds))
        offsets, order = group_by(ranks[boxes], size)
        return np.split(np.take(pairs, order, axis=0), offsets[1:-1])

    def share(self, rank: int) -> Share:
        tree, own, near, far = self._tree, self._sites.share(rank), self._near[rank], self._far[rank]
        parts, needed = np.zeros((len(tree.start), 2), bool), np.zeros(len(tree.start), bool)
        parts.ravel()[near] = needed[far] = needed[near >> 1] = True
        for first, last in itertools.pairwise(level_bounds(tree)):
            start = np.searchsorted(self._stops[first:last], own.start, "right")
            needed[first + start : first + np.searchsorted(tree.start[first:last], own.stop)] = True
        boxes, number = np.flatnonzero(needed), np.zeros(len(needed), np.int32)
        number[boxes], direct = np.arange(len(boxes)), boxes[parts[boxes, 0]]
        starts, stops = np.append(tree.start[direct], own.start), np.append(self._stops[direct], own.stop)
        sites = _union(starts, stops)
        local = Tree(*(column[boxes] for column in tree))
        first, last = np.searchsorted(sites, [local.start, local.start + local.size])
        local = local._replace(start=first, size=last - first, parent=number[local.parent])
        return Share(local, boxes, sites, Interactions(2 * number[near >> 1] + (near & 1), number[far]))


def _union(starts: np.ndarray, stops: np.ndarray) -> np.ndarray:
    order = np.argsort(starts)
    stops = np.maximum.accumulate(stops[order])
    starts = np.maximum(starts[order], np.concatenate([[0], stops[:-1]]))
    return concatenate_ranges(starts, stops - starts)
