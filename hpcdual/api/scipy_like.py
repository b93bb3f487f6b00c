"""SciPy's `RBFInterpolator`, with its arguments and errors, on hpcdual's solvers."""

import math
import warnings
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from numpy.linalg import LinAlgError
from numpy.typing import ArrayLike

from hpcdual.api.calls import python_job
from hpcdual.errors import ConvergenceError, InputError
from hpcdual.fitting.fit import failure, fit_function, prepare
from hpcdual.fitting.recipe import Recipe
from hpcdual.fitting.samples import Samples
from hpcdual.fitting.solve import Storage
from hpcdual.geometry.polynomials import DEGREES, Polynomials, exponents
from hpcdual.io.files import format_bytes
from hpcdual.kernels import families
from hpcdual.kernels.families import Kernel, least_degree, profile_of, scaled_for
from hpcdual.model.public import Model, model_of
from hpcdual.operators.dense import direct_sum
from hpcdual.parallel.job import Job
from hpcdual.solvers.saddle import solve_saddle
from hpcdual.system.settings import Methods, SolverSettings

_FAMILIES: dict[str, Any] = {
    "linear": families.Linear,
    "thin_plate_spline": families.ThinPlate,
    "cubic": families.Cubic,
    "quintic": families.Quintic,
    "multiquadric": families.Multiquadric,
    "inverse_multiquadric": families.InverseMultiquadric,
    "inverse_quadratic": families.InverseQuadratic,
    "gaussian": families.Gaussian,
}
_DIRECT_UP_TO = 2500  # Sites. Their LU takes 1e10 operations, about as long as setting up the iteration.
_RESCUED_UP_TO = 20_000  # Sites. Their matrix takes 3.2 GB, and its LU a minute or two.
_PATIENCE = 100  # Iterations, where LU can take over. A fit that converges at all takes far fewer.
_AIM, _ENOUGH = 1e-8, 1e-6  # Relative residuals: that of `np.allclose`, and the default of `fit`.
_VISIBLE_MISFIT = 1e-3  # Relative. LU leaves that much only where rounding has taken over.


def _kernel(name: str, epsilon: float) -> Kernel:
    """SciPy's kernels are functions of ε r, and its Gaussian is exp(-ε²r²)."""
    length = 1 / abs(epsilon)
    return _FAMILIES[name](length / math.sqrt(2) if name == "gaussian" else length)


def _monomials(points: np.ndarray, degree: int) -> Polynomials:
    """On the points' box, once it is certain that the points determine them."""
    count, dim = math.comb(points.shape[1] + degree, degree) if degree >= 0 else 0, points.shape[1]
    if len(points) < max(count, 1):
        raise InputError(f"At least {max(count, 1)} data points are required for degree {degree} in {dim}D.")
    low, high = points.min(axis=0), points.max(axis=0)
    return Polynomials(degree, (low + high) / 2, np.where(high > low, (high - low) / 2, 1.0), np.eye(count))


@dataclass(frozen=True)
class _Direct:
    """A solution by LU, which is evaluated by direct sums. `weights` is α (c, n)."""

    kernel: Kernel
    points: np.ndarray
    weights: np.ndarray
    trend: Polynomials

    def __call__(self, targets: np.ndarray) -> np.ndarray:
        centre = self.trend.centre
        at, sources = (scaled_for(self.kernel, points - centre) for points in (targets, self.points))
        with Job().running() as job:
            sums = direct_sum(job, profile_of(self.kernel), at, sources, self.weights)
        return (sums + self.trend(targets)).T


def _solve_directly(
    kernel: Kernel, points: np.ndarray, values: np.ndarray, smoothing: np.ndarray, basis: Polynomials
) -> _Direct:
    with Job().running() as job, job.threaded_blas():
        if (size := 8 * len(points) ** 2) > job.memory:
            raise InputError(
                f"These arguments need a direct solve, and its matrix of {format_bytes(size)} is too large. "
                "The fast solver takes a `degree` from the kernel's least to 2, and `smoothing` ≥ 0."
            )
        scaled = scaled_for(kernel, points - basis.centre)
        weights, trend = solve_saddle(profile_of(kernel), scaled, smoothing, basis(points), values.T)
    solution = _Direct(kernel, points, weights, basis.combine(trend))
    misfit = np.linalg.norm(solution(points) + smoothing[:, None] * weights.T - values, axis=0)
    if not np.all(misfit <= _VISIBLE_MISFIT * np.linalg.norm(values, axis=0)):
        warnings.warn(
            "The system is singular to working precision, and the result does not fit the data. Raise "
            "`smoothing`, or `epsilon` for a kernel that has a shape.",
            RuntimeWarning,
            stacklevel=4,
        )
    return solution


def _solve_iteratively(
    kernel: Kernel, points: np.ndarray, values: np.ndarray, smoothing: np.ndarray, degree: int, limit: int
) -> Model:
    """Every row is fitted as given, without the screening of `fit`."""
    (trend,) = (name for name in DEGREES if DEGREES[name] == degree)
    methods = Methods(solver=SolverSettings(rtol=_AIM, max_iterations=limit))
    recipe = Recipe(kernel, float(smoothing.max()), trend, variance=1.0, methods=methods)
    with python_job(None) as job:
        samples = prepare(job, Samples.of(points, values, None, None), recipe)
        if np.ptp(smoothing):  # Then λ > 0, and `prepare` has merged no rows.
            samples, recipe = replace(samples, noise=np.sqrt(smoothing)), replace(recipe, regularization=0.0)
        function = fit_function(job, samples, recipe, Storage())
    message = failure(function.info, methods)
    if message and not function.info["verified_residual"] <= _ENOUGH:
        raise ConvergenceError(message)
    return model_of(replace(function, coefficients=function.coefficients.reshape(len(samples), -1)))


