"""Large footprints at a loose tolerance: a group's columns from one low-rank factor of the union's matrix.

A column x falls off quickly from its own site, so A ≈ LLᵀ must be accurate only near the group. A pivoted
Cholesky factorisation that prefers near pivots needs a few hundred of them, however large the footprints.
With L_F the rows of a footprint, and H = L_Fᵀ L_F,

    (λ + L_F L_Fᵀ)⁻¹ e = (e - L_F (λ + H)⁻¹ L_Fᵀ e) / λ,

and the inverse square root is an integral of such terms. What L leaves out changes x = (A + λ)^p e by about
|p| ‖(A - LLᵀ) x‖ / λ at most. That is sampled for each column, and L grows until it meets the tolerance.
"""

from collections.abc import Iterator

import numpy as np
from scipy.linalg import get_blas_funcs, get_lapack_funcs, lapack

from hpcdual.footprints.local import Footprints
from hpcdual.footprints.resolvents import root_correction
from hpcdual.footprints.union import Union, groups, precision
from hpcdual.kernels.profile import AnyProfile

_GROUP = 64  # Columns. More share the cost of L, but need a higher rank.
_PIVOTS, _CANDIDATES = 32, 128  # Of one round, which is a matrix product.
_GREED = 4  # Candidates are drawn by this power of their merit. The very best alone would lie too close.
_FALL_OFF = 0.9  # A pivot's weight falls with this power of the number of sites that are nearer.
_NEAREST, _OWN_WEIGHT = 16, 100.0  # So many sites around the group count fully, and its own far more.
_CHECKED_ROWS = 128
_RANK_SHARE, _LANCZOS_SHARE = 0.7, 0.3  # Of the tolerance.
# By the power: the share of the largest footprint beyond which the union's own matrix is the faster route.
_MOST_RANK = {-0.5: 0.4, -1.0: 0.3}
_RETRIED = 0.1  # Of a group's columns. Solving these twice is cheaper than a rank that suits them all.
_LEAST_PIVOT = 1e-5  # Of the best. A smaller one would amplify rounding at the sites that are still to come.
_EXHAUSTED = 1e-13  # Of K(x, x): a remainder on the diagonal that is rounding noise.


class _PartialCholesky:
    """A ≈ LLᵀ on `points`. `lines` is Lᵀ. The remainder is the diagonal of A - LLᵀ."""

    def __init__(self, profile: AnyProfile, points: np.ndarray, own: np.ndarray, most: int) -> None:
        self._profile, self._points, n = profile, points, points.shape[1]
        nearness = profile.matrix(points[:, own], points).max(axis=0)
        nearness[own], nearer = np.inf, np.arange(n - len(own))
        self._weights = np.full(n, _OWN_WEIGHT)
        self._weights[np.argsort(-nearness)[len(own) :]] = (1 + nearer / _NEAREST) ** -_FALL_OFF
        self._remainder = np.full(n, profile.total_weight)
        self._room = np.empty((most + _PIVOTS, n))
        self.lines = self._room[:0]

    def _sample(self, count: int, power: int) -> tuple[np.ndarray, np.ndarray]:
        """Sites drawn by their weighted remainder, and the number of sites that each stands for."""
        sizes = self._weights * np.maximum(self._remainder, 1e-3 * _EXHAUSTED * self._profile.total_weight)
        sizes = (sizes / sizes.max()) ** power
        totals = np.cumsum(sizes)
        step = totals[-1] / count
        sites = np.unique(np.searchsorted(totals, (np.arange(count) + 0.5) * step))
        return sites, np.maximum(step / sizes[sites], 1)

    def extend_to(self, rank: float) -> bool:
        """Returns whether L grew."""
        before = len(self.lines)
        while len(self.lines) < rank and self._extend():
            pass
        return len(self.lines) > before

    def _extend(self) -> bool:
        """Add the best pivots of a sample. False if nothing is left of A."""
        sites, lines, profile = self._sample(_CANDIDATES, _GREED)[0], self.lines, self._profile
        scales, points, known = np.sqrt(self._weights[sites]), self._points[:, sites], lines[:, sites]
        block = (profile.matrix(points, points) - known.T @ known) * np.outer(scales, scales)
        least = max(_EXHAUSTED * profile.total_weight, _LEAST_PIVOT * (self._weights * self._remainder).max())
        if block.diagonal().max() <= least:
            return False
        triangle, order, rank, _ = lapack.dpstrf(block, tol=least, lower=True)
        chosen = order[: min(rank, _PIVOTS)] - 1
        rows = profile.matrix(points[:, chosen], self._points) - known[:, chosen].T @ lines
        triangle = triangle[: len(chosen), : len(chosen)] / scales[chosen, None]
        self.lines = self._room[: len(lines) + len(chosen)]
        self.lines[len(lines) :] = new = get_blas_funcs("trsm", (rows,))(
            1.0, triangle, rows.T, side=1, lower=True, trans_a=True, overwrite_b=True
        ).T
        self._remainder -= np.einsum("ij,ij->j", new, new)
        return True

    def defects(self, vectors: np.ndarray, masks: np.ndarray) -> np.ndarray:
        """‖(A - LLᵀ) x‖ under the mask of each row x of `vectors`, from a sample of the sites."""
        sites, counts = self._sample(_CHECKED_ROWS, 1)
        exact = vectors @ self._profile.matrix(self._points[:, sites], self._points).T
        defects = exact - vectors @ self.lines.T @ self.lines[:, sites]
        return np.sqrt((masks[:, sites] * defects) ** 2 @ counts)


