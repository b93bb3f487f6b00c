"""From samples to a model."""

from typing import Any

import numpy as np

from hpcdual.errors import InputError
from hpcdual.fitting.admission import check_kernel_suits, check_sites_determine
from hpcdual.fitting.methods import check_feasible
from hpcdual.fitting.recipe import Recipe
from hpcdual.fitting.samples import Samples, list_rows
from hpcdual.fitting.screening import treatment
from hpcdual.fitting.screening.extremes import stray_sites
from hpcdual.fitting.solve import Solver, Storage
from hpcdual.geometry.polynomials import DEGREES, Box, Polynomials
from hpcdual.io.identity import Identity, Spread
from hpcdual.kernels.families import Kernel, least_degree, terms_of
from hpcdual.model.function import Function
from hpcdual.parallel.job import Job
from hpcdual.system.linear import System
from hpcdual.system.settings import Methods


def _is_round(term: Kernel) -> bool:
    return not isinstance(term.length_scale, tuple) and term.rotation is None


def without_strays(job: Job, samples: Samples, recipe: Recipe) -> Samples:
    """They are named, even if they stay. Collective."""
    with job.team.together():
        _ = samples.positions  # It refuses what is no longitude and latitude.
    is_stray = stray_sites(job.team, samples)
    if not (count := int(job.team.sum(is_stray.sum()))):
        return samples
    drops, rows = recipe.drops_rows(samples), list_rows(job.team, samples.rows[is_stray])
    job.warn(
        f"{samples.source}: stray sites, {count:,} in all (row {rows}), lie far from all others, as with a "
        f"blank that became 0. They are {treatment(drops)}"
    )
    return samples.take(~is_stray).evenly(job) if drops else samples


def prepare(job: Job, samples: Samples, recipe: Recipe) -> Samples:
    """Every check of cleaned samples against a recipe that needs no real work. Collective."""
    dim = 3 if samples.geographic else samples.points.shape[1]
    terms = [term for _, term in terms_of(recipe.kernel)]
    if samples.geographic:
        with job.team.together():
            _ = samples.positions  # It refuses what is no longitude and latitude.
        if recipe.anisotropy or not all(map(_is_round, terms)):
            raise InputError("geographic data take one kernel.length_scale, in kilometres, and no anisotropy")
    if samples.noise is not None and samples.values.shape[1] > 1:
        raise InputError("noise belongs to one value column: fit the columns one by one")
    if recipe.transform:
        samples = samples.in_logarithms(job.team)
    check_kernel_suits(recipe.kernel, dim, recipe.trend, recipe.methods)
    check_sites_determine(job.team, recipe.kernel, samples.positions, geographic=samples.geographic)
    n = int(job.team.sum(len(samples)))
    check_feasible(n, dim, recipe.methods, job.memory, job.team.size * job.threads)
    if not isinstance(recipe.kernel.length_scale, tuple):
        samples.warn_if_stretched(job)
    if recipe.regularization == 0:
        samples = samples.merged(
            job, np.ones(len(samples), bool) if samples.noise is None else samples.noise == 0
        )
    return samples


def resolve(job: Job, samples: Samples, recipe: Recipe) -> tuple[Recipe, dict[str, Any]]:
    """The recipe with numbers for all that was left open, and how they were found. Collective."""
    if not recipe.is_open(samples):
        return recipe, {}
    from hpcdual.fitting.selection.search import select
    from hpcdual.fitting.spline_choice import select_for_spline

    with job.stage("select"):
        choose = select if least_degree(recipe.kernel) < 0 else select_for_spline
        return choose(job, samples, recipe)


def fit_function(
    job: Job, samples: Samples, recipe: Recipe, storage: Storage, box: Box | None = None
) -> Function:
    """From each rank's run of the prepared samples. The trend's frame is the `box`, or theirs. Collective."""
    team = job.team
    with job.stage("partition"):
        positions, shift = samples.positions, recipe.shift(samples)
        system = System(job, recipe.kernel, positions, shift)
        basis = Polynomials.orthonormal(team, positions, DEGREES[recipe.trend], samples.covariates, box)
        values = system.sites.scatter(samples.values.T)
        functions = system.sites.scatter(basis.at(positions, samples.covariates))
    covariates = [] if samples.covariates is None else [Spread(samples.covariates)]
    identity = Identity(team, Spread(samples.values), recipe.trend, *covariates)
    solution = Solver(system, recipe.methods, values, functions, storage, identity).run()

    rest = values - team.dot(values[:, None], functions) @ functions
    # The restricted likelihood is largest for the signal variance (Πf)ᵀα/(N - p).
    estimate = np.maximum(team.dot(rest, solution.coefficients), 0) / max(system.n - len(functions), 1)
    if system.n <= len(functions):  # The trend takes all the data, and nothing tells the variance.
        estimate[:] = np.nan
    coefficients = system.sites.collect(solution.coefficients)
    return Function(
        kernel=recipe.kernel,
        points=samples.points,
        coefficients=coefficients[0] if len(coefficients) == 1 else coefficients.T,
        regularization=float(shift) if np.ndim(shift) == 0 else shift,
        variance=np.full(len(values), recipe.variance) if recipe.variance else estimate,
        geographic=samples.geographic,
        coordinate_names=samples.coordinate_names,
        value_names=samples.value_names,
        info={"n_sites": system.n, **solution.info},
        trend=basis.combine(solution.trend),
        spread=team.norm(rest) / np.sqrt(system.n),
        noise=recipe.regularization or 0.0,
        tolerance=float(np.clip(solution.info["target_residual"], 1e-13, 1e-6)),
        covariates=samples.covariates,
        covariate_names=samples.covariate_names,
        transform=samples.transform,
    )


def failure(info: dict[str, Any], methods: Methods) -> str | None:
    """Why a fit is no success, with the keys to change. A quasi-interpolant promises no tolerance."""
    if info["converged"] or methods.solver_method == "quasi":
        return None
    text = (
        f"not converged after {info['iterations']} iterations: the verified residual is "
        f"{info['verified_residual']:.1e}, and {info['target_residual']:.1e} was asked for. "
    )
    conditioning = "raise regularization, shorten kernel.length_scale, lower kernel.nu or loosen solver.rtol"
    if methods.operator.tolerance and info["verified_residual"] > 2 * info["residual"]:
        return text + "The operator is too coarse: lower operator.tolerance or leave it out"
    if "sufficient_regularization" in info:
        return text + (
            "Rounding keeps the spline from that tolerance: smooth it with regularization "
            f"{info['sufficient_regularization']:g}, or loosen solver.rtol"
        )
    if info["iterations"] >= methods.solver.max_iterations:
        return text + f"Raise solver.max_iterations or preconditioner.neighbors, or {conditioning}"
    return text + f"The system is too ill-conditioned for the digits that its products keep: {conditioning}"
