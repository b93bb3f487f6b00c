"""The dense work on one supernode with k columns and r rows below them.

Its panel is C-ordered with shape (k + r, k), and its update matrix (r, r); of each square only the
lower triangle counts. Complex matrices are symmetric, not Hermitian.
"""

import numpy as np
from scipy.linalg import get_blas_funcs

from hpcdual.native.jit import jit
from hpcdual.native.lapack import LEFT, PLAIN, TRANSPOSED, UPPER, at, dpotrf, dsyrk, dtrsm


@jit
def add_columns(
    offsets: np.ndarray, rows: np.ndarray, values: np.ndarray, places: np.ndarray, panel: np.ndarray
) -> None:
    for j in range(len(offsets) - 1):
        for k in range(offsets[j], offsets[j + 1]):
            panel[places[rows[k]], j] += values[k]


@jit
def extend_add(child: np.ndarray, places: np.ndarray, panel: np.ndarray, update: np.ndarray) -> None:
    """Add a child's update matrix, whose rows lie at `places` in this front."""
    k, split = panel.shape[1], 0
    while split < len(places) and places[split] < k:
        split += 1
    for i in range(len(places)):
        source, row = child[i], panel[places[i]]
        for j in range(np.uint64(min(split, i + 1))):
            row[np.uint64(places[j])] += source[j]
        if i >= split:
            row = update[places[i] - k]
            for j in range(np.uint64(split), np.uint64(i + 1)):
                row[np.uint64(places[j] - k)] += source[j]


@jit
def _eliminate_real(panel: np.ndarray, update: np.ndarray, info: np.ndarray) -> None:
    k, r = panel.shape[1], len(update)
    dpotrf(UPPER, k, at(panel, 0), k, at(info, 0))
    if r and not info[0]:
        dtrsm(LEFT, UPPER, TRANSPOSED, PLAIN, k, r, 1.0, at(panel, 0), k, at(panel, k * k), k)
        dsyrk(UPPER, TRANSPOSED, r, k, -1.0, at(panel, k * k), k, 1.0, at(update, 0), r)


def solve_lower(lower: np.ndarray, right: np.ndarray, *, transposed: bool = False) -> np.ndarray:
    """L⁻¹X or L⁻ᵀX for a C-ordered L."""
    return get_blas_funcs("trsm", (lower,))(1.0, lower.T, right, trans_a=int(not transposed))


def _eliminate_complex(panel: np.ndarray) -> None:
    """Without pivoting: a real matrix shifted off the real axis has no singular leading block."""
    half = panel.shape[1] // 2
    if not half:
        panel /= np.sqrt(panel[0, 0])
        return
    _eliminate_complex(panel[:, :half])
    panel[half:, half:] -= panel[half:, :half] @ panel[half : panel.shape[1], :half].T
    _eliminate_complex(panel[half:, half:])


def eliminate(panel: np.ndarray, update: np.ndarray) -> bool:
    """Turn the panel into columns of L and subtract their part from the update. False if indefinite."""
    if np.iscomplexobj(panel):
        _eliminate_complex(panel)
        update -= panel[panel.shape[1] :] @ panel[panel.shape[1] :].T
        return True
    info = np.zeros(1, np.int32)
    _eliminate_real(panel, update, info)
    return not info[0]


def invert(panel: np.ndarray, known: np.ndarray) -> np.ndarray:
    """The inverse on the whole front, given the inverse on the rows below (Takahashi's equations)."""
    k = panel.shape[1]
    reciprocal = solve_lower(panel[:k], np.eye(k, dtype=panel.dtype))
    coupling = panel[k:] @ reciprocal
    mixed = -known @ coupling
    return np.block([[reciprocal.T @ reciprocal - coupling.T @ mixed, mixed.T], [mixed, known]])
