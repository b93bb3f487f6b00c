"""Choosing what a recipe leaves open. All functions are collective, and the same on any number of ranks."""

from dataclasses import replace
from typing import Any

import numpy as np

from hpcdual.fitting.recipe import Recipe
from hpcdual.fitting.samples import Samples
from hpcdual.fitting.selection import gaps, starts
from hpcdual.fitting.selection.candidates import Explorer, Scope, allowed_shapes, first_trial
from hpcdual.fitting.selection.comparison import Candidate, Errors, best_predictor, likeliest
from hpcdual.fitting.selection.crew import Crew
from hpcdual.fitting.selection.judge import Draw, Judge, Scaling
from hpcdual.fitting.selection.sampling import Table
from hpcdual.fitting.selection.trial import Shape, Trial, rounded
from hpcdual.geometry.polynomials import DEGREES
from hpcdual.kernels.families import StandIn, is_resolved, least_degree, stored_form, sum_of, terms_of
from hpcdual.parallel.job import Job

_COLUMNS = 4000, 10_000  # The first fix a length scale to a few per cent, if the errors are normal.
_SITES_A_COLUMN = 25  # Between those limits, so that the search costs about as much as the fit.
_FEWEST = 5  # Sites beyond the trend's functions.

Selection = tuple[Recipe, dict[str, Any]]  # With numbers for what was open, and how they were found.


def assemble_crew(job: Job, samples: Samples, seed: int) -> tuple[Crew, Table | None, int]:
    """With a thinned table on rank 0, and the number of all sites."""
    team, table = job.team, Table.of(job.team, samples, seed)
    n = int(team.sum(len(table)))
    is_drawn = table.drawn(team, int(np.clip(n / _SITES_A_COLUMN, *_COLUMNS)))
    return Crew(job, table, is_drawn), table.thinned(team, gaps.MOST_SITES), n


def _resolved(recipe: Recipe, trial: Trial, unit: float) -> Recipe:
    """The first of two chosen terms gets the weight 1, unless a given λ or variance refers to their sum."""
    kernel, factor = trial.kernel(), 1.0
    if trial.freedom.weights:
        if not (recipe.regularization or recipe.variance):
            factor = 1 / trial.parts[0].weight
        kernel = sum_of((rounded(factor * weight), term) for weight, term in terms_of(kernel))
    chosen: dict[str, Any] = {"kernel": kernel}
    if trial.freedom.variance and trial.variance:
        chosen["variance"] = rounded(trial.variance * unit**2 / factor)
    if trial.freedom.regularization:
        chosen["regularization"] = rounded(factor * trial.regularization)
    return replace(recipe, **chosen)


def _errors(judge: Judge, candidate: Candidate, near: Draw, across: int, blocks: np.ndarray) -> Errors:
    """Near sites, at the later half of a draw's columns; and at the sites of withheld `blocks`."""
    late = judge.errors(candidate.rated, near.number)[:, len(near.columns) // 2 :]
    withheld = judge.errors(candidate.rated, across)
    return Errors((late**2).mean(axis=0), np.bincount(blocks, (withheld**2).mean(axis=0)))


def _described(
    recipe: Recipe, one: Candidate, best: Candidate, errors: Errors, unit: float, n_withheld: int
) -> dict[str, Any]:
    """Errors are in the first column's units."""
    own = _resolved(recipe, one.rated.trial, unit)
    return {
        "kernel": stored_form(own.kernel),
        "regularization": own.regularization,
        "parameters": one.size,
        "log_likelihood": round(best.rated.score.total - one.rated.score.total, 1) + 0.0,
        "error_near": rounded(unit * np.sqrt(errors.near.mean())),
        "error_across_gaps": rounded(unit * np.sqrt(errors.gaps.sum() / n_withheld)),
        "chosen": one is best,
    }


def _compare(
    judge: Judge, table: Table, recipe: Recipe, candidates: list[Candidate]
) -> tuple[Candidate, dict[str, Any]]:
    """The best one, judged on the same footprints as the others, and the record of that."""
    likely, scaling = likeliest(candidates), judge.scaling
    members, blocks, _ = gaps.withhold_blocks(table, likely.rated.trial.parts[0].scaling)
    across = judge.deal(table, members)
    errors = [_errors(judge, one, likely.rated.draw, across, blocks) for one in candidates]
    chosen = best_predictor(
        errors, [one.size for one in candidates], [one is likely for one in candidates].index(True)
    )
    best, unit = candidates[chosen], float(scaling.units[scaling.is_varying][0])
    withheld = (table.values[:, members[:, -1]] / scaling.units[:, None])[scaling.is_varying]
    record: dict[str, Any] = {
        "error_across_gaps": rounded(unit * np.sqrt(errors[chosen].gaps.sum() / len(blocks))),
        "error_of_mean": rounded(unit * np.sqrt(withheld.var(axis=1).mean())),
    }
    if not any(isinstance(term, StandIn) for _, term in terms_of(recipe.kernel)):  # That has no stored form.
        pairs = zip(candidates, errors, strict=True)
        record["compared"] = [_described(recipe, one, best, own, unit, len(blocks)) for one, own in pairs]
    return best, record


def _lead(crew: Crew, table: Table, n: int, recipe: Recipe, has_noise: bool) -> Selection:
    scaling, dim = Scaling.of(table, DEGREES[recipe.trend], recipe.variance), len(table.points)
    judge, unit = Judge(crew, scaling), float(scaling.units[0])
    is_too_few = n < _FEWEST + len(scaling.basis.coefficients)
    if is_too_few or not judge.n_values or not np.ptp(table.points, axis=1).any():
        crew.job.warn("the data are too few or too flat to choose parameters from; the choice is a guess")
        guess = first_trial(recipe, starts.with_unit_diameter(np.eye(dim), table.points), n, has_noise)
        return _resolved(recipe, guess, unit), {"sampled_columns": 0, "evaluations": 0, "anisotropic": False}
    scope = Scope(allowed_shapes(recipe, dim, n), sums=recipe.chooses_terms and n >= gaps.FEWEST_SITES)
    candidates = Explorer(judge, recipe, table.points, n, has_noise).explore(scope)
    best, record = likeliest(candidates), dict[str, Any]()
    if n >= gaps.FEWEST_SITES and not is_resolved(recipe.kernel):
        best, record = _compare(judge, table, recipe, candidates)
    details = {
        "sampled_columns": len(best.rated.draw.columns),
        "evaluations": judge.evaluations,
        "anisotropic": best.shape > Shape.SIZE,
    }
    return _resolved(recipe, best.rated.trial, unit), details | record


def select(job: Job, samples: Samples, recipe: Recipe) -> Selection:
    """Fill in what is "auto" or None, for a positive definite kernel. All value columns count alike."""
    assert least_degree(recipe.kernel) < 0
    crew, table, n = assemble_crew(job, samples, recipe.seed)
    scope = replace(recipe, anisotropy=False) if samples.geographic else recipe

    def lead() -> Selection:
        assert table is not None
        chosen, details = _lead(crew, table, n, scope, samples.noise is not None)
        return replace(chosen, anisotropy=recipe.anisotropy), details

    return crew.run(lead)
