"""The kernels that users choose from, and their sums."""

import math
import numbers
from collections.abc import Iterable
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

import numpy as np
from numpy.typing import ArrayLike

from hpcdual.errors import InputError
from hpcdual.geometry.points import as_points
from hpcdual.kernels.rotation import Numbers, rotation_matrix

if TYPE_CHECKING:
    from hpcdual.kernels.profile import AnyProfile, Profile

MOST_TERMS = 4


def _numbers(name: str, value: Numbers | str, *, positive: bool) -> float | tuple[float, ...]:
    try:
        array = np.asarray(value, dtype=float)
    except (TypeError, ValueError):
        raise InputError(f"kernel.{name} must be a number, not {value!r}") from None
    if array.ndim > 1 or not array.size or not np.isfinite(array).all() or (positive and array.min() <= 0):
        wanted = "finite and positive" if positive else "finite"
        raise InputError(f"kernel.{name} must be {wanted}, not {value!r}")
    return float(array) if array.ndim == 0 else tuple(array.tolist())


class Kernel:
    """A radial kernel of the distance r/δ, with one length scale δ or one for each (rotated) axis.

    Kernels add, and take positive weights: `a + 0.2 * b`.
    """

    __array_ufunc__ = None  # So that NumPy's numbers leave a product to `__rmul__`.

    nu: Any  # None, unless the family has one.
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

    def __add__(self, other: "Kernel") -> "Kernel":
        if not isinstance(other, Kernel):
            return NotImplemented
        return sum_of([*terms_of(self), *terms_of(other)])

    def __mul__(self, factor: float) -> "Kernel":
        if not isinstance(factor, numbers.Real):
            return NotImplemented
        return sum_of((factor * weight, term) for weight, term in terms_of(self))

    __rmul__ = __mul__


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


@dataclass(frozen=True)
class _Scaled(Kernel):
    length_scale: Numbers | str = "auto"
    rotation: Numbers | None = None
    nu = None


class InverseMultiquadric(_Scaled):
    """K = 1/√(1 + s²) with s = r/δ."""


class InverseQuadratic(_Scaled):
    """K = 1/(1 + s²) with s = r/δ."""


class Spherical(_Scaled):
    """K = 1 - 3s/2 + s³/2 for s = r/δ < 1, and 0 beyond: the variogram of range δ, in up to 3 dimensions."""


class Wendland(_Scaled):
    """K = (1 - s)⁴ (1 + 4s) for s = r/δ < 1, and 0 beyond, in up to 3 dimensions."""


class Multiquadric(_Scaled):
    """K = -√(1 + s²) with s = r/δ. It needs a constant trend."""


@dataclass(frozen=True)
class Polyharmonic(Kernel):
    """A spline without a scale of its own: δ sets only the unit of r and the anisotropy."""

    length_scale: Numbers | str = 1.0
    rotation: Numbers | None = None
    nu = None


class Linear(Polyharmonic):
    """K = -s with s = r/δ. It needs a constant trend."""


class ThinPlate(Polyharmonic):
    """K = s² log s with s = r/δ. It needs a linear trend."""


class Cubic(Polyharmonic):
    """K = s³ with s = r/δ. It needs a linear trend."""


class Quintic(Polyharmonic):
    """K = -s⁵ with s = r/δ. It needs a quadratic trend."""


@dataclass(frozen=True)
class StandIn(Kernel):
    """A positive definite kernel with K(x, x) = 1 in the place of a spline. See `normalising`."""

    family: str
    height: float
    length_scale: Numbers | str
    rotation: Numbers | None
    nu = None


@dataclass(frozen=True, repr=False)
class Sum(Kernel):
    """K = Σ weight · term. `nu`, `length_scale` and `rotation` are those of the first term."""

    terms: tuple[Kernel, ...]
    weights: tuple[float, ...]

    def __post_init__(self) -> None:
        if len(self.terms) > MOST_TERMS:
            raise InputError(f"a kernel has at most {MOST_TERMS} terms, not {len(self.terms)}")
        weights = tuple(_numbers("weight", weight, positive=True) for weight in self.weights)
        object.__setattr__(self, "weights", weights)
        for name in ("nu", "length_scale", "rotation"):
            object.__setattr__(self, name, getattr(self.terms[0], name))

    def __repr__(self) -> str:
        return " + ".join(repr(term) if w == 1 else f"{w!r} * {term!r}" for w, term in terms_of(self))