def _solve(
    kernel: Kernel, points: np.ndarray, values: np.ndarray, smoothing: np.ndarray, degree: int
) -> Model | _Direct:
    (n, dim), basis = points.shape, _monomials(points, degree)
    if degree > 0 and np.linalg.matrix_rank(basis(points)) < len(basis.coefficients):
        raise LinAlgError(
            f"Singular matrix: the polynomials' matrix does not have full column rank, since the points lie "
            f"on a line, a plane or the like. Lower `degree` from {degree}, or drop a coordinate."
        )
    is_usual = least_degree(kernel) <= degree <= max(DEGREES.values()) and smoothing.min() >= 0
    if n <= _DIRECT_UP_TO or not is_usual or (dim > 3 and n <= _RESCUED_UP_TO):
        return _solve_directly(kernel, points, values, smoothing, basis)
    if n > _RESCUED_UP_TO:
        return _solve_iteratively(kernel, points, values, smoothing, degree, 10 * _PATIENCE)
    try:
        return _solve_iteratively(kernel, points, values, smoothing, degree, _PATIENCE)
    except ConvergenceError:
        return _solve_directly(kernel, points, values, smoothing, basis)


class RBFInterpolator:
    """`scipy.interpolate.RBFInterpolator` for large data: s(x) = Σ_j α_j φ(ε |x - y_j|) + p(x).

    `y` (N, d) are the sites and `d` (N, ...) their real or complex values. `smoothing` is λ, or one λ for
    each site, and `degree` that of p. It is always one global fit, so `neighbors` only gives a warning.
    A column with a value that is not finite comes out as NaN, and so does such a target.
    """

    def __init__(
        self,
        y: ArrayLike,
        d: ArrayLike,
        neighbors: float | None = None,
        smoothing: ArrayLike = 0.0,
        kernel: str = "thin_plate_spline",
        epsilon: float | None = None,
        degree: int | None = None,
    ) -> None:
        self.y = np.array(y, dtype=float, order="C")
        if self.y.ndim != 2:
            raise InputError("`y` must be a 2-dimensional array.")
        if not np.isfinite(self.y).all():
            raise InputError("`y` has a coordinate that is not finite.")
        n = len(self.y)
        self.d_dtype = complex if np.iscomplexobj(d) else float
        values = np.array(d, dtype=self.d_dtype, order="C", ndmin=1)
        if len(values) != n:
            raise InputError(f"Expected the first axis of `d` to have length {n}.")
        self.d_shape = values.shape[1:]
        self.d = values.reshape(n, math.prod(self.d_shape)).view(float)  # A complex column is two real ones.
        self.smoothing = _checked_smoothing(smoothing, n)
        self.kernel = str(kernel).lower()
        self.epsilon = _checked_epsilon(self.kernel, epsilon)
        family = _kernel(self.kernel, self.epsilon)
        degree = _checked_degree(self.kernel, least_degree(family), degree)
        self.powers, self.neighbors = exponents(self.y.shape[1], degree), neighbors
        if neighbors is not None and neighbors < n:
            warnings.warn("`neighbors` is ignored: hpcdual makes one fit to all the data.", stacklevel=2)

        self._is_finite = np.isfinite(self.d).all(axis=0)
        columns = np.where(self._is_finite, self.d, 0.0)
        self._solution = _solve(family, self.y, columns, self.smoothing, degree)

    def __call__(self, x: ArrayLike) -> np.ndarray:
        """The values at targets (M, d), with shape (M, ...)."""
        targets = np.asarray(x, dtype=float)
        if targets.ndim != 2:
            raise InputError("`x` must be a 2-dimensional array.")
        if targets.shape[1] != self.y.shape[1]:
            raise InputError(f"Expected the second axis of `x` to have length {self.y.shape[1]}.")
        result = np.full((len(targets), self.d.shape[1]), np.nan)
        if (known := np.isfinite(targets).all(axis=1)).any():
            result[known] = self._solution(targets[known])
        result[:, ~self._is_finite] = np.nan
        return result.view(self.d_dtype).reshape(len(targets), *self.d_shape)


def _checked_smoothing(smoothing: ArrayLike, n: int) -> np.ndarray:
    given = np.array(smoothing, dtype=float)
    if given.shape not in ((), (n,)) or not np.isfinite(given).all():
        raise InputError(f"Expected `smoothing` to be finite, and a scalar or of shape ({n},).")
    return np.broadcast_to(given, n).copy()


def _checked_epsilon(name: str, epsilon: float | None) -> float:
    if name not in _FAMILIES:
        raise InputError(f"`kernel` must be one of {', '.join(_FAMILIES)}, not {name!r}.")
    if epsilon is None:
        if not issubclass(_FAMILIES[name], families.Polyharmonic):
            raise InputError(f"`epsilon` must be specified for the kernel {name!r}, which has a shape.")
        return 1.0
    if not 0 < abs(float(epsilon)) < math.inf:
        raise InputError(f"`epsilon` must be finite and not 0, not {epsilon!r}.")
    return float(epsilon)


def _checked_degree(name: str, least: int, degree: int | None) -> int:
    if degree is None:
        return max(least, 0)
    if int(degree) < -1:
        raise InputError("`degree` must be at least -1.")
    if -1 < int(degree) < least:
        warnings.warn(
            f"`degree` should not be below {least} for {name!r}, or the system may have no unique solution.",
            stacklevel=3,
        )
    return int(degree)
