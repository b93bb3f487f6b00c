"""Any kernel, on a bounded region, as a multiple of a positive definite one with K(x, x) = 1.

The coefficients of a spline annihilate its trend's polynomials, of degree m. So adding a polynomial of
degree m in r² to the kernel changes neither them, nor the kriging variance, nor the restricted likelihood.
A suitable one makes the kernel positive definite on the region. That *stand-in* serves wherever local
systems are factorised, and the methods' thresholds then hold in any units.
"""

import math
from typing import NamedTuple

import numpy as np

from hpcdual.kernels.families import (
    Kernel,
    Multiquadric,
    Polyharmonic,
    StandIn,
    ThinPlate,
    family_of,
    metric_of,
    stretched,
    sum_of,
    terms_of,
)


class _Power(NamedTuple):
    """φ(s) is homogeneous of this `degree`, and φ/`height` is the first odd term of a Matérn kernel.

    With the terms before it, that is positive definite on a ball of this `diameter` in three dimensions.
    The limits, from eigenvalues on dense samples of the ball, are about a quarter larger.
    """

    degree: int
    height: float
    diameter: float


_POWERS = {
    "linear": _Power(1, 1.0, 0.8),
    "thin_plate": _Power(2, 2.0, 1.0),
    "cubic": _Power(3, 3.0, 0.65),
    "quintic": _Power(5, 45.0, 0.5),
}


class Normalised(NamedTuple):
    """K(x, y) = `magnitude` · `unit`(x, y) + (x - y)ᵀ `quadratic` (x - y).

    A power in `unit` has the region's diameter as its length, so its weight tells its size. `definite` is
    `unit` with a stand-in for each spline. Only thin plates have a quadratic part.
    """

    magnitude: float
    unit: Kernel
    definite: Kernel
    quadratic: np.ndarray

    def squares(self, points: np.ndarray) -> np.ndarray:
        """xᵀ `quadratic` x at points (n, d).

        For coefficients α that annihilate linear functions, the quadratic part sums to Σ α_j times this.
        """
        return np.vecdot(points @ self.quadratic, points)


def _diameter(term: Kernel, extents: np.ndarray) -> float:
    """Of a ball around the box, in the term's coordinates. Beyond 3D, definiteness needs a margin of √d."""
    dim = len(extents)
    diameter = float(np.linalg.norm(np.abs(metric_of(term, dim)) @ extents)) * math.sqrt(max(dim / 3, 1))
    return float(f"{diameter:.3g}") or 1.0  # Rounded, so that fingerprints do not depend on the machine.


def _normalised_term(term: Kernel, extents: np.ndarray) -> Normalised:
    quadratic = np.zeros((len(extents), len(extents)))
    if isinstance(term, Multiquadric):
        height = 2 + 1.25 * _diameter(
            term, extents
        )  # As for -s when wide; the least is about 1.3 when narrow.
        stand_in = StandIn("multiquadric", height, term.length_scale, term.rotation)
        return Normalised(height, (1 / height) * term, stand_in, quadratic)
    if not isinstance(term, Polyharmonic):
        return Normalised(1.0, term, term, quadratic)
    power = _POWERS[family_of(term)]
    diameter = _diameter(term, extents)
    if isinstance(term, ThinPlate):  # s² log s = D² (s/D)² log(s/D) + s² log D
        metric = metric_of(term, len(extents))
        quadratic = math.log(diameter) * metric.T @ metric
    radius = diameter / power.diameter
    magnitude, wide = power.height * radius**power.degree, stretched(term, radius)
    stand_in = StandIn(family_of(term), power.height, wide.length_scale, wide.rotation)
    return Normalised(
        magnitude, diameter**power.degree / magnitude * stretched(term, diameter), stand_in, quadratic
    )


def normalised(kernel: Kernel, extents: np.ndarray) -> Normalised:
    """For points in a box with these `extents` (d,). A plain positive definite kernel stays as it is."""
    parts = [(weight, _normalised_term(term, extents)) for weight, term in terms_of(kernel)]
    magnitude = math.fsum(weight * part.magnitude for weight, part in parts)
    units, definites = [], []
    for weight, part in parts:
        share = weight * part.magnitude / magnitude
        units += terms_of(share * part.unit)
        definites.append((share, part.definite))
    quadratic = np.sum([weight * part.quadratic for weight, part in parts], axis=0)
    return Normalised(magnitude, sum_of(units), sum_of(definites), quadratic)
