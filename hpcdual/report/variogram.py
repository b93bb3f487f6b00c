"""The empirical variogram by direction, beside the model's. Nothing is collective."""

import numpy as np

from hpcdual.fitting.selection.sampling import Table
from hpcdual.geometry.neighbours import Finder
from hpcdual.geometry.tree import Ordered
from hpcdual.kernels.families import metric_of, radial_profile, terms_of
from hpcdual.model.function import Function
from hpcdual.report.charts import LINES, Chart, Figure

_RANDOM_PAIRS = 80_000  # Thousands for each bin of the longer lags, in each direction.
_NEAR_SITES, _NEIGHBORS = 4000, 24  # Random pairs alone would miss the short lags.
_BINS = 16
_FEWEST_PAIRS = 30  # In a bin.


def _pairs(scaled: np.ndarray) -> np.ndarray:
    """Two rows of sites."""
    ordered, n = Ordered.of(scaled), scaled.shape[1]
    own = np.arange(0, n, -(-n // _NEAR_SITES))
    near = Finder(ordered.points, ordered.keys).search(ordered.points[:, own], count=_NEIGHBORS)
    close = ordered.order[np.array([np.repeat(own, np.diff(near.offsets)), near.indices])]
    pairs = np.sort(np.hstack([close, np.random.default_rng(0).integers(n, size=(2, _RANDOM_PAIRS))]), axis=0)
    codes = np.sort(pairs[0] * n + pairs[1])  # Many times as fast as the hash table of `np.unique`.
    return np.array(np.divmod(codes[np.diff(codes, prepend=-1) > 0], n))


def _directions(
    function: Function, starts: np.ndarray, offsets: np.ndarray
) -> tuple[list[str], np.ndarray, np.ndarray]:
    """Their names; and for each pair, the number of the nearest and the lag in the user's units along it."""
    metric, names = metric_of(function.kernel, len(offsets)), function.coordinate_names
    lags, scaled = np.linalg.norm(offsets, axis=0), metric @ offsets
    if function.geographic:
        eastward = (starts[0] * offsets[1] - starts[1] * offsets[0]) / np.maximum(np.hypot(*starts[:2]), 1e-9)
        return ["east-west", "north-south"], (2 * eastward**2 < lags**2).astype(int), lags
    if len(offsets) == 2 and not isinstance(function.kernel.length_scale, tuple):
        sectors = np.round(np.arctan2(offsets[1], offsets[0]) / (np.pi / 4)).astype(int) % 4
        return [f"along {names[0]}", "at 45°", f"along {names[1]}", "at 135°"], sectors, lags
    labels = [f"along {name}" for name in names]
    if function.kernel.rotation is not None:
        labels = [f"turned {name} axis" for name in names]
    nearest = np.abs(scaled).argmax(axis=0)
    return labels, nearest, np.linalg.norm(scaled, axis=0) / np.linalg.norm(metric, axis=1)[nearest]


def _model_variogram(function: Function, offsets: np.ndarray) -> np.ndarray:
    """K(0) - K + λ."""
    total = np.full(offsets.shape[1], function.noise)
    for weight, term in terms_of(function.kernel):
        values = radial_profile(term)(
            np.append(((metric_of(term, len(offsets)) @ offsets) ** 2).sum(axis=0), 0)
        )
        total += weight * (values[-1] - values[:-1])
    return total


def _binned(lags: np.ndarray, *terms: np.ndarray) -> np.ndarray:
    """The logarithms of the means of the lag and the `terms`, in bins of equal ratio up to middling lags."""
    edges = np.geomspace(np.quantile(lags, 0.001), np.quantile(lags, 0.7), _BINS + 1)
    bins = np.searchsorted(edges[1:], lags)
    counts = np.bincount(bins, minlength=_BINS)[:_BINS]
    sums = np.array([np.bincount(bins, term, _BINS)[:_BINS] for term in (lags, *terms)])
    is_shown = (counts >= _FEWEST_PAIRS) & (sums > 0).all(axis=0)
    return np.log10(sums[:, is_shown] / counts[is_shown])


def variogram_figures(function: Function, table: Table, most: int) -> list[Figure]:
    """For the first columns of a function without groups, from a thinned table of values less their trend."""
    pairs = _pairs(metric_of(function.kernel, len(table.points)) @ table.points)
    pairs = pairs[:, (table.points[:, pairs[0]] != table.points[:, pairs[1]]).any(axis=0)]
    offsets = table.points[:, pairs[1]] - table.points[:, pairs[0]]
    labels, directions, lags = _directions(function, table.points[:, pairs[0]], offsets)
    model, noise, figures = _model_variogram(function, offsets), (table.noise[pairs] ** 2).mean(axis=0), []
    for name, values, variance in zip(
        function.value_names[:most], table.values, function.variance, strict=False
    ):
        halves, expected, curves = np.diff(values[pairs], axis=0)[0] ** 2 / 2, variance * model + noise, {}
        for number, label in enumerate(labels[: len(LINES)]):
            own = directions == number
            if own.sum() >= _FEWEST_PAIRS and (curve := _binned(lags[own], halves[own], expected[own])).size:
                curves[label] = curve
        if not curves:
            continue
        x, y = np.split(np.hstack(list(curves.values())), [1])
        titles = "distance in km" if function.geographic else "distance", "half the mean squared difference"
        chart = Chart(
            (x.min() - 0.1, x.max() + 0.1), (y.min() - 0.2, y.max() + 0.2), titles, log=True, log_x=True
        )
        for colour, (lag, found, fitted) in zip(LINES, curves.values(), strict=False):
            chart.line(lag, fitted, colour=colour)
            chart.dots(lag, found, colour, 7)
        chart.legend(dict(zip(curves, LINES, strict=False)))
        subject = f"The logarithm of {name}" if function.transform else name
        figures.append(
            Figure(
                "Variogram", f"{subject}, less its trend: the data as dots, the model as lines", chart.svg()
            )
        )
    return figures
