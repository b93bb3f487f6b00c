"""Each family's φ(s) and φ'(s)/s, as the codes that the loops evaluate. Throughout, x = s²."""

import functools
import math
from collections.abc import Callable, Sequence

import numpy as np

from hpcdual.kernels import loops

_CLOSED_FORMS = {
    0.5: loops.MATERN_HALF,
    1.5: loops.MATERN_THREE_HALVES,
    2.5: loops.MATERN_FIVE_HALVES,
    math.inf: loops.GAUSSIAN,
}
_TINY = 2.0**-400  # Keeps roots and logarithms from 0. Its own root is exact.
# Only falling functions have tables. These end at s = 1e15, where the slowest, 1/s, is lost in rounding.
_OCTAVES = range(-60, 100)


def _matern(nu: float, s: np.ndarray) -> np.ndarray:
    """φ_ν(s) for s > 0, to rounding."""
    from scipy.special import gamma, gammainccinv, gammaincinv, kv

    if nu <= 8:
        return 2 ** (1 - nu) / gamma(nu) * s**nu * kv(nu, s)
    # K_ν overflows for large ν. φ is the mean of exp(-s²/4u) over u ~ Gamma(ν); sum that in log u.
    t = np.linspace(np.log(gammaincinv(nu, 1e-18) / nu), np.log(gammainccinv(nu, 1e-18) / nu), 160)
    weights = np.exp(nu * (t - np.expm1(t)))
    return np.exp(-(s[..., None] ** 2) / (4 * nu * np.exp(t))) @ (weights / weights.sum())


def _matern_slope(nu: float, s: np.ndarray) -> np.ndarray:
    from scipy.special import gamma, kv

    if nu > 2:
        return -_matern(nu - 1, s) / (2 * (nu - 1))
    return -(2 ** (1 - nu)) / gamma(nu) * s ** (nu - 1) * kv(nu - 1, s)


def _tabulate(function: Callable[[np.ndarray], np.ndarray], octaves: range, at_zero: float) -> loops.Code:
    """Interpolate function(√x) at 8 Chebyshev points on each sixteenth of the given octaves of x."""
    widths = np.repeat(2.0 ** np.array(octaves) / 16, 16)
    starts = widths * np.tile(np.arange(16, 32), len(octaves))
    nodes = (1 - np.cos(np.pi * (np.arange(8) + 0.5) / 8)) / 2
    values = function(np.sqrt(starts[:, None] + widths[:, None] * nodes))
    coefficients = np.linalg.solve(np.vander(nodes, increasing=True), (values - values[:, :1]).T).T
    coefficients[:, 0] += values[:, 0]
    # Powers of a tiny width overflow. Only ν < 0.2 gets there, and loses digits below s = 1e-20.
    powers = np.log2(widths)[:, None] * np.arange(8)
    table = np.where(powers > -990, coefficients * 2.0 ** -np.maximum(powers, -990), 0.0)
    table[0], table[-1] = 0.0, 0.0
    table[0, 0] = at_zero
    return loops.Code(loops.TABLE, table, 16 * (1023 + octaves[0]), float(starts[0]), float(starts[-1]))


def matern_code(nu: float, *, slope: bool) -> loops.Code:
    """For ν = ∞, φ is exp(-s²)."""
    if nu in _CLOSED_FORMS and not slope:
        return loops.Code(_CLOSED_FORMS[nu], np.zeros((1, 8)), 0, 0.0, 0.0)
    if nu == math.inf:
        return _tabulate(lambda s: -2 * np.exp(-(s**2)), range(-60, 7), -2.0)
    top = math.ceil(math.log2(100**2 + 400 * nu))
    if slope:  # It is singular at 0 for ν ≤ 1. The gradient of a site's own term is taken as 0.
        return _tabulate(functools.partial(_matern_slope, nu), range(-60, top), 0.0)
    bottom = -min(math.ceil(56 / min(nu, 1)) + 4, 1000)  # Below it, 1 - φ ≈ s^(2ν) is lost in rounding.
    return _tabulate(functools.partial(_matern, nu), range(bottom, top), 1.0)


def _coefficients(p: Sequence[float], q: Sequence[float]) -> np.ndarray:
    table = np.zeros((1, 8))
    table[0, : len(p)] = p
    table[0, 3 : 3 + len(q)] = q
    return table


def _odd(p: Sequence[float], q: Sequence[float], end: float = math.inf) -> loops.Code:
    """p(x) + q(x) s, up to x = `end`."""
    return loops.Code(loops.ROOT, _coefficients(p, q), 0, _TINY, end)


def _hyperbola(p: float, q: float) -> loops.Code:
    """p + q (√(1 + x) - 1)."""
    return loops.Code(loops.ROOT, _coefficients([p], [q]), 0, 1.0, math.inf)


def _logarithmic(p: Sequence[float], q: Sequence[float]) -> loops.Code:
    """p(x) + q(x) log x."""
    return loops.Code(loops.LOGARITHM, _coefficients(p, q), 0, _TINY, math.inf)


def _power(factor: float, exponent: float) -> loops.Code:
    """factor · (1 + x)^exponent."""
    return _tabulate(lambda s: factor * (1 + s**2) ** exponent, _OCTAVES, factor)


def _spherical_slope(end: float) -> loops.Code:
    """A piece of the table starts at s = 1, so the kink costs no digits."""
    return _tabulate(lambda s: np.where(s**2 < end, 1.5 * (s - 1 / s), 0.0), _OCTAVES, 0.0)


def family_code(family: str, *, slope: bool, is_cut: bool) -> loops.Code:
    """Unless `is_cut`, the formula of a compact kernel goes on beyond s = 1.

    Where a slope is singular at 0, the gradient of a site's own term is taken as 0.
    """
    end = 1.0 if is_cut else math.inf
    match family:
        case "linear":
            return _tabulate(lambda s: -1 / s, _OCTAVES, 0.0) if slope else _odd([0], [-1])
        case "thin_plate":
            return _logarithmic([1], [1]) if slope else _logarithmic([0], [0, 0.5])
        case "cubic":
            return _odd([0], [3]) if slope else _odd([0], [0, 1])
        case "quintic":
            return _odd([0], [0, -5]) if slope else _odd([0], [0, 0, -1])
        case "multiquadric":
            return _power(-1.0, -0.5) if slope else _hyperbola(-1, -1)
        case "inverse_multiquadric":
            return _power(-1.0, -1.5) if slope else _power(1.0, -0.5)
        case "inverse_quadratic":
            return _power(-2.0, -2) if slope else _power(1.0, -1)
        case "spherical":
            return _spherical_slope(end) if slope else _odd([1], [-1.5, 0.5], end)
        case "wendland":
            return _odd([-20, -60], [60, 20], end) if slope else _odd([1, -10, -15], [0, 20, 4], end)
    raise ValueError(f"no family {family!r}")


def stand_in_code(family: str, height: float) -> loops.Code:
    """A spline's φ over `height`, plus an even polynomial that makes it positive definite near 0.

    For the powers these are the first terms of the Matérn kernels with ν = 1/2, 1, 3/2 and 5/2.
    """
    match family:
        case "linear":
            return _odd([1], [-1 / height])
        case "thin_plate":
            return _logarithmic([1, (np.euler_gamma - math.log(2) - 0.5) / 2], [0, 0.5 / height])
        case "cubic":
            return _odd([1, -1 / 2], [0, 1 / height])
        case "quintic":
            return _odd([1, -1 / 6, 1 / 24], [0, 0, -1 / height])
        case "multiquadric":
            return _hyperbola(1, -1 / height)
    raise ValueError(f"no spline {family!r}")
