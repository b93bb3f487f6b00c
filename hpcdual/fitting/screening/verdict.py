"""The chosen model's word on suspect values. It clears those that only the first test could not follow."""

from dataclasses import replace

import numpy as np

from hpcdual.fitting.recipe import Recipe
from hpcdual.fitting.samples import Samples
from hpcdual.fitting.selection.innovations import innovations, least_squares_trend
from hpcdual.fitting.selection.sampling import PLACES, Table
from hpcdual.geometry.polynomials import DEGREES
from hpcdual.parallel.job import Job

_REFERENCES = 1000  # The latest sites, for the usual size of an innovation.
_LEAST_SIZE = 6.0  # Standard deviations. A normal law exceeds them twice in a billion.


def contradicted(job: Job, samples: Samples, is_suspect: np.ndarray, recipe: Recipe) -> np.ndarray:
    """Which suspects of one value column the other sites, with a resolved recipe, rule out. Collective."""
    team, table, others = job.team, Table.of(job.team, samples, recipe.seed), samples.take(~is_suspect)
    trend = least_squares_trend(team, others, DEGREES[recipe.trend])
    table = replace(
        table,
        values=table.values - trend.at(samples.positions, samples.covariates),
        places=np.where(is_suspect, PLACES, table.places),
    )
    share = min(_REFERENCES / team.sum(len(table)), 0.7)
    is_wanted = table.places > PLACES * (1 - share)
    assert recipe.regularization is not None
    (found,) = innovations(
        job, table, is_wanted, recipe.kernel, recipe.regularization, recipe.variance or 1.0
    )
    references = team.concatenate(found[is_wanted & ~is_suspect])
    return is_suspect & (np.abs(found) > _LEAST_SIZE * np.sqrt(np.mean(references**2)))
