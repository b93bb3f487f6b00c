"""From a config to a recipe, the choice of what it leaves open, and back."""

import json
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np

from hpcdual.config.kernel import describe_kernel, make_kernel, with_kernel
from hpcdual.config.schema import Config, PerSite
from hpcdual.fitting.admission import default_trend
from hpcdual.fitting.fit import prepare, resolve
from hpcdual.fitting.recipe import Recipe
from hpcdual.fitting.samples import Samples
from hpcdual.io.pieces import read_piece, write_piece
from hpcdual.kernels.families import changed, from_stored, stored_form
from hpcdual.model.function import Function
from hpcdual.parallel.job import Job
from hpcdual.tasks import common


def make_recipe(config: Config, n: int) -> Recipe:
    given, kernel = config.regularization, config.kernel
    return Recipe(
        kernel=make_kernel(kernel),
        regularization=given.per_site * n
        if isinstance(given, PerSite)
        else None
        if given == "auto"
        else given,
        trend=config.trend or default_trend(make_kernel(kernel)),
        variance=None if kernel.variance == "auto" else kernel.variance,
        anisotropy=None if kernel.anisotropy == "auto" else kernel.anisotropy,
        seed=config.seed,
        methods=config.methods,
        transform=getattr(config.data, "transform", None),
        outliers=getattr(config.data, "outliers", "auto"),
    )


def prepared(job: Job, config: Config, samples: Samples) -> tuple[Samples, Recipe]:
    """The samples as read, cleaned and checked against the config's recipe. Collective."""
    samples = samples.cleaned(job)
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


def choose_parameters(
    job: Job, config: Config, samples: Samples, recipe: Recipe, identity: str
) -> tuple[Recipe, dict[str, Any]]:
    """`resolve`, with its result kept for a rerun."""
    path = config.output / "checkpoints" / f"selection-{identity[:12]}.h5"
    if stored := job.team.from_root(lambda: read_piece(path, identity)):
        job.note_resumed("selections", 1)
        form, chosen, details = json.loads(stored["selection"].tobytes())
        # A piece of version 1 has the parameters alone.
        kernel = from_stored(form) if "family" in form else changed(recipe.kernel, **form)
        return replace(recipe, kernel=kernel, **chosen), details
    recipe, details = resolve(job, samples, recipe)
    if details:
        job.reporter.say(f"chose {recipe.kernel} and regularization {recipe.regularization}")
        chosen = {"regularization": recipe.regularization, "variance": recipe.variance}
        text = json.dumps([stored_form(recipe.kernel), chosen, details]).encode()
        job.team.on_root(lambda: write_piece(path, identity, {"selection": np.frombuffer(text, np.uint8)}))
    return recipe, details


class Fitted(NamedTuple):
    """A fit, with its resolved config and its part of the summary."""

    function: Function
    config: Config
    results: dict[str, Any]
    samples: Samples
    recipe: Recipe


def choose_and_fit(job: Job, config: Config, samples: Samples, recipe: Recipe, identity: str) -> Fitted:
    """Collective."""
    recipe, selection = choose_parameters(job, config, samples, recipe, identity)
    function = common.fit_and_keep(job, config, samples, recipe)
    config = resolved_config(config, recipe, function.info)
    results = function.info | describe_recipe(config) | ({"selection": selection} if selection else {})
    return Fitted(function, config, results, samples, recipe)


def describe_recipe(config: Config) -> dict[str, Any]:
    """Of a resolved config."""
    kernel = describe_kernel(config.kernel)
    return {"kernel": kernel, "regularization": config.regularization, "trend": config.trend}
