"""One column of a matrix power on each footprint of a group, with one matrix product a step."""

import numpy as np
from scipy.linalg import lapack

from hpcdual.footprints.local import Footprints
from hpcdual.footprints.union import Union, union_matrix
from hpcdual.kernels.profile import AnyProfile
from hpcdual.native.jit import jit_sums

_MOST_STEPS = 300
_CHECK_EVERY = 4
# Divide and conquer is the faster beyond 25 rows, but SciPy offers it only from version 1.16.
_tridiagonal_eigenpairs = getattr(lapack, "dstevd", lapack.dstev)


def lanczos_columns(
    profile: AnyProfile,
    footprints: Footprints,
    columns: np.ndarray,
    out: np.ndarray,
    *,
    tolerance: float,
    power: float = -0.5,
) -> np.ndarray:
    """Write (A + Λ)^power e_last for each footprint to `out`. Returns the columns that did not converge.

    Each column runs the Lanczos process on the union's matrix, under the mask of its own footprint; for
    the power -1 that is CG. It stops when the last steps changed it by less than `tolerance`, relatively.
    """
    union = Union.of(footprints, columns)
    matrix = union_matrix(profile, footprints, union, tolerance)
    shift, sizes = footprints.shift[union.members], np.diff(union.offsets)
    steps = min(_MOST_STEPS, int(sizes.max()))
    basis = np.zeros((len(columns), steps + 1, int(sizes.max())))  # Pages that stay untouched cost nothing.
    basis[np.arange(len(columns)), 0, sizes - 1] = 1
    vectors = np.zeros((len(columns), len(shift)), matrix.dtype)
    vectors[np.arange(len(columns)), union.own] = 1
    tridiagonal, active = np.zeros((2, len(columns), steps)), np.arange(len(columns))
    done, step = np.zeros(len(columns), bool), 0

    def coordinates(column: int, step: int) -> np.ndarray:
        diagonal, beside = tridiagonal[:, column, :step]
        step = min(step, int(np.argmax(np.append(beside, 0) == 0)) + 1)
        values, rotation, _ = _tridiagonal_eigenpairs(diagonal[:step], beside[: max(step - 1, 1)])
        return rotation @ (rotation[0] * values**power) if values[0] > 1e-12 else np.full(step, np.nan)

    def converged(column: int) -> np.ndarray | None:
        new, old = coordinates(column, step), coordinates(column, max(step - _CHECK_EVERY, 1))
        change = np.linalg.norm(new - np.pad(old, (0, len(new) - len(old)))) * (step < sizes[column])
        return new if change <= tolerance * np.linalg.norm(new) else None

    while len(active) and step < steps:
        _extend(
            vectors @ matrix, vectors, active, union.offsets, union.places, shift, basis, *tridiagonal, step
        )
        step += 1
        # The columns converge at nearly the same step, so the largest is asked first.
        if step == steps or (
            step % _CHECK_EVERY == 0 and converged(active[sizes[active].argmax()]) is not None
        ):
            for column in active.tolist():
                if (weights := converged(column)) is not None:
                    entries = union.entries[union.offsets[column] : union.offsets[column + 1]]
                    out[entries], done[column] = weights @ basis[column, : len(weights), : len(entries)], True
            vectors, active = vectors[~done[active]], active[~done[active]]
    return columns[active]


@jit_sums
def _extend(
    products: np.ndarray,
    vectors: np.ndarray,
    active: np.ndarray,
    offsets: np.ndarray,
    places: np.ndarray,
    shift: np.ndarray,
    basis: np.ndarray,
    diagonal: np.ndarray,
    beside: np.ndarray,
    step: int,
) -> None:
    """One step for each active column. Full reorthogonalisation saves more steps than it costs."""
    for row, column in enumerate(active):
        own, new = places[offsets[column] : offsets[column + 1]], basis[column, step + 1]
        n = len(own)
        for j in range(n):
            new[j] = products[row, own[j]] + shift[own[j]] * basis[column, step, j]
        for turn in range(-2, step + 1):
            earlier = max(step - turn - 2, 0) if turn < 0 else turn
            old, overlap = basis[column, earlier], 0.0
            for j in range(n):
                overlap += old[j] * new[j]
            for j in range(n):
                new[j] -= overlap * old[j]
            diagonal[column, step] += overlap * (earlier == step)
        square = 0.0
        for j in range(n):
            square += new[j] ** 2
        beside[column, step] = np.sqrt(square) if square > 1e-28 and step + 1 < n else 0.0
        scale = 1 / beside[column, step] if beside[column, step] else 0.0
        for j in range(n):
            new[j] *= scale
            vectors[row, own[j]] = new[j]
