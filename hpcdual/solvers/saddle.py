"""The whole interpolation system in one process, by LU with pivoting: for any kernel and any trend."""

import numpy as np

from hpcdual.kernels.profile import AnyProfile

_STRIP = 512  # Rows of the kernel matrix that are made at a time, so that it is never held twice.


def solve_saddle(
    profile: AnyProfile, points: np.ndarray, shift: np.ndarray, functions: np.ndarray, values: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """α (c, n) and β (c, k) with [A + Λ, P; Pᵀ, 0] [α; β] = [f; 0].

    The scaled `points` are (d, n), `functions` = Pᵀ is (k, n), and `values` = f is (c, n). A need not be
    definite. A zero pivot raises `LinAlgError`. Not collective.
    """
    from scipy.linalg.lapack import dgesv

    k, n = functions.shape
    matrix = np.zeros((n + k, n + k))
    for top in range(0, n, _STRIP):
        rows = slice(top, min(top + _STRIP, n))
        matrix[rows, :n] = profile.matrix(np.ascontiguousarray(points[:, rows]), points)
    matrix[np.arange(n), np.arange(n)] += shift
    matrix[n:, :n] = functions
    matrix[:n, n:] = functions.T
    right = np.hstack([values, np.zeros((len(values), k))])
    # The matrix is symmetric, so its transpose is itself in LAPACK's order.
    *_, solution, zero_pivot = dgesv(matrix.T, right.T, overwrite_a=True, overwrite_b=True)
    if zero_pivot:
        raise np.linalg.LinAlgError("Singular matrix: sites that repeat need a positive `smoothing`.")
    return np.ascontiguousarray(solution[:n].T), solution[n:].T
