"""Checks on the arrays that users pass in."""

import numpy as np
from numpy.typing import ArrayLike

from hpcdual.errors import InputError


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
    array = as_floats(points, name)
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


def as_columns(values: ArrayLike, n: int) -> np.ndarray:
    """Finite values of shape (n,) or (n, c) as (n, c)."""
    array = as_floats(values, "values")
    if array.ndim not in (1, 2) or len(array) != n or not np.isfinite(array).all():
        raise InputError(f"values must be finite, with shape ({n},) or ({n}, c), not {array.shape}")
    return array.reshape(n, -1)
