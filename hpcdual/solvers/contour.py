"""Rational approximations x^γ ≈ Re Σ_j w_j/(x + s_j) on an interval of positive numbers.

They are the trapezoidal rules for the contour integral of N. Hale, N. J. Higham and L. N. Trefethen,
"Computing A^α, log(A), and related matrix functions by contour integrals" (2008): their third method,
whose shifts are real, for γ = -1/2, and their second for any other γ.
"""

import numpy as np
from scipy.special import ellipj, ellipk, ellipkm1

from hpcdual.errors import InputError


def _inverse_root(low: float, high: float, count: int) -> tuple[np.ndarray, np.ndarray]:
    period = ellipkm1(low / high)
    angles = (np.arange(count) + 0.5) * period / count
    sn, cn, dn, _ = ellipj(np.minimum(angles, period - angles), 1 - low / high)
    # The upper half follows by reflection: near the period, cn has lost its digits.
    shifts = np.where(angles < period / 2, low * (sn / cn) ** 2, high * (cn / sn) ** 2)
    slopes = np.where(angles < period / 2, np.sqrt(low) / cn**2, np.sqrt(high) / sn**2) * dn
    return shifts, 2 * period / (np.pi * count) * slopes


def _any_power(low: float, high: float, count: int, power: float) -> tuple[np.ndarray, np.ndarray]:
    ratio = (high / low) ** 0.25
    k = (ratio - 1) / (ratio + 1)
    period = ellipk(k**2)
    s, c, d, _ = ellipj(period * ((2 * np.arange(count) + 1) / count - 1), k**2)
    s1, c1, d1, _ = ellipj(ellipkm1(k**2) / 2, 1 - k**2)
    terms = s * d1 + 1j * c * d * s1 * c1, c * c1 - 1j * s * d * s1 * d1, d * c1 * d1 - 1j * k**2 * s * c * s1
    sn, cn, dn = np.array(terms) / (c1**2 + (k * s * s1) ** 2)
    middle = (low * high) ** 0.25
    roots = middle * (1 / k + sn) / (1 / k - sn)
    return -(roots**2), -8j * period * middle / (np.pi * count * k) * roots ** (2 * power + 1) * cn * dn / (
        1 / k - sn
    ) ** 2


def power_rule(power: float, low: float, high: float, tolerance: float) -> tuple[np.ndarray, np.ndarray]:
    """The fewest shifts and weights that reach `tolerance` on [low, high].

    The error is relative to x^γ itself for -1 ≤ γ ≤ 0, and to its largest value otherwise.
    """
    x = np.geomspace(low, high, 1000)
    scale = x**power if -1 <= power <= 0 else (x**power).max()
    for count in range(2, 150):
        shifts, weights = (
            _inverse_root(low, high, count) if power == -0.5 else _any_power(low, high, count, power)
        )
        if np.max(np.abs((weights / (x[:, None] + shifts)).sum(axis=1).real - x**power) / scale) <= tolerance:
            return shifts, weights
    raise InputError(
        f"no rule reaches the tolerance {tolerance:g} for a condition of {high / low:.0e}: raise "
        "tolerance or regularization"
    )
