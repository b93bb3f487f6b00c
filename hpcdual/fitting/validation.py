"""Cross-validation: refit without each fold, with the parameters of the whole fit, and predict it."""

from dataclasses import dataclass

import numpy as np

from hpcdual.errors import ConvergenceError, InputError
from hpcdual.fitting.fit import failure, fit_model
from hpcdual.fitting.recipe import Recipe
from hpcdual.fitting.samples import Samples
from hpcdual.fitting.solve import Storage
from hpcdual.geometry.points import bounding_box
from hpcdual.model.public import predict
from hpcdual.model.uncertainty import Uncertainty, predict_std
from hpcdual.parallel.job import Job

_MOST_INTERVALS = 4000  # In each fold. That many fix the coverage to 0.2%.


@dataclass(frozen=True)
class Predictions:
    """Withheld values and their predictions (n, c).

    `spread` is the expected error, NaN where not computed.
    """

    observed: np.ndarray
    predicted: np.ndarray
    spread: np.ndarray

    def scores(self) -> dict[str, list[float]]:
        errors, known = self.predicted - self.observed, np.isfinite(self.spread[:, 0])
        return {
            "rmse": np.sqrt((errors**2).mean(axis=0)).tolist(),
            "mae": np.abs(errors).mean(axis=0).tolist(),
            "bias": errors.mean(axis=0).tolist(),
            "coverage_95": (np.abs(errors[known]) <= 1.96 * self.spread[known]).mean(axis=0).tolist(),
        }


def assign_folds(
    points: np.ndarray, method: str, folds: int, block_size: float | None, seed: int
) -> np.ndarray:
    """The fold of each point. By default, blocks are the largest cubes of which ten a fold hold data."""
    groups = np.arange(len(points))
    if method == "blocks":
        low, high = bounding_box(points)
        size = block_size or float((high - low).max()) or 1.0
        for _ in range(60):
            cells = np.floor((points - low) / size)
            groups = np.zeros(len(points), np.int64)
            for axis in cells.T:
                groups = np.unique(groups * (axis.max() + 1) + axis, return_inverse=True)[1]
            if block_size or groups.max() + 1 >= min(10 * folds, len(points) // 2):
                break
            size /= 1.4
    if groups.max() + 1 < folds:
        raise InputError(f"validation: {groups.max() + 1} rows or blocks are too few for {folds} folds")
    return np.random.default_rng(seed).permutation(groups.max() + 1)[groups] % folds


def cross_validate(job: Job, samples: Samples, recipe: Recipe, folds: np.ndarray) -> Predictions:
    """Collective; the samples, their folds and the result are rank 0's."""
    team = job.team
    result = team.on_root(lambda: Predictions(samples.values, *np.full((2, *samples.values.shape), np.nan)))
    for fold in range(team.from_root(lambda: folds.max() + 1)):
        _predict_fold(job, samples, recipe, folds == fold, result)
    return result


def _predict_fold(
    job: Job, samples: Samples, recipe: Recipe, withheld: np.ndarray, result: Predictions
) -> None:
    team = job.team
    model, info = fit_model(job, team.on_root(lambda: samples.take(~withheld)), recipe, Storage())
    if message := failure(info, recipe.methods):
        raise ConvergenceError(f"a fold of the cross-validation has {message}")
    values = predict(job, model, team.on_root(lambda: samples.points[withheld]))
    some = team.on_root(lambda: np.flatnonzero(withheld)[:: -(-withheld.sum() // _MOST_INTERVALS)])
    spread = predict_std(job, Uncertainty(job, model), team.on_root(lambda: samples.points[some]), noise=True)
    if team.is_root:
        result.predicted[withheld] = values
        result.spread[some] = spread if samples.noise is None else np.hypot(spread, samples.noise[some, None])
