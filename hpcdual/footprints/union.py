"""Large footprints overlap almost entirely, so a group of them shares the matrix on their union."""

from typing import NamedTuple

import numpy as np
from scipy.linalg.blas import dsyrk, dtrsm
from scipy.linalg.lapack import dpotrf

from hpcdual.footprints.local import Footprints
from hpcdual.kernels.profile import Profile
from hpcdual.native.jit import jit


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


def halve(features: np.ndarray, columns: np.ndarray) -> list[np.ndarray]:
    """Split columns at the median of their widest feature."""
    values = features[:, columns]
    return np.array_split(columns[np.argsort(values[np.ptp(values, axis=1).argmax()], kind="stable")], 2)


def groups(features: np.ndarray, columns: np.ndarray, size: int) -> list[np.ndarray]:
    if len(columns) <= size:
        return [columns] if len(columns) else []
    return [group for half in halve(features, columns) for group in groups(features, half, size)]


def shared_newton_columns(
    profile: Profile, footprints: Footprints, features: np.ndarray, columns: np.ndarray, out: np.ndarray
) -> bool:
    """`newton_columns` by nested elimination, exact to rounding. False if the matrix is singular.

    The sites common to all footprints of the group are eliminated once. Each half of the group goes on
    with the Schur complement, in which it has more sites in common, and so on down to single columns.
    """
    columns = np.concatenate(groups(features, columns, 1))
    union = Union.of(footprints, columns)
    owner, own = np.repeat(np.arange(len(columns)), np.diff(union.offsets)), union.places[union.offsets[1:] - 1]
    masks = np.zeros((len(columns), len(union.members)), bool)
    masks[owner, union.places] = True
    units = np.zeros(masks.shape)
    units[np.arange(len(columns)), own] = 1
    try:
        solutions = _eliminate(footprints.matrix(profile, union.members), masks, units)
    except np.linalg.LinAlgError:
        return False
    out[union.entries] = solutions[owner, union.places] / np.sqrt(solutions[units == 1])[owner]
    return True


def _eliminate(matrix: np.ndarray, masks: np.ndarray, right: np.ndarray) -> np.ndarray:
    """Solve for each row of `right` under its mask. Only the lower triangle of `matrix` is read."""
    common = masks.all(axis=0)
    core, fringe = np.flatnonzero(common), np.flatnonzero(masks.any(axis=0) & ~common)
    solutions, rest, schur = np.zeros(right.shape), right[:, fringe], _take(matrix, fringe, fringe, True)
    if len(core):  # Fortran sees the transposes.
        factor, info = dpotrf(_take(matrix, core, core, True).T, clean=False, overwrite_a=True)
        if info or factor.diagonal().min() < 1e-6:
            raise np.linalg.LinAlgError
        reduced = dtrsm(1.0, factor, right[:, core].T, trans_a=True)
    if len(core) and len(fringe):
        coupling = dtrsm(1.0, factor, _take(matrix, fringe, core, False).T, trans_a=True, overwrite_b=True)
        schur = dsyrk(-1.0, coupling, 1.0, schur.T, trans=True, overwrite_c=True).T
        rest -= reduced.T @ coupling
    if len(fringe):
        masks, half = masks[:, fringe], (len(masks) + 1) // 2
        rest = np.vstack([_eliminate(schur, masks[part], rest[part]) for part in (slice(half), slice(half, None))])
        solutions[:, fringe] = rest
    if len(core):
        solutions[:, core] = dtrsm(1.0, factor, reduced - coupling @ rest.T if len(fringe) else reduced).T
    return solutions


def _take(matrix: np.ndarray, rows: np.ndarray, columns: np.ndarray, triangle: bool) -> np.ndarray:
    block = np.empty((len(rows), len(columns)))
    _take_symmetric(matrix, rows, columns, triangle, block)
    return block


@jit
def _take_symmetric(matrix: np.ndarray, rows: np.ndarray, columns: np.ndarray, triangle: bool, out: np.ndarray) -> None:
    for first in range(0, len(columns), 256):
        for i in range(first if triangle else 0, len(rows)):
            row = np.uint64(rows[i])
            for j in range(np.uint64(first), np.uint64(min(first + 256, i + 1 if triangle else len(columns)))):
                column = np.uint64(columns[j])
                out[i, j] = matrix[max(row, column), min(row, column)]
