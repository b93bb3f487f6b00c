"""A fit's cross-validation and the figures of its report. Every function is collective."""

from typing import Any

import numpy as np

from hpcdual.config.schema import Config
from hpcdual.fitting.recipe import Recipe
from hpcdual.fitting.samples import Samples
from hpcdual.fitting.validation import Predictions, cross_validate, leave_some_out
from hpcdual.io.tables import write_table
from hpcdual.model.function import Function
from hpcdual.model.uncertainty import Uncertainty
from hpcdual.parallel.job import Job
from hpcdual.tasks.parameters import Fitted

_FEWEST_TO_LEAVE_OUT = 3


def validate(
    job: Job, config: Config, samples: Samples, recipe: Recipe, assigned: dict[str, np.ndarray]
) -> dict[str, Predictions]:
    checks, values = {}, np.exp(samples.values) if samples.transform else samples.values
    names, parts = [*samples.coordinate_names, *samples.value_names], [samples.points, values]
    with job.stage("validate"):
        for method, folds in assigned.items():
            checks[method] = cross_validate(job, samples, recipe, folds)
            names += [f"fold_{method}", *(f"{name}_{method}" for name in samples.value_names)]
            parts += [folds[:, None], checks[method].in_units()[1]]
        write_table(job.team, config.output / "validation.csv", names, np.hstack(parts))
    return checks


def draw(
    job: Job, config: Config, function: Function, samples: Samples, checks: dict[str, Predictions]
) -> list[Any]:
    """Rank 0 gets the report's figures. Without a cross-validation, a cheaper check is added to `checks`."""
    with job.stage("report"):
        from hpcdual.report.maps import map_figures, validation_figures

        local = Uncertainty(job, function, local=True)
        if not checks and local.sites.n >= _FEWEST_TO_LEAVE_OUT:
            checks["local_leave_one_out"] = leave_some_out(job.team, local, samples.values)
        figures = map_figures(job, function, local, config.evaluate.blank_beyond)
        return figures + validation_figures(job.team, function.value_names, checks)


def check_fit(
    job: Job, fitted: Fitted, function: Function, folds: dict[str, np.ndarray]
) -> tuple[dict[str, Any], list[Any]]:
    """The summary's entries and the report's figures. `function` is the fitted one as it was saved."""
    config = fitted.config
    checks = validate(job, config, fitted.samples, fitted.recipe, folds) if config.validation else {}
    figures = draw(job, config, function, fitted.samples, checks) if config.report else []
    return {"validation": {name: check.scores(job.team) for name, check in checks.items()}}, figures
