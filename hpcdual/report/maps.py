"""The pictures of a fit: its map or slices, their uncertainty, and its validation."""

import itertools
from collections.abc import Callable
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from hpcdual.fitting.validation import Predictions
from hpcdual.geometry import sphere
from hpcdual.geometry.grid import Grid
from hpcdual.model.function import Function, predict
from hpcdual.model.grids.coverage import Coverage
from hpcdual.model.grids.values import grid_array
from hpcdual.model.uncertainty import Uncertainty
from hpcdual.parallel.job import Job
from hpcdual.parallel.runs import Runs, whole
from hpcdual.parallel.team import Team
from hpcdual.report.charts import SEQUENTIAL, WARM, Chart, Figure

MOST_COLUMNS = 4
_MOST_DOTS = 2000
_PIXELS = {1: (600, 600), 2: (480, 96)}  # Along the longest axis: of the map, and of its uncertainty.
_SLICE_PIXELS = 160, 48
_TOLERANCE = 3e-3  # About one step of colour.


class _Layer(NamedTuple):
    """Some grids, and on rank 0 the values (c, grid.size) on each."""

    grids: list[Grid]
    fields: list[np.ndarray]


def _views(low: np.ndarray, high: np.ndarray, pixels: int) -> list[Grid]:
    """The whole domain in 1D and 2D; else planes through its middle."""
    grids = []
    for axes in list(itertools.combinations(range(len(low)), min(len(low), 2)))[:3]:
        extents, shape = (high - low)[list(axes)], np.ones(len(low), int)
        steps = np.clip(pixels * extents / (extents.max() or 1), pixels / 4, pixels)
        shape[list(axes)] = np.where(extents > 0, steps, 0) + 1
        grids.append(Grid.over(low, high, shape.tolist()))
    return grids


def _sampled(team: Team, grids: list[Grid], at: Callable[[np.ndarray], np.ndarray]) -> _Layer:
    """`at` is collective, and takes this rank's points (m, d) to values (m, c)."""
    numbers = [Runs.even(team, grid.size).numbers for grid in grids]
    points = [
        g.points(np.column_stack(np.unravel_index(own, g.shape)))
        for g, own in zip(grids, numbers, strict=True)
    ]
    own = np.split(at(np.vstack(points)), np.cumsum([len(part) for part in points])[:-1])
    return _Layer(grids, [np.vstack(parts).T for parts in zip(*team.gather(own), strict=True)])


def _chart(function: Function, grid: Grid, axes: tuple[int, ...]) -> Chart:
    x, y = (grid.axes[axis][[0, -1]] for axis in axes)
    narrowing = max(np.cos(np.radians(y.mean())), 0.2) if function.geographic else 1
    names = function.coordinate_names[axes[0]], function.coordinate_names[axes[1]]
    return Chart(tuple(x), tuple(y), names, np.ptp(y) / (np.ptp(x) or 1) / narrowing)


def _planes(
    function: Function, section: str, note: str, layer: _Layer, dots: np.ndarray | None
) -> list[Figure]:
    figures, names = [], function.coordinate_names
    for column, name in enumerate(function.value_names[:MOST_COLUMNS]):
        shown = np.concatenate([field[column][np.isfinite(field[column])] for field in layer.fields])
        low, high = np.percentile(shown, [1, 99]) if len(shown) else (0.0, 1.0)
        for grid, field, axes in zip(*layer, itertools.combinations(range(function.dim), 2), strict=False):
            chart, plane = _chart(function, grid, axes), field[column].reshape([grid.shape[k] for k in axes])
            chart.image(plane, (low, high), WARM if section == "Uncertainty" else SEQUENTIAL)
            if dots is not None:
                chart.dots(dots[:, 0], dots[:, 1], colour="#000", size=2.5)
            fixed = [f"{names[k]} = {grid.origin[k]:.6g}" for k in range(function.dim) if k not in axes]
            place = f" at {', '.join(fixed[:3])}" if fixed else ""
            figures.append(Figure(section, f"{name}{place}{note}", chart.svg()))
    return figures


def _curves(function: Function, grid: Grid, values: np.ndarray, spreads: np.ndarray) -> list[Figure]:
    figures, x, spreads = [], grid.axes[0], 1.96 * np.nan_to_num(spreads)
    bands = (function.finish(array) for array in (values, values - spreads, values + spreads))
    for name, curve, low, high in zip(function.value_names[:MOST_COLUMNS], *bands, strict=False):
        chart = Chart((x[0], x[-1]), (low.min(), high.max()), (function.coordinate_names[0], name))
        chart.band(x, low, high)
        chart.line(x, curve)
        figures.append(Figure("Map", f"{name}, with its approximate 95% band", chart.svg()))
    return figures


