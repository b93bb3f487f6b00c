"""A fitted function: its values, its uncertainty, its grids and its file."""

from typing import Any


def __getattr__(name: str) -> Any:
    """Pickles of version 0.1, such as a stored `KernelRegressor`, look for the class here."""
    if name != "Model":
        raise AttributeError(f"module 'hpcdual.model' has no attribute {name!r}")
    import hpcdual

    return hpcdual.Model
