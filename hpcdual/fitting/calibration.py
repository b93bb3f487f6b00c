"""Fitting local error bars: the roughness at every site, and what it foretells about errors nearby."""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from hpcdual.fitting.across_gaps import gap_errors, surroundings_in, thin_out, with_absent
from hpcdual.fitting.samples import Samples
from hpcdual.fitting.selection.innovations import innovations, residuals
from hpcdual.fitting.selection.sampling import PLACES, Table, sample_footprints
from hpcdual.kernels.families import metric_of
from hpcdual.model.function import Function
from hpcdual.model.roughness import CALIBRATION_SIZE, NEIGHBORS, predictors
from hpcdual.parallel.job import Job

_FEWEST = 60  # Sites.
_TESTED = 12_000  # The latest sites, which are kriged from nearly all others. They fix the coverage to 0.2%.
_MOST_TESTED = 0.7  # Of all sites.
_EVIDENCE = (
    2.5  # In the logarithm of Laplace's likelihood. An even normal field gets there once in a hundred.
)
_FEW_BLOCKS = 20  # So many withheld ones have half a say in the constant for gaps.
_WIDEST = 0.9  # The quantile of the distances in withheld blocks from which on the factor fades.
_LEVELS = np.array([0.93, 0.94, 0.95, 0.96, 0.97])  # Of coverage. Several quantiles are steadier than one.
_NORMAL_QUANTILES = np.array([1.8119, 1.8808, 1.9600, 2.0537, 2.1701])
_CONSTANTS = [0, 3]  # Among the predictors.


class _Tests(NamedTuple):
    """The `sizes` of some errors over their stationary deviations, and the `predictors` of each."""

    sizes: np.ndarray
    terms: np.ndarray


def _laplace_fit(terms: np.ndarray, sizes: np.ndarray, constants: list[int]) -> tuple[np.ndarray, float]:
    """The coefficients of log s under Laplace's law, which heavy tails sway little, and their evidence."""
    from scipy.optimize import minimize

    def loss(coefficients: np.ndarray) -> tuple[float, np.ndarray]:
        logarithms = terms @ coefficients
        ratios = sizes * np.exp(-logarithms)
        return float(np.mean(ratios + logarithms)), (1 - ratios) @ terms / len(sizes)

    even = np.zeros(terms.shape[1])
    even[constants] = np.log(sizes.mean())
    bounds = [(-20, 20) if k in constants else (0, 1) for k in range(len(even))]
    found = minimize(loss, even, jac=True, method="L-BFGS-B", bounds=bounds)
    return found.x, len(sizes) * (loss(even)[0] - found.fun)


def _excess(sizes: np.ndarray) -> float:
    """The logarithm of the factor that makes 95% intervals cover 95%."""
    return float(np.log(np.maximum(np.quantile(sizes, _LEVELS), 1e-6) / _NORMAL_QUANTILES).mean())


def _is_needed(near: _Tests) -> bool:
    """Whether the roughness is clearly uneven, or the coverage clearly off. Its excess varies by 1/√n."""
    if not np.quantile(near.sizes, _LEVELS[0]) > 0:
        return False
    terms = near.terms[:, :3] + near.terms[:, 3:]
    return _laplace_fit(terms, near.sizes, [0])[1] > _EVIDENCE or abs(_excess(near.sizes)) > 3 / np.sqrt(
        len(terms)
    )


def _coefficients(near: _Tests, far: _Tests, n_blocks: int) -> np.ndarray:
    """The slopes by likelihood, and the constants by the coverage of both kinds of test."""
    terms = near.terms, far.terms
    coefficients = _laplace_fit(np.vstack(terms), np.append(near.sizes, far.sizes), _CONSTANTS)[0]
    shares = np.array([own[:, _CONSTANTS].mean(axis=0) for own in terms])
    trust = n_blocks / (n_blocks + _FEW_BLOCKS)
    for _ in range(3):
        excess = [_excess(tests.sizes / np.exp(tests.terms @ coefficients)) for tests in (near, far)]
        # Both constants move by the first excess. Their difference follows the second, if the tests tell it.
        contrast = shares[1, 1] - shares[0, 1]
        difference = trust * (excess[1] - excess[0]) * contrast / (contrast**2 + 0.1) / 2
        coefficients[_CONSTANTS] += excess[0] + difference * np.array([-shares[0, 1], shares[0, 0]])
    return coefficients


def _near_tests(sites: Table, members: np.ndarray, metric: np.ndarray) -> list[_Tests]:
    """From footprints of earlier sites, whose innovations know nothing of the own site's value."""
    surroundings = surroundings_in(sites, metric, members)
    return [_Tests(row[members[:, -1]], predictors(row, surroundings)) for row in with_absent(sites.values)]


def with_local_error_bars(job: Job, function: Function, samples: Samples, seed: int) -> Function:
    """For a function without groups, and its samples. One of even roughness stays as it is. Collective."""
    team, n = job.team, int(job.team.sum(len(samples)))
    is_varying = function.variance > 0
    if n < _FEWEST or not is_varying.any():
        return function
    table = replace(Table.of(team, samples, seed), values=residuals(team, function, samples))
    variances, everywhere = np.where(is_varying, function.variance, 1.0), np.ones(len(table), bool)
    found = innovations(job, table, everywhere, function.kernel, function.noise, float(variances[0]))
    roughness = np.where(is_varying[:, None], np.abs(found) / np.sqrt(variances)[:, None], 0.0)

    table = replace(table, values=roughness, covariates=table.covariates[:0])
    is_late = table.places > PLACES * (1 - min(_TESTED / n, _MOST_TESTED))
    metric = metric_of(function.kernel, len(table.points))
    tested = sample_footprints(team, table, is_late, metric, NEIGHBORS)
    near = _near_tests(*tested, metric) if tested else []
    columns = [column for column, tests in enumerate(near) if _is_needed(tests)]
    if not team.any(columns):
        return function

    rough, calibration = (
        replace(function, roughness=roughness.T),
        np.zeros((len(variances), CALIBRATION_SIZE)),
    )
    if thinned := thin_out(team, rough, samples):
        far = gap_errors(job, thinned)
        for column in columns:
            sizes = np.abs(far.errors[column]) / np.sqrt(far.variances[column])
            tests = _Tests(sizes, predictors(thinned.roughness[column], far.near))
            reach = max(np.quantile(far.near.distances, _WIDEST), 1e-300)
            calibration[column] = *_coefficients(near[column], tests, far.n_blocks), reach
    return replace(rough, calibration=team.broadcast(calibration))
