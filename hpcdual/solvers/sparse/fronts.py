"""The dense work on one supernode with k columns and r rows below them.

    ⎡F₁₁    ⎤   ⎡L₁₁⎤              ⎡0  ⎤
    ⎣F₂₁ F₂₂⎦ = ⎣L₂₁⎦ [L₁₁ᵀ L₂₁ᵀ] + ⎣0 U⎦

The first k columns are its panel, which is C-ordered, and U is its update matrix. A rank holds some or all
rows of both. Of each square only the lower triangle counts. Complex matrices are symmetric, not Hermitian.
"""

import itertools
from typing import NamedTuple

import numpy as np
from scipy.linalg import get_blas_funcs

from hpcdual.native.jit import jit
from hpcdual.native.lapack import LEFT, PLAIN, TRANSPOSED, UPPER, at, dgemm, dpotrf, dsyrk, dtrsm
from hpcdual.solvers.sparse.matrix import Columns

_STAIRS = 8  # A triangle in so many rectangles takes an eighth more room than it needs.
_LOWEST_STAIR = 64  # Rows. BLAS is slow on fewer.


def stairs(rows: int) -> list[int]:
    """The bounds of the runs in which the rows of a triangle are handled."""
    return [*range(0, rows, max(-(-rows // _STAIRS), _LOWEST_STAIR)), rows]


class Triangle(NamedTuple):
    """Some `rows` of a lower triangle, in ascending order. Row `rows[i]` begins at `values[offsets[i]]`."""

    rows: np.ndarray
    offsets: np.ndarray
    values: np.ndarray

    @classmethod
    def zeros(cls, rows: np.ndarray, dtype: type) -> "Triangle":
        """In stairs: rectangles as wide as their last row."""
        bounds = np.array(stairs(len(rows)))
        offsets = np.append(0, np.cumsum(np.repeat(rows[bounds[1:] - 1] + 1, np.diff(bounds))))
        return cls(rows, offsets, np.zeros(offsets[-1], dtype))

    @classmethod
    def packed(cls, rows: np.ndarray, dtype: np.dtype) -> "Triangle":
        """Without gaps, and not filled."""
        offsets = np.append(0, np.cumsum(rows + 1))
        return cls(rows, offsets, np.empty(offsets[-1], dtype))

    def pack(self, chosen: np.ndarray) -> "Triangle":
        result = Triangle.packed(self.rows[chosen], self.values.dtype)
        _copy_rows(self.values, self.offsets[chosen], result)
        return result

    def subtract(self, own: np.ndarray, every: np.ndarray) -> None:
        """Take XXᵀ from a triangle in stairs, given the `own` rows of X and `every` row."""
        for first, last in itertools.pairwise(stairs(len(self.rows))):
            stair = self.values[self.offsets[first] : self.offsets[last]].reshape(last - first, -1)
            subtract_product(stair, own[first:last], every[: stair.shape[1]])


@jit
def _copy_rows(values: np.ndarray, offsets: np.ndarray, out: Triangle) -> None:
    for i in range(len(offsets)):
        source, target = values[offsets[i] :], out.values[out.offsets[i] :]
        for j in range(np.uint64(out.rows[i] + 1)):
            target[j] = source[j]


@jit
def add_columns(columns: Columns, first: int, panel_rows: np.ndarray, panel: np.ndarray) -> None:
    """Add the matrix's columns from `first`, whose row i belongs in `panel_rows[i]`."""
    for j in range(panel.shape[1]):
        for k in range(columns.offsets[first + j], columns.offsets[first + j + 1]):
            panel[panel_rows[columns.rows[k]], j] += columns.values[k]


@jit
def extend_add(
    child: Triangle, places: np.ndarray, panel_rows: np.ndarray, panel: np.ndarray, update: Triangle
) -> None:
    """Add rows of a child's update matrix to the `panel_rows`. Its columns lie at `places` in this front."""
    k, pivots = panel.shape[1], len(panel) - len(update.rows)
    in_panel = 0
    while in_panel < len(places) and places[in_panel] < k:
        in_panel += 1
    for i in range(len(child.rows)):
        source, length, row = child.values[child.offsets[i] :], child.rows[i] + 1, panel[panel_rows[i]]
        for j in range(np.uint64(min(in_panel, length))):
            row[np.uint64(places[j])] += source[j]
        if length > in_panel:
            row = update.values[update.offsets[panel_rows[i] - pivots] :]
            for j in range(np.uint64(in_panel), np.uint64(length)):
                row[np.uint64(places[j] - k)] += source[j]


@jit
def _subtract_real(c: np.ndarray, pitch: int, a: np.ndarray, b: np.ndarray) -> None:
    k = a.shape[1]
    dgemm(TRANSPOSED, PLAIN, len(b), len(a), k, -1.0, at(b, 0), k, at(a, 0), k, 1.0, at(c, 0), pitch)


def subtract_product(c: np.ndarray, a: np.ndarray, b: np.ndarray) -> None:
    """C -= ABᵀ, where A and B are C-ordered, and C is a part of a C-ordered matrix."""
    if np.iscomplexobj(c):
        c -= a @ b.T
    elif c.size:
        _subtract_real(c[0], max(c.strides[0] // c.itemsize, c.shape[1]), a, b)


@jit
def _eliminate_real(panel: np.ndarray, update: Triangle, bounds: np.ndarray, info: np.ndarray) -> None:
    k, r = panel.shape[1], len(update.rows)
    dpotrf(UPPER, k, at(panel, 0), k, at(info, 0))
    if r == 0 or info[0] != 0:
        return
    below = at(panel, k * k)
    dtrsm(LEFT, UPPER, TRANSPOSED, PLAIN, k, r, 1.0, at(panel, 0), k, below, k)
    for stair in range(len(bounds) - 1):
        first, last = bounds[stair], bounds[stair + 1]
        own, offset = at(panel, (k + first) * k), update.offsets[first]
        rectangle, triangle = at(update.values, offset), at(update.values, offset + first)
        dgemm(TRANSPOSED, PLAIN, first, last - first, k, -1.0, below, k, own, k, 1.0, rectangle, last)
        dsyrk(UPPER, TRANSPOSED, last - first, k, -1.0, own, k, 1.0, triangle, last)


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


def eliminate(panel: np.ndarray, update: Triangle) -> bool:
    """Turn a whole panel into columns of L and subtract their part from the update. False if indefinite."""
    if np.iscomplexobj(panel):
        _eliminate_complex(panel)
        update.subtract(panel[panel.shape[1] :], panel[panel.shape[1] :])
        return True
    info = np.zeros(1, np.int32)
    _eliminate_real(panel, update, np.array(stairs(len(update.rows))), info)
    return not info[0]


@jit
def count_nonzero(values: np.ndarray) -> int:
    """Several times as fast as NumPy's."""
    count = 0
    for k in range(len(values)):
        count += values[k] != 0
    return count


def invert(panel: np.ndarray, known: np.ndarray) -> np.ndarray:
    """The inverse on the whole front, given the inverse on the rows below (Takahashi's equations)."""
    k = panel.shape[1]
    reciprocal = solve_lower(panel[:k], np.eye(k, dtype=panel.dtype))
    coupling = panel[k:] @ reciprocal
    mixed = -known @ coupling
    return np.block([[reciprocal.T @ reciprocal - coupling.T @ mixed, mixed.T], [mixed, known]])
