"""From a config to a recipe, the choice of what it leaves open, and back."""

import json
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np

from hpcdual.config.kernel import describe_kernel, make_kernel, with_kernel
from hpcdual.config.schema import Config, PerSite
from hpcdual.fitting.admission import default_trend
from hpcdual.fitting.columns import Choice, choose_by_column
from hpcdual.fitting.fit import prepare, without_strays
from hpcdual.fitting.groups import fit_plan
from hpcdual.fitting.plan import Plan, make_plan
from hpcdual.fitting.recipe import AUTOMATIC, Recipe
from hpcdual.fitting.samples import Samples
from hpcdual.fitting.solve import Storage
from hpcdual.io.pieces import FirstVersion, read_piece, write_piece
from hpcdual.kernels.families import changed
from hpcdual.model.function import Function
from hpcdual.parallel.job import Job


def make_recipe(config: Config, n: int) -> Recipe:
    given, section = config.regularization, config.kernel
    kernel = AUTOMATIC if config.chooses_kernel else make_kernel(section)
    if isinstance(given, PerSite):
        given = given.per_site * n
    return Recipe(
        kernel=kernel,
        regularization=None if given == "auto" else given,
        trend=config.trend or default_trend(kernel),
        variance=None if section.variance == "auto" else section.variance,
        anisotropy=None if section.anisotropy == "auto" else section.anisotropy,
        seed=config.seed,
        methods=config.methods,
        transform=config.data.transform,
        outliers=config.data.outliers,
        uncertainty=config.uncertainty,
        chooses_terms=config.chooses_kernel,
    )


def prepared(
    job: Job, config: Config, samples: Samples, *, as_first_version: bool = False
) -> tuple[Samples, Recipe]:
    """The samples as read, cleaned and checked against the config's recipe. Collective.

    To resume a run of format version 1, they must be the rows that it fitted.
    """
    recipe = make_recipe(config, 1)
    samples = samples.cleaned(job, keep_partial=recipe.keeps_partial_rows(samples) and not as_first_version)
    if not as_first_version:
        samples = without_strays(job, samples, recipe)
    recipe = make_recipe(config, int(job.team.sum(len(samples))))
    return prepare(job, samples, recipe), recipe


def resolved_config(config: Config, recipe: Recipe, info: dict[str, Any]) -> Config:
    """The config that repeats the run, with numbers for what was chosen."""
    chosen = {
        "variance": recipe.variance or "auto",
        "anisotropy": isinstance(recipe.kernel.length_scale, tuple),
    }
    used = info.get("preconditioner", {})
    footprints = {key: used[key] for key in ("neighbors", "landmarks") if key in used}
    return config.model_copy(
        update={
            "kernel": with_kernel(config.kernel, recipe.kernel).model_copy(update=chosen),
            "regularization": recipe.regularization,
            "trend": recipe.trend,
            "preconditioner": config.preconditioner.model_copy(update=footprints),
            "solver": config.solver.model_copy(update={"method": config.solver_method}),
        }
    )


def _stored_choices(content: Any, recipe: Recipe, n_columns: int) -> list[Choice] | None:
    """None if they answer another question: no kernel has the same fingerprint as an empty section."""
    if isinstance(content, list):  # Of format version 1.
        parameters, chosen, details = content
        kernel = changed(recipe.kernel, **parameters)
        return [Choice(tuple(range(n_columns)), replace(recipe, kernel=kernel, **chosen), details)]
    if content["chooses_terms"] != recipe.chooses_terms:
        return None
    return [Choice.described(recipe, form) for form in content["choices"]]


def _choose(job: Job, config: Config, samples: Samples, recipe: Recipe, identity: str) -> list[Choice]:
    """`choose_by_column`, with its result kept for a rerun."""
    path = config.output / "checkpoints" / f"selection-{identity[:12]}.h5"
    if stored := job.team.from_root(lambda: read_piece(path, identity)):
        choices = _stored_choices(json.loads(stored["selection"].tobytes()), recipe, samples.values.shape[1])
        if choices:
            job.note_resumed("selections", 1)
            return choices
    choices = choose_by_column(job, samples, recipe)
    if recipe.is_open(samples):
        for choice in choices:
            names = (
                f" for {', '.join(samples.value_names[k] for k in choice.columns):.60}"
                if len(choices) > 1
                else ""
            )
            job.reporter.say(
                f"chose {choice.recipe.kernel} and regularization {choice.recipe.regularization}{names}"
            )
        content = {
            "chooses_terms": recipe.chooses_terms,
            "choices": [choice.describe() for choice in choices],
        }
        piece = {"selection": np.frombuffer(json.dumps(content).encode(), np.uint8)}
        job.team.on_root(lambda: write_piece(path, identity, piece))
    return choices


class Fitted(NamedTuple):
    """A fit, with the config that repeats it and its part of the summary."""

    function: Function
    config: Config
    results: dict[str, Any]
    plan: Plan


def _repeating(
    job: Job, config: Config, resolved: Config, samples: Samples, recipe: Recipe, plan: Plan
) -> Config:
    """The `resolved` config, told what its own numbers would not imply.

    No numbers can stand for columns with their own kernels or rows, or drop outliers but keep copies.
    Then the config stays as it is, and chooses the same again.
    """
    drops = recipe.drops_rows(samples)
    if len(plan.choices) > 1 or (drops and plan.keeps_copies) or job.team.any(np.isnan(samples.values).any()):
        return config
    changes: dict[str, Any] = {"uncertainty": "local"} if plan.has_local_error_bars else {}
    if drops:
        changes["data"] = config.data.model_copy(update={"outliers": "drop"})
    return resolved.model_copy(update=changes)


def choose_and_fit(job: Job, config: Config, samples: Samples, recipe: Recipe, identity: str) -> Fitted:
    """Collective."""
    if isinstance(identity, FirstVersion):  # Its stored work has all rows, and stationary error bars.
        recipe = replace(recipe, outliers="keep", uncertainty="stationary")
    plan = make_plan(job, samples, recipe, lambda trusted: _choose(job, config, trusted, recipe, identity))
    storage = Storage(config.shards or config.output / "shards", config.output / "checkpoints")
    function, plan = fit_plan(job, plan, storage)
    info = function.info
    job.reporter.say(f"{info['iterations']} iterations, verified residual {info['verified_residual']:.1e}")
    resolved = resolved_config(config, plan.choices[0].recipe, {} if function.groups else info)
    results = info | describe_recipe(resolved) | plan.describe(job) | describe_trend(function)
    return Fitted(function, _repeating(job, config, resolved, samples, recipe, plan), results, plan)


def describe_trend(function: Function) -> dict[str, Any]:
    """The transform, and each covariate's slope for each value column, if there are any."""
    entries: dict[str, Any] = {"transform": function.transform} if function.transform else {}
    if function.trend.slopes is not None:
        entries["covariates"] = dict(zip(function.covariate_names, function.trend.slopes.T, strict=True))
    return entries


def describe_recipe(config: Config) -> dict[str, Any]:
    """Of a resolved config."""
    kernel = describe_kernel(config.kernel)
    return {"kernel": kernel, "regularization": config.regularization, "trend": config.trend}
