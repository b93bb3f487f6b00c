"""The inverse square root of λ + LLᵀ, in the small space of H = LᵀL.

From x^(-1/2) = (2/π) ∫ dt / (x + t²), with t = √λ sinh s and σ = λ cosh² s,

    (λ + LLᵀ)^(-1/2) e = e / √λ + L y,    y = -(2/π) ∫ σ^(-1/2) (σ + H)⁻¹ Lᵀe ds    over s > 0.

One Lanczos process on H serves all σ. A residual r of one of them changes Ly by ‖r‖ / 2√σ at most.
"""

import numpy as np

from hpcdual.native.jit import inline, jit
from hpcdual.native.lapack import PLAIN, TRANSPOSED, UPPER, at, dgemv, dsymv, sgemv, ssymv

_SPACING = 0.4  # Of the midpoint rule, whose error is exp(-π² / spacing) = 2e-11.
_TAIL = 8.0  # From σ = ‖H‖ on, the integrand falls like exp(-3s).


def root_correction(gram: np.ndarray, right: np.ndarray, shift: float, tolerance: float) -> np.ndarray:
    """y, from Lᵀe and H's upper triangle in Fortran's order. The `tolerance` is relative to the column."""
    rank, size = len(right), float(np.linalg.norm(right))
    if not size:
        return right
    nodes = np.arange(_SPACING / 2, np.log1p(gram.trace() / shift) / 2 + _TAIL, _SPACING)
    shifts = shift * np.cosh(nodes) ** 2
    basis, work = np.empty((rank + 1, rank), gram.dtype), np.empty(rank, gram.dtype)
    basis[0] = right / size
    weights, coordinates = -2 / np.pi * _SPACING * size / np.sqrt(shifts), np.zeros(rank)
    allowed = tolerance / np.sqrt(shift + size**2)  # By Jensen's inequality, no column is shorter.
    steps = _lanczos(
        gram.T, shifts, weights, allowed, basis, work, np.empty((2, rank, len(shifts))), coordinates
    )
    return coordinates[:steps].astype(gram.dtype) @ basis[:steps]


@inline
def _multiply(gram: np.ndarray, basis: np.ndarray, step: int) -> None:
    n, old, new = len(gram), at(basis, step * len(gram)), at(basis, (step + 1) * len(gram))
    if gram.itemsize == 4:
        ssymv(UPPER, n, np.float32(1), at(gram, 0), n, old, 1, np.float32(0), new, 1)
    else:
        dsymv(UPPER, n, 1.0, at(gram, 0), n, old, 1, 0.0, new, 1)


@inline
def _orthogonalise(basis: np.ndarray, first: int, step: int, overlaps: np.ndarray) -> float:
    """Row `step` + 1 against the rows from `first`. Returns its overlap with the last of them."""
    n, count, found = basis.shape[1], step + 1 - first, at(overlaps, 0)
    old, new = at(basis, first * n), at(basis, (step + 1) * n)
    if basis.itemsize == 4:
        sgemv(TRANSPOSED, n, count, np.float32(1), old, n, new, 1, np.float32(0), found, 1)
        sgemv(PLAIN, n, count, np.float32(-1), old, n, found, 1, np.float32(1), new, 1)
    else:
        dgemv(TRANSPOSED, n, count, 1.0, old, n, new, 1, 0.0, found, 1)
        dgemv(PLAIN, n, count, -1.0, old, n, found, 1, 1.0, new, 1)
    return overlaps[count - 1]


@jit
def _lanczos(
    gram: np.ndarray,
    shifts: np.ndarray,
    weights: np.ndarray,
    allowed: float,
    basis: np.ndarray,
    work: np.ndarray,
    elimination: np.ndarray,
    coordinates: np.ndarray,
) -> int:
    """Σ weight · (σ + T)⁻¹e₁ for the tridiagonal T, which is eliminated as it grows. Returns the steps."""
    ratios, solutions, beside, steps, error = elimination[0], elimination[1], 0.0, 0, np.inf
    while steps < len(gram) and error > allowed:
        _multiply(gram, basis, steps)
        diagonal = _orthogonalise(basis, max(steps - 1, 0), steps, work) + _orthogonalise(
            basis, 0, steps, work
        )
        new, square = basis[steps + 1], 0.0
        for j in range(len(new)):
            square += new[j] ** 2
        before, beside, error = beside, np.sqrt(square), 0.0
        for k in range(len(shifts)):
            pivot = diagonal + shifts[k] - (before * ratios[steps - 1, k] if steps else 0.0)
            ratios[steps, k] = beside / pivot
            solutions[steps, k] = (-before * solutions[steps - 1, k] if steps else weights[k]) / pivot
            error += beside * abs(solutions[steps, k]) / (2 * np.sqrt(shifts[k]))
        scale = 1 / beside
        for j in range(len(new)):
            new[j] *= scale
        steps += 1
    for k in range(len(shifts)):
        value = 0.0
        for step in range(steps - 1, -1, -1):
            value = solutions[step, k] - ratios[step, k] * value
            coordinates[step] += value
    return steps
