"""The choice of a spline's parameters, by the search for positive definite kernels."""

from dataclasses import replace
from typing import Any

import numpy as np

from hpcdual.fitting.recipe import Recipe
from hpcdual.fitting.samples import Samples
from hpcdual.fitting.selection.search import select
from hpcdual.kernels.families import (
    InverseMultiquadric,
    Kernel,
    Matern,
    Polyharmonic,
    changed,
    family_of,
    is_resolved,
    least_degree,
    sum_of,
    terms_of,
)
from hpcdual.kernels.normalising import normalised
from hpcdual.parallel.job import Job

# The positive definite kernel whose spectrum falls like the spline's. The two look alike at short
# distances, which decide the lengths.
_RELATIVES = {
    "linear": Matern(0.5),
    "thin_plate": Matern(1.0),
    "cubic": Matern(1.5),
    "quintic": Matern(2.5),
    "multiquadric": InverseMultiquadric(),
}


def _rounded(value: float) -> float:
    return float(f"{value:.4g}")


def _with_lengths(job: Job, samples: Samples, recipe: Recipe, term: Kernel) -> Kernel:
    """A spline takes the lengths of its relative. One without a scale keeps only their ratios."""
    if least_degree(term) < 0 or is_resolved(term):
        return term
    relative = replace(recipe, kernel=_RELATIVES[family_of(term)], regularization=None, variance=None)
    found = select(job, samples, relative)[0].kernel
    lengths = np.asarray(found.length_scale, float)
    if isinstance(term, Polyharmonic):
        lengths = np.vectorize(_rounded)(lengths / np.exp(np.log(lengths).mean()))
    return changed(term, length_scale=lengths, rotation=found.rotation)


def select_for_spline(job: Job, samples: Samples, recipe: Recipe) -> tuple[Recipe, dict[str, Any]]:
    """As `select`. The stand-in has the spline's restricted likelihood, so it finds λ and σ². Collective."""
    terms = [(weight, _with_lengths(job, samples, recipe, term)) for weight, term in terms_of(recipe.kernel)]
    low, high = job.team.bounding_box(samples.positions)
    scaled = normalised(sum_of(terms), high - low)
    definite = replace(
        recipe,
        kernel=scaled.definite,
        regularization=None if recipe.regularization is None else recipe.regularization / scaled.magnitude,
        variance=None if recipe.variance is None else recipe.variance * scaled.magnitude,
    )
    details: dict[str, Any] = {"evaluations": 0}
    if definite.is_open(samples):
        definite, details = select(job, samples, definite)
    found = [term for _, term in terms_of(definite.kernel)]
    kernel = sum_of(
        (w, term if is_resolved(term) else other) for (w, term), other in zip(terms, found, strict=True)
    )
    chosen = replace(recipe, kernel=kernel)
    if recipe.regularization is None and definite.regularization is not None:
        chosen = replace(chosen, regularization=_rounded(definite.regularization * scaled.magnitude))
    if recipe.variance is None and definite.variance is not None:
        chosen = replace(chosen, variance=_rounded(definite.variance / scaled.magnitude))
    return chosen, details | {"anisotropic": isinstance(kernel.length_scale, tuple)}
