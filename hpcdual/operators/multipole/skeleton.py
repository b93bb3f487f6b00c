"""The skeleton of a cell and its translations, as accurate as a tolerance asks and no more.

The tolerance bounds the root mean square of Ãx - Ax for weights x of size 1 and random sign. An entry
error ε on a level where a site sees n others adds ε√n to it. Probes around a cell stand for those
others and carry the weights √n, so one Frobenius norm decides every truncation.

Of a compact kernel, the analytic formula is expanded. That serves the pairs of cells inside its edge.
"""

from dataclasses import dataclass

import numpy as np
from scipy.linalg import qr, solve_triangular
from scipy.linalg.blas import dtrmm, dtrmv

from hpcdual.kernels.profile import Profile
from hpcdual.operators.multipole import chebyshev
from hpcdual.operators.multipole.translation import padded

_MAX_ORDER = {1: 30, 2: 30, 3: 15}
# Shares of the tolerance, on each level. Polynomials and skeletons err on both sides of a pair and most
# near its corners, which the probes underrate.
_ORDER_SHARE, _SKELETON_SHARE, _TRANSLATION_SHARE = 0.05, 0.12, 0.25
_ROUNDING = 4e-16
_NOISE = 1e-13  # Of tabulated kernels. No order or rank gets below it.


@dataclass(frozen=True)
class Skeleton:
    """For cells of one `width`: k of their Chebyshev `nodes` (d, k), counted from the centre."""

    order: int
    width: float
    nodes: np.ndarray
    from_moments: np.ndarray  # (k, order^d): Chebyshev moments to weights on the nodes
    grading: np.ndarray  # (k, k): those weights to coordinates of falling importance
    ungrading: np.ndarray
    sizes: np.ndarray  # What each of those coordinates weighs in the error.
    error: float  # That a translation may add.

    def translation(self, profile: Profile, offset: np.ndarray) -> np.ndarray:
        """G⁻ᵀ K G⁻¹ from the cell at an offset, for the grading G, cut to the leading terms that matter."""
        if np.abs(offset).max() <= 1:
            return np.zeros((0, 0))
        kernel = profile.continued.matrix(self.nodes + self.width * offset[:, None], self.nodes).T
        matrix = dtrmm(1.0, self.ungrading, kernel, side=1, overwrite_b=True)
        matrix = dtrmm(1.0, self.ungrading, matrix, trans_a=True, overwrite_b=True)
        squares = np.square(matrix)
        squares += squares.T
        kept = padded(_first_below(dtrmv(squares, self.sizes, lower=True) * self.sizes, self.error))
        return matrix[:kept, :kept].copy()

    def to_parent(self, parent: "Skeleton", corner: int) -> np.ndarray:
        """Weights on these nodes as weights on those of the parent, in one of whose corners the cell lies."""
        centre = (corner >> np.arange(len(self.nodes)) & 1) - 0.5
        return (
            parent.from_moments
            @ chebyshev.polynomials(self.nodes / self.width + centre[:, None], parent.order).T
        )


