"""Experiments with footprints: the paper's Figure 4 and Table 2."""

import numpy as np

from hpcdual.bases.measures import inverse_errors
from hpcdual.fitting.solve import Solver, Storage
from hpcdual.footprints.factor import Factor
from hpcdual.parallel.job import Job
from hpcdual.studies.case import Case, Result
from hpcdual.system.memory import shard_budget


def lagrange_error(job: Job, case: Case) -> Result:
    """How close the localized Lagrange basis is to the inverse."""
    system = case.system(job)
    factor = Factor(
        system, case.methods.preconditioner, case.folder, shard_budget(job, system.n, system.dim, 1)
    )
    errors = inverse_errors(
        system, factor, factor.transposed, mean_diagonal=factor.mean_diagonal, steps=case.power_steps
    )
    return Result({key: factor.details.get(key) for key in ("radius", "compression_rate")} | errors)


def iterations(job: Job, case: Case) -> Result:
    """The iterations that a preconditioner needs."""
    system = case.system(job)
    right = system.sites.scatter(case.samples.values.T)
    info = (
        Solver(system, case.methods, right, np.empty((0, system.sites.n_own)), Storage(case.folder))
        .run()
        .info
    )
    details, entries = info["preconditioner"], info["preconditioner_nonzeros"] / system.n
    halved = details["method"] == "cholesky" and "radius" in details
    row = {"mean_footprint": 2 * entries - 1 if halved else entries, "entries_per_column": entries}
    row |= {key: details.get(key) for key in ("radius", "neighbors", "landmarks", "streamed_shards")}
    return Result(row | {key: info[key] for key in ("iterations", "converged", "verified_residual")})
