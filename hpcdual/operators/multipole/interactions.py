"""Which cells interact, and how: the lists that cover every pair of points exactly once.

Both trees are descended a level at a time, so a distributed tree can grow as the descent needs it.
"""

from typing import NamedTuple

import numpy as np

from hpcdual.geometry.tree import Tree
from hpcdual.native.jit import inline, jit

_OUT_OF_REACH, _NEAR, _FAR, _SPLIT = range(4)
_MOST_OFFSET = 3  # Cells. Of the children of neighbours, for which there are translations.


class Interactions(NamedTuple):
    """Pairs (target, source) in rows.

    `far` pairs boxes of one level, expansion to expansion. `near` pairs parts, whose kernel values are
    computed one by one: part 2b is the points of box b, and part 2b + 1 is its skeleton.
    """

    near: np.ndarray
    far: np.ndarray

    @classmethod
    def join(cls, parts: list["Interactions"]) -> "Interactions":
        return cls(*(np.concatenate(lists) for lists in zip(*parts, strict=True)))


class Prices(NamedTuple):
    """For each level, the rank of its expansions or 0, and the cost of a translation in kernel values.

    Cells further apart than `reach`, in widths of the root, do not interact. At the distance `edge` the
    kernel has a kink, so cells that straddle it are split down to the leaves and summed directly.
    """

    ranks: np.ndarray
    translations: np.ndarray
    reach: float
    edge: float = np.inf


def root_pair() -> np.ndarray:
    return np.zeros((1, 2), np.int32)


def settle(
    targets: Tree, sources: Tree | None, pairs: np.ndarray, prices: Prices
) -> tuple[Interactions, np.ndarray]:
    """Let each separated pair of boxes take its cheapest way. Also returns the pairs that must be split.

    Without `sources` the tree meets itself, and each pair stands for both directions.
    """
    kinds, settled = np.empty(len(pairs), np.int8), pairs.copy()
    _settle(targets, sources or targets, sources is None, prices, settled, kinds)
    near, far, to_split = (np.compress(kinds == kind, settled, axis=0) for kind in (_NEAR, _FAR, _SPLIT))
    return Interactions(near, far), to_split


def offspring(targets: Tree, sources: Tree | None, pairs: np.ndarray) -> np.ndarray:
    """The pairs of their children. A leaf stands for itself."""
    other = sources or targets
    most = np.maximum(targets.children[pairs[:, 0]], 1) @ np.maximum(other.children[pairs[:, 1]], 1)
    result = np.empty((most, 2), np.int32)
    return result[: _offspring(targets, other, sources is None, pairs, result)]


def find_interactions(targets: Tree, sources: Tree | None, prices: Prices) -> Interactions:
    """For trees that are complete."""
    pairs, parts = root_pair(), []
    while len(pairs):
        settled, to_split = settle(targets, sources, pairs, prices)
        parts.append(settled)
        pairs = offspring(targets, sources, to_split)
    return Interactions.join(parts)


@inline
def _separation(targets: Tree, a: int, sources: Tree, b: int, level: int) -> tuple[float, float, int]:
    """In cells of `level`: the least and the largest squared distance, and the largest offset along an axis.

    The largest distance counts a cell's width on the axes that the points lack, which errs on the safe side.
    """
    width_a, width_b = 1 << (level - targets.level[a]), 1 << (level - sources.level[b])
    gap, span, offset = 0.0, 0.0, 0
    for axis in range(3):
        x, y = targets.cell[a, axis] * width_a, sources.cell[b, axis] * width_b
        gap += float(max(x - y - width_b, y - x - width_a, 0)) ** 2
        span += float(max(x + width_a - y, y + width_b - x)) ** 2
        offset = max(offset, abs(x - y))
    return gap, span, offset


@jit
def _settle(
    targets: Tree, sources: Tree, mutual: bool, prices: Prices, pairs: np.ndarray, kinds: np.ndarray
) -> None:
    """The near pairs become pairs of parts."""
    for k in range(len(pairs)):
        a, b = pairs[k, 0], pairs[k, 1]
        level_a, level_b = targets.level[a], sources.level[b]
        level = max(level_a, level_b)
        gap, span, offset = _separation(targets, a, sources, b, level)
        if gap > (prices.reach * (1 << level)) ** 2:
            kinds[k] = _OUT_OF_REACH
            continue
        rank = prices.ranks[level]
        expands_further_down = rank == 0 and prices.ranks[-1] > 0
        is_smooth = gap > 0 and span <= (prices.edge * (1 << level)) ** 2
        if (not is_smooth or expands_further_down) and targets.children[a] + sources.children[b] > 0:
            kinds[k] = _SPLIT
            continue
        n_a, n_b = float(targets.size[a]), float(sources.size[b])
        part_a, part_b = 2 * a, 2 * b
        if is_smooth and rank > 0:  # Only the smaller cell is far enough from the other to be expanded.
            through_a = rank * n_b if level_a == level else np.inf
            through_b = rank * n_a if level_b == level else np.inf
            best = min(n_a * n_b, min(through_a, through_b))
            translation = prices.translations[level] * (2 if mutual else 1)
            if level_a == level_b and offset <= _MOST_OFFSET and translation < best:
                kinds[k] = _FAR
                continue
            if level_a == level_b and rank * rank < best:  # Only below a level without expansions.
                part_a, part_b, n_a, n_b = part_a + 1, part_b + 1, rank, rank
            elif through_a == best:
                part_a, n_a = part_a + 1, rank
            elif through_b == best:
                part_b, n_b = part_b + 1, rank
        if mutual and n_b > n_a:  # The second part is copied for each pair, so it should be the smaller.
            part_a, part_b = part_b, part_a
        kinds[k], pairs[k, 0], pairs[k, 1] = _NEAR, part_a, part_b


@jit
def _offspring(targets: Tree, sources: Tree, mutual: bool, pairs: np.ndarray, out: np.ndarray) -> int:
    count = 0
    for k in range(len(pairs)):
        a, b = pairs[k, 0], pairs[k, 1]
        first_a = targets.first_child[a] if targets.children[a] else a
        first_b = sources.first_child[b] if sources.children[b] else b
        for i in range(first_a, first_a + max(targets.children[a], 1)):
            for j in range(first_b, first_b + max(sources.children[b], 1)):
                if mutual and a == b and j < i:  # The pair (j, i) stands for it.
                    continue
                out[count, 0], out[count, 1] = i, j
                count += 1
    return count
