"""`dual_pair`."""

from typing import Any, Literal

from numpy.typing import ArrayLike

from hpcdual.api.calls import as_sites, make_system, python_job
from hpcdual.bases import families
from hpcdual.bases.pair import DualPair
from hpcdual.errors import InputError
from hpcdual.kernels.families import Kernel, require_definite
from hpcdual.system.settings import Fraction, PreconditionerSettings, Real, SampletSettings, Section, validate

_FOOTPRINT_METHODS = {
    "cutoff_lagrange": "lagrange",
    "localized_lagrange": "lagrange",
    "localized_newton": "cholesky",
    "localized_sqrt": "sqrt",
    "multiscale": "multiscale",
}


class _Choice(Section):
    name: Literal[
        "lagrange",
        "power",
        "newton",
        "cutoff_lagrange",
        "localized_lagrange",
        "localized_newton",
        "localized_sqrt",
        "multiscale",
        "samplets",
        "orthonormal_samplets",
    ]
    gamma: Real | None = None
    tolerance: Fraction = 1e-10


def dual_pair(
    name: str,
    points: ArrayLike,
    kernel: Kernel,
    *,
    regularization: float = 0.0,
    tolerance: float = 1e-10,
    comm: Any = None,
    **options: Any,
) -> DualPair:
    """A dual pair on points (N, d), with A + λI as the Gram matrix G.

    name                  P      D           options
    lagrange              I      G⁻¹
    power                 G^γ    G^(-1-γ)    gamma
    newton                L⁻ᵀ    the same
    cutoff_lagrange       I      G⁻¹, cut    radius, kappa or neighbors
    localized_lagrange    I      B           the same
    localized_newton      C      the same    the same
    localized_sqrt        C      the same    the same
    multiscale            C      the same    neighbors
    samplets              Tᵀ     G⁻¹Tᵀ       moments, degree, cutoff, threshold
    orthonormal_samplets  G^(-1/2)Tᵀ, twice  the same

    The first four are dense. `tolerance` is the accuracy of square roots and of samplet compression.
    """
    with python_job(comm) as job:
        require_definite(kernel, "dual_pair")
        choice = validate(
            _Choice, {"name": name, "gamma": options.pop("gamma", None), "tolerance": tolerance}
        )
        if (choice.gamma is None) == (name == "power"):
            raise InputError("gamma belongs to the pair 'power', which needs it")
        sites = as_sites(job, points, 3 if "samplets" in name else None)
        system = make_system(job, sites, kernel, regularization)
        if name in _FOOTPRINT_METHODS:
            fixed = {"method": _FOOTPRINT_METHODS[name], "landmarks": 0, "tolerance": tolerance}
            make = families.cutoff_lagrange if name == "cutoff_lagrange" else families.localized
            return make(system, sites, validate(PreconditionerSettings, options | fixed))
        if "samplets" in name:
            settings = validate(SampletSettings, options)
            return families.samplets(
                system, sites, settings, choice.tolerance, orthonormal=name != "samplets"
            )
        if options:
            raise InputError(f"the pair {name!r} takes no {', '.join(options)}")
        if choice.gamma is not None:
            return families.power(system, sites, choice.gamma)
        return families.newton(system, sites) if name == "newton" else families.lagrange(system, sites)
