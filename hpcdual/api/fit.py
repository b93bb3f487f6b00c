"""`fit`."""

import os
from collections.abc import Mapping
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from hpcdual.api.calls import Arguments, check_kernel, python_job
from hpcdual.errors import ConvergenceError
from hpcdual.fitting.admission import default_trend
from hpcdual.fitting.columns import choose_by_column
from hpcdual.fitting.fit import failure, prepare, without_strays
from hpcdual.fitting.groups import fit_plan
from hpcdual.fitting.plan import make_plan
from hpcdual.fitting.recipe import AUTOMATIC, Recipe
from hpcdual.fitting.samples import Samples
from hpcdual.fitting.solve import Storage
from hpcdual.geometry.frames import site_columns
from hpcdual.kernels.families import Kernel
from hpcdual.model.public import Model, model_of
from hpcdual.system.settings import Methods, validate

Options = str | Mapping[str, Any]


def fit(
    points: ArrayLike,
    values: ArrayLike,
    *,
    kernel: Kernel | str | None = None,
    regularization: float | str = "auto",
    trend: str | None = None,
    covariates: ArrayLike | None = None,
    transform: str | None = None,
    noise: ArrayLike | None = None,
    variance: float | str = "auto",
    anisotropy: bool | str = "auto",
    outliers: str = "auto",
    uncertainty: str = "auto",
    geographic: bool = False,
    operator: Options = "fmm",
    preconditioner: Options = "multiscale",
    solver: Options | None = None,
    samplets: Mapping[str, Any] | None = None,
    rtol: float | None = None,
    atol: float | None = None,
    max_iterations: int | None = None,
    seed: int = 0,
    memory_per_rank: int | str | None = None,
    shards: str | os.PathLike[str] | None = None,
    comm: Any = None,
) -> Model:
    """Fit s = Σ_j α_j K(·, x_j) + p with (A + λI) α + Pβ = f and Pᵀα = 0.

    `points` has shape (N, d), and `values` (N,) or (N, c); rows with NaN are left out with a warning.
    Without a `kernel`, ν, one or two terms and their anisotropy are chosen from the data.
    `covariates` (N,) or (N, k) are further columns of P, and `transform="log"` fits the logarithms.
    `noise` is the standard deviation of each sample's own error. `operator`, `preconditioner`, `solver`
    and `samplets` take a method's name, or the keys of the config section of that name. The other
    arguments mean what their config keys mean; `shards` is a folder to store and reuse the factor in.

    Each column meets max(rtol · ‖f‖, atol) against the exact kernel, with rtol = 1e-6 by default and f
    less its trend; otherwise `ConvergenceError` is raised. With `comm` the call is collective: rank 0's
    data count, and every rank gets the model.
    """
    with python_job(comm, memory_per_rank) as job:
        team, chooses_terms = job.team, kernel is None or (isinstance(kernel, str) and kernel == "auto")
        kernel = AUTOMATIC if chooses_terms else check_kernel(kernel)
        limits = {"rtol": rtol, "atol": atol, "max_iterations": max_iterations}
        solver = dict(solver) if isinstance(solver, Mapping) else {"method": solver}
        solver |= {name: value for name, value in limits.items() if value is not None}
        sections = {
            "operator": operator,
            "preconditioner": preconditioner,
            "solver": solver,
            "samplets": samplets,
        }
        given = {
            "regularization": regularization,
            "trend": default_trend(kernel) if trend is None else trend,
            "variance": variance,
            "anisotropy": anisotropy,
            "transform": transform,
        }
        given |= {"outliers": outliers, "uncertainty": uncertainty}
        choices = validate(Arguments, given | {"seed": seed}).model_dump(exclude={"memory_per_rank"})
        choices |= {
            name: None for name in ("regularization", "variance", "anisotropy") if choices[name] == "auto"
        }
        recipe = Recipe(kernel, methods=validate(Methods, sections), chooses_terms=chooses_terms, **choices)

        with team.together():
            if team.is_root:
                sites, names, facts = site_columns(points, geographic)
                samples = Samples.of(sites, values, noise, covariates)
                samples = replace(samples, coordinate_names=names, geographic=geographic)
        none, columns, facts = team.from_root(
            lambda: (samples.take(np.empty(0, int)), np.shape(values)[1:], facts)
        )
        samples = (samples if team.is_root else none).evenly(job)
        samples = samples.cleaned(job, keep_partial=recipe.keeps_partial_rows(samples))
        samples = prepare(job, without_strays(job, samples, recipe), recipe)
        plan = make_plan(job, samples, recipe, lambda trusted: choose_by_column(job, trusted, recipe))
        storage = Storage(shards=None if shards is None else Path(shards))
        function, plan = fit_plan(job, plan, storage)
        function = function.with_all_sites(team)
        info = function.info | plan.describe(job)
        coefficients = function.coefficients.reshape(-1, *columns)
        model = model_of(
            replace(
                function,
                points=function.points.copy(),
                coefficients=coefficients,
                info=info,
                column_facts=facts,
            )
        )
        if message := failure(info, recipe.methods):
            raise ConvergenceError(message, model)
    return model
