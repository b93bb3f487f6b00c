"""Checks of a fit that need no refit: withheld values are kriged from nearby sites.

Functions that take a team are collective.
"""

from collections.abc import Iterator, Sequence

import numpy as np

from hpcdual.fitting.across_gaps import Thinned, gap_errors, thin_out
from hpcdual.fitting.samples import Samples
from hpcdual.fitting.selection.innovations import residuals
from hpcdual.fitting.validation import Predictions
from hpcdual.model.function import Function
from hpcdual.model.roughness import local_factors
from hpcdual.model.uncertainty import Uncertainty
from hpcdual.parallel.job import Job
from hpcdual.parallel.runs import Runs
from hpcdual.parallel.team import Team

_LEFT_OUT = 1000  # Sites.
_FEWEST_TO_LEAVE_OUT = 3

_Found = tuple[
    list[int], np.ndarray, np.ndarray, np.ndarray
]  # Columns; their values, errors and spreads (n, c).


def _groups(function: Function, samples: Samples) -> Iterator[tuple[list[int], Function, Samples]]:
    for number, (columns, part) in enumerate(function.by_group()):
        own = samples.of_columns(columns)
        yield columns, part, own if function.present is None else own.take(function.present[:, number])


def _side_by_side(function: Function, found: list[_Found]) -> Predictions:
    tables = np.full((3, max((len(own[1]) for own in found), default=0), len(function.spread)), np.nan)
    for columns, observed, errors, spread in found:
        tables[:, : len(observed), columns] = observed, observed + errors, spread
    return Predictions(tables[0], tables[1], tables[2], function.transform)


def leave_some_out(team: Team, function: Function, rough: Uncertainty, samples: Samples) -> Predictions:
    """Up to 1,000 of the function's `samples`, each kriged from its neighbours."""
    found = []
    for number, (columns, part, own) in enumerate(_groups(function, samples)):
        runs = Runs.of(team, len(own))
        if runs.n >= _FEWEST_TO_LEAVE_OUT:
            chosen = np.sort(np.random.default_rng(0).choice(runs.n, min(runs.n, _LEFT_OUT), replace=False))
            rows, errors, spread = rough.leave_one_out(number, chosen, residuals(team, part, own))
            found.append(
                (columns, runs.pick(own.values, chosen)[np.searchsorted(chosen, rows)], errors, spread)
            )
    return _side_by_side(function, found)


def thin_out_groups(
    team: Team, function: Function, samples: Samples, ranks: Sequence[int]
) -> list[tuple[list[int], Thinned]]:
    """With their columns. Only the given `ranks` get any."""
    found = []
    for columns, part, own in _groups(function, samples):
        thinned = thin_out(team, part, own)
        if arrived := team.exchange(dict.fromkeys(ranks, thinned[1:]) if thinned else {}):
            found.append((columns, Thinned(part, *arrived[0])))
    return found


def withhold_neighbourhoods(
    job: Job, function: Function, groups: list[tuple[list[int], Thinned]]
) -> tuple[Predictions, list[float]]:
    """Sites kriged from around their block, and the first group's widths of the blocks. Not collective."""
    found, widths = [], list[float]()
    for columns, thinned in groups:
        own, calibration = gap_errors(job, thinned, staggered=True), thinned.function.calibration
        spread, widths = np.sqrt(own.variances), widths or own.widths.tolist()
        if calibration is not None:
            spread *= local_factors(calibration, thinned.roughness, own.near)
        found.append((columns, own.observed.T, own.errors.T, spread.T))
    return _side_by_side(function, found), widths
