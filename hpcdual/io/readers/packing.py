"""The attributes by which NetCDF and HDF5 variables pack their values and mark the missing ones."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from hpcdual.errors import InputError
from hpcdual.io.text import decode

PACKING = (
    "scale_factor",
    "add_offset",
    "_FillValue",
    "missing_value",
    "valid_min",
    "valid_max",
    "valid_range",
    "_Unsigned",
)


def text_attribute(attributes: Mapping[str, Any], name: str) -> str:
    value = attributes.get(name, "")
    if isinstance(value, np.ndarray) and value.size == 1:
        value = value.item()
    return (decode(value) if isinstance(value, bytes) else value if isinstance(value, str) else "").strip(
        "\0 "
    )


def _numbers(attributes: Mapping[str, Any], name: str) -> np.ndarray:
    try:
        numbers = np.ravel(attributes.get(name, ()))
        return numbers if numbers.dtype.kind in "iuf" else numbers.astype(float)
    except (TypeError, ValueError):
        raise InputError(f"the attribute {name} is {attributes[name]!r:.40}, not a number") from None


class Packing:
    """value = stored · scale_factor + add_offset, unless the stored number is a fill or out of range.

    `markers` are the user's own for missing values. They count here if the values are scaled.
    """

    def __init__(self, attributes: Mapping[str, Any], markers: Sequence[float] | None = None) -> None:
        self._attributes, self._markers = attributes, markers or ()

    def _as_stored(self, name: str, dtype: np.dtype) -> np.ndarray:
        numbers = _numbers(self._attributes, name)
        if dtype.kind == "f" or (dtype.kind == "u" and numbers.dtype.kind == "i"):
            with np.errstate(over="ignore"):
                return numbers.astype(dtype)
        return numbers

    def _is_missing(self, stored: np.ndarray, is_scaled: bool) -> np.ndarray:
        fills = [self._as_stored(name, stored.dtype) for name in ("_FillValue", "missing_value")]
        missing = np.zeros(stored.shape, bool)
        for fill in [*fills[0], *fills[1], *(self._markers if is_scaled else ())]:
            missing |= stored == fill
        for name, sides in (("valid_min", "<"), ("valid_max", ">"), ("valid_range", "<>")):
            # Against the conventions, some files state the range of packed integers in unpacked units.
            if stored.dtype.kind in "iu" and is_scaled and _numbers(self._attributes, name).dtype.kind == "f":
                continue
            for side, bound in zip(sides, self._as_stored(name, stored.dtype), strict=False):
                missing |= stored < bound if side == "<" else stored > bound
        return missing

    def __call__(self, stored: np.ndarray) -> np.ndarray:
        """With NaN where a value is missing. Integers that need no change stay integers."""
        if stored.dtype.kind not in "iuf":
            return stored
        if stored.dtype.kind == "i" and text_attribute(self._attributes, "_Unsigned").lower() == "true":
            stored = stored.astype(f"u{stored.itemsize}")
        scale, offset = (_numbers(self._attributes, name) for name in ("scale_factor", "add_offset"))
        is_scaled = bool(len(scale) or len(offset))
        missing = self._is_missing(stored, is_scaled)
        if not is_scaled and not missing.any():
            return stored
        with np.errstate(invalid="ignore", over="ignore"):
            values = stored.astype(float)
            if len(scale):
                values *= float(scale[0])
            if len(offset):
                values += float(offset[0])
        values[missing] = np.nan
        return values
