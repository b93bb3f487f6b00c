"""Experiments with the compressed matrix: the paper's Figures 3 and 5."""

import numpy as np

from hpcdual.bases.measures import inverse_errors
from hpcdual.parallel.job import Job
from hpcdual.samplets.compression import Parameters
from hpcdual.samplets.solver import IndefiniteError, SampletInverse, SampletSystem
from hpcdual.studies.case import Case, Result

_PIXELS = 400
_ROWS_AT_ONCE = 512  # Of a panel, whose nonzeros' indices would take several times its own memory.


def _compressed(job: Job, case: Case) -> SampletSystem:
    system = case.system(job)
    return SampletSystem(system, Parameters.of(case.methods.samplets, system.n, system.dim, 0.0))


def inverse_error(job: Job, case: Case) -> Result:
    """How close solving with the Cholesky factor is to the inverse."""
    compressed = _compressed(job, case)
    try:
        inverse = SampletInverse(compressed)
    except IndefiniteError as error:
        job.warn(str(error))
        return Result({"note": "indefinite"})
    errors = inverse_errors(
        compressed.system, inverse, inverse, mean_diagonal=inverse.mean_diagonal, steps=case.power_steps
    )
    return Result(
        {"compression_rate": inverse.details["compression_rate"], **errors, "flops": inverse.details["flops"]}
    )


def patterns(job: Job, case: Case) -> Result:
    """The share of nonzero entries in each pixel of the matrix, the reordered matrix and the factor."""
    compressed = _compressed(job, case)
    matrix, n = compressed.matrix(), compressed.system.n
    factor, columns = compressed.plan(matrix)
    if not factor.factorise(columns):
        raise compressed.indefinite()
    pixels = min(n, _PIXELS)

    def shares(rows: np.ndarray, columns: np.ndarray) -> np.ndarray:
        places = rows.astype(np.int64) * pixels // n * pixels + columns.astype(np.int64) * pixels // n
        return np.bincount(places, minlength=pixels**2).reshape(pixels, pixels) * (pixels / n) ** 2

    def mirrored(own_half: np.ndarray) -> np.ndarray:
        half = job.team.sum(own_half)
        return np.minimum(half + half.T, 1)

    lower = np.zeros((pixels, pixels))
    for start, front in factor.fronts.items():
        positions = front.node.front[front.own]
        for first in range(0, len(positions), _ROWS_AT_ONCE):
            rows, local = np.nonzero(factor.panels[start][first : first + _ROWS_AT_ONCE])
            lower += shares(positions[first + rows], start + local)
    numbers = matrix.halo.fetch(compressed.basis.numbers[None])[0]
    upper = np.sum([shares(numbers[part.rows], numbers[part.columns]) for part in matrix.parts], axis=0)
    reordered = shares(factor.reached[columns.rows], np.repeat(factor.reached, np.diff(columns.offsets)))
    arrays = {"factor": job.team.sum(lower), "matrix": mirrored(upper), "reordered": mirrored(reordered)}
    rates = {"matrix_rate": (2 * matrix.n_entries - n) / n**2, "factor_rate": factor.nonzeros() / n**2}
    return Result(rates, arrays) if job.team.is_root else Result({})
