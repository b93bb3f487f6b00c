"""A radial kernel as a function of the squared distance between scaled points."""

import functools
import math
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from hpcdual.kernels import loops
from hpcdual.native.simd import WIDE

_CLOSED_FORMS = {
    0.5: loops.MATERN_HALF,
    1.5: loops.MATERN_THREE_HALVES,
    2.5: loops.MATERN_FIVE_HALVES,
    math.inf: loops.GAUSSIAN,
}


@dataclass(frozen=True)
class Profile:
    """φ(s) = 2^(1-ν)/Γ(ν) · s^ν K_ν(s), or exp(-s²) for ν = ∞, of the distance s.

    With `slope`, it is φ'(s)/s instead, so that the gradient of φ(|x - y|) is that times x - y.
    Points have shape (d, n).
    """

    nu: float
    slope: bool = False

    @property
    def identity(self) -> str:
        """For fingerprints. A Matérn or Gaussian profile is written as its ν."""
        return f"slope of {self.nu}" if self.slope else str(self.nu)

    @property
    def code(self) -> loops.Code:
        return _code(self)

    def __call__(self, squared_distances: np.ndarray) -> np.ndarray:
        size = squared_distances.size
        values = np.zeros(size + WIDE)
        values[:size] = squared_distances.ravel()
        loops.apply_profile(values, 0, size, self.code)
        return values[:size].reshape(squared_distances.shape)

    def matrix(self, rows: np.ndarray, columns: np.ndarray) -> np.ndarray:
        """[φ(|rows[:, i] - columns[:, j]|)], C-ordered."""
        shape = rows.shape[1], columns.shape[1]
        values = np.empty(shape[0] * shape[1] + WIDE)
        loops.fill_block(np.ascontiguousarray(rows), np.ascontiguousarray(columns), self.code, values)
        return values[:-WIDE].reshape(shape)

    def sum(self, targets: np.ndarray, sources: np.ndarray, weights: np.ndarray) -> np.ndarray:
        """Direct summation in blocks that stay in cache: weights (c, sources) give (c, targets)."""
        result = np.zeros((len(weights), targets.shape[1]))
        for j in range(0, sources.shape[1], 1024):
            part = np.ascontiguousarray(sources[:, j : j + 1024])
            step = 2**16 // part.shape[1]
            for i in range(0, targets.shape[1], step):
                block = self.matrix(targets[:, i : i + step], part)
                result[:, i : i + step] += weights[:, j : j + 1024] @ block.T
        return result

    def reach(self, size: float) -> float:
        """A distance beyond which |φ| stays below `size`."""
        distances = np.geomspace(1e-3, 1e3 + 30 * math.sqrt(min(self.nu, 1e12)), 1024)
        above = np.flatnonzero(np.abs(self(distances**2)) > max(size, 1e-40))
        return float(distances[min(above[-1] + 1, len(distances) - 1) if len(above) else 0])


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


@functools.lru_cache(maxsize=32)
def _code(profile: Profile) -> loops.Code:
    nu = profile.nu
    if nu in _CLOSED_FORMS and not profile.slope:
        return loops.Code(_CLOSED_FORMS[nu], np.zeros((1, 8)), 0, 0.0, 0.0)
    if nu == math.inf:
        return _tabulate(lambda s: -2 * np.exp(-(s**2)), range(-60, 7), -2.0)
    top = math.ceil(math.log2(100**2 + 400 * nu))
    if profile.slope:  # It is singular at 0 for ν ≤ 1. The gradient of a site's own term is taken as 0.
        return _tabulate(functools.partial(_matern_slope, nu), range(-60, top), 0.0)
    bottom = -min(math.ceil(56 / min(nu, 1)) + 4, 1000)  # Below it, 1 - φ ≈ s^(2ν) is lost in rounding.
    return _tabulate(functools.partial(_matern, nu), range(bottom, top), 1.0)