FAMILIES: dict[str, type[Kernel]] = {
    "matern": Matern,
    "gaussian": Gaussian,
    "linear": Linear,
    "thin_plate": ThinPlate,
    "cubic": Cubic,
    "quintic": Quintic,
    "multiquadric": Multiquadric,
    "inverse_multiquadric": InverseMultiquadric,
    "inverse_quadratic": InverseQuadratic,
    "spherical": Spherical,
    "wendland": Wendland,
}
_LEAST_DEGREES = {Linear: 0, Multiquadric: 0, ThinPlate: 1, Cubic: 1, Quintic: 2}


# The package's own interface to a kernel. These are functions, since a method would be a public name.


def terms_of(kernel: Kernel) -> list[tuple[float, Kernel]]:
    """Each weight with its term, which is no sum."""
    return (
        list(zip(kernel.weights, kernel.terms, strict=True)) if isinstance(kernel, Sum) else [(1.0, kernel)]
    )


def sum_of(terms: Iterable[tuple[float, Kernel]]) -> Kernel:
    """The inverse of `terms_of`."""
    weights, kernels = zip(*terms, strict=True)
    return kernels[0] if weights == (1,) else Sum(kernels, weights)


def leading_term(kernel: Kernel) -> Kernel:
    return terms_of(kernel)[0][1]


def family_of(kernel: Kernel) -> str:
    """The name of the leading term's family in configs and files."""
    (name,) = (name for name, family in FAMILIES.items() if isinstance(leading_term(kernel), family))
    return name


def changed(kernel: Kernel, **changes: Any) -> Kernel:
    """With other parameters for the leading term."""
    (weight, first), *others = terms_of(kernel)
    return sum_of([(weight, type(first)(**vars(first) | changes)), *others])


def stretched(kernel: Kernel, factor: float) -> Kernel:
    """With the length scales of all terms times a factor. Those that are "auto" stay so."""
    return sum_of(
        (weight, term)
        if isinstance(term.length_scale, str)
        else (weight, changed(term, length_scale=np.multiply(term.length_scale, factor)))
        for weight, term in terms_of(kernel)
    )


def is_resolved(kernel: Kernel) -> bool:
    """Whether nothing is left to "auto"."""
    return not any(
        isinstance(term.length_scale, str) or isinstance(term.nu, str) for _, term in terms_of(kernel)
    )


def least_degree(kernel: Kernel) -> int:
    """Of the trend. It is -1 for a positive definite kernel, and a kernel with more is called a spline."""
    return max(
        (
            degree
            for _, term in terms_of(kernel)
            for family, degree in _LEAST_DEGREES.items()
            if isinstance(term, family)
        ),
        default=-1,
    )


def spline_name(kernel: Kernel) -> str:
    """The family of the term that needs the highest trend."""
    return family_of(max((term for _, term in terms_of(kernel)), key=least_degree))


def require_definite(kernel: Kernel, purpose: str, cure: str = "use another family, such as matern") -> None:
    if isinstance(kernel, Kernel) and least_degree(kernel) >= 0:
        raise InputError(
            f"{purpose} needs a positive definite kernel, which {spline_name(kernel)} is not: {cure}"
        )


def _require_numbers(kernel: Kernel) -> None:
    if not is_resolved(kernel):
        raise InputError("this needs a kernel with numbers for nu and length_scale, not 'auto'")


def radial_profile(term: Kernel) -> "Profile":
    """Of a kernel that is no sum."""
    from hpcdual.kernels.profile import Profile

    _require_numbers(term)
    if isinstance(term, StandIn):
        return Profile(family=term.family, height=term.height)
    return Profile(float(term.nu)) if isinstance(term, Matern | Gaussian) else Profile(family=family_of(term))


