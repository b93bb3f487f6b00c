"""Cross-validation: refit without each fold, with the parameters of the whole fit, and predict it."""

from dataclasses import dataclass, replace

import numpy as np

from hpcdual.errors import ConvergenceError, InputError
from hpcdual.fitting.fit import failure
from hpcdual.fitting.groups import fit_plan
from hpcdual.fitting.plan import Plan
from hpcdual.fitting.solve import Storage
from hpcdual.model.function import predict
from hpcdual.model.uncertainty import Uncertainty
from hpcdual.parallel.draws import drawn
from hpcdual.parallel.exchange import Exchange
from hpcdual.parallel.job import Job
from hpcdual.parallel.runs import Runs, distinct_numbers, whole
from hpcdual.parallel.team import Team

_MOST_INTERVALS = 4000  # In each fold. That many fix the coverage to 0.2%.
_BLOCKS_A_FOLD = 10
_SHRINKING = 1.4  # Of a block's side in each trial: half the area.


@dataclass(frozen=True)
class Predictions:
    """This rank's withheld values and their predictions (n, c). Methods are collective.

    `spread` is the expected error. All three have had the `transform`, if any, and are NaN where unknown.
    """

    observed: np.ndarray
    predicted: np.ndarray
    spread: np.ndarray
    transform: str | None = None

    def in_units(self) -> tuple[np.ndarray, np.ndarray]:
        """What was observed and predicted, in the data's units. Not collective."""
        if self.transform:
            return np.exp(self.observed), np.exp(self.predicted)
        return self.observed, self.predicted

    def scores(self, team: Team) -> dict[str, list[float]]:
        def mean(terms: np.ndarray) -> np.ndarray:
            """Of each column's known terms; NaN if there are none."""
            sums, counts = team.sum([np.nansum(terms, axis=0), np.isfinite(terms).sum(axis=0)])
            return sums / np.where(counts, counts, np.nan)

        observed, predicted = self.in_units()
        errors, excess = predicted - observed, np.abs(self.predicted - self.observed) - 1.96 * self.spread
        return {
            "rmse": np.sqrt(mean(errors**2)).tolist(),
            "mae": mean(np.abs(errors)).tolist(),
            "bias": mean(errors).tolist(),
            "coverage_95": mean(np.where(np.isnan(excess), np.nan, excess <= 0)).tolist(),
            "rmse_of_mean": np.sqrt(mean((observed - mean(observed)) ** 2)).tolist(),
        }

    def sample(self, team: Team, most: int) -> "Predictions":
        """At most so many of all, on every rank."""
        chosen = _thinned(team, len(self.observed), most)
        observed, predicted, spread = (
            whole(team, array[chosen]) for array in (self.observed, self.predicted, self.spread)
        )
        return Predictions(observed, predicted, spread, self.transform)


def _thinned(team: Team, n_own: int, most: int) -> np.ndarray:
    runs = Runs.of(team, n_own)
    return np.flatnonzero(runs.numbers % max(-(-runs.n // most), 1) == 0)


def _blocks(team: Team, offsets: np.ndarray, size: float) -> tuple[np.ndarray, int]:
    """The number of each point's cube, among those that hold data, and how many do."""
    groups, count = np.zeros(len(offsets), np.int64), 1
    for axis in np.floor(offsets / size).T.copy():
        cells, n_cells = distinct_numbers(
            team, axis.view(np.int64)
        )  # Doubles ≥ 0 are ordered like their bits.
        groups, count = distinct_numbers(team, groups * n_cells + cells)
    return groups, count


def assign_folds(
    team: Team, points: np.ndarray, method: str, folds: int, block_size: float | None, seed: int
) -> np.ndarray:
    """The fold of each of this rank's points. Collective.

    By default, blocks are the largest cubes of which ten a fold hold data.
    """
    rows = Runs.of(team, len(points))
    groups, count = rows.numbers, rows.n
    if method == "blocks":
        low, high = team.bounding_box(points)
        size = block_size or float((high - low).max()) or 1.0
        for _ in range(60):
            groups, count = _blocks(team, np.abs(points - low), size)
            if block_size or count >= min(_BLOCKS_A_FOLD * folds, rows.n // 2):
                break
            size /= _SHRINKING
    if count < folds:
        raise InputError(f"validation: {count} rows or blocks are too few for {folds} folds")
    runs, (wanted, places) = Runs.even(team, count), np.unique(groups, return_inverse=True)
    shuffled = drawn(runs, seed, lambda random, size: random.permutation(size))
    return Exchange(team, runs.bounds, wanted).fetch(shuffled[None])[0, places] % folds


def cross_validate(job: Job, plan: Plan, folds: np.ndarray) -> Predictions:
    """Collective."""
    samples, methods = plan.samples, plan.choices[0].recipe.methods
    predicted, spread = np.full((2, *samples.values.shape), np.nan)
    result = Predictions(samples.values, predicted, spread, samples.transform)
    for fold in range(int(job.team.max(folds.max(initial=0))) + 1):
        known = samples.take(folds != fold).evenly(job)
        if not job.team.sum(np.isfinite(known.values).sum(axis=0)).all():
            continue  # The fold holds all of a column's values, which nothing then predicts.
        function, _ = fit_plan(job, replace(plan, samples=known), Storage())
        if message := failure(function.info, methods):
            raise ConvergenceError(f"a fold of the cross-validation has {message}")
        withheld = np.flatnonzero(folds == fold)
        function, targets = replace(function, transform=None), samples.take(withheld)
        result.predicted[withheld] = predict(job, function, targets.points, None, targets.covariates)
        some = withheld[_thinned(job.team, len(withheld), _MOST_INTERVALS)]
        targets = samples.take(some)
        spread = Uncertainty(job, function)(job, targets.points, noise=True, covariates=targets.covariates)
        result.spread[some] = spread if samples.noise is None else np.hypot(spread, samples.noise[some, None])
    return result
