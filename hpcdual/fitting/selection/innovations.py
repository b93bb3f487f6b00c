"""The innovations of a given model at distributed sites: each one's error from the nearest earlier ones."""

import numpy as np

from hpcdual.fitting.samples import Samples
from hpcdual.fitting.selection.columns import Columns, Request
from hpcdual.fitting.selection.sampling import EarlierNeighbours, Table
from hpcdual.geometry.polynomials import Polynomials
from hpcdual.kernels.families import Kernel, least_degree, metric_of, radial_profile, terms_of
from hpcdual.kernels.normalising import normalised
from hpcdual.model.function import Function
from hpcdual.parallel.job import Job
from hpcdual.parallel.team import Team

_NEIGHBORS = {1: 12, 2: 22}  # More change an innovation by a few per cent.
_NEIGHBORS_BEYOND = 30


def request_of(
    kernel: Kernel, regularization: float, variance: float, extents: np.ndarray
) -> tuple[Request, float]:
    """For any kernel, in a box with these extents; and the factor by which its variances are too small."""
    scaled = normalised(kernel, extents)
    terms = [
        (w, radial_profile(term), metric_of(term, len(extents))) for w, term in terms_of(scaled.definite)
    ]
    shift = max(regularization / scaled.magnitude, 1e-12)
    return Request(terms, shift, variance * scaled.magnitude), scaled.magnitude


def least_squares_trend(team: Team, samples: Samples, degree: int) -> Polynomials:
    """Of the values. Collective."""
    basis = Polynomials.orthonormal(team, samples.positions, degree, samples.covariates)
    return basis.combine(team.dot(samples.values.T[:, None], basis.at(samples.positions, samples.covariates)))


def residuals(team: Team, function: Function, samples: Samples) -> np.ndarray:
    """The values (c, n) of a function without groups, less its trend. Collective.

    A spline's polynomial offsets the growth of its kernel part, so there the least-squares trend serves.
    """
    trend = function.trend
    if least_degree(function.kernel) >= 0:
        trend = least_squares_trend(team, samples, trend.degree)
    return samples.values.T - trend.at(samples.positions, samples.covariates)


def innovations(
    job: Job, table: Table, is_wanted: np.ndarray, kernel: Kernel, regularization: float, variance: float
) -> np.ndarray:
    """Of the table's values, which have lost their trend: (c, n), and 0 where not wanted. Collective.

    They are the errors over the standard deviations that the model expects for a signal variance of 1.
    The true `variance` weighs the sites' own noise.
    """
    low, high = job.team.bounding_box(table.points.T)
    request, magnitude = request_of(kernel, regularization, variance, high - low)
    count = _NEIGHBORS.get(len(low), _NEIGHBORS_BEYOND)
    found = EarlierNeighbours(job.team, table, is_wanted, metric_of(kernel, len(low)), count)
    result, patch = np.zeros((len(table.values), found.sites.n_own)), found.patch
    for own, members in found.batches():
        columns = Columns(patch.points, patch.noise, patch.values, members).part(0, 1)
        result[:, own] = columns.whiten(job, request)[1:, 0]
    return found.sites.collect(result) / np.sqrt(magnitude)
