"""Which cells interact, and how: the lists that cover every pair of points exactly once."""

from typing import NamedTuple

import numpy as np

from hpcdual.geometry.tree import Tree
from hpcdual.native.jit import jit


class Interactions(NamedTuple):
    """Pairs (target, source) in rows.

    `far` pairs boxes of one level, expansion to expansion. `near` pairs parts, whose kernel values are
    computed one by one: part 2b is the points of box b, and part 2b + 1 is its skeleton.
    """

    near: np.ndarray
    far: np.ndarray


def find_interactions(targets: Tree, sources: Tree | None, costs: np.ndarray, reach: float) -> Interactions:
    """Descend both trees, and let each separated pair take its cheapest way.

    Without `sources` the tree meets itself, each pair is listed once and stands for both directions.
    `costs` is `Expansions.costs`, and `reach` is in widths of the root.
    """
    stack = np.zeros((64 * 64, 2), np.int64)
    near: list[np.ndarray] = []
    far: list[np.ndarray] = []
    state = np.array([1, 0, 0])
    while state[0]:
        lists = np.empty((2, 2**18, 2), np.int32)
        _descend(targets, sources or targets, sources is None, costs, reach, stack, state, *lists)
        near.append(lists[0, : state[1]])
        far.append(lists[1, : state[2]])
    return Interactions(np.concatenate(near), np.concatenate(far))


@jit
def _descend(
    targets: Tree,
    sources: Tree,
    mutual: bool,
    costs: np.ndarray,
    reach: float,
    stack: np.ndarray,
    state: np.ndarray,
    near: np.ndarray,
    far: np.ndarray,
) -> None:
    """Runs until the stack is empty or a list is full. `state`: their three lengths."""
    depth, n_near, n_far = state[0], 0, 0
    while depth and n_near < len(near) and n_far < len(far):
        depth -= 1
        a, b = stack[depth, 0], stack[depth, 1]
        level_a, level_b = targets.level[a], sources.level[b]
        level = max(level_a, level_b)
        size_a, size_b = 1 << (level - level_a), 1 << (level - level_b)
        gap, offset = 0.0, 0
        for axis in range(3):
            x, y = targets.cell[a, axis] * size_a, sources.cell[b, axis] * size_b
            gap += float(max(x - y - size_b, y - x - size_a, 0)) ** 2
            offset = max(offset, abs(x - y))
        if gap > (reach * (1 << level)) ** 2:
            continue
        rank = costs[level, 0]
        if (gap == 0 or (rank == 0 and costs[-1, 0] > 0)) and targets.children[a] + sources.children[b] > 0:
            first_a = targets.first_child[a] if targets.children[a] else a
            first_b = sources.first_child[b] if sources.children[b] else b
            for i in range(first_a, first_a + max(targets.children[a], 1)):
                for j in range(i if mutual and a == b else first_b, first_b + max(sources.children[b], 1)):
                    stack[depth, 0], stack[depth, 1] = i, j
                    depth += 1
            continue
        n_a, n_b = float(targets.size[a]), float(sources.size[b])
        part_a, part_b = 2 * a, 2 * b
        if gap > 0 and rank > 0:  # Only the smaller cell is far enough from the other to be expanded.
            through_a = rank * n_b if level_a == level else np.inf
            through_b = rank * n_a if level_b == level else np.inf
            best = min(n_a * n_b, min(through_a, through_b))
            if level_a == level_b and offset <= 3 and costs[level, 1] * (1 + mutual) < best:
                far[n_far, 0], far[n_far, 1] = a, b
                n_far += 1
                continue
            if level_a == level_b and rank * rank < best:  # Only below a level without expansions.
                part_a, part_b, n_a, n_b = part_a + 1, part_b + 1, rank, rank
            elif through_a == best:
                part_a, n_a = part_a + 1, rank
            elif through_b == best:
                part_b, n_b = part_b + 1, rank
        if mutual and n_b > n_a:  # The second part is copied for each pair, so it should be the smaller.
            part_a, part_b = part_b, part_a
        near[n_near, 0], near[n_near, 1] = part_a, part_b
        n_near += 1
    state[0], state[1], state[2] = depth, n_near, n_far