def _probes(dim: int, count: int, far_counts: np.ndarray, edge: float) -> tuple[np.ndarray, np.ndarray]:
    """Points within `edge` of a cell of width 1, and their weights.

    `far_counts` runs from its level up to the root.
    """
    random, points, weights = np.random.default_rng(0), [], []
    for shell, far_count in enumerate(far_counts[far_counts > 0]):
        size = max(count // 4**shell, 8 * dim**2)
        on_faces = random.uniform(-1, 1, (dim, size))
        on_faces[np.arange(size) % dim, np.arange(size)] = 1 - 2 * (np.arange(size) // dim % 2)
        depth = (np.arange(size) + 0.5) / size  # Most lie near the inner edge, where the kernel is rough.
        points.append(on_faces * (0.5 + 2.0**shell * (1 + 2 * depth**3)))
        weights.append(np.sqrt(far_count * 3 * depth**2 / size + 0.05 * far_count / size))
    probes = np.hstack(points)
    return probes * np.minimum(edge / np.linalg.norm(probes, axis=0), 1), np.concatenate(weights)


def _first_below(squares: np.ndarray, error: float) -> int:
    """The fewest leading terms that leave a rest with a norm of at most `error`."""
    return int(np.count_nonzero(np.cumsum(squares[::-1]) > error**2))


def _rest(squares: np.ndarray, start: int) -> float:
    """The norm of the terms from `start` on, unless they are noise."""
    rest = squares[start:].sum()
    return float(np.sqrt(rest)) if rest > _NOISE**2 * squares.sum() else 0.0


def _order(
    profile: Profile, dim: int, width: float, far_counts: np.ndarray, error: float
) -> tuple[int, float]:
    """From the decay of the kernel's Chebyshev coefficients along lines through the cell.

    Also returns the error that even the highest order leaves.
    """
    probes, weights = _probes(dim, 60 * dim**2, far_counts, profile.edge / width)
    lines = np.repeat(np.random.default_rng(1).uniform(-1, 1, (dim, 8)), 32, axis=1)
    lines[0] = np.tile(chebyshev.nodes(32), 8)
    values = weights[:, None] * profile.continued.matrix(probes * width, lines * (width / 2))
    squares = (chebyshev.to_coefficients(values.reshape(-1, 32), 32, 1) ** 2).sum(axis=0) / 8
    floor = 2 * _ROUNDING * np.sqrt(squares.sum())
    order, highest = max(_first_below(squares, max(error / np.sqrt(dim), floor)), 2), _MAX_ORDER[dim]
    return min(order, highest), _rest(squares, highest) * np.sqrt(dim)


def _pick_columns(field: np.ndarray, most: int, error: float) -> tuple[np.ndarray, np.ndarray, float]:
    """Columns S and an R with field ≈ QR, R[:, S] triangular, to `error` in the mean column.

    If `most` columns are too few for that, the size of the last terms comes third, and else 0.
    """
    sketch = field if len(field) < 2 * most else np.random.default_rng(2).random((most, len(field))) - 0.5
    pivots = qr(field if sketch is field else sketch @ field, mode="r", pivoting=True)[1][:most]
    factor = qr(field[:, pivots], mode="economic", check_finite=False)[0].T @ field
    squares = (factor**2).mean(axis=1)
    floor = _ROUNDING * np.sqrt(squares.sum())
    rank = max(_first_below(squares, max(error, floor)), 1)
    usable = np.cumprod(np.abs(factor[np.arange(len(factor)), pivots[: len(factor)]]) > floor).sum()
    rank = max(min(padded(rank), usable), 1)
    rest = _rest(squares, most * 19 // 20) if rank == most < field.shape[1] else 0.0
    return pivots[:rank], factor[:rank], rest


def find_skeleton(
    profile: Profile, dim: int, width: float, far_counts: np.ndarray, tolerance: float, limit: float
) -> Skeleton | None:
    """None if the highest order or rank leaves an error above `limit`."""
    order, rest = _order(profile, dim, width, far_counts, _ORDER_SHARE * tolerance)
    if rest > limit:
        return None
    # A far field is settled by its values on the cell's faces, so the rank grows like order^(d - 1).
    most = min(order**dim, {1: order, 2: 12 * order, 3: 7 * order**2 // 2}[dim])
    probes, weights = _probes(dim, max(4 * most, 64), far_counts, profile.edge / width)
    grid = chebyshev.tensor_nodes(order, dim) * (width / 2)
    field = profile.continued.matrix(probes * width, grid)
    field *= weights[:, None]
    chosen, factor, rest = _pick_columns(field, most, _SKELETON_SHARE * tolerance)
    if order == _MAX_ORDER[dim] and rest > limit:
        return None
    factor /= factor[np.arange(len(chosen)), chosen][:, None]
    grading = np.triu(factor[:, chosen])
    ungrading = solve_triangular(grading, np.eye(len(chosen)))
    from_moments = chebyshev.to_coefficients(ungrading @ factor, order, dim)
    sizes, error = np.sqrt(far_counts[0]) * (factor**2).mean(axis=1), _TRANSLATION_SHARE * tolerance
    return Skeleton(order, width, grid[:, chosen], from_moments, grading, ungrading, sizes, error)
