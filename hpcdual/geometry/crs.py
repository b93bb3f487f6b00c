"""Coordinate reference systems, held as text: an authority's code, or else WKT. PROJ does the work."""

import functools
import importlib
from collections.abc import Callable
from typing import Any

import numpy as np

from hpcdual.errors import InputError

WGS84 = "EPSG:4326"


def geo_module(name: str, purpose: str) -> Any:
    """A library of the extra `geo`."""
    try:
        return importlib.import_module(name)
    except ImportError as error:
        raise InputError(
            f"{purpose} needs the extra hpcdual[geo] ({error}); in hpcdual's checkout, run: "
            "pip install '.[geo]'"
        ) from None


@functools.cache
def parse_crs(text: str) -> Any:
    pyproj = geo_module("pyproj", "a CRS")
    try:
        return pyproj.CRS.from_user_input(text)
    except pyproj.exceptions.CRSError:
        raise InputError(f"{text!r:.80} is no CRS that PROJ knows; give a code such as EPSG:32632") from None


def crs_text(text: str, key: str = "the file's CRS") -> str:
    """The form in which a CRS is stored: its code if one fits exactly."""
    try:
        crs = parse_crs(text)
    except InputError as error:
        raise InputError(f"{key}: {error}") from None
    code = ":".join(crs.to_authority() or ())
    return code if code and crs.equals(code, ignore_axis_order=True) else str(crs.to_wkt())


def crs_name(text: str) -> str:
    return text if len(text) < 30 else repr(parse_crs(text).name)


def is_geographic(text: str) -> bool:
    return text == WGS84 or bool(parse_crs(text).is_geographic)


def same_crs(first: str, second: str) -> bool:
    """In the horizontal."""
    if first == second:
        return True
    return bool(parse_crs(first).to_2d().equals(parse_crs(second).to_2d(), ignore_axis_order=True))


def settle_crs(given: str | None, own: str | None, warn: Callable[[str], None]) -> str | None:
    """From `data.crs` and the file's own."""
    if given is None:
        return own
    given = crs_text(given, "data.crs")
    if own and not same_crs(given, own):
        warn(
            f"data.crs says {crs_name(given)} and the file says {crs_name(own)}; its coordinates are taken "
            "as they are, in the first"
        )
    return given


class Transform:
    """Of horizontal positions (n, 2), east first, from one CRS to another. Infinite where it fails.

    If either is unknown, positions stay as they are.
    """

    def __init__(self, source: str | None, target: str | None) -> None:
        self._transformer = None
        if source and target and not same_crs(source, target):
            pyproj = geo_module("pyproj", "a CRS")
            try:
                systems = parse_crs(source).to_2d(), parse_crs(target).to_2d()
                self._transformer = pyproj.Transformer.from_crs(*systems, always_xy=True)
            except pyproj.exceptions.ProjError:
                raise InputError(f"PROJ knows no way from {crs_name(source)} to {crs_name(target)}") from None

    @property
    def is_identity(self) -> bool:
        return self._transformer is None

    def __call__(self, positions: np.ndarray) -> np.ndarray:
        if self._transformer is None:
            return positions
        if len(positions) == 1:  # pyproj would take the arrays for numbers, which NumPy deprecates.
            return np.array([self._transformer.transform(*positions[0].tolist())])
        return np.column_stack(self._transformer.transform(positions[:, 0], positions[:, 1]))
