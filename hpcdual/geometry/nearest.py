"""Picking the nearest few from a list of candidates, without sorting it."""

from typing import NamedTuple

import numpy as np

from hpcdual.native.jit import inline, subroutine
from hpcdual.native.simd import WIDE, at_most, count_bits, load_wide, lowest_bit, store

_MOST_CUTS = 8  # Smoothly spread distances need about four. Ties may need any number.


class Candidates(NamedTuple):
    """Points with their squared distances, and as much scratch space."""

    indices: np.ndarray
    squares: np.ndarray
    work: np.ndarray

    @classmethod
    def with_room(cls, room: int) -> "Candidates":
        return cls(np.empty(room, np.int64), np.empty(room), np.empty(room))


class Pool(NamedTuple):
    """Points (d, ·) that several queries choose from. A word of `earlier` has a bit for `WIDE` of them."""

    indices: np.ndarray
    points: np.ndarray
    elimination_order: np.ndarray
    squares: np.ndarray
    earlier: np.ndarray

    @classmethod
    def with_room(cls, dim: int, room: int) -> "Pool":
        room += WIDE
        indices, order, earlier = np.zeros((3, room), np.int64)
        return cls(indices, np.zeros((dim, room)), order, np.zeros(room), earlier)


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


@subroutine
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


@inline
def _bits_up_to(pool: Pool, word: int, cut: float) -> int:
    return at_most(load_wide(pool.squares, word * WIDE), cut) & pool.earlier[np.uint64(word)]


@inline
def _count_up_to(pool: Pool, words: int, cut: float) -> int:
    count = 0
    for word in range(words):
        count += count_bits(_bits_up_to(pool, word, cut))
    return count


@inline
def _measure(pool: Pool, size: int, point: np.ndarray, before: int) -> int:
    """Fill in `squares` and `earlier`. Returns the number of words."""
    words, pitch = -(-size // WIDE), pool.points.shape[1]
    for word in range(words):
        difference = load_wide(pool.points, word * WIDE) - point[0]
        sums = difference * difference + 0.0  # The sum keeps the rounding that a loop from 0 would have.
        for axis in range(1, len(point)):
            difference = load_wide(pool.points, axis * pitch + word * WIDE) - point[np.uint64(axis)]
            sums += difference * difference
        store(pool.squares, word * WIDE, sums)
        inside = (1 << min(size - word * WIDE, WIDE)) - 1
        pool.earlier[word] = at_most(load_wide(pool.elimination_order, word * WIDE), before - 1) & inside
    return words


@inline
def nearest_in_pool(
    pool: Pool,
    size: int,
    point: np.ndarray,
    before: int,
    limit: float,
    candidates: Candidates,
    out: np.ndarray,
) -> tuple[int, float]:
    """Fill `out` with the nearest earlier ones of the first `size`, within the squared distance `limit`.

    Returns their number, which is 0 if they are too few, and a bound on their squared distance.
    """
    count, words = len(out), _measure(pool, size, point, before)
    low, up_to_low, up_to_limit = 0.0, 0, _count_up_to(pool, words, limit)
    if up_to_limit < count:
        return 0, limit
    for _ in range(_MOST_CUTS):
        if up_to_limit == count:
            break
        cut = low + (limit - low) * ((count + 0.5 - up_to_low) / (up_to_limit + 1 - up_to_low))
        up_to_cut = _count_up_to(pool, words, cut)
        if up_to_cut < count:
            low, up_to_low = cut, up_to_cut
        else:
            limit, up_to_limit = cut, up_to_cut
    listed = np.uint64(0)
    for word in range(words):
        bits = _bits_up_to(pool, word, limit)
        while bits:
            j = np.uint64(word * WIDE + lowest_bit(bits))
            candidates.indices[listed], candidates.squares[listed] = pool.indices[j], pool.squares[j]
            listed, bits = listed + np.uint64(1), bits & (bits - 1)
    if up_to_limit > count:
        limit = keep_nearest(candidates, up_to_limit, count)
    for i in range(np.uint64(count)):
        out[i] = candidates.indices[i]
    return count, limit
