"""A fitted function's errors at withheld blocks of some of its sites."""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from hpcdual.fitting.samples import Samples
from hpcdual.fitting.selection import gaps
from hpcdual.fitting.selection.columns import Columns
from hpcdual.fitting.selection.innovations import request_of, residuals
from hpcdual.fitting.selection.sampling import Table
from hpcdual.kernels.families import metric_of
from hpcdual.model.function import Function
from hpcdual.model.roughness import NORMAL_ROUGHNESS, Surroundings, unit_of
from hpcdual.parallel.job import Job
from hpcdual.parallel.team import Team


class Thinned(NamedTuple):
    """Some sites of a function without groups: a table of their values less the trend, and those as given.

    `roughness` has a last entry for absent members.
    """

    function: Function
    table: Table
    observed: np.ndarray
    roughness: np.ndarray


def thin_out(team: Team, function: Function, samples: Samples) -> Thinned | None:
    """On rank 0, unless the sites are too few for blocks. Collective."""
    roughness = np.zeros(samples.values.shape) if function.roughness is None else function.roughness
    values = np.vstack([residuals(team, function, samples), samples.values.T, roughness.T])
    table = replace(Table.of(team, samples, 0), values=values).thinned(team, gaps.MOST_SITES)
    if table is None or len(table) < gaps.FEWEST_SITES or not np.ptp(table.points, axis=1).any():
        return None
    rest, observed, roughness = np.split(table.values, 3)
    return Thinned(function, replace(table, values=rest), observed, with_absent(roughness))


def with_absent(roughness: np.ndarray) -> np.ndarray:
    return np.column_stack([roughness, np.full(len(roughness), NORMAL_ROUGHNESS)])


def surroundings_in(table: Table, metric: np.ndarray, members: np.ndarray) -> Surroundings:
    """Of the own site of each footprint."""
    points = metric @ table.points
    return Surroundings.of(points, unit_of(metric), points[:, members[:, -1]], members[:, :-1])


class GapErrors(NamedTuple):
    """Arrays (c, m) at withheld sites, whose nearest kept ones are `near`.

    `variances` are the stationary ones. The blocks have these `widths` along the axes in space.
    """

    observed: np.ndarray
    errors: np.ndarray
    variances: np.ndarray
    near: Surroundings
    n_blocks: int
    widths: np.ndarray


def gap_errors(job: Job, thinned: Thinned, *, staggered: bool = False) -> GapErrors:
    """Not collective."""
    function, table = thinned.function, thinned.table
    metric = metric_of(function.kernel, len(table.points))
    members, blocks, width = gaps.withhold_blocks(table, metric, staggered=staggered)
    variance = float(function.variance[0]) if function.variance[0] > 0 else 1.0
    request, magnitude = request_of(function.kernel, function.noise, variance, np.ptp(table.points, axis=1))
    whitened = Columns(table.points, table.noise, table.values, members).whiten(job, request)[:, 0]
    deviations = np.exp(-whitened[0])
    return GapErrors(
        observed=thinned.observed[:, members[:, -1]],
        errors=-whitened[1:] * deviations,
        variances=magnitude * function.variance[:, None] * deviations**2,
        near=surroundings_in(table, metric, members),
        n_blocks=len(np.unique(blocks)),
        widths=width / np.linalg.norm(metric, axis=0),
    )
