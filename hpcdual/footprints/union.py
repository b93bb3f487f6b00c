"""Large footprints overlap almost entirely, so a group of them shares the matrix on their union."""

from typing import NamedTuple

import numpy as np
from scipy.linalg import get_blas_funcs, get_lapack_funcs

from hpcdual.footprints.local import Footprints
from hpcdual.kernels.profile import AnyProfile
from hpcdual.native.jit import jit

_LEAST_CORE = 0.2  # Of the other sites. Eliminating fewer does not pay for copying the rest.


class Union(NamedTuple):
    """`places` are the footprints' members, one after the other, as positions in `members`."""

    members: np.ndarray
    offsets: np.ndarray
    places: np.ndarray
    entries: np.ndarray

    @classmethod
    def of(cls, footprints: Footprints, columns: np.ndarray) -> "Union":
        entries = footprints.entries(columns)
        used = np.zeros(len(footprints.shift), bool)
        used[footprints.members[entries]] = True
        offsets = np.concatenate([[0], np.cumsum(np.diff(footprints.offsets)[columns])])
        return cls(np.flatnonzero(used), offsets, (np.cumsum(used) - 1)[footprints.members[entries]], entries)

    @property
    def own(self) -> np.ndarray:
        return self.places[self.offsets[1:] - 1]

    def masks(self) -> np.ndarray:
        """For each footprint, which of the members it holds."""
        masks = np.zeros((len(self.offsets) - 1, len(self.members)), bool)
        for mask, start, stop in zip(masks, self.offsets, self.offsets[1:], strict=False):
            mask[self.places[start:stop]] = True
        return masks

    def write(self, vectors: np.ndarray, out: np.ndarray) -> None:
        """From a row on all members for each footprint, to its entries of `out`."""
        for vector, start, stop in zip(vectors, self.offsets, self.offsets[1:], strict=False):
            out[self.entries[start] :][: stop - start] = vector[self.places[start:stop]]


def precision(profile: AnyProfile, footprints: Footprints, union: Union, tolerance: float) -> type:
    """Single, if the rounding of A stays below the tolerance of the columns."""
    least = footprints.shift[union.members].min() / profile.total_weight
    single = 1e-7 * np.sqrt(np.diff(union.offsets).max()) <= tolerance * min(least, 0.1)
    return np.float32 if single else np.float64


def union_matrix(profile: AnyProfile, footprints: Footprints, union: Union, tolerance: float) -> np.ndarray:
    points = np.take(footprints.points, union.members, axis=1)
    matrix: np.ndarray = np.empty((len(union.members),) * 2, precision(profile, footprints, union, tolerance))
    for start in range(0, len(matrix), 32):
        matrix[start : start + 32] = profile.matrix(points[:, start : start + 32], points)
    return matrix


def halve(features: np.ndarray, columns: np.ndarray) -> list[np.ndarray]:
    """Split columns at the median of their widest feature."""
    values = features[:, columns]
    return np.array_split(columns[np.argsort(values[np.ptp(values, axis=1).argmax()], kind="stable")], 2)


def groups(features: np.ndarray, columns: np.ndarray, size: int) -> list[np.ndarray]:
    if len(columns) <= size:
        return [columns] if len(columns) else []
    return [group for half in halve(features, columns) for group in groups(features, half, size)]


def shared_newton_columns(
    profile: AnyProfile,
    footprints: Footprints,
    features: np.ndarray,
    columns: np.ndarray,
    out: np.ndarray,
    *,
    tolerance: float,
) -> bool:
    """`newton_columns` by nested elimination. False if the matrix is singular.

    The sites common to all footprints of the group are eliminated once. Each half of the group goes on
    with the Schur complement, in which it has more sites in common, and so on down to single columns.
    """
    columns = np.concatenate(groups(features, columns, 1))
    union = Union.of(footprints, columns)
    masks = union.masks()
    matrix = union_matrix(profile, footprints, union, tolerance)
    matrix.flat[:: len(matrix) + 1] += footprints.shift[union.members]
    units = np.zeros(masks.shape, matrix.dtype)
    units[np.arange(len(columns)), union.own] = 1
    try:
        solutions = _eliminate(matrix, masks, units)
    except np.linalg.LinAlgError:
        return False
    union.write(solutions / np.sqrt(solutions[units == 1])[:, None], out)
    return True


def _halves(matrix: np.ndarray, masks: np.ndarray, right: np.ndarray) -> np.ndarray:
    half = (len(masks) + 1) // 2
    return np.vstack(
        [_eliminate(matrix, masks[part], right[part]) for part in (slice(half), slice(half, None))]
    )


def _eliminate(matrix: np.ndarray, masks: np.ndarray, right: np.ndarray) -> np.ndarray:
    """Solve for each row of `right` under its mask. Only the lower triangle of `matrix` is read."""
    common = masks.all(axis=0)
    core, fringe = np.flatnonzero(common), np.flatnonzero(masks.any(axis=0) & ~common)
    solutions = np.zeros_like(right)
    if len(core) <= _LEAST_CORE * len(fringe):
        return _halves(matrix, masks, right) if len(fringe) else solutions
    (trsm, syrk), potrf = get_blas_funcs(("trsm", "syrk"), (matrix,)), get_lapack_funcs("potrf", (matrix,))
    factor, info = potrf(
        _take(matrix, core, core, True).T, clean=False, overwrite_a=True
    )  # Fortran sees transposes.
    if info or factor.diagonal().min() < 1e-6:
        raise np.linalg.LinAlgError
    reduced = trsm(1.0, factor, right[:, core].T, trans_a=True)
    if len(fringe):
        coupling = trsm(1.0, factor, _take(matrix, core, fringe, False).T, side=1, overwrite_b=True)
        schur = syrk(-1.0, coupling, 1.0, _take(matrix, fringe, fringe, True).T, overwrite_c=True).T
        solutions[:, fringe] = rest = _halves(
            schur, masks[:, fringe], right[:, fringe] - (coupling @ reduced).T
        )
        reduced -= (rest @ coupling).T
    solutions[:, core] = trsm(1.0, factor, reduced).T
    return solutions


def _take(matrix: np.ndarray, rows: np.ndarray, columns: np.ndarray, triangle: bool) -> np.ndarray:
    block = np.empty((len(rows), len(columns)), matrix.dtype)
    _take_symmetric(matrix, rows, columns, triangle, block)
    return block


@jit
def _take_symmetric(
    matrix: np.ndarray, rows: np.ndarray, columns: np.ndarray, triangle: bool, out: np.ndarray
) -> None:
    split = 0
    for i in range(len(rows)):  # Both lists ascend. First the entries that lie in the lower triangle.
        while split < len(columns) and columns[split] <= rows[i]:
            split += 1
        source, target = matrix[rows[i]], out[i]
        for j in range(np.uint64(split)):
            target[j] = source[np.uint64(columns[j])]
    if triangle:
        return
    for first in range(0, len(columns), 8):
        for i in range(len(rows)):
            for j in range(np.uint64(first), np.uint64(min(first + 8, len(columns)))):
                if columns[j] > rows[i]:
                    out[i, j] = matrix[np.uint64(columns[j]), np.uint64(rows[i])]
