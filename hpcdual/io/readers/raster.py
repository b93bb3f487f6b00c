"""One band of a raster as a function of position."""

import threading
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

_WINDOW = 1024  # Cells along a side of what is read at once.
_ON_CENTRE = 1e-6  # Of a cell. A weight below it is rounding, and must not let a gap spread.


class Band(NamedTuple):
    """`cells` turns positions (n, 2) into (column, row), in which the cells' centres are whole numbers.

    `window` reads some rows and columns, with NaN for no data. `west` is the band's edge in its CRS.
    """

    crs: str | None
    shape: tuple[int, int]  # Columns and rows.
    west: float
    cells: Callable[[np.ndarray], np.ndarray]
    window: Callable[[slice, slice], np.ndarray]


_reading = threading.Lock()  # Neither GDAL nor HDF5 lets two threads read one file.


def valid_cells(bands: list[np.ndarray]) -> np.ndarray | None:
    """Those that have a value in any of the bands; None for all."""
    return np.asarray(~np.isnan(bands).all(axis=0)) if bands else None


def _bilinear(window: np.ndarray, cells: np.ndarray) -> np.ndarray:
    """Beside a gap, the valid neighbours share the weight. In a cell without data the result is NaN."""
    corner = np.floor(cells).astype(np.int64)
    fraction, last = cells - corner, np.array(window.shape[::-1]) - 1
    total, weights = np.zeros(len(cells)), np.zeros(len(cells))
    for step in ((0, 0), (0, 1), (1, 0), (1, 1)):
        column, row = np.minimum(corner + step, last).T
        weight = np.where(step, fraction, 1 - fraction).prod(axis=1)
        counts = np.isfinite(window[row, column]) & (weight > _ON_CENTRE)
        total[counts] += weight[counts] * window[row, column][counts]
        weights[counts] += weight[counts]
    column, row = np.rint(cells).astype(np.int64).T
    return np.divide(total, weights, out=np.full(len(cells), np.nan), where=np.isfinite(window[row, column]))


def sample(band: Band, positions: np.ndarray) -> np.ndarray:
    """Bilinear between the centres, level in the outer half of the edge cells, and NaN outside."""
    with np.errstate(invalid="ignore"):
        cells, last = band.cells(positions), np.array(band.shape) - 1
    inside = np.flatnonzero(((cells >= -0.5 - _ON_CENTRE) & (cells <= last + 0.5 + _ON_CENTRE)).all(axis=1))
    values, cells = np.full(len(positions), np.nan), np.clip(cells[inside], 0, last)
    windows = (cells // _WINDOW).astype(np.int64) @ (1, last[0] // _WINDOW + 1)
    order = np.argsort(windows, kind="stable")
    for group in np.split(order, np.flatnonzero(np.diff(windows[order])) + 1) if len(order) else ():
        low = np.floor(cells[group].min(axis=0)).astype(int)
        high = np.ceil(cells[group].max(axis=0)).astype(int) + 1
        with _reading:
            window = band.window(slice(low[1], high[1]), slice(low[0], high[0]))
        values[inside[group]] = _bilinear(window, cells[group] - low)
    return values
