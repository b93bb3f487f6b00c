"""Metrics to start the search from, and scales from the spacing of the sites. Nothing is collective."""

import numpy as np

from hpcdual.fitting.selection.columns import ABSENT, Columns
from hpcdual.fitting.selection.trial import MOST_TURNED


def _offsets(columns: Columns, metric: np.ndarray) -> np.ndarray:
    """From each footprint's own site to the others: (footprints, m, d), with 0 for absent ones."""
    points, members = (metric @ columns.points).T, columns.members
    return np.where(
        (members[:, :-1] == ABSENT)[:, :, None], 0.0, points[members[:, :-1]] - points[members[:, -1:]]
    )


def _distances(offsets: np.ndarray) -> np.ndarray:
    """Infinite for absent sites and repeats."""
    distances = np.linalg.norm(offsets, axis=2)
    return np.where(distances > 0, distances, np.inf)


def _typical_least(distances: np.ndarray) -> float:
    least = distances.min(axis=1)
    return float(np.median(least[np.isfinite(least)])) if np.isfinite(least).any() else np.inf


def spacing(columns: Columns, metric: np.ndarray) -> float:
    """The typical distance to the nearest other site, in a metric in which the data have the diameter 1."""
    return min(_typical_least(_distances(_offsets(columns, metric))), 0.1)


def with_unit_diameter(metric: np.ndarray, points: np.ndarray) -> np.ndarray:
    """The multiple of a metric in which the box around the points (d, n) has the diagonal 1."""
    return metric / (np.linalg.norm(np.ptp(metric @ points, axis=1)) or 1.0)


def spread_metric(points: np.ndarray) -> np.ndarray:
    """In it, the bulk of the points (d, n) is equally wide along all axes, whatever their units."""
    low, high = np.percentile(points, [5, 95], axis=1)
    widths = np.where(high > low, high - low, np.ptp(points, axis=1))
    return np.diag(1 / np.where(widths > 0, widths, widths.max() or 1.0))


def spacing_metric(columns: Columns, metric: np.ndarray) -> np.ndarray:
    """In it, the sites are about equally spaced in all directions: along lines or holes, and across them.

    The directions are the principal ones of the way to the nearest site. The spacing in each is the typical
    distance to the nearest site that lies mostly that way. Only early footprints reach the next line.
    """
    offsets, axes = _offsets(columns, metric), np.eye(len(metric))
    distances = _distances(offsets)
    if len(metric) <= MOST_TURNED:
        rows, nearest = np.arange(len(offsets)), distances.argmin(axis=1)
        ways = offsets[rows, nearest] / distances[rows, nearest, None]
        axes = np.linalg.eigh(ways.T @ ways)[1]
    main_axes = np.abs(offsets @ axes).argmax(axis=2)
    spacings = np.array(
        [_typical_least(np.where(main_axes == k, distances, np.inf)) for k in range(len(axes))]
    )
    if not np.isfinite(spacings).any():
        return metric
    spacings[np.isinf(spacings)] = spacings[np.isfinite(spacings)].max()
    return (axes / spacings) @ axes.T @ metric
