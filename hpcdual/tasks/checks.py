"""A fit's cross-validation and the figures of its report. Every function is collective."""

from typing import Any

import numpy as np

from hpcdual.config.schema import Config
from hpcdual.fitting.plan import Plan
from hpcdual.fitting.selection.gaps import NO_BETTER_THAN_THE_MEAN, is_no_better
from hpcdual.fitting.validation import Predictions, cross_validate
from hpcdual.io.tables import write_table
from hpcdual.kernels.families import least_degree
from hpcdual.model.function import Function
from hpcdual.model.uncertainty import Uncertainty
from hpcdual.parallel.job import Job
from hpcdual.tasks.parameters import Fitted


def _validate(
    job: Job, config: Config, plan: Plan, assigned: dict[str, np.ndarray]
) -> dict[str, Predictions]:
    samples, checks = plan.samples, {}
    names = [*samples.coordinate_names, *samples.value_names]
    parts = [samples.points, np.exp(samples.values) if samples.transform else samples.values]
    with job.stage("validate"):
        for method, folds in assigned.items():
            checks[method] = cross_validate(job, plan, folds)
            names += [f"fold_{method}", *(f"{name}_{method}" for name in samples.value_names)]
            parts += [folds[:, None], checks[method].in_units()[1]]
        write_table(job.team, config.output / "validation.csv", names, np.hstack(parts))
    return checks


def _draw(
    job: Job, config: Config, function: Function, plan: Plan, checks: dict[str, Predictions]
) -> tuple[list[Any], dict[str, Any]]:
    """The figures on rank 0, and entries of the summary. Quick checks stand in for missing `checks`."""
    from hpcdual.fitting.quick_checks import leave_some_out, thin_out_groups, withhold_neighbourhoods
    from hpcdual.report.maps import MOST_COLUMNS, map_figures, validation_figures
    from hpcdual.report.sites import site_figures
    from hpcdual.report.variogram import variogram_figures

    team, samples, entries = job.team, plan.used(job), {}
    # The work on the thinned sites does not divide, so two other ranks do it while rank 0 draws.
    checker, plotter = job.take_turns(2).tolist()
    rough, thinned = (
        Uncertainty(job, function, rough=True),
        thin_out_groups(team, function, samples, (checker, plotter)),
    )
    if "random" not in checks and team.any(
        len((near := leave_some_out(team, function, rough, samples)).observed)
    ):
        checks["local_leave_one_out"] = near
    withholds = "blocks" not in checks and team.any(thinned)
    sites = site_figures(team, plan)
    figures, variograms = map_figures(job, function, rough, config.evaluate.blank_beyond) + sites, []
    for columns, one in thinned if team.rank == plotter else ():
        shown = sum(column < MOST_COLUMNS for column in columns)
        if shown and least_degree(one.function.kernel) < 1:  # Beyond degree 0, a spline has no variogram.
            variograms += variogram_figures(one.function, one.table, shown)
    if withholds:
        checks["local_blocks"], widths = withhold_neighbourhoods(
            job, function, thinned if team.rank == checker else []
        )
        axes = ("km",) if function.geographic else function.coordinate_names
        entries["block_widths"] = dict(zip(axes, team.broadcast(widths, checker), strict=False))
    figures += team.exchange({0: variograms} if team.rank == plotter else {}).get(plotter, [])
    return figures + validation_figures(team, function.value_names, checks), entries


def check_fit(
    job: Job, fitted: Fitted, function: Function, folds: dict[str, np.ndarray]
) -> tuple[dict[str, Any], list[Any]]:
    """The summary's entries and the report's figures. `function` is the fitted one as it was saved."""
    config, figures, entries = fitted.config, list[Any](), dict[str, Any]()
    checks = _validate(job, config, fitted.plan, folds) if config.validation else {}
    if config.report:
        with job.stage("report"):
            figures, entries = _draw(job, config, function, fitted.plan, checks)
    scores = {name: check.scores(job.team) for name, check in checks.items()}
    if across := scores.get("blocks") or scores.get("local_blocks"):
        for name, error, of_mean in zip(
            function.value_names, across["rmse"], across["rmse_of_mean"], strict=True
        ):
            if is_no_better(error, of_mean):
                job.warn(f"{name}: {NO_BETTER_THAN_THE_MEAN}")
    return entries | {"value_names": function.value_names, "validation": scores}, figures
