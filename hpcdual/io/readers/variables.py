"""The variables of a NetCDF file, and what the CF conventions say about each."""

import contextlib
import re
import warnings
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

import h5py
import numpy as np

from hpcdual.errors import InputError
from hpcdual.geometry.dates import MICROSECONDS_A_DAY, DateReader, as_dates
from hpcdual.geometry.names import Role, role
from hpcdual.io.readers.arrays import hdf5_item
from hpcdual.io.readers.packing import Packing, text_attribute
from hpcdual.io.readers.table import ReadOptions
from hpcdual.io.text import read_range

# What NetCDF leaves in the cells that nobody wrote. Bytes have no such value.
_DEFAULT_FILLS = {
    "i2": -32767,
    "u2": 65535,
    "i4": -2147483647,
    "u4": 4294967295,
    "f4": 9.969209968386869e36,
    "f8": 9.969209968386869e36,
}
_MICROSECONDS = {
    "d|days?": MICROSECONDS_A_DAY,
    "h|hrs?|hours?": 3600 * 10**6,
    "mins?|minutes?": 60 * 10**6,
    "s|secs?|seconds?": 10**6,
    "ms|milliseconds?": 1000,
    "us|microseconds?": 1,
    "ns|nanoseconds?": 1e-3,
}
_GREGORIAN_START = -141_427  # 1582-10-15, in days since 1970. The standard calendar is Julian before it.
_ROLES: dict[Role, str] = {
    "east": r"x|longitude|projection_x_coordinate|degrees?_?e(ast)?",
    "north": r"y|latitude|projection_y_coordinate|degrees?_?n(orth)?",
}
_NO_VARIABLE = "This is a netCDF dimension but not a netCDF variable"


def _time_scale(attributes: Mapping[str, Any]) -> tuple[float, int] | None:
    """A unit and its epoch in microseconds, for `hours since 1990-01-01` in a calendar of real days."""
    unit, since, start = text_attribute(attributes, "units").partition(" since ")
    calendar = text_attribute(attributes, "calendar").lower() or "standard"
    sizes = [size for names, size in _MICROSECONDS.items() if re.fullmatch(names, unit.strip().lower())]
    if not since or not sizes or calendar not in ("standard", "gregorian", "proleptic_gregorian"):
        return None
    year, _, rest = start.strip().partition("-")
    start = re.sub(r"([ T]\d\d?)$", r"\1:00", f"{year:0>4}-{rest}".removesuffix(" UTC").removesuffix("Z"))
    if (epoch := DateReader(()).days(start)) is None:
        return None
    if epoch < _GREGORIAN_START and calendar != "proleptic_gregorian":
        march_year = int(year) - (int(rest.partition("-")[0]) < 3)
        epoch += march_year // 100 - march_year // 400 - 2
    return sizes[0], round(epoch * MICROSECONDS_A_DAY)


class Variable:
    """`read` gives unpacked numbers, `datetime64` or strings. Strings have no dimension for their letters."""

    def __init__(
        self, array: Any, dims: Sequence[str], attributes: Mapping[str, Any], options: ReadOptions
    ) -> None:
        self.array, self.attributes = array, dict(attributes)
        self._is_letters = array.dtype == "S1" and len(dims) > 1
        self.dims = tuple(dims[:-1] if self._is_letters else dims)
        self.shape: tuple[int, ...] = array.shape[: len(self.dims)]
        fill = _DEFAULT_FILLS.get(array.dtype.str[1:])
        default = {} if fill is None else {"_FillValue": np.array(fill, array.dtype)}
        self._packing = Packing(default | self.attributes, options.no_data)
        self._time = _time_scale(self.attributes) if array.dtype.kind in "iuf" else None
        self.factor = 1.0  # From its own unit to that of the CRS.

    def text(self, name: str) -> str:
        return text_attribute(self.attributes, name)

    def role(self, name: str) -> Role | None:
        for known, pattern in _ROLES.items():
            if any(
                re.fullmatch(pattern, self.text(key).lower()) for key in ("axis", "standard_name", "units")
            ):
                return known
        return "time" if self._time else role(name)

    @property
    def is_in_degrees(self) -> bool:
        return self.text("units").lower().startswith("degree")

    def read(self, index: tuple[Any, ...]) -> np.ndarray:
        stored = np.array(self.array[index])  # A copy, so that a mapped file can be closed.
        if self._is_letters:
            return np.ascontiguousarray(stored).view(f"S{stored.shape[-1]}")[..., 0]
        values = self._packing(stored)
        if self._time:
            return self._dates(values, *self._time)
        return values if self.factor == 1 else values * np.float64(self.factor)

    @staticmethod
    def _dates(values: np.ndarray, unit: float, epoch: int) -> np.ndarray:
        with np.errstate(invalid="ignore"):
            elapsed = np.round(values.astype(float) * unit)
            is_known = (np.abs(elapsed) < 2**62) & (values != np.iinfo(np.int64).min)  # That is NaT.
        dates = as_dates(np.zeros(values.shape)) + (np.where(is_known, elapsed, 0).astype(np.int64) + epoch)
        return np.where(is_known, dates, np.datetime64("NaT", "us"))


def _classic_variables(path: Path, options: ReadOptions, stack: contextlib.ExitStack) -> dict[str, Variable]:
    from scipy.io import netcdf_file

    if read_range(path, 3, 4) == b"\x05":
        raise InputError("NetCDF's format CDF-5 is not read; convert it with: nccopy -k nc4 OLD NEW")

    class Mapped(netcdf_file):
        """Its arrays keep the mapping alive, and it ends with them."""

        def close(self) -> None:
            pass

        __del__ = close

    with warnings.catch_warnings(), path.open("rb") as stream:
        warnings.simplefilter("ignore")
        file = Mapped(stream, mmap=True)
    variables = {}
    for name, variable in file.variables.items():
        attributes = {key: value for key, value in vars(variable).items() if key != "data"}
        variables[name] = Variable(variable.data, variable.dimensions, attributes, options)
    return variables


def _dimensions(name: str, dataset: h5py.Dataset) -> list[str]:
    if dataset.is_scale and dataset.ndim:  # A further dimension counts the letters of its labels.
        return [name, *(f"{name} {k}" for k in range(1, dataset.ndim))]
    return [
        scales[0].name.rpartition("/")[2] if len(scales) else f"of length {length}"
        for scales, length in zip(dataset.dims, dataset.shape or (), strict=True)
    ]


def _hdf5_variables(group: h5py.Group, options: ReadOptions) -> dict[str, Variable]:
    variables = {}
    for name in group:
        dataset = group.get(name)
        if isinstance(dataset, h5py.Dataset) and _NO_VARIABLE not in text_attribute(dataset.attrs, "NAME"):
            attributes = {key: dataset.attrs[key] for key in dataset.attrs if not key.endswith("_LIST")}
            label = name.removeprefix("_nc4_non_coord_")
            variables[label] = Variable(dataset, _dimensions(name, dataset), attributes, options)
    return variables


def read_variables(path: Path, options: ReadOptions, stack: contextlib.ExitStack) -> dict[str, Variable]:
    """Of the group that `data.dataset` names or lies in, and the coordinates in the groups above it."""
    if read_range(path, 0, 3) == b"CDF":
        return _classic_variables(path, options, stack)
    item = hdf5_item(path, options.dataset, stack)
    group = item.parent if isinstance(item, h5py.Dataset) else item
    variables = _hdf5_variables(group, options)
    while group.name != "/":
        group = group.parent
        above = _hdf5_variables(group, options)
        variables = {name: v for name, v in above.items() if v.dims in ((name,), ())} | variables
    return variables
