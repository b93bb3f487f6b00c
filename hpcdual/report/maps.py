"""The pictures of a fit: its map or slices, their uncertainty, and its validation."""

import itertools

import numpy as np

from hpcdual.fitting.validation import Predictions
from hpcdual.geometry.grid import Grid, tensor_points
from hpcdual.geometry.points import bounding_box
from hpcdual.model.grids.coverage import Coverage
from hpcdual.model.grids.values import grid_array
from hpcdual.model.public import Model, predict
from hpcdual.model.uncertainty import Uncertainty
from hpcdual.parallel.job import Job
from hpcdual.report.charts import SEQUENTIAL, WARM, Chart, Figure

_MOST_COLUMNS = 4
_PIXELS = {1: (600, 600), 2: (480, 96)}  # Along the longest axis: of the map, and of its uncertainty.
_SLICE_PIXELS = 160, 48
_TOLERANCE = 3e-3
_LOCAL = "local_leave_one_out"


def _views(model: Model, pixels: int) -> list[Grid]:
    """The whole domain in 1D and 2D; else planes through its middle."""
    low, high = bounding_box(model.points)
    grids = []
    for axes in list(itertools.combinations(range(len(low)), min(len(low), 2)))[:3]:
        extents = (high - low)[list(axes)]
        shape = np.ones(len(low), int)
        shape[list(axes)] = (
            np.clip(pixels * extents / (extents.max() or 1), pixels / 4, pixels) * (extents > 0) + 1
        )
        grids.append(Grid.over(low, high, shape.tolist()))
    return grids


def _chart(model: Model, grid: Grid, axes: tuple[int, ...]) -> Chart:
    x, y = (grid.axes[axis][[0, -1]] for axis in axes)
    aspect = (
        np.ptp(y) / (np.ptp(x) or 1) / (max(np.cos(np.radians(y.mean())), 0.2) if model.geographic else 1)
    )
    return Chart(
        tuple(x), tuple(y), (model.coordinate_names[axes[0]], model.coordinate_names[axes[1]]), aspect
    )


def _planes(
    model: Model, section: str, note: str, grids: list[Grid], fields: list[np.ndarray]
) -> list[Figure]:
    figures, dim = [], model.points.shape[1]
    for column, name in enumerate(model.value_names[:_MOST_COLUMNS]):
        shown = np.concatenate([field[column][np.isfinite(field[column])] for field in fields])
        low, high = np.percentile(shown, [1, 99]) if len(shown) else (0.0, 1.0)
        for grid, field, axes in zip(grids, fields, itertools.combinations(range(dim), 2), strict=False):
            chart = _chart(model, grid, axes)
            chart.image(
                field[column].reshape([grid.shape[axis] for axis in axes]),
                (low, high),
                WARM if note else SEQUENTIAL,
            )
            if dim == 2 and len(model.points) <= 2000:
                chart.dots(model.points[:, 0], model.points[:, 1], colour="#000", size=2.5)
            fixed = [
                f"{model.coordinate_names[k]} = {grid.origin[k]:.6g}" for k in range(dim) if k not in axes
            ]
            figures.append(
                Figure(section, f"{name}{' at ' * bool(fixed)}{', '.join(fixed[:3])}{note}", chart.svg())
            )
    return figures


def _curves(model: Model, grid: Grid, values: np.ndarray, spreads: np.ndarray) -> list[Figure]:
    figures, x = [], grid.axes[0]
    for name, curve, spread in zip(model.value_names[:_MOST_COLUMNS], values, 1.96 * spreads, strict=False):
        chart = Chart(
            (x[0], x[-1]), ((curve - spread).min(), (curve + spread).max()), (model.coordinate_names[0], name)
        )
        chart.band(x, curve - spread, curve + spread)
        chart.line(x, curve)
        figures.append(Figure("Map", f"{name}, with its approximate 95% band", chart.svg()))
    return figures


def map_figures(job: Job, model: Model, local: Uncertainty, blank_beyond: float | None) -> list[Figure]:
    """Collective; the model, its local uncertainty and the figures are rank 0's."""
    team = job.team
    dim = team.from_root(lambda: model.points.shape[1])
    fine, coarse = team.from_root(
        lambda: [_views(model, pixels) for pixels in _PIXELS.get(dim, _SLICE_PIXELS)]
    )

    def points(grid: Grid) -> np.ndarray:
        return tensor_points(grid.axes).T

    if dim <= 2:
        fields = [grid_array(job, model, fine[0], _TOLERANCE)]
    else:
        values = predict(
            job, model, team.on_root(lambda: np.vstack([points(grid) for grid in fine])), _TOLERANCE
        )
        fields = (
            np.split(values.T, np.cumsum([grid.size for grid in fine])[:-1], axis=1) if team.is_root else []
        )

    def draw() -> list[Figure]:
        spreads = [local(job, points(grid)) for grid in coarse]
        if dim == 1:
            return _curves(model, fine[0], fields[0], spreads[0])
        if blank_beyond:
            coverage = Coverage(model)
            for grid, field in zip(fine, fields, strict=True):
                field[:, ~coverage(points(grid), blank_beyond).reshape(field.shape[1:])] = np.nan
        note = ": standard deviation, from the nearest sites alone"
        return _planes(model, "Map", "", fine, fields) + _planes(model, "Uncertainty", note, coarse, spreads)

    return team.on_root(draw) or []


def local_check(local: Uncertainty, values: np.ndarray) -> dict[str, Predictions]:
    """Up to 1,000 sites, each predicted from its neighbours."""
    if len(values) < 3:
        return {}
    rows = np.random.default_rng(0).choice(len(values), min(len(values), 1000), replace=False)
    predicted, spread = local.leave_one_out(rows, values)
    return {_LOCAL: Predictions(values[rows], predicted.T, spread.T)}


def validation_figures(model: Model, checks: dict[str, Predictions]) -> list[Figure]:
    figures = []
    for (method, check), (column, name) in itertools.product(
        checks.items(), enumerate(model.value_names[:_MOST_COLUMNS])
    ):
        step = -(-len(check.observed) // 2000)
        observed, predicted = check.observed[::step, column], check.predicted[::step, column]
        span = min(observed.min(), predicted.min()), max(observed.max(), predicted.max())
        chart = Chart(span, span, ("observed", "predicted"), 0.8)
        chart.line(np.array(span), np.array(span), guide=True)
        chart.dots(observed, predicted)
        scores = {key: value[column] for key, value in check.scores().items()}
        caption = f"{name}, {method.replace('_', ' ')}: RMSE {scores['rmse']:.4g}; "
        caption += f"the 95% intervals cover {scores['coverage_95']:.1%}"
        figures.append(Figure("Validation", caption, chart.svg()))
    return figures
