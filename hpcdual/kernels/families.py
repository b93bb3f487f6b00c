"""The kernels that users choose from. All have K(x, x) = 1."""

import itertools
import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

import numpy as np
from numpy.typing import ArrayLike

from hpcdual.errors import InputError
from hpcdual.geometry.points import as_points

if TYPE_CHECKING:
    from hpcdual.kernels.profile import Profile

Numbers = float | Sequence[float]


def _numbers(name: str, value: Numbers | str, *, positive: bool) -> float | tuple[float, ...]:
    try:
        array = np.asarray(value, dtype=float)
    except (TypeError, ValueError):
        raise InputError(f"kernel.{name} must be a number, not {value!r}") from None
    if array.ndim > 1 or not array.size or not np.isfinite(array).all() or (positive and array.min() <= 0):
        raise InputError(f"kernel.{name} must be finite{' and positive' * positive}, not {value!r}")
    return float(array) if array.ndim == 0 else tuple(array.tolist())


def rotation_matrix(degrees: Numbers, dim: int) -> np.ndarray:
    """Its columns are the kernel's axes: one angle in 2D; angles about z, the new y, the new x in 3D."""
    angles = np.radians(np.atleast_1d(np.asarray(degrees, dtype=float)))
    planes = {2: [(0, 1)], 3: [(0, 1), (2, 0), (1, 2)]}.get(dim, [])
    if len(angles) != len(planes):
        raise InputError(f"kernel.rotation takes one angle in 2D and three in 3D; the data are {dim}D")
    matrix = np.eye(dim)
    for angle, (a, b) in zip(angles, planes, strict=True):
        turn = np.eye(dim)
        turn[[a, b, b, a], [a, b, a, b]] = np.cos(angle), np.cos(angle), np.sin(angle), -np.sin(angle)
        matrix = matrix @ turn
    return matrix


def lengths_and_rotation(metric: np.ndarray) -> tuple[np.ndarray, Numbers | None]:
    """The length scales and angles for which r/δ = |metric · (x - y)|, with the least turn of the axes."""
    dim = len(metric)
    if dim > 3:
        return 1 / np.linalg.norm(metric, axis=0), None
    _, inverse_lengths, axes = np.linalg.svd(metric)
    order = list(max(itertools.permutations(range(dim)), key=lambda rows: np.abs(axes[list(rows)]).trace()))
    turn = axes[order].T * np.where(axes[order].diagonal() < 0, -1, 1)
    angles = [np.arctan2(turn[1, 0], turn[0, 0])]
    if dim == 3:
        angles += [-np.arcsin(turn[2, 0]), np.arctan2(turn[2, 1], turn[2, 2])]
    return 1 / inverse_lengths[order], math.degrees(angles[0]) if dim == 2 else tuple(
        map(math.degrees, angles)
    )


class Kernel:
    """A radial kernel of the distance r/δ, with one length scale δ or one for each (rotated) axis."""

    nu: float | str
    length_scale: Numbers | str
    rotation: Numbers | None

    def __post_init__(self) -> None:
        if not (isinstance(self.length_scale, str) and self.length_scale == "auto"):
            lengths = _numbers("length_scale", self.length_scale, positive=True)
            object.__setattr__(self, "length_scale", lengths)
        if self.rotation is not None:
            if isinstance(self.length_scale, str):
                raise InputError(
                    "kernel.rotation needs numbers for kernel.length_scale; 'auto' finds its own"
                )
            object.__setattr__(self, "rotation", _numbers("rotation", self.rotation, positive=False))

    def __call__(self, x: ArrayLike, y: ArrayLike | None = None) -> np.ndarray:
        """The matrix [K(x_i, y_j)] for points of shapes (n, d) and (m, d); y defaults to x."""
        rows = as_points(x, "x")
        columns = rows if y is None else as_points(y, "y", rows.shape[1])
        origin = rows[0] if len(rows) else np.zeros(rows.shape[1])
        return profile_of(self).matrix(scaled_for(self, rows - origin), scaled_for(self, columns - origin))


@dataclass(frozen=True)
class Matern(Kernel):
    """K = 2^(1-ν)/Γ(ν) · s^ν K_ν(s) with s = √(2ν) r/δ, as in scikit-learn.

    `nu` is ν > 0 and `length_scale` is δ; `fit` chooses those that are "auto". `rotation` turns the
    axes that the length scales belong to, anticlockwise in degrees.
    """

    nu: float | str = 0.5
    length_scale: Numbers | str = "auto"
    rotation: Numbers | None = None

    def __post_init__(self) -> None:
        super().__post_init__()
        if self.nu != "auto":
            nu = _numbers("nu", self.nu, positive=True)
            if not isinstance(nu, float):
                raise InputError(f"kernel.nu must be one number, not {self.nu!r}")
            object.__setattr__(self, "nu", nu)


@dataclass(frozen=True)
class Gaussian(Kernel):
    """K = exp(-r²/(2δ²)), the limit of `Matern` for large ν and scikit-learn's `RBF`."""

    length_scale: Numbers | str = "auto"
    rotation: Numbers | None = None
    nu = math.inf


# The package's own interface to a kernel. These are functions, since a method would be a public name.


def changed(kernel: Kernel, **changes: Any) -> Kernel:
    return type(kernel)(**vars(kernel) | changes)


def is_resolved(kernel: Kernel) -> bool:
    """Whether nothing is left to "auto"."""
    return not isinstance(kernel.length_scale, str) and not isinstance(kernel.nu, str)


def _require_numbers(kernel: Kernel) -> None:
    if not is_resolved(kernel):
        raise InputError("this needs a kernel with numbers for nu and length_scale, not 'auto'")


def profile_of(kernel: Kernel) -> "Profile":
    from hpcdual.kernels.profile import Profile

    _require_numbers(kernel)
    return Profile(float(kernel.nu))


def metric_of(kernel: Kernel, dim: int) -> np.ndarray:
    """The matrix that takes a point to the coordinates in which the kernel is its profile."""
    _require_numbers(kernel)
    lengths = np.asarray(kernel.length_scale, dtype=float)
    if lengths.ndim and len(lengths) != dim:
        raise InputError(f"kernel.length_scale has {len(lengths)} entries, but the data have {dim} axes")
    factor = math.sqrt(0.5 if kernel.nu == math.inf else 2 * float(kernel.nu))
    axes = np.eye(dim) if kernel.rotation is None else rotation_matrix(kernel.rotation, dim)
    return (axes * (factor / lengths)).T


def scaled_for(kernel: Kernel, points: np.ndarray) -> np.ndarray:
    """Points (n, d) in the user's units as scaled points (d, n)."""
    return metric_of(kernel, points.shape[1]) @ points.T


_FAMILIES: dict[str, type[Kernel]] = {"matern": Matern, "gaussian": Gaussian}


def stored_form(kernel: Kernel) -> dict[str, Any]:
    """The family's name and the parameters, in JSON's types."""
    (name,) = (name for name, family in _FAMILIES.items() if isinstance(kernel, family))
    return {"family": name, **vars(kernel)}


def from_stored(form: dict[str, Any]) -> Kernel:
    return _FAMILIES[form["family"]](**{key: value for key, value in form.items() if key != "family"})