def profile_of(kernel: Kernel, frame: Kernel | None = None) -> "AnyProfile":
    """The kernel as a function of points that are scaled by `metric_of` itself, or of another `frame`."""
    from hpcdual.kernels.profile import ProfileSum, Term

    if not isinstance(kernel, Sum) and frame in (None, kernel):
        return radial_profile(kernel)
    return ProfileSum(
        tuple(
            Term(weight, radial_profile(term), _relative_metric(term, leading_term(frame or kernel)))
            for weight, term in terms_of(kernel)
        )
    )


def _inverse_lengths(term: Kernel) -> np.ndarray:
    """Matérn's and Gauss's profiles have the factor of their definition in the metric."""
    _require_numbers(term)
    factor = 1.0 if term.nu is None else math.sqrt(0.5 if term.nu == math.inf else 2 * term.nu)
    return factor / np.asarray(term.length_scale, dtype=float)


def _relative_metric(term: Kernel, frame: Kernel) -> float | np.ndarray:
    """From the coordinates of `frame` to those of `term`: a number, if both have the same shape."""
    sizes = [np.size(kernel.length_scale) for kernel in (term, frame) if np.ndim(kernel.length_scale)]
    if not sizes:
        return float(_inverse_lengths(term) / _inverse_lengths(frame))
    if term == frame:
        return 1.0
    metric = metric_of(term, sizes[0]) @ np.linalg.inv(metric_of(frame, sizes[0]))
    factor = float(np.trace(metric)) / len(metric)
    is_multiple = np.abs(metric - factor * np.eye(len(metric))).max() <= 1e-15 * factor
    return factor if is_multiple else metric


def metric_of(kernel: Kernel, dim: int) -> np.ndarray:
    """The matrix that takes a point to the coordinates in which the leading term is its profile."""
    term = leading_term(kernel)
    scales = _inverse_lengths(term)
    if scales.ndim and len(scales) != dim:
        raise InputError(f"kernel.length_scale has {len(scales)} entries, but the data have {dim} axes")
    axes = np.eye(dim) if term.rotation is None else rotation_matrix(term.rotation, dim)
    return (axes * scales).T


def scaled_for(kernel: Kernel, points: np.ndarray) -> np.ndarray:
    """Points (n, d) in the user's units as scaled points (d, n)."""
    return metric_of(kernel, points.shape[1]) @ points.T


def with_guesses(kernel: Kernel, *, nu: float = 1.0, length_scale: float = 1.0) -> Kernel:
    """With these numbers for "auto", in all terms."""
    guesses = {"nu": nu, "length_scale": length_scale}
    return sum_of(
        (
            weight,
            changed(term, **{name: guesses[name] for name, value in vars(term).items() if value == "auto"}),
        )
        for weight, term in terms_of(kernel)
    )


def check_dimension(kernel: Kernel, dim: int) -> None:
    """Refuse a kernel that does not suit data with `dim` axes, whatever "auto" will turn into."""
    for _, term in terms_of(with_guesses(kernel)):
        metric_of(term, dim)
        if dim > 3 and isinstance(term, Spherical | Wendland):
            raise InputError(f"the {family_of(term)} kernel is for up to 3 dimensions, not {dim}: use matern")


def stored_form(kernel: Kernel) -> dict[str, Any]:
    """The family's name and the parameters, in JSON's types.

    A sum has those of its leading term, its `weight`, and the other terms under `plus`.
    """
    if not isinstance(kernel, Sum):
        return {"family": family_of(kernel), **vars(kernel)}
    first, *others = (stored_form(term) | {"weight": weight} for weight, term in terms_of(kernel))
    return first | {"plus": others}


def from_stored(form: dict[str, Any]) -> Kernel:
    def term(form: dict[str, Any]) -> tuple[float, Kernel]:
        parameters = {key: value for key, value in form.items() if key not in ("family", "weight", "plus")}
        return form.get("weight", 1.0), FAMILIES[form["family"]](**parameters)

    return sum_of(map(term, [form, *form.get("plus", [])]))
