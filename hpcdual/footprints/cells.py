"""Sums and minima over the cells of a tree of distributed sites."""

import numpy as np

from hpcdual.geometry.tree import Tree, leaves_in_order, level_bounds
from hpcdual.system.sites import Sites


def reduce_by_cell(sites: Sites, tree: Tree, operation: np.ufunc, values: np.ndarray) -> np.ndarray:
    """For each cell of this rank's `own_tree`, `operation` over the values at all its sites. Collective."""
    result = np.empty(len(tree.start), values.dtype)
    if sites.n_own:
        leaves, bounds = leaves_in_order(tree), level_bounds(tree)
        result[leaves] = operation.reduceat(values, np.maximum(tree.start[leaves] - sites.first, 0))
        for level in reversed(range(len(bounds) - 2)):
            inner = bounds[level] + np.flatnonzero(tree.children[bounds[level] : bounds[level + 1]])
            result[inner] = operation.reduceat(result[: bounds[level + 2]], tree.first_child[inner])
    # Only the cells around a rank's first and last site reach into other ranks.
    shared = np.flatnonzero((tree.start < sites.first) | (tree.start + tree.size > sites.runs.stop))
    parts = sites.team.all_gather((tree.level[shared], tree.start[shared], result[shared]))
    levels, starts, terms = (np.concatenate(arrays) for arrays in zip(*parts, strict=True))
    for cell in shared:
        result[cell] = operation.reduce(terms[(levels == tree.level[cell]) & (starts == tree.start[cell])])
    return result
