"""Vecchia's restricted likelihood from a sample of its columns, and the step of Fisher scoring.

The sites have a random order, and each is kriged from the nearest earlier ones. With the innovations z of
the values less their trend, and Z of the trend's functions,

    -log L = Σ_i [ρ(z_i² / σ²) / 2 + log σ - log c_i] + ½ log det(ZZᵀ / σ²),

where 1/c_i is the standard deviation of the kriging error for σ = 1. The last term integrates out the trend.
ρ(u) is u up to three standard deviations, and grows like log u beyond. Otherwise two close readings that
disagree would set the noise for a million others.
"""

from typing import NamedTuple

import numpy as np

from hpcdual.fitting.selection.trial import Direction

_RIDGE = 1e-9  # Of the curvature, for directions that the data cannot tell apart.
_TINY = 1e-200
_BEND = 9.0  # Where ρ turns from u to a logarithm.
_LEAST_VARIANCE = (
    1e-3  # Of the plain mean square. Where most values are constant, the others must still count.
)
_REWEIGHTINGS = 2  # Of the trend's coefficients.


class Score(NamedTuple):
    """-log L, each column's part in it, and the best variances (c,) and trend's coefficients (c, p)."""

    total: float
    parts: np.ndarray
    variances: np.ndarray
    trend: np.ndarray


def _weights(squares: np.ndarray) -> np.ndarray:
    """The derivative of ρ."""
    return _BEND / np.maximum(squares, _BEND)


def _variance(squares: np.ndarray, freedom: int) -> float:
    """The root of Σ min(z²/σ², bend) = freedom. Each round finds more of the terms that are cut off."""
    variance, n_cut = squares.sum() / freedom, 0
    while (
        count := np.count_nonzero(is_cut := squares > _BEND * variance)
    ) > n_cut and _BEND * count < freedom:
        variance, n_cut = squares[~is_cut].sum() / (freedom - _BEND * count), int(count)
    return max(float(variance), _LEAST_VARIANCE * squares.sum() / freedom, _TINY)


def _trend_and_variance(
    values: np.ndarray, functions: np.ndarray, given: float | None
) -> tuple[np.ndarray, float]:
    weights, freedom = np.ones(len(values)), max(len(values) - len(functions), 1)
    for _ in range(1 + _REWEIGHTINGS):
        weighted = functions * weights
        trend = np.linalg.pinv(weighted @ functions.T, hermitian=True) @ (weighted @ values)
        squares = (values - trend @ functions) ** 2
        variance = given or _variance(squares, freedom)
        weights = _weights(squares / variance)
    return trend, variance


def score(whitened: np.ndarray, n_values: int, variance: float | None) -> Score:
    """From the result of `whiten` for the values and then the trend's functions."""
    log_c, (values, functions) = whitened[0, 0], np.split(whitened[1:, 0], [n_values])
    if not np.isfinite(whitened).all():
        return Score(np.inf, np.zeros(len(log_c)), np.ones(n_values), np.zeros((n_values, len(functions))))
    fits = [_trend_and_variance(column, functions, variance) for column in values]
    trend, variances = (np.array(items) for items in zip(*fits, strict=True))
    squares = (values - trend @ functions) ** 2 / variances[:, None]
    losses = np.minimum(squares, _BEND) - _BEND * np.log(_weights(squares))
    parts = (losses + np.log(variances)[:, None]).sum(axis=0) / 2 - n_values * log_c
    log_determinant = np.linalg.slogdet(functions @ functions.T)[1]
    restriction = (n_values * log_determinant - len(functions) * np.log(variances).sum()) / 2
    total = float(parts.sum() + restriction)
    return Score(total if np.isfinite(total) else np.inf, parts, variances, trend)


class Slope(NamedTuple):
    """The gradient and Fisher's information, along some directions."""

    gradient: np.ndarray
    curvature: np.ndarray


def slope(whitened: np.ndarray, found: Score, changes: np.ndarray, log_variance: np.ndarray | None) -> Slope:
    """Along the `changes` (directions, derivatives), which move log σ² by `log_variance` unless it is free.

    A column's prediction moves by dm = dz - z d log c of its standard deviations, and its precision by
    ds = d log c - d log σ. The information is Σ dm dmᵀ + (1 + z²) ds dsᵀ, with z in units of σ,
    and less beyond the bend.
    """
    n_values = len(found.variances)
    derivatives = changes @ whitened[:, 1:]
    d_log_c, (d_values, d_functions) = derivatives[0], np.split(derivatives[1:], [n_values])
    values, functions = np.split(whitened[1:, 0], [n_values])
    duals = np.linalg.pinv(functions @ functions.T, hermitian=True) @ functions
    gradient = n_values * (np.einsum("kn,kpn->p", duals, d_functions) - d_log_c.sum(axis=1))
    curvature = np.zeros((len(changes), len(changes)))
    for value, d_value, trend, variance in zip(values, d_values, found.trend, found.variances, strict=True):
        z = (value - trend @ functions) / np.sqrt(variance)
        dz = (d_value - np.tensordot(trend, d_functions, 1)) / np.sqrt(variance)
        influence, dm = _weights(z**2), dz - z * d_log_c
        weights = 1 + np.where(influence == 1, z**2, 0.0)
        gradient += dz @ (influence * z)
        if log_variance is None:
            ds = d_log_c - (d_log_c @ weights / weights.sum())[:, None]
        else:
            ds = d_log_c - log_variance[:, None] / 2
            gradient += log_variance / 2 * (len(z) - len(functions) - influence @ z**2)
        curvature += (dm * influence) @ dm.T + (ds * weights) @ ds.T
    return Slope(gradient, curvature)


def with_prior(found: Slope, directions: list[Direction]) -> Slope:
    pulls, stiffnesses = np.array([(direction.pull, direction.stiffness) for direction in directions]).T
    return Slope(found.gradient + pulls, found.curvature + np.diag(stiffnesses))


def best_step(found: Slope, directions: list[Direction], longest: float) -> np.ndarray:
    """The minimum of the quadratic model within the bounds, and no entry beyond `longest`."""
    from scipy.optimize import lsq_linear

    units = 1 / np.sqrt(np.maximum(found.curvature.diagonal(), _TINY))
    root = np.linalg.cholesky(found.curvature * np.outer(units, units) + _RIDGE * np.eye(len(units)))
    lowest = np.clip([direction.lowest for direction in directions], -longest, -1e-12) / units
    highest = np.clip([direction.highest for direction in directions], 1e-12, longest) / units
    right = -np.linalg.solve(root, found.gradient * units)
    return lsq_linear(root.T, right, (lowest, highest), method="bvls").x * units


def expected_gain(found: Slope, step: np.ndarray) -> float:
    return float(-found.gradient @ step - step @ found.curvature @ step / 2)
