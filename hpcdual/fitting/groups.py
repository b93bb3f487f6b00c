"""From a plan to a function, with a solve for each group of value columns. All functions are collective."""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from hpcdual.fitting.calibration import with_local_error_bars
from hpcdual.fitting.columns import Choice, with_same_rows
from hpcdual.fitting.fit import fit_function
from hpcdual.fitting.plan import Plan
from hpcdual.fitting.samples import Samples
from hpcdual.fitting.selection.trial import rounded
from hpcdual.fitting.solve import Storage
from hpcdual.model.function import Function, Group
from hpcdual.model.roughness import CALIBRATION_SIZE
from hpcdual.parallel.job import Job

_MOST_RAISES, _RAISE = (
    2,
    100.0,
)  # Of a chosen λ that the solver cannot cope with. Each saves nine iterations in ten.


class _Part(NamedTuple):
    """The function of some columns on the rows that a mask marks."""

    columns: list[int]
    rows: np.ndarray
    function: Function


def _joined(samples: Samples, parts: list[_Part]) -> Function:
    """Functions of some columns on some rows as one. It has the solver's record of the worst solve."""
    shape, functions = samples.values.shape, [function for _, _, function in parts]
    order = np.argsort(np.concatenate([columns for columns, _, _ in parts]))
    coefficients, roughness, calibration = (
        np.zeros(shape),
        np.zeros(shape),
        np.zeros((shape[1], CALIBRATION_SIZE)),
    )
    for columns, rows, function in parts:
        coefficients[np.ix_(rows, np.array(columns))] = function.weights.T
        if function.roughness is not None:
            roughness[np.ix_(rows, np.array(columns))], calibration[columns] = (
                function.roughness,
                function.calibration,
            )
    first, trends = functions[0], [function.trend for function in functions]
    slopes = [trend.slopes for trend in trends if trend.slopes is not None]
    worst = max(functions, key=lambda one: (not one.info["converged"], one.info["verified_residual"]))
    return replace(
        first,
        points=samples.points,
        covariates=samples.covariates,
        value_names=samples.value_names,
        coefficients=coefficients,
        variance=np.concatenate([function.variance for function in functions])[order],
        spread=np.concatenate([function.spread for function in functions])[order],
        trend=replace(
            first.trend,
            coefficients=np.vstack([trend.coefficients for trend in trends])[order],
            slopes=np.vstack(slopes)[order] if slopes else None,
        ),
        tolerance=max(function.tolerance for function in functions),
        info=worst.info,
        groups=tuple(
            Group(tuple(columns), function.kernel, function.noise) for columns, _, function in parts
        ),
        present=np.column_stack([rows for _, rows, _ in parts]),
        roughness=roughness if calibration.any() else None,
        calibration=calibration if calibration.any() else None,
    )


def _fit_choice(job: Job, plan: Plan, samples: Samples, choice: Choice, storage: Storage) -> list[_Part]:
    box, parts = job.team.bounding_box(samples.positions), []
    for columns, rows in with_same_rows(job.team, samples, list(choice.columns)):
        is_all = len(columns) == samples.values.shape[1]
        own = samples if is_all else samples.of_columns(columns).take(rows)
        function = fit_function(job, own, choice.recipe, storage, box)
        if plan.has_local_error_bars and function.info["converged"]:
            with job.stage("error bars"):
                function = with_local_error_bars(job, function, own, choice.recipe.seed)
        parts.append(_Part(columns, rows, function))
    return parts


def _smoother(job: Job, choice: Choice) -> Choice:
    assert choice.recipe.regularization is not None
    raised = rounded(_RAISE * choice.recipe.regularization)
    job.warn(
        f"the solver did not converge with the most likely regularization, {choice.recipe.regularization:g}, "
        f"so it was raised to {raised:g}; a rougher kernel may suit the data better"
    )
    return choice._replace(recipe=replace(choice.recipe, regularization=raised))


def fit_plan(job: Job, plan: Plan, storage: Storage) -> tuple[Function, Plan]:
    """With the plan as it was carried out. Columns with the same recipe and the same rows share a solve."""
    samples, parts, choices = plan.used(job), list[_Part](), []
    for choice in plan.choices:
        own = _fit_choice(job, plan, samples, choice, storage)
        for _ in range(_MOST_RAISES):
            if not plan.may_raise_regularization or all(part.function.info["converged"] for part in own):
                break
            choice = _smoother(job, choice)
            own = _fit_choice(job, plan, samples, choice, storage)
        parts += own
        choices.append(choice)
    function = parts[0].function
    if len(parts) > 1:
        function = _joined(samples, sorted(parts, key=lambda part: part.columns))
        counts = {"n_sites": int(job.team.sum(len(samples))), "solves": len(parts)}
        function = replace(function, info=function.info | counts)
    return function, replace(plan, choices=choices, may_raise_regularization=False)
