"""Predictions with every default on real data: their errors, their error bars, and what choosing costs."""

import os
import sys
import time
import warnings
from collections.abc import Callable
from typing import Any

import numpy as np
from scipy.spatial import KDTree
from scipy.stats import norm

from benchmarks import surveys
from benchmarks.harness import show, side, timed
from benchmarks.problems import data_file

_MOST_TARGETS = 10_000
_NUS = 0.5, 1.5, "auto"
_ROUGHNESS_NEIGHBORS = 20


def _scores(errors: np.ndarray, deviations: np.ndarray) -> dict[str, float]:
    """The continuous ranked probability score is that of a normal law."""
    z = errors / deviations
    crps = deviations * (z * (2 * norm.cdf(z) - 1) + 2 * norm.pdf(z) - np.pi**-0.5)
    return {"rmse": float(np.sqrt(np.mean(errors**2))), "crps": float(crps.mean())}


def _roughness(survey: surveys.Survey, known: np.ndarray, targets: np.ndarray) -> np.ndarray:
    """The standard deviation of the known values nearest each target. It owes nothing to a model."""
    points = survey.points
    if survey.geographic:
        east, north = np.radians(points.T)
        points = np.column_stack([np.cos(north) * np.cos(east), np.cos(north) * np.sin(east), np.sin(north)])
    return survey.values[known][KDTree(points[known]).query(points[targets], _ROUGHNESS_NEIGHBORS)[1]].std(
        axis=1
    )


