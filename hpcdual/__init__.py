"""Kernel interpolation and ridge regression on large scattered data.

The names below are the public interface; the modules behind them are private and may change. They load
on first use, so importing the package starts no MPI and compiles nothing.
"""

import importlib
from typing import TYPE_CHECKING, Any

__version__ = "0.1.0"

if TYPE_CHECKING:
    from hpcdual.api.fit import fit as fit
    from hpcdual.api.matrices import fill_distance as fill_distance
    from hpcdual.api.matrices import footprint_pattern as footprint_pattern
    from hpcdual.api.matrices import kernel_operator as kernel_operator
    from hpcdual.api.matrices import preconditioner as preconditioner
    from hpcdual.api.matrices import separation_radius as separation_radius
    from hpcdual.api.pairs import dual_pair as dual_pair
    from hpcdual.api.regressor import KernelRegressor as KernelRegressor
    from hpcdual.api.samplets import SampletBasis as SampletBasis
    from hpcdual.api.samplets import SampletMatrix as SampletMatrix
    from hpcdual.api.scipy_like import RBFInterpolator as RBFInterpolator
    from hpcdual.bases.pair import DualPair as DualPair
    from hpcdual.errors import ConvergenceError as ConvergenceError
    from hpcdual.errors import HpcdualError as HpcdualError
    from hpcdual.errors import InputError as InputError
    from hpcdual.kernels.families import Cubic as Cubic
    from hpcdual.kernels.families import Gaussian as Gaussian
    from hpcdual.kernels.families import InverseMultiquadric as InverseMultiquadric
    from hpcdual.kernels.families import InverseQuadratic as InverseQuadratic
    from hpcdual.kernels.families import Linear as Linear
    from hpcdual.kernels.families import Matern as Matern
    from hpcdual.kernels.families import Multiquadric as Multiquadric
    from hpcdual.kernels.families import Quintic as Quintic
    from hpcdual.kernels.families import Spherical as Spherical
    from hpcdual.kernels.families import ThinPlate as ThinPlate
    from hpcdual.kernels.families import Wendland as Wendland
    from hpcdual.model.public import Model as Model
    from hpcdual.model.public import load as load

_EXPORTS = {
    "api.fit": ["fit"],
    "api.matrices": [
        "fill_distance",
        "footprint_pattern",
        "kernel_operator",
        "preconditioner",
        "separation_radius",
    ],
    "api.pairs": ["dual_pair"],
    "api.regressor": ["KernelRegressor"],
    "api.samplets": ["SampletBasis", "SampletMatrix"],
    "api.scipy_like": ["RBFInterpolator"],
    "bases.pair": ["DualPair"],
    "errors": ["ConvergenceError", "HpcdualError", "InputError"],
    "kernels.families": [
        "Cubic",
        "Gaussian",
        "InverseMultiquadric",
        "InverseQuadratic",
        "Linear",
        "Matern",
        "Multiquadric",
        "Quintic",
        "Spherical",
        "ThinPlate",
        "Wendland",
    ],
    "model.public": ["Model", "load"],
}
_HOMES = {name: module for module, names in _EXPORTS.items() for name in names}
__all__ = sorted(set(_HOMES) - {"KernelRegressor"})  # `import *` must work without scikit-learn.


def __getattr__(name: str) -> Any:
    if name not in _HOMES:
        raise AttributeError(f"module 'hpcdual' has no attribute {name!r}")
    return getattr(importlib.import_module(f"hpcdual.{_HOMES[name]}"), name)


def __dir__() -> list[str]:
    return [*__all__, "__version__"]
