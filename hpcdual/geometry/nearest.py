"""Picking the nearest few from a list of candidates, without sorting it."""

from typing import NamedTuple

import numpy as np

from hpcdual.native.jit import inline, jit

_MOST_CUTS = 8  # Smoothly spread distances need about four. Ties may need any number.


class Candidates(NamedTuple):
    """Points with their squared distances, and as much scratch space."""

    indices: np.ndarray
    squares: np.ndarray
    work: np.ndarray

    @classmethod
    def with_room(cls, room: int) -> "Candidates":
        return cls(np.empty(room, np.int64), np.empty(room), np.empty(room))


@inline
def _bracket(squares: np.ndarray, size: int, count: int) -> tuple[float, int, float, int]:
    """Cuts with fewer than `count` and with at least `count` squares up to them, and those numbers.

    Counting vectorises, and false position finds the cut in a few steps.
    """
    bits, most = squares.view(np.int64), 0
    for j in range(size):  # Positive doubles are ordered like their bits, and integers vectorise.
        most = max(most, bits[j])
    low, up_to_low = -1e-300, 0
    high, up_to_high = np.int64(most).view(np.float64), size
    for _ in range(_MOST_CUTS):
        cut = low + (high - low) * (count + 0.5 - up_to_low) / (up_to_high + 1 - up_to_low)
        up_to_cut = 0
        for j in range(size):
            up_to_cut += squares[j] <= cut
        if up_to_cut < count:
            low, up_to_low = cut, up_to_cut
        else:
            high, up_to_high = cut, up_to_cut
            if up_to_cut == count:
                break
    return low, up_to_low, high, up_to_high


@inline
def _smallest_between(
    candidates: Candidates, size: int, low: float, high: float, needed: int
) -> tuple[float, int]:
    """The last of the `needed` smallest squares in (low, high], and how many of those equal it."""
    squares, best, held = candidates.squares, candidates.work, 0
    for j in range(size):
        if low < squares[j] <= high and (held < needed or squares[j] < best[held - 1]):
            held = min(held + 1, needed)
            k = held - 1
            while k > 0 and best[k - 1] > squares[j]:
                best[k] = best[k - 1]
                k -= 1
            best[k] = squares[j]
    ties = 0
    for k in range(needed):
        ties += best[k] == best[needed - 1]
    return best[needed - 1], ties


@jit
def keep_nearest(candidates: Candidates, size: int, count: int) -> float:
    """Move the `count` nearest of the first `size` to the front, in their order; of equals, the first.

    Returns a bound on their squared distance.
    """
    indices, squares = candidates.indices, candidates.squares
    low, up_to_low, limit, up_to_limit = _bracket(squares, size, count)
    ties = size
    if up_to_limit > count:
        limit, ties = _smallest_between(candidates, size, low, limit, count - up_to_low)
    kept = np.uint64(0)
    for j in range(size):
        tie = squares[j] == limit
        keep = (squares[j] < limit) | (tie & (ties > 0))
        ties -= tie
        indices[kept], squares[kept] = indices[j], squares[j]
        kept += np.uint64(keep)
    return limit
