"""Numbers that lie far beyond all others of their column. All functions are collective."""

import re

import numpy as np

from hpcdual.fitting.samples import Samples
from hpcdual.fitting.selection.sampling import PLACES, random_places
from hpcdual.parallel.runs import Runs
from hpcdual.parallel.team import Team

_FEWEST = 20  # Rows, to tell what is usual.
_SAMPLED = 4096  # Rows, for quantiles.
_FEW = 10  # Stray sites. More of them are a second survey, unless they have a marker for a coordinate.
_MOST_MARKED = 0.2  # Of the sites.
_STRAY_GAP = 4.0  # Times the width of the others. Nearer sites do no harm.
_VALUE_GAP, _MARKER_GAP = 10.0, 1.0  # Times the range of the other values.


def _is_marker(number: float) -> bool:
    """Such as -9999, 999.9 or 1e30."""
    return abs(number) >= 1e20 or bool(re.fullmatch(r"-?99+(\.9+)?", f"{number:.7g}"))


def _sample(team: Team, table: np.ndarray) -> np.ndarray:
    """Some of all ranks' rows, on every rank."""
    runs = Runs.of(team, len(table))
    return team.concatenate(table[random_places(runs.numbers, 0) < PLACES * min(_SAMPLED / runs.n, 1)])


def _highest(team: Team, numbers: np.ndarray, sample: np.ndarray) -> np.ndarray:
    """The `_FEW` + 1 highest distinct ones of all ranks' numbers, in descending order."""
    floor = np.unique(sample)[-_FEW - 1 :][0]
    return np.unique(team.concatenate(np.unique(numbers[numbers >= floor])[-_FEW - 1 :]))[::-1][: _FEW + 1]


def _stray_along(
    team: Team, numbers: np.ndarray, sample: np.ndarray, sign: int, least_width: float
) -> np.ndarray:
    """Those beyond the innermost wide gap, on the side of that sign."""
    numbers, sample, n = sign * numbers, sign * sample, team.sum(len(numbers))
    highest = _highest(team, numbers, sample)
    widths = np.maximum(highest[1:] - np.quantile(sample, _MOST_MARKED), least_width)
    is_wide = (highest[:-1] - highest[1:] > _STRAY_GAP * widths) & (widths > 0)
    for last in np.flatnonzero(is_wide)[::-1]:
        count = team.sum(np.count_nonzero(numbers >= highest[last]))
        is_marked = all(number == 0 or _is_marker(number) for number in highest[: last + 1])
        if count <= (_MOST_MARKED * n if is_marked else min(_FEW, 0.05 * n)):
            return np.asarray(numbers >= highest[last])
    return np.zeros(len(numbers), bool)


def stray_sites(team: Team, samples: Samples) -> np.ndarray:
    """A few sites far from all others, such as those with a blank that became 0."""
    positions, is_stray = samples.positions, np.zeros(len(samples), bool)
    if team.sum(len(samples)) < _FEWEST:
        return is_stray
    sample = _sample(team, positions)
    widths = np.ptp(np.quantile(sample, [_MOST_MARKED, 1 - _MOST_MARKED], axis=0), axis=0)
    least_width = widths.max() if samples.geographic else 0.0  # Its axes in space mean nothing apart.
    for axis in np.flatnonzero(widths):
        for sign in (1, -1):
            is_stray |= _stray_along(team, positions[:, axis], sample[:, axis], sign, least_width)
    return is_stray


def stray_values(team: Team, values: np.ndarray) -> np.ndarray:
    """Which of the values (n, c) equal a number far beyond all others, however often it occurs."""
    is_stray, n = np.zeros(values.shape, bool), team.sum(len(values))
    if n < _FEWEST:
        return is_stray
    sample = _sample(team, values)
    is_varied = np.array([len(np.unique(column)) > _FEW for column in sample.T])
    for sign in (-1, 1):
        numbers = sign * values
        highest = team.max(np.where(is_stray, -np.inf, numbers).max(axis=0, initial=-np.inf))
        is_highest = numbers == highest
        second = team.max(np.where(is_stray | is_highest, -np.inf, numbers).max(axis=0, initial=-np.inf))
        lowest = team.min(np.where(is_stray, np.inf, numbers).min(axis=0, initial=np.inf))
        gaps = np.array([_MARKER_GAP if _is_marker(number) else _VALUE_GAP for number in highest])
        is_far = is_varied & (highest - second > gaps * (second - lowest))
        is_stray |= is_highest & is_far & (team.sum(is_highest.sum(axis=0)) < n / 2)
    return is_stray