def _map(job: Job, function: Function, grids: list[Grid], blank_beyond: float | None) -> _Layer:
    team = job.team
    if function.dim <= 2:
        values = grid_array(job, function, grids[0], _TOLERANCE)
        layer = _Layer(grids, [] if values is None else [values.reshape(len(values), -1)])
    else:
        layer = _sampled(
            team, grids, lambda points: predict(job, replace(function, transform=None), points, _TOLERANCE)
        )
    if blank_beyond and function.dim > 1:
        shown = _sampled(team, grids, lambda x: Coverage(team, function, blank_beyond, [x])(x)[:, None])
        for field, mask in zip(layer.fields, shown.fields, strict=True):
            field[:, ~mask[0]] = np.nan
    return layer


def frame_of(
    team: Team, points: np.ndarray, geographic: bool
) -> tuple[tuple[np.ndarray, np.ndarray], np.ndarray]:
    """The box of a map, and the points (n, d) in it: a survey may cross the 180th meridian. Collective."""
    if not geographic:
        return team.bounding_box(points), points
    low, high = sphere.survey_box(team, points)
    return (low, high), np.column_stack([sphere.wrapped(points[:, 0], low[0]), points[:, 1]])


def _at_mean_covariates(team: Team, function: Function) -> Function:
    """The covariates are known at the sites alone, so the map holds them at their means."""
    trend = function.trend
    if function.covariates is None or trend.slopes is None:
        return function
    level = trend.slopes @ team.sum(function.covariates.sum(axis=0)) / team.sum(len(function.points))
    coefficients = trend.coefficients.copy() if trend.degree >= 0 else np.zeros((len(level), 1))
    coefficients[:, 0] += level
    trend = replace(trend, degree=max(trend.degree, 0), coefficients=coefficients, slopes=None)
    return replace(function, trend=trend, covariates=None)


def map_figures(job: Job, function: Function, local: Uncertainty, blank_beyond: float | None) -> list[Figure]:
    """Collective. Rank 0 gets the figures."""
    team, (box, places) = job.team, frame_of(job.team, function.points, function.geographic)
    held = "" if function.covariates is None else ", with the covariates at their means"
    function = _at_mean_covariates(team, function)
    fine, coarse = (_views(*box, pixels) for pixels in _PIXELS.get(function.dim, _SLICE_PIXELS))
    values, spreads = _map(job, function, fine, blank_beyond), _sampled(team, coarse, lambda x: local(job, x))
    dots = whole(team, places) if function.dim == 2 and function.info["n_sites"] <= _MOST_DOTS else None
    if not team.is_root:
        return []
    if function.dim == 1:
        return _curves(function, fine[0], values.fields[0], spreads.fields[0])
    subject = " of the logarithm" if function.transform else ""
    note = f": standard deviation{subject}, from the nearest sites alone"
    values = values._replace(fields=[function.finish(field) for field in values.fields])
    return _planes(function, "Map", held, values, dots) + _planes(
        function, "Uncertainty", note, spreads, dots
    )


def validation_figures(team: Team, names: tuple[str, ...], checks: dict[str, Predictions]) -> list[Figure]:
    """Collective. Rank 0 gets the figures."""
    figures = []
    for method, check in checks.items():
        scores, some = check.scores(team), check.sample(team, _MOST_DOTS)
        if not team.is_root:
            continue
        for column, name in enumerate(names[:MOST_COLUMNS]):
            observed, predicted = (array[:, column] for array in some.in_units())
            is_known = np.isfinite(observed)
            if not is_known.any():
                continue
            observed, predicted = observed[is_known], predicted[is_known]
            span = min(observed.min(), predicted.min()), max(observed.max(), predicted.max())
            chart = Chart(span, span, ("observed", "predicted"), 0.8)
            chart.line(np.array(span), np.array(span), guide=True)
            chart.dots(observed, predicted)
            caption = f"{name}, {method.replace('_', ' ')}: RMSE {scores['rmse'][column]:.4g}; "
            caption += f"the 95% intervals cover {scores['coverage_95'][column]:.1%}"
            figures.append(Figure("Validation", caption, chart.svg()))
    return figures
