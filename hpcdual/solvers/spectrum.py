"""How far a product of two maps is from the identity. Start vectors have shape (1, n)."""

import numpy as np
from scipy.linalg import eigvalsh_tridiagonal

from hpcdual.operators import LinearMap
from hpcdual.solvers.krylov import Dot


def spectral_radius(error: LinearMap, dot: Dot, start: np.ndarray, *, steps: int = 200) -> float:
    """By power iteration, as the paper does. It ends early once the growth has settled to 0.01%.

    The growth of single steps swings if the largest eigenvalues are a complex pair, so ten are averaged.
    """
    x, logs = start / np.sqrt(dot(start, start)), []
    for _ in range(steps):
        x = error(x)
        size = float(np.sqrt(dot(x, x)[0]))
        if not 0 < size < np.inf:
            return size
        x /= size
        logs.append(np.log(size))
        if len(logs) >= 20 and abs(np.mean(logs[-10:]) - np.mean(logs[-20:-10])) < 1e-3:
            break
    return float(np.exp(np.mean(logs[-10:])))


def extreme_eigenvalues(
    matrix: LinearMap, preconditioner: LinearMap, dot: Dot, start: np.ndarray, *, steps: int = 100
) -> tuple[float, float]:
    """Of CᵀAC, given A and CCᵀ, by the Lanczos process, until both have settled to 0.1%."""
    previous, current, improved = np.zeros_like(start), start, preconditioner(start)
    diagonal: list[float] = []
    norms, extremes = [float(np.sqrt(dot(current, improved)[0]))], []
    while True:
        current, improved = current / norms[-1], improved / norms[-1]
        following = matrix(improved) - norms[-1] * previous
        diagonal.append(float(dot(following, improved)[0]))
        previous, current = current, following - diagonal[-1] * current
        extremes.append(eigvalsh_tridiagonal(diagonal, norms[1:])[[0, -1]])
        improved = preconditioner(current)
        norms.append(float(np.sqrt(max(dot(current, improved)[0], 0.0))))
        size = np.abs(extremes[-1]).max()
        settled = len(extremes) > 5 and np.abs(extremes[-1] - extremes[-5]).max() < 1e-3 * size
        if settled or len(diagonal) == steps or norms[-1] <= 1e-12 * size:
            return float(extremes[-1][0]), float(extremes[-1][1])


def spectral_norm(error: LinearMap, transposed: LinearMap, dot: Dot, start: np.ndarray) -> float:
    """‖E‖₂, from the largest eigenvalue of EᵀE."""
    return float(np.sqrt(max(extreme_eigenvalues(lambda x: transposed(error(x)), np.copy, dot, start)[1], 0)))
