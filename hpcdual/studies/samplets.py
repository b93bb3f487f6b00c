"""Experiments with the compressed matrix: the paper's Figures 3 and 5."""

import numpy as np

from hpcdual.bases.measures import inverse_errors
from hpcdual.parallel.job import Job
from hpcdual.samplets.compression import Parameters
from hpcdual.samplets.solver import IndefiniteError, SampletInverse, SampletSystem
from hpcdual.studies.case import Case, Result

_PIXELS = 400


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
    upper, n = compressed.upper(), compressed.system.n
    factor, columns = compressed.plan(upper)
    if not factor.factorise(columns):
        raise compressed.indefinite()
    structure, pixels = factor.structure, min(n, _PIXELS)

    def counts(rows: np.ndarray, columns: np.ndarray) -> np.ndarray:
        places = rows.astype(np.int64) * pixels // n * pixels + columns.astype(np.int64) * pixels // n
        return np.bincount(places, minlength=pixels**2).reshape(pixels, pixels) * (pixels / n) ** 2

    lower = np.zeros((pixels, pixels))
    for node, panel in factor.panels.items():
        for start in range(0, len(panel), 512):
            rows, local = np.nonzero(panel[start : start + 512])
            lower += counts(structure.front(node)[start + rows], structure.starts[node] + local)
    arrays = {"factor": job.team.sum(lower)}
    if not job.team.is_root:
        return Result({})
    position = np.argsort(structure.order)
    for name, half in (
        ("matrix", counts(*upper.coords)),
        ("reordered", counts(*(position[i] for i in upper.coords))),
    ):
        arrays[name] = np.minimum(half + half.T, 1)
    return Result(
        {"matrix_rate": (2 * upper.nnz - n) / n**2, "factor_rate": structure.entries.sum() / n**2}, arrays
    )