def withheld_scores(name: str, kind: str, nu: float | str | None) -> dict[str, float]:
    """Of the defaults; or with a ν, of that one term in the checkout that HPCDUAL_RELEASE names, if any."""
    if nu is not None and (release := os.environ.get("HPCDUAL_RELEASE")):
        sys.path.insert(0, release)
    import hpcdual

    survey, found = surveys.SURVEYS[name](), []
    for is_withheld in surveys.withheld(survey, kind):
        known, targets = np.flatnonzero(~is_withheld), np.flatnonzero(is_withheld)
        targets, kernel = targets[:: -(-len(targets) // _MOST_TARGETS)], nu and hpcdual.Matern(nu)
        with warnings.catch_warnings(action="ignore"):
            model = hpcdual.fit(
                survey.points[known], survey.values[known], kernel=kernel, geographic=survey.geographic
            )
        errors = model(survey.points[targets], tolerance=1e-4) - survey.values[targets]
        found.append(
            [errors, model.std(survey.points[targets], noise=True), _roughness(survey, known, targets)]
        )
    errors, deviations, roughness = np.hstack(found)
    fifths = np.array_split((np.abs(errors) <= 1.96 * deviations)[np.argsort(roughness, kind="stable")], 5)
    return _scores(errors, deviations) | {"calm": float(fifths[0].mean()), "rough": float(fifths[-1].mean())}


def _dense_kriging(
    model: Any, values: np.ndarray, trend: np.ndarray, targets: np.ndarray, at_targets: np.ndarray
) -> np.ndarray:
    matrix = model.kernel(model.points) + model.regularization * np.eye(len(values))
    system = np.block([[matrix, trend], [trend.T, np.zeros((trend.shape[1],) * 2)]])
    solution = np.linalg.solve(system, np.append(values, np.zeros(trend.shape[1])))
    return np.hstack([model.kernel(targets, model.points), at_targets]) @ solution


def elevation_as_covariate() -> dict[str, float]:
    """The RMSE at a withheld tenth of the gravity data. The dense solution takes a quarter of the rest."""
    import hpcdual

    table = surveys.gravity_table()
    (is_withheld,) = surveys.withheld(surveys.gravity(), "rows")
    known, targets, some = table[~is_withheld], table[is_withheld], table[~is_withheld][::4]
    with warnings.catch_warnings(action="ignore"):
        plain = hpcdual.fit(known[:, :2], known[:, 3])
        model = hpcdual.fit(known[:, :2], known[:, 3], covariates=known[:, 2])
        small = hpcdual.fit(some[:, :2], some[:, 3], covariates=some[:, 2], outliers="keep", rtol=1e-8)
    trends = [np.column_stack([np.ones(len(rows)), rows[:, 2]]) for rows in (some, targets)]
    dense = _dense_kriging(small, some[:, 3], trends[0], targets[:, :2], trends[1])
    return {
        "rmse_without": float(np.sqrt(np.mean((plain(targets[:, :2]) - targets[:, 3]) ** 2))),
        "rmse_with": float(
            np.sqrt(np.mean((model(targets[:, :2], covariates=targets[:, 2]) - targets[:, 3]) ** 2))
        ),
        "largest_difference_from_dense": float(
            np.abs(small(targets[:, :2], covariates=targets[:, 2]) - dense).max()
        ),
    }


def accuracy() -> None:
    """The defaults on withheld rows, blocks and tracks, over the best of ν = 0.5, 1.5 and `auto`."""
    data_file("walker.dat")
    crps_ratios = []
    for name, load in surveys.SURVEYS.items():
        for kind in ("rows", "blocks" if load().tracks is None else "tracks"):
            ours, others = (
                side(withheld_scores, name, kind, None),
                [side(withheld_scores, name, kind, nu) for nu in _NUS],
            )
            ratios = {
                f"{key}_ratio": ours[key] / min(other[key] for other in others) for key in ("rmse", "crps")
            }
            crps_ratios.append(ratios["crps_ratio"])
            show(
                f"{name}, {kind}",
                rmse=ours["rmse"],
                **ratios,
                calm_fifth=ours["calm"],
                rough_fifth=ours["rough"],
            )
    show("mean", crps_ratio=float(np.mean(crps_ratios)))
    figures = side(elevation_as_covariate)
    del figures["bytes"]
    show("gravity, with elevation", **figures)


def _britain_sample(n: int) -> tuple[np.ndarray, ...]:
    """The points and values of n random readings, and of a tenth as many others."""
    survey = surveys.britain()
    rows = np.random.default_rng(0).permutation(len(survey.values))
    return tuple(
        array[part] for part in (rows[:n], rows[n : n + n // 10]) for array in (survey.points, survey.values)
    )


def _clocked(work: Callable[[], Any]) -> tuple[dict[str, float], Any]:
    """By the wall clock, and the CPU time of all threads."""
    start = time.process_time()
    seconds, result = timed(work)
    return {"seconds": seconds, "cpu_seconds": time.process_time() - start}, result


def choosing_time(n: int) -> dict[str, float]:
    """Of a fit with every default, less that of one with the chosen numbers."""
    import hpcdual

    points, values, _, _ = _britain_sample(n)
    with warnings.catch_warnings(action="ignore"):
        hpcdual.fit(points[:500], values[:500])  # It loads the compiled code.
        whole, model = _clocked(lambda: hpcdual.fit(points, values))
        fixed, _ = _clocked(
            lambda: hpcdual.fit(points, values, kernel=model.kernel, regularization=model.regularization)
        )
    return {f"choosing_{key}": whole[key] - fixed[key] for key in whole} | {
        "fixed_fits": whole["seconds"] / fixed["seconds"] - 1,
        "fixed_fits_by_cpu": whole["cpu_seconds"] / fixed["cpu_seconds"] - 1,
    }


def our_map(n: int) -> dict[str, float]:
    import hpcdual

    points, values, targets, truth = _britain_sample(n)

    def work() -> tuple[np.ndarray, np.ndarray]:
        model = hpcdual.fit(points, values)
        return model(targets), model.std(targets, noise=True)

    with warnings.catch_warnings(action="ignore"):
        hpcdual.fit(points[:5000], values[:5000]).std(targets)  # It loads the compiled code.
        times, (means, deviations) = _clocked(work)
    return times | _scores(means - truth, deviations)


def gpboost_map(n: int) -> dict[str, float]:
    """With the exponential kernel, which predicts these data better than ν = 1.5 does."""
    import gpboost

    points, values, targets, truth = _britain_sample(n)

    def work() -> dict[str, np.ndarray]:
        model = gpboost.GPModel(
            gp_coords=points, cov_function="exponential", gp_approx="vecchia", num_neighbors=20
        )
        model.fit(y=values, X=np.ones((n, 1)))
        return model.predict(gp_coords_pred=targets, X_pred=np.ones((len(targets), 1)), predict_var=True)

    times, found = _clocked(work)
    return times | _scores(found["mu"] - truth, np.sqrt(found["var"]))


def choosing() -> None:
    """What choosing costs on Britain; and a map with error bars, beside GPBoost's Vecchia model."""
    data_file("britain-magnetic.csv.xz")
    for n in (1000, 480_662):
        show(f"{n:,} sites", **side(choosing_time, n))
    ours, theirs = side(our_map, 100_000), side(gpboost_map, 100_000)
    show("100,000 sites, hpcdual", **ours)
    show("100,000 sites, GPBoost", **theirs)
    show("GPBoost over hpcdual", **{key: theirs[key] / ours[key] for key in ours if key != "bytes"})
