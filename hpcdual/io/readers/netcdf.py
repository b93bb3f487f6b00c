"""NetCDF files: points along one dimension, or a grid whose valid cells are samples."""

import contextlib
import itertools
import math
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import Any

import h5py
import numpy as np

from hpcdual.errors import InputError
from hpcdual.geometry.crs import WGS84, crs_text, geo_module, is_geographic, parse_crs
from hpcdual.geometry.dates import as_days
from hpcdual.geometry.grid import Grid
from hpcdual.geometry.names import is_in_degrees, same_name
from hpcdual.io.readers.arrays import open_hdf5, require_small_chunks
from hpcdual.io.readers.raster import Band, valid_cells
from hpcdual.io.readers.sliced import SAMPLED_ROWS, Extent, Piece, SlicedTable, spans
from hpcdual.io.readers.table import ReadOptions
from hpcdual.io.readers.variables import Variable, read_variables
from hpcdual.io.text import read_range, require_unpacked_size
from hpcdual.parallel.team import Team

_UNEVEN = 0.01  # Of a cell. Axes in single precision are regular only so far.
_METRES = {"km": 1000.0, "kilometer": 1000.0, "kilometre": 1000.0}


def is_netcdf(file: h5py.File) -> bool:
    """Whether an HDF5 file has NetCDF's mark, or a dataset with a scale on each of its dimensions."""
    datasets = (item for item in map(file.get, file) if isinstance(item, h5py.Dataset) and item.ndim)
    return "_NCProperties" in file.attrs or any(all(map(len, dataset.dims)) for dataset in datasets)


def _measured(variables: dict[str, Variable]) -> list[str]:
    """The variables that are not there to describe others."""
    describing = {
        name
        for variable in variables.values()
        for key in ("coordinates", "bounds", "grid_mapping", "climatology")
        for name in variable.text(key).replace(":", " ").split()
    }
    return [name for name, v in variables.items() if v.dims not in ((), (name,)) and name not in describing]


def _leading(variables: dict[str, Variable], options: ReadOptions) -> Variable:
    """The variable whose cells are the rows: the largest of those that are named, or else measured."""
    named = {same_name(name) for name in options.names} | {same_name(options.dataset or "").split("/")[-1]}
    arrays = [name for name, variable in variables.items() if variable.dims]
    measured = _measured(variables)
    candidates = [name for name in measured if same_name(name) in named] or measured or arrays
    if not candidates:
        raise InputError(
            "it has no variable with a dimension; if they lie in a group, name it in data.dataset"
        )
    return max((variables[name] for name in candidates), key=lambda variable: math.prod(variable.shape))


def _mapped_crs(variables: dict[str, Variable], columns: Sequence[Variable]) -> str | None:
    names = (column.text("grid_mapping").partition(":")[0] for column in columns)
    mapping = next((variables[name] for name in [*names, "crs", "spatial_ref"] if name in variables), None)
    if mapping is None:
        return None
    if text := mapping.text("crs_wkt") or mapping.text("spatial_ref") or mapping.text("epsg_code"):
        return crs_text(text)
    if not mapping.text("grid_mapping_name"):
        return None
    pyproj = geo_module("pyproj", "a CRS")
    described = {
        key: mapping.text(key) or np.squeeze(value).tolist() for key, value in mapping.attributes.items()
    }
    try:
        return crs_text(pyproj.CRS.from_cf(described).to_wkt())
    except (pyproj.exceptions.CRSError, KeyError) as error:
        raise InputError(f"its grid mapping is incomplete ({error})") from None


