"""Which value columns share their rows, and which their parameters. All functions are collective."""

from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np

from hpcdual.fitting.fit import resolve
from hpcdual.fitting.recipe import Recipe
from hpcdual.fitting.samples import Samples
from hpcdual.fitting.selection.sampling import random_places
from hpcdual.kernels.families import from_stored, stored_form
from hpcdual.parallel.job import Job
from hpcdual.parallel.runs import Runs
from hpcdual.parallel.team import Team

_MOST_POOLED = 8  # Columns in one search. More would hardly sharpen it.


class Choice(NamedTuple):
    """A resolved recipe for some value columns, and how it was found."""

    columns: tuple[int, ...]
    recipe: Recipe
    details: dict[str, Any]

    def describe(self) -> dict[str, Any]:
        """In JSON's types."""
        recipe = self.recipe
        chosen = {"kernel": stored_form(recipe.kernel), "regularization": recipe.regularization}
        return {
            "columns": list(self.columns),
            **chosen,
            "variance": recipe.variance,
            "selection": self.details,
        }

    @classmethod
    def described(cls, asked: Recipe, form: dict[str, Any]) -> "Choice":
        """The inverse of `describe`."""
        chosen = {name: form[name] for name in ("regularization", "variance")}
        return cls(
            tuple(form["columns"]),
            replace(asked, kernel=from_stored(form["kernel"]), **chosen),
            form["selection"],
        )


def with_same_rows(team: Team, samples: Samples, columns: list[int]) -> list[tuple[list[int], np.ndarray]]:
    """Those of the columns that have values in the same rows, each time with those rows. Fullest first."""
    is_present = ~np.isnan(samples.values[:, columns])
    if not team.any(not is_present.all()):
        return [(columns, np.ones(len(samples), bool))]
    numbers = Runs.of(team, len(samples)).numbers
    weights = [np.ones_like(numbers), *(random_places(numbers, seed) >> 24 for seed in (0, 1))]
    marks = team.sum([[row[mask].sum() for row in weights] for mask in is_present.T], np.int64)
    alike: dict[tuple[int, ...], list[int]] = {}
    for place in np.argsort(-marks[:, 0], kind="stable").tolist():
        alike.setdefault(tuple(marks[place]), []).append(place)
    return [([columns[k] for k in places], is_present[:, places[0]]) for places in alike.values()]


def _agreeing(job: Job, samples: Samples, asked: Recipe, choice: Choice, others: list[int]) -> list[int]:
    """Those of the choice's own columns and the `others` that its parameters suit."""
    from hpcdual.fitting.selection.agreement import misfits

    found: dict[int, np.ndarray] = {}
    for columns, rows in with_same_rows(job.team, samples, sorted({*choice.columns, *others})):
        part = samples.of_columns(columns).take(rows)
        found.update(zip(columns, misfits(job, part, asked, choice.recipe), strict=True))
    # One column's own misfit is what the search left on purpose, such as a doubtful anisotropy.
    left = found[choice.columns[0]] if len(choice.columns) == 1 else 0.0
    return [column for column in sorted(found) if np.all(found[column] <= 1 + left)]


def choose_by_column(job: Job, samples: Samples, recipe: Recipe) -> list[Choice]:
    """Columns share parameters unless they would clearly gain from their own. NaN marks unused values.

    The first search pools several columns. Each further one is for the fullest column that is still open.
    """
    remaining, choices, most = list(range(samples.values.shape[1])), list[Choice](), _MOST_POOLED
    if not recipe.is_open(samples):
        return [Choice(tuple(remaining), recipe, {})]
    while remaining:
        columns, rows = with_same_rows(job.team, samples, remaining)[0]
        choice = Choice(
            tuple(columns[:most]), *resolve(job, samples.of_columns(columns[:most]).take(rows), recipe)
        )
        if len(remaining) > 1:
            with job.stage("select"):
                choice = choice._replace(columns=tuple(_agreeing(job, samples, recipe, choice, remaining)))
        if choice.columns:
            choices.append(choice)
        remaining, most = [column for column in remaining if column not in choice.columns], 1
    return sorted(choices, key=lambda choice: choice.columns)
