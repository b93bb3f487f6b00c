"""Checks on the covariates that users pass in."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from hpcdual.errors import InputError
from hpcdual.geometry.points import as_floats


def column_names(table: Any) -> tuple[str, ...]:
    """Those of a DataFrame, if they are all text."""
    names = tuple(getattr(table, "columns", ()))
    return names if all(isinstance(name, str) for name in names) else ()


def as_covariates(covariates: Any, n: int, count: int | None = None, names: Sequence[str] = ()) -> np.ndarray:
    """As an array (n, count). The columns of a DataFrame are taken by their `names`, if there are any."""
    if names and (given := column_names(covariates)):
        if not set(names) <= set(given):
            raise InputError(f"covariates needs the columns {list(names)}, but has {list(given)}")
        covariates = covariates[list(names)]
    array = as_floats(covariates, "covariates")
    table = array[:, None] if array.ndim == 1 else array
    if table.ndim != 2 or len(table) != n or not table.shape[1] or count not in (None, table.shape[1]):
        raise InputError(f"covariates must have shape ({n}, {count or 'k'}), not {array.shape}")
    return table