class NetCdfTable(SlicedTable):
    """The columns are the variables along the dimensions of the leading one. Rows count its cells."""

    def __init__(self, team: Team, path: Path, options: ReadOptions, variables: dict[str, Variable]) -> None:
        super().__init__(team, path, options)
        leading = _leading(variables, options)
        self._dims, self._shape = leading.dims, leading.shape
        columns = {name: variable for name, variable in variables.items() if self._fits(variable)}
        self._variables = list(columns.values())
        self.names, self.width = tuple(columns), len(columns)
        self._roles = [variable.role(name) for name, variable in columns.items()]
        self._measured = [self.names.index(name) for name in _measured(variables) if name in columns]
        self._is_grid = sum(length > 1 for length in self._shape) > 1
        self.kinds = tuple(self._kind_of(k, self._sample(v)) for k, v in enumerate(self._variables))
        self.own_coordinates = self._grid_coordinates() if self._is_grid else self._point_coordinates()
        self.own_values = self._values()
        if not self._is_grid and self._east_and_north(range(self.width)):
            self.counters = tuple(
                k for k, name in enumerate(self.names) if name in self._dims and not self._roles[k]
            )
        try:
            self._settle_crs(_mapped_crs(variables, self._variables))
        except InputError as error:
            self.remarks = (f"its CRS is left out, and data.crs can give it: {error}",)
        if self._is_grid:
            self.grid = self._regular_grid()

    def _fits(self, variable: Variable) -> bool:
        lengths = dict(zip(self._dims, self._shape, strict=True))
        is_distinct = len(set(variable.dims)) == len(variable.dims) > 0
        return is_distinct and variable.shape == tuple(lengths.get(dim) for dim in variable.dims)

    def _sample(self, variable: Variable) -> np.ndarray:
        if variable.array.dtype.kind not in "OSU":
            return variable.read((slice(0),) * len(variable.dims))
        self._require_readable(variable)
        return variable.read((*(slice(1),) * (len(variable.dims) - 1), slice(SAMPLED_ROWS)))

    def _require_readable(self, variable: Variable) -> None:
        require_small_chunks(self._path, variable.array, self._options.limit)
        require_unpacked_size(self._path, variable.array.nbytes, self._options.limit)

    def _east_and_north(self, among: Sequence[int]) -> list[int]:
        pair = [[k for k in among if self._roles[k] == role] for role in ("east", "north")]
        return [found[0] for found in pair] if all(len(found) == 1 for found in pair) else []

    def _point_coordinates(self) -> tuple[int, ...]:
        """Only where attributes tell more than the names, which count as in any table."""
        assert self.names is not None
        pair = self._east_and_north(range(self.width))
        is_told = any(self._variables[k].text(key) for k in pair for key in ("axis", "standard_name"))
        described = [k for k in range(self.width) if k not in self._measured]
        others = [k for k in described if self._roles[k] in ("up", "down", "time")]
        return (*pair, *others) if is_told and all(k in described for k in pair) else ()

    def _grid_coordinates(self) -> tuple[int, ...]:
        """East and north, then the axes of the other dimensions that have more than one cell."""
        assert self.names is not None
        long_dims = [dim for dim, length in zip(self._dims, self._shape, strict=True) if length > 1][::-1]
        axes = {dim: self.names.index(dim) for dim in long_dims if dim in self.names}
        pair = self._east_and_north(list(axes.values())) or self._east_and_north(range(self.width))
        rest = [dim for dim in long_dims if not any(dim in self._variables[k].dims for k in pair)]
        return (*pair, *(axes[dim] for dim in rest)) if all(dim in axes for dim in rest) else ()

    def _values(self) -> tuple[int, ...]:
        assert self.names is not None
        chosen = (self._options.dataset or "").rpartition("/")[2]
        if chosen in self.names:
            return (self.names.index(chosen),)
        cells = math.prod(self._shape)
        full = [k for k in self._measured if math.prod(self._variables[k].shape) == cells]
        full = [k for k in full if k not in self.own_coordinates and self.kinds[k] == "number"]
        return tuple(full) if self.own_coordinates and len(full) == 1 else ()

    def _settle_crs(self, mapped: str | None) -> None:
        assert self.names is not None
        pair = self._east_and_north(self.own_coordinates) or self._east_and_north(range(self.width))
        in_degrees = bool(pair) and all(self._variables[k].is_in_degrees for k in pair)
        if mapped is None:
            is_named_so = bool(pair) and all(is_in_degrees(self.names[k]) for k in pair)
            self.crs = WGS84 if self._is_grid and (in_degrees or is_named_so) else None
        elif in_degrees and not is_geographic(mapped):  # Only the longitudes and latitudes are there.
            self.crs = crs_text(parse_crs(mapped).geodetic_crs.to_wkt())
        else:
            self.crs = mapped
            for variable in (self._variables[k] for k in pair):
                if metres := _METRES.get(variable.text("units").lower().removesuffix("s")):
                    variable.factor = metres / parse_crs(mapped).axis_info[0].unit_conversion_factor

    def _axes(self) -> list[np.ndarray] | None:
        """Of the own coordinates, if each runs along one dimension of its own, up or down."""
        variables = [self._variables[k] for k in self.own_coordinates]
        dims = {variable.dims for variable in variables if len(variable.dims) == 1}
        if not variables or len(dims) < len(variables):
            return None
        axes = []
        for variable in variables:
            self._require_readable(variable)
            axis = variable.read((slice(None),))
            if axis.dtype.kind not in "iufM":
                return None
            axes.append(as_days(axis) if axis.dtype.kind == "M" else axis.astype(float))
        is_monotonic = all((np.diff(axis) > 0).all() or (np.diff(axis) < 0).all() for axis in axes)
        return (
            axes if is_monotonic and all(len(axis) > 1 and np.isfinite(axis).all() for axis in axes) else None
        )

    def _regular_grid(self) -> Grid | None:
        if (axes := self._axes()) is None:
            return None
        steps = [float(np.ptp(axis)) / (len(axis) - 1) for axis in axes]
        grid = Grid(tuple(float(axis.min()) for axis in axes), tuple(steps), tuple(map(len, axes)))
        errors = (
            np.abs(np.sort(a) - b).max() / step for a, b, step in zip(axes, grid.axes, steps, strict=True)
        )
        return grid if max(errors) < _UNEVEN else None

    def _block(self, variable: Variable, region: Sequence[slice]) -> np.ndarray:
        """A variable on a box of the leading one's cells."""
        places = [self._dims.index(dim) for dim in variable.dims]
        values = variable.read(tuple(region[k] for k in places)).transpose(np.argsort(places))
        absent = tuple(k for k in range(len(region)) if k not in places)
        return np.broadcast_to(np.expand_dims(values, absent), [part.stop - part.start for part in region])

    def _regions(self, rows: slice) -> Iterator[list[slice]]:
        """Boxes of cells that make up the rows, in order."""
        if len(self._shape) == 1:
            yield from ([span] for span in spans(rows))
            return
        *layers, height, width = self._shape
        size = height * width
        for layer in range(rows.start // size, -(-rows.stop // size)):
            outer = [slice(k, k + 1) for k in np.unravel_index(layer, layers)] if layers else []
            within = slice(max(rows.start - layer * size, 0), min(rows.stop - layer * size, size))
            for span in spans(within, width):
                yield [*outer, slice(span.start // width, span.stop // width), slice(0, width)]

    def _extent(self, columns: Sequence[int]) -> Extent:
        variables = [self._variables[k] for k in columns]
        for variable in variables:
            self._require_readable(variable)
        cells, grain = math.prod(self._shape), self._shape[-1] if len(self._shape) > 1 else 1
        return Extent(cells, max(sum(variable.array.nbytes for variable in variables), cells), grain or 1)

    def _pieces(self, rows: slice, columns: Sequence[int]) -> Iterator[Piece]:
        measured = [k for k in self._measured if k not in self.own_coordinates and self.kinds[k] == "number"]
        for region in self._regions(rows):
            arrays = [self._block(self._variables[k], region).ravel() for k in columns]
            values = [array for k, array in zip(columns, arrays, strict=True) if k in measured]
            values = [array for array in values if array.dtype.kind in "iuf"]
            yield Piece(arrays, valid_cells(values) if self._is_grid else None)

    def band(self, column: int) -> Band:
        axes = self._axes()
        if axes is None or len(axes) != 2:
            raise InputError("a raster needs one ordered axis for each of its two dimensions")
        across, down = (self._dims.index(self._variables[k].dims[0]) for k in self.own_coordinates)

        def cells(positions: np.ndarray) -> np.ndarray:
            return np.column_stack(list(itertools.starmap(_index_on, zip(axes, positions.T, strict=True))))

        def window(rows: slice, columns: slice) -> np.ndarray:
            region = [{across: columns, down: rows}.get(k, slice(0, 1)) for k in range(len(self._dims))]
            block = np.moveaxis(self._block(self._variables[column], region), (down, across), (0, 1))
            return block.reshape(block.shape[:2]).astype(float)

        require_small_chunks(self._path, self._variables[column].array, self._options.limit)
        first, second = np.sort(axes[0])[:2]
        return Band(self.crs, (len(axes[0]), len(axes[1])), first - (second - first) / 2, cells, window)


def _index_on(axis: np.ndarray, coordinates: np.ndarray) -> np.ndarray:
    """With fractions, and going on for a cell beyond each end."""
    padded = np.concatenate([[2 * axis[0] - axis[1]], axis, [2 * axis[-1] - axis[-2]]])
    order = np.argsort(padded)
    return np.interp(coordinates, padded[order], order - 1.0)


def open_netcdf(team: Team, path: Path, options: ReadOptions, stack: contextlib.ExitStack) -> Any:
    """A matrix without axes, whose columns the user picks by position, is a table as in any HDF5 file."""
    variables = read_variables(path, options, stack)
    table = NetCdfTable(team, path, options, variables)
    is_matrix = len(_leading(variables, options).dims) == 2 and not table.own_coordinates
    if (is_matrix or any(name.endswith("]") for name in options.names)) and read_range(path, 0, 3) != b"CDF":
        return open_hdf5(team, path, options, stack)
    return table
