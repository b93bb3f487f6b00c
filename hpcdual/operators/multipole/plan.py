"""Each rank's pairs of cells. It lists them itself, on as much of the tree as they touch."""

from dataclasses import dataclass

import numpy as np

from hpcdual.geometry.tree import Tree, concatenate_ranges, select_boxes
from hpcdual.operators.multipole.interactions import Interactions, Prices, offspring, root_pair, settle
from hpcdual.parallel.runs import Runs
from hpcdual.system.sites import Sites
from hpcdual.system.trees import meets, start_tree

_PAIR_OVERHEAD = 4  # Copying a part for a pair costs as much as so many more rows of kernel values.


@dataclass(frozen=True)
class Share:
    """One rank's work, in its own numbering of boxes and sites.

    `sites` are the tree positions that `tree` counts in, and `starts` are those at which its boxes start.
    `expanded` marks the boxes whose expansions it needs.
    """

    tree: Tree
    starts: np.ndarray
    expanded: np.ndarray
    sites: np.ndarray
    interactions: Interactions


def _list_pairs(
    sites: Sites, leaf_size: int, prices: Prices, near_runs: Runs, far_runs: Runs
) -> tuple[Tree, Interactions]:
    """The pairs whose first box starts in this rank's run, and a tree that also holds its own sites."""
    depth = len(prices.ranks)
    growing, pairs, parts = start_tree(sites, leaf_size, depth), root_pair(), []
    for level in range(depth):
        tree = growing.tree
        relevant = meets(tree, sites.runs) | meets(tree, near_runs) | meets(tree, far_runs)
        if sites.team.size > 1:
            pairs = np.compress(relevant[pairs[:, 0]] | relevant[pairs[:, 1]], pairs, axis=0)
        children = np.append(tree.children[: growing.first_of_finest], growing.divisible)
        settled, to_split = settle(tree._replace(children=children), None, pairs, prices)
        near = np.compress(near_runs.holds(tree.start)[settled.near[:, 0] >> 1], settled.near, axis=0)
        far = np.compress(far_runs.holds(tree.start)[settled.far[:, 0]], settled.far, axis=0)
        parts.append(Interactions(near, far))
        if level + 1 < depth:
            chosen = meets(tree, sites.runs)
            chosen[to_split] = True
            growing.split(chosen[growing.first_of_finest :] & growing.divisible)
            pairs = offspring(growing.tree, None, to_split)
    return growing.tree, Interactions.join(parts)


def _balanced(sites: Sites, tree: Tree, boxes: np.ndarray, costs: np.ndarray) -> Runs:
    """Runs of equal cost, from that of the pairs whose first `boxes` start among the own sites."""
    totals = np.bincount(boxes, costs, len(tree.start))
    costly = np.flatnonzero(totals)
    costly = costly[np.argsort(tree.start[costly], kind="stable")]
    return sites.runs.balanced(totals[costly], tree.start[costly])


def _union(starts: np.ndarray, stops: np.ndarray) -> np.ndarray:
    order = np.argsort(starts)
    stops = np.maximum.accumulate(stops[order])
    starts = np.maximum(starts[order], np.concatenate([[0], stops[:-1]]))
    return concatenate_ranges(starts, stops - starts)


def _renumbered(sites: Sites, tree: Tree, interactions: Interactions) -> Share:
    near, far = interactions
    parts = np.zeros((len(tree.start), 2), bool)
    parts.ravel()[near] = True
    direct, expanded = parts[:, 0], parts[:, 1] | meets(tree, sites.runs)
    expanded[far] = True
    needed, stops = direct | expanded, tree.start + tree.size
    positions = _union(np.append(tree.start[direct], sites.first), np.append(stops[direct], sites.runs.stop))
    first, last = np.searchsorted(positions, [tree.start[needed], stops[needed]])
    local = select_boxes(tree, needed)._replace(start=first, size=last - first)
    number = (np.cumsum(needed) - 1).astype(np.int32)
    renumbered = Interactions(2 * number[near >> 1] + (near & 1), number[far])
    return Share(local, tree.start[needed], expanded[needed], positions, renumbered)


def deal_pairs(sites: Sites, leaf_size: int, prices: Prices, most_rank: float = np.inf) -> Share:
    """Runs in tree order of equal cost, for the near and the far field apart. Collective.

    The tree has as many levels as `prices`. `most_rank` is for an operator that compresses its near blocks.
    """
    tree, pairs = _list_pairs(sites, leaf_size, prices, sites.runs, sites.runs)
    if sites.team.size > 1:  # That told the costs.
        sizes = np.column_stack([tree.size, prices.ranks[tree.level]]).ravel()
        longer, shorter = sizes[pairs.near[:, 0]], sizes[pairs.near[:, 1]]
        near_costs = (longer + _PAIR_OVERHEAD) * np.minimum(shorter, most_rank)
        near_runs = _balanced(sites, tree, pairs.near[:, 0] >> 1, near_costs)
        far_runs = _balanced(sites, tree, pairs.far[:, 0], prices.translations[tree.level][pairs.far[:, 0]])
        tree, pairs = _list_pairs(sites, leaf_size, prices, near_runs, far_runs)
    return _renumbered(sites, tree, pairs)
