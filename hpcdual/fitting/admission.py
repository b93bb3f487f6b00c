"""What a kernel asks of the trend, the sites and the methods. All of it is checked before the work starts."""

import numpy as np

from hpcdual.errors import InputError
from hpcdual.geometry.polynomials import DEGREES, Polynomials, exponents
from hpcdual.kernels.families import Kernel, check_dimension, least_degree, require_definite, spline_name
from hpcdual.parallel.team import Team
from hpcdual.system.settings import Methods

_TRENDS = {degree: name for name, degree in DEGREES.items()}
_FLAT_SETS = {1: "at one point", 2: "on a line", 3: "in a plane"}


def default_trend(kernel: Kernel) -> str:
    """A constant, unless the kernel needs more."""
    return _TRENDS[max(least_degree(kernel), 0)]


def check_kernel_suits(kernel: Kernel, dim: int, trend: str, methods: Methods) -> None:
    check_dimension(kernel, dim)
    if DEGREES[trend] < least_degree(kernel):
        raise InputError(
            f"trend: {trend} is too low for the {spline_name(kernel)} kernel, which is definite only beside "
            f"a {default_trend(kernel)} trend. Leave trend out, or set it to {default_trend(kernel)}"
        )
    if methods.solver_method in ("samplet", "quasi"):
        require_definite(kernel, f"solver.method {methods.solver_method}", "use cg")
    if methods.operator.method == "samplet":
        require_definite(kernel, "operator.method samplet", "use fmm")
    if methods.preconditioner.method not in ("multiscale", "none"):
        require_definite(kernel, f"preconditioner.method {methods.preconditioner.method}", "use multiscale")
    if methods.preconditioner.spectral_error:
        require_definite(kernel, "preconditioner.spectral_error", "leave it out")


def check_sites_determine(team: Team, kernel: Kernel, positions: np.ndarray, *, geographic: bool) -> None:
    """No polynomial that a spline needs may vanish at all ranks' `positions` (n, d). Collective."""
    degree, dim = least_degree(kernel), positions.shape[1]
    if degree < 1:
        return
    needed = len(exponents(dim, degree))
    if geographic and degree == 2:
        needed -= 1  # x² + y² + z² is constant at the targets too.
    if len(Polynomials.orthonormal(team, positions, degree).coefficients) >= needed:
        return
    n = int(team.sum(len(positions)))
    if n < needed:
        cause = f"it has {needed} coefficients, and there are {n} sites"
    elif len(Polynomials.orthonormal(team, positions, 1).coefficients) <= dim:
        cause = "they lie " + ("on a circle" if geographic else _FLAT_SETS.get(dim, "in a hyperplane"))
    else:
        cause = "they lie on one quadric, such as two points, a circle, a sphere or a pair of lines"
    raise InputError(
        f"the sites do not determine the {_TRENDS[degree]} trend that {spline_name(kernel)} needs: {cause}. "
        "Add sites, leave out a coordinate that does not vary, or use the linear or matern kernel"
    )
