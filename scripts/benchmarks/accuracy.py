"""Predictions with every default, beside scikit-learn's optimised Gaussian process, on real data."""

import warnings
from typing import Any

import numpy as np

from benchmarks.harness import SCRATCH, command_line, show
from benchmarks.problems import data_file

_SETS: dict[str, dict[str, Any]] = {
    "walker.dat": {"coordinates": [1, 2], "values": [3], "no_data": 1e31},
    "meuse.txt": {"coordinates": ["x", "y"], "values": ["zinc"]},
    "south-africa-gravity.ast.xz": {"coordinates": [1, 0], "values": [3]},
    "albatite_SD_points.csv": {"coordinates": ["X", "Y", "Z"], "values": ["SignedDistance"]},
}
_TUNING_ROWS, _FITTING_ROWS = 1200, 8000


def _gaussian_process(nu: float, points: np.ndarray, values: np.ndarray, targets: np.ndarray) -> np.ndarray:
    """Optimised on one subsample, and then fitted to a larger one."""
    from sklearn.gaussian_process import GaussianProcessRegressor
    from sklearn.gaussian_process.kernels import Matern, WhiteKernel

    centre, size = points.mean(axis=0), np.ptp(points, axis=0).max()
    points, kernel = (points - centre) / size, 1.0 * Matern(0.2, nu=nu) + WhiteKernel(0.01, (1e-9, 10))
    with warnings.catch_warnings(action="ignore"):
        kernel = (
            GaussianProcessRegressor(kernel, normalize_y=True)
            .fit(points[:_TUNING_ROWS], values[:_TUNING_ROWS])
            .kernel_
        )
    process = GaussianProcessRegressor(kernel, normalize_y=True, optimizer=None).fit(
        points[:_FITTING_ROWS], values[:_FITTING_ROWS]
    )
    return process.predict((targets - centre) / size)


def _splits(name: str, table: np.ndarray) -> list[tuple[np.ndarray, np.ndarray]]:
    """Walker Lake has its true values. Small sets are withheld fold by fold, and of large ones a tenth."""
    if name == "walker.dat":
        return [
            (
                table,
                np.loadtxt(data_file("walker_exhaustive.csv"), delimiter=",", skiprows=1, usecols=(0, 1, 3)),
            )
        ]
    folds = np.arange(len(table)) % 10
    return [(table[folds != fold], table[folds == fold]) for fold in range(10 if len(table) < 1000 else 1)]


def accuracy() -> None:
    """The RMSE of `auto` on withheld rows, beside scikit-learn's Matérn Gaussian process."""
    import hpcdual
    from hpcdual.config.data import Data
    from hpcdual.parallel.job import Job
    from hpcdual.tasks.inputs import read_samples

    for name, columns in _SETS.items():
        data = {"file": str(data_file(name)), **columns}
        run, (samples, _) = command_line({"data": data}), read_samples(Job(), Data(**data))
        assert run["converged"] and (SCRATCH / "run" / "report.html").exists()
        errors: dict[str, list[np.ndarray]] = {}
        for known, withheld in _splits(
            name, np.random.default_rng(0).permutation(np.hstack([samples.points, samples.values]))
        ):
            points, values, targets = known[:, :-1], known[:, -1], withheld[:, :-1]
            predictions = {
                "default": hpcdual.fit(points, values)(targets),
                "nu_auto": hpcdual.fit(points, values, kernel=hpcdual.Matern("auto"))(targets),
                **{f"sklearn_{nu}": _gaussian_process(nu, points, values, targets) for nu in (0.5, 1.5)},
            }
            for key, predicted in predictions.items():
                errors.setdefault(key, []).append(predicted - withheld[:, -1])
        rmse = {key: float(np.sqrt(np.mean(np.concatenate(parts) ** 2))) for key, parts in errors.items()}
        show(
            name, **rmse, ratio_to_the_better=rmse["default"] / min(rmse["sklearn_0.5"], rmse["sklearn_1.5"])
        )