def _grams(
    factor: np.ndarray, sites: np.ndarray, masks: np.ndarray, gram: np.ndarray
) -> Iterator[np.ndarray]:
    """`gram` + L_Fᵀ L_F for each mask on `sites`, as an upper triangle that may be overwritten.

    The sites common to all masks are added once, then those common to each half, and so on.
    """
    common = masks.all(axis=0)
    if common.any():
        gram = get_blas_funcs("syrk", (gram,))(1.0, factor[sites[common]].T, 1.0, gram, overwrite_c=True)
    if len(masks) == 1:
        yield gram
        return
    fringe, half = np.flatnonzero(masks.any(axis=0) & ~common), (len(masks) + 1) // 2
    yield from _grams(factor, sites[fringe], masks[:half].take(fringe, axis=1), gram.copy(order="F"))
    yield from _grams(factor, sites[fringe], masks[half:].take(fringe, axis=1), gram)


def _inverse_correction(gram: np.ndarray, right: np.ndarray, shift: float) -> np.ndarray:
    """-(λ + H)⁻¹ right / λ."""
    np.einsum("ii->i", gram)[:] += shift
    _, solution, info = get_lapack_funcs("posv", (gram,))(gram, right, overwrite_a=True)
    return solution * (np.nan if info else -1 / shift)


class LowRankSolver:
    """Writes (A + λ)^power e_last to `out`, for the power -1/2, or -1 scaled to the Newton column."""

    def __init__(
        self, profile: AnyProfile, footprints: Footprints, out: np.ndarray, *, power: float, tolerance: float
    ) -> None:
        self._profile, self._footprints, self._out = profile, footprints, out
        self._power, self._tolerance, self._shift = power, tolerance, float(footprints.shift[0])
        self._rank = 0  # For the next group. It follows what the last ones needed.

    def solve(self, features: np.ndarray, columns: np.ndarray) -> np.ndarray:
        """Returns the columns that are left: all from the first group on that needs too high a rank."""
        footprints = self._footprints
        if not self._shift > 0 or np.any(footprints.shift != self._shift):
            return columns
        parts = groups(features[: len(footprints.points)], columns, _GROUP)
        for done, group in enumerate(parts):
            if not self._solve_group(np.concatenate(groups(features, group, 1))):
                return np.sort(np.concatenate(parts[done:]))
        return columns[:0]

    def _solve_group(self, columns: np.ndarray) -> bool:
        union = Union.of(self._footprints, columns)
        masks, own, sizes = union.masks(), union.own, np.diff(union.offsets)
        dtype = precision(self._profile, self._footprints, union, self._tolerance)
        most = int(_MOST_RANK[self._power] * sizes.max())
        points = np.take(self._footprints.points, union.members, axis=1)
        cholesky = _PartialCholesky(self._profile, points, own, most)
        allowed = _RANK_SHARE * self._tolerance * self._shift / -self._power
        vectors, errors = np.empty(masks.shape), np.full(len(columns), np.inf)

        def attempt(rank: float, tried: np.ndarray) -> bool:
            """Returns whether the rank grew."""
            has_grown = cholesky.extend_to(min(rank, most))
            factor: np.ndarray = cholesky.lines.T.astype(dtype, "C")
            vectors[tried] = found = self._columns(factor, masks[tried], own[tried])
            errors[tried] = cholesky.defects(found, masks[tried]) / (allowed * np.linalg.norm(found, axis=1))
            return has_grown

        probe = sizes.argmax(axis=0, keepdims=True)
        while not self._rank:  # One column finds the rank to begin with.
            if not attempt(1.25 * len(cholesky.lines) + len(own), probe):
                return False
            if errors[probe] <= 1:
                self._rank = len(cholesky.lines)
        attempt(self._rank, np.arange(len(columns)))
        self._rank += _PIVOTS // 2 if np.mean(errors > 1) > _RETRIED else -min(_PIVOTS // 2, self._rank - 1)
        while len(failing := np.flatnonzero(~(errors <= 1))):
            if not attempt(1.15 * len(cholesky.lines) + 1, failing):
                return False
        if self._power == -1:
            vectors /= np.sqrt(vectors[np.arange(len(own)), own])[:, None]
        union.write(vectors, self._out)
        return True

    def _columns(self, factor: np.ndarray, masks: np.ndarray, own: np.ndarray) -> np.ndarray:
        n, rank = factor.shape
        grams = _grams(factor, np.arange(n), masks, np.zeros((rank, rank), factor.dtype, "F"))
        corrections = [
            _inverse_correction(gram, right, self._shift)
            if self._power == -1
            else root_correction(gram, right, self._shift, _LANCZOS_SHARE * self._tolerance)
            for gram, right in zip(grams, factor[own], strict=True)
        ]
        vectors = (np.array(corrections, factor.dtype) @ factor.T * masks).astype(float)
        vectors[np.arange(len(own)), own] += self._shift**self._power
        return vectors
