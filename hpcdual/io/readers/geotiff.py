"""GeoTIFF rasters, whose valid cells are samples at the cells' centres."""

import contextlib
import logging
import math
import warnings
from collections.abc import Iterator, Sequence
from pathlib import Path

import numpy as np

from hpcdual.errors import InputError
from hpcdual.geometry.crs import crs_text, geo_module
from hpcdual.geometry.grid import Grid
from hpcdual.io.readers.raster import Band, valid_cells
from hpcdual.io.readers.sliced import Extent, Piece, SlicedTable, spans
from hpcdual.io.readers.table import NUMBER, ReadOptions
from hpcdual.io.text import require_unpacked_size
from hpcdual.parallel.team import Team

_CACHE = 2**27  # Bytes. Left to itself, GDAL takes a twentieth of the host's memory on every rank.


class GeoTiffTable(SlicedTable):
    """The columns are x, y and the bands. Rows count the cells, from the first line of the image."""

    def __init__(self, team: Team, path: Path, options: ReadOptions, stack: contextlib.ExitStack) -> None:
        super().__init__(team, path, options)
        rasterio = geo_module("rasterio", "a GeoTIFF")
        logging.getLogger("rasterio").addHandler(logging.NullHandler())
        stack.enter_context(rasterio.Env(GDAL_CACHEMAX=_CACHE))
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", rasterio.errors.NotGeoreferencedWarning)
            self._file = file = stack.enter_context(rasterio.open(path.absolute(), driver="GTiff"))
        if any("complex" in dtype for dtype in file.dtypes):
            raise InputError("its bands must hold real numbers")
        self._cell_bytes = sum(np.dtype(dtype).itemsize for dtype in file.dtypes)
        require_unpacked_size(path, math.prod(file.block_shapes[0]) * self._cell_bytes, options.limit)
        self._bands = [
            k for k, use in zip(file.indexes, file.colorinterp, strict=True) if use.name != "alpha"
        ]
        unnamed = "value" if len(self._bands) == 1 else "band_{}"
        self.names = ("x", "y", *(file.descriptions[k - 1] or unnamed.format(k) for k in self._bands))
        self.width = len(self.names)
        self.kinds = (NUMBER,) * self.width
        self.own_coordinates = (0, 1)
        self.crs = crs_text(file.crs.to_wkt()) if file.crs else None
        self._matrix = np.reshape(tuple(file.transform)[:6], (2, 3))  # (x, y) from (column, row, 1).
        if not np.isfinite(self._matrix).all() or not np.linalg.det(self._matrix[:, :2]):
            raise ValueError("its cells have no size")
        if file.transform.is_identity:
            self.remarks = ("it has no placement on the ground, so x and y count its columns and rows",)
        corners = self._positions(*np.indices((2, 2)).reshape(2, 4) * [[file.width - 1], [file.height - 1]])
        self._low = corners.min(axis=1)
        if not self._matrix[0, 1] and not self._matrix[1, 0]:
            spacing = np.abs(self._matrix.diagonal())
            self.grid = Grid(tuple(self._low.tolist()), tuple(spacing.tolist()), (file.width, file.height))

    def _positions(self, columns: np.ndarray, rows: np.ndarray) -> np.ndarray:
        """Of the cells' centres, with shape (2, n)."""
        return np.array([a * (columns + 0.5) + b * (rows + 0.5) + c for a, b, c in self._matrix])

    def _window(self, column: int, rows: slice, columns: slice) -> np.ndarray:
        file, band = self._file, self._bands[column - 2]
        stored = file.read(band, window=((rows.start, rows.stop), (columns.start, columns.stop)), masked=True)
        with np.errstate(invalid="ignore", over="ignore"):
            values = stored.astype(float).filled(np.nan)
            for marker in self._options.no_data or ():
                values[stored.data == marker] = np.nan
            return values * file.scales[band - 1] + file.offsets[band - 1]

    def _extent(self, columns: Sequence[int]) -> Extent:
        cells = self._file.width * self._file.height
        return Extent(cells, cells * self._cell_bytes, grain=self._file.width)

    def _pieces(self, rows: slice, columns: Sequence[int]) -> Iterator[Piece]:
        width = self._file.width
        for span in spans(rows, width):
            lines = slice(span.start // width, span.stop // width)
            bands = {k: self._window(k, lines, slice(0, width)).ravel() for k in columns if k >= 2}
            row, column = np.divmod(np.arange(span.start, span.stop), width)
            arrays = dict(enumerate(self._positions(column, row))) | bands
            yield Piece([arrays[k] for k in columns], valid_cells(list(bands.values())))

    def band(self, column: int) -> Band:
        inverse, corner = np.linalg.inv(self._matrix[:, :2]), self._matrix[:, 2]
        return Band(
            self.crs,
            (self._file.width, self._file.height),
            float(self._low[0] - np.abs(self._matrix[0, :2]).sum() / 2),
            lambda positions: (positions - corner) @ inverse.T - 0.5,
            lambda rows, columns: self._window(column, rows, columns),
        )
