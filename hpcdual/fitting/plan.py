"""What to fit: the rows that pass the screening, and each column's parameters. All is collective."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from hpcdual.fitting.columns import Choice, with_same_rows
from hpcdual.fitting.recipe import Recipe
from hpcdual.fitting.samples import Samples, list_rows
from hpcdual.fitting.screening import treatment
from hpcdual.fitting.screening.copies import copied_rows
from hpcdual.fitting.screening.extremes import stray_sites
from hpcdual.fitting.screening.spikes import suspect_values
from hpcdual.fitting.screening.verdict import contradicted
from hpcdual.fitting.selection.gaps import NO_BETTER_THAN_THE_MEAN, is_no_better
from hpcdual.kernels.families import is_resolved
from hpcdual.parallel.job import Job
from hpcdual.parallel.runs import whole
from hpcdual.system.settings import Methods

_MOST_LISTED = 1000  # Rows in the summary.
_FEWEST_DISTINCT = 10  # Rows. Among fewer, copies stay: nothing can be chosen from them anyway.
_MOST_NAMED = 5  # Value columns that get a warning of their own.


@dataclass(frozen=True)
class Plan:
    """The samples, with NaN for the values that are not to be fitted, and a recipe for each column.

    `is_outlier` (n, c) marks the values that their neighbours contradict, whether fitted or not.
    """

    samples: Samples
    choices: list[Choice]
    is_outlier: np.ndarray
    keeps_copies: bool
    has_local_error_bars: bool
    may_raise_regularization: bool

    def used(self, job: Job) -> Samples:
        """The rows with a value to fit, which become the function's sites."""
        is_unused = np.isnan(self.samples.values).all(axis=1)
        return self.samples.take(~is_unused).evenly(job) if job.team.any(is_unused.any()) else self.samples

    def describe(self, job: Job) -> dict[str, Any]:
        """For the summary. Where columns differ, `selection` is the first's, and lists that of each set."""
        rows = whole(job.team, self.samples.rows[self.is_outlier.any(axis=1)][:_MOST_LISTED])[:_MOST_LISTED]
        entries = {"suspect_rows": rows.tolist()} if len(rows) else {}
        details = self.choices[0].details
        if len(self.choices) > 1:
            details = details | {"columns": [choice.describe() for choice in self.choices]}
        return entries | ({"selection": details} if details else {})


def _without(samples: Samples, is_unused: np.ndarray) -> Samples:
    return (
        replace(samples, values=np.where(is_unused, np.nan, samples.values)) if is_unused.any() else samples
    )


def _suspects(job: Job, samples: Samples) -> np.ndarray:
    is_suspect = np.zeros(samples.values.shape, bool)
    for columns, rows in with_same_rows(job.team, samples, list(range(samples.values.shape[1]))):
        is_suspect[np.ix_(rows, np.array(columns))] = suspect_values(
            job.team, samples.of_columns(columns).take(rows)
        )
    return is_suspect


def _outliers(job: Job, samples: Samples, is_suspect: np.ndarray, choices: list[Choice]) -> np.ndarray:
    """The suspects that the chosen model cannot explain either."""
    is_outlier, has_any = np.zeros_like(is_suspect), job.team.max(is_suspect.any(axis=0))
    for choice in choices:
        for column in (column for column in choice.columns if has_any[column]):
            rows = ~np.isnan(samples.values[:, column])
            own = samples.of_columns([column]).take(rows)
            is_outlier[rows, column] = contradicted(job, own, is_suspect[rows, column], choice.recipe)
    return is_outlier


def _name_outliers(job: Job, samples: Samples, is_outlier: np.ndarray, *, dropped: bool) -> None:
    team, counts = job.team, job.team.sum(is_outlier.sum(axis=0), np.int64)
    columns = np.flatnonzero(counts).tolist()
    named = [[column] for column in columns] if len(columns) <= _MOST_NAMED else [columns]
    for some in named:
        name = ""
        if len(some) == 1 and len(counts) > 1:
            name = f" of {samples.value_names[some[0]]}" if samples.value_names else f" of column {some[0]}"
        count, rows = counts[some].sum(), list_rows(team, samples.rows[is_outlier[:, some].any(axis=1)])
        job.warn(
            f"{samples.source}: suspect values{name}, {count:,} in all (row {rows}), lie far from "
            "what their neighbours say, as typing errors and no-data markers do. They are "
            f"{treatment(dropped)}"
        )


def _drops_copies(job: Job, samples: Samples, recipe: Recipe, is_copy: np.ndarray) -> bool:
    """With a warning, if so. The user's own λ is for the rows as given."""
    count, n = job.team.sum([is_copy.sum(), len(samples)], np.int64)
    is_asked = recipe.outliers == "drop" or (recipe.outliers == "auto" and recipe.regularization is None)
    if not (count and is_asked) or n - count < _FEWEST_DISTINCT:
        return False
    job.warn(
        f"{samples.source}: left out {count:,} rows that repeat another, exactly or with rounded coordinates "
        f"(row {list_rows(job.team, samples.rows[is_copy])}); `outliers: keep` fits them"
    )
    return True


def _warn_if_no_better(job: Job, samples: Samples, choices: list[Choice]) -> None:
    for choice in choices:
        if is_no_better(choice.details.get("error_across_gaps", 0), choice.details.get("error_of_mean", 0)):
            name = samples.value_names[choice.columns[0]] if samples.value_names else samples.source
            job.warn(f"{name}: {NO_BETTER_THAN_THE_MEAN}")


def make_plan(job: Job, samples: Samples, recipe: Recipe, choose: Callable[[Samples], list[Choice]]) -> Plan:
    """Copies, strays, and suspects unless they are to be kept, have no say in the choice."""
    team, drops = job.team, recipe.drops_rows(samples)
    with job.stage("screen"):
        is_copy = np.zeros(len(samples), bool)
        if drops or recipe.is_open(samples):
            is_copy = copied_rows(team, samples)
        distinct = _without(samples, is_copy[:, None])
        is_suspect = _suspects(job, distinct)
        trusted = distinct if recipe.outliers == "keep" else _without(distinct, is_suspect)
        if recipe.is_open(samples) and not drops:  # Else the strays are gone, or nothing is chosen.
            trusted = _without(trusted, stray_sites(team, samples)[:, None])
    choices = choose(trusted)
    _warn_if_no_better(job, samples, choices)
    with job.stage("screen"):
        is_outlier = _outliers(job, distinct, is_suspect, choices)
        _name_outliers(job, samples, is_outlier, dropped=drops)
    drops_copies = _drops_copies(job, samples, recipe, is_copy)
    is_unused = (is_outlier & drops) | (is_copy & drops_copies)[:, None]
    keeps_copies = team.any(is_copy.any()) and not drops_copies
    is_local = recipe.uncertainty == "local" or (
        recipe.uncertainty == "auto" and not is_resolved(recipe.kernel)
    )
    may_raise = recipe.regularization is None and recipe.methods == Methods()
    return Plan(_without(samples, is_unused), choices, is_outlier, keeps_copies, is_local, may_raise)
