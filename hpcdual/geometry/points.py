"""Checks on the arrays that users pass in."""

from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from hpcdual.errors import InputError
from hpcdual.geometry.dates import as_days

_FAR = 3  # Longest sides of the data's box. A neighbouring UTM zone puts a survey of 100 km further off.


class Box(NamedTuple):
    low: np.ndarray
    high: np.ndarray

    def __str__(self) -> str:
        return " × ".join(f"[{low:.7g}, {high:.7g}]" for low, high in zip(self.low, self.high, strict=True))


def axis_names(dim: int) -> tuple[str, ...]:
    return ("x", "y", "z")[:dim] if dim <= 3 else tuple(f"x{k}" for k in range(dim))


def as_floats(values: ArrayLike, name: str) -> np.ndarray:
    """A real array as float64; masked entries become NaN."""
    try:
        if np.iscomplexobj(values):
            raise TypeError("complex numbers")
        if hasattr(values, "mask") and hasattr(values, "filled"):
            return np.ma.filled(np.ma.asarray(values, dtype=float), np.nan)
        return np.asarray(values, dtype=float)
    except (TypeError, ValueError) as error:
        raise InputError(f"{name} must be an array of real numbers ({error})") from None


def as_points(points: ArrayLike, name: str, dim: int | None = None) -> np.ndarray:
    """Finite points as a C-ordered float64 array (n, d). A flat array is n points on a line."""
    has_dates = getattr(getattr(points, "dtype", None), "kind", None) == "M"
    array = as_days(np.asarray(points)) if has_dates else as_floats(points, name)
    if array.ndim == 1:
        array = array.reshape(-1, dim if dim and len(array) in (0, dim) else 1)
    if array.ndim != 2 or array.shape[1] == 0 or (dim is not None and array.shape[1] != dim):
        raise InputError(f"{name} must have shape (n, {dim or 'd'}), not {np.shape(points)}")
    if not np.isfinite(array).all():
        row = np.flatnonzero(~np.isfinite(array).all(axis=1))[0]
        raise InputError(f"{name}: row {row} has a coordinate that is not finite; remove or correct it")
    return np.ascontiguousarray(array)


def bounding_box(points: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The corners of points (n, d). NumPy reduces one long column much faster than many short rows."""
    return np.array([axis.min() for axis in points.T]), np.array([axis.max() for axis in points.T])


def lie_far_from(box: Box, points: np.ndarray) -> bool:
    """Whether none of the points (n, d) is anywhere near the box. A single site has no scale to tell by."""
    reach = _FAR * (box.high - box.low).max()
    is_near = np.ones(len(points), bool)
    for axis, low, high in zip(points.T, box.low, box.high, strict=True):
        is_near &= (axis >= low - reach) & (axis <= high + reach)
    return bool(reach > 0 and not is_near.any())


def far_targets_warning(data: Box, targets: Box) -> str:
    return (
        f"all targets lie far outside the data: they span {targets} and the data {data}. Do they have "
        "another CRS, other units or another order of columns?"
    )


def as_columns(values: ArrayLike, n: int) -> np.ndarray:
    """Finite values of shape (n,) or (n, c) as (n, c)."""
    array = as_floats(values, "values")
    if array.ndim not in (1, 2) or len(array) != n or not np.isfinite(array).all():
        raise InputError(f"values must be finite, with shape ({n},) or ({n}, c), not {array.shape}")
    return array.reshape(n, -1)
