"""A fitted function: its values, its uncertainty, its grids and its file."""

import sys
import types
from typing import Any


def __getattr__(name: str) -> Any:
    """Pickles of version 0.1, such as a stored `KernelRegressor`, look for `Model` here.

    One that has computed standard deviations also names the classes of their cache, which `Model` discards.
    """
    if name != "Model":
        raise AttributeError(f"module 'hpcdual.model' has no attribute {name!r}")
    import hpcdual

    cache = types.ModuleType("hpcdual.uncertainty")
    vars(cache).update(Uncertainty=types.SimpleNamespace, _Coarse=types.SimpleNamespace)
    sys.modules.setdefault(cache.__name__, cache)
    return hpcdual.Model
