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
    stretched,
    sum_of,
    terms_of,
)
from hpcdual.kernels.normalising import Normalised, normalised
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
_SHORTER = 10  # A multiquadric's likeliest length is about two thirds of its relative's.


def _rounded(value: float) -> float:
    return float(f"{value:.4g}")


def _divided(recipe: Recipe, scaled: Normalised) -> Recipe:
    """The same model in terms of the stand-in."""
    return replace(
        recipe,
        kernel=scaled.definite,
        regularization=None if recipe.regularization is None else recipe.regularization / scaled.magnitude,
        variance=None if recipe.variance is None else recipe.variance * scaled.magnitude,
    )


def _with_chosen_lengths(job: Job, samples: Samples, term: Kernel, recipe: Recipe) -> Kernel:
    found = select(job, samples, recipe)[0].kernel
    return changed(term, length_scale=found.length_scale, rotation=found.rotation)


def _refined(job: Job, samples: Samples, recipe: Recipe, guess: Kernel, extents: np.ndarray) -> Kernel:
    """A multiquadric by its own likelihood, with a stand-in that is high enough for far shorter lengths."""
    high = normalised(stretched(guess, 1 / _SHORTER), extents)
    free = changed(high.definite, length_scale="auto", rotation=None)
    found = _with_chosen_lengths(job, samples, guess, replace(_divided(recipe, high), kernel=free))
    return found if normalised(found, extents).magnitude <= high.magnitude else guess


def _with_lengths(job: Job, samples: Samples, recipe: Recipe, term: Kernel, extents: np.ndarray) -> Kernel:
    """A spline takes the lengths of its relative. One without a scale keeps only their ratios."""
    if least_degree(term) < 0 or is_resolved(term):
        return term
    # Only λ = 0 means the same for another kernel.
    regularization = 0.0 if recipe.regularization == 0 else None
    relative = replace(
        recipe, kernel=_RELATIVES[family_of(term)], regularization=regularization, variance=None
    )
    guess = _with_chosen_lengths(job, samples, term, relative)
    if not isinstance(term, Polyharmonic):
        return _refined(job, samples, recipe if recipe.kernel == term else relative, guess, extents)
    lengths = np.asarray(guess.length_scale, float)
    return changed(guess, length_scale=np.vectorize(_rounded)(lengths / np.exp(np.log(lengths).mean())))


def select_for_spline(job: Job, samples: Samples, recipe: Recipe) -> tuple[Recipe, dict[str, Any]]:
    """As `select`. The stand-in has the spline's restricted likelihood, so it finds λ and σ². Collective."""
    extents = np.ptp(job.team.bounding_box(samples.positions), axis=0)
    terms = [(w, _with_lengths(job, samples, recipe, term, extents)) for w, term in terms_of(recipe.kernel)]
    scaled = normalised(sum_of(terms), extents)
    definite = _divided(recipe, scaled)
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
