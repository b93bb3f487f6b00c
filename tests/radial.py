"""Every family by its formula, and dense kriging with it. No code is shared with the package."""

import numpy as np
from scipy.linalg import lu_factor, lu_solve
from scipy.spatial.distance import cdist
from scipy.spatial.transform import Rotation
from scipy.special import xlogy
from sklearn.preprocessing import PolynomialFeatures
from support import smooth, uniform

import hpcdual
from hpcdual.kernels.families import FAMILIES, stored_form

FORMULAS = {
    "linear": lambda s: -s,
    "thin_plate": lambda s: xlogy(s * s, s),
    "cubic": lambda s: s * s * s,
    "quintic": lambda s: -s * np.square(s * s),
    "multiquadric": lambda s: -np.sqrt(1 + s * s),
    "inverse_multiquadric": lambda s: 1 / np.sqrt(1 + s * s),
    "inverse_quadratic": lambda s: 1 / (1 + s * s),
    "spherical": lambda s: np.square(np.maximum(1 - s, 0)) * (1 + s / 2),
    "wendland": lambda s: np.square(np.square(np.maximum(1 - s, 0))) * (1 + 4 * s),
}
_MATERN = {0.5: lambda s: np.exp(-s), 1.5: lambda s: (1 + 3**0.5 * s) * np.exp(-(3**0.5) * s)}
DEGREES = {"linear": 0, "thin_plate": 1, "cubic": 1, "quintic": 2, "multiquadric": 0}
SPLINES = list(DEGREES)
SUMS = ["nested", "spline and more"]
NAMES = [*FORMULAS, *SUMS]


def example(name, dim):
    """A kernel for the unit box."""
    lengths, angles = np.array([0.9, 0.3, 0.5])[:dim], [None, 30.0, (30.0, -20.0, 10.0)][dim - 1]
    if name == "nested":
        long, short = hpcdual.Matern(0.5, lengths[::-1]), hpcdual.Matern(1.5, lengths / 4, angles)
        return 3 * long + 0.5 * short + hpcdual.Spherical(lengths, angles)
    if name == "spline and more":
        return hpcdual.Wendland(0.6) + 2 * hpcdual.ThinPlate(lengths, angles)
    return FAMILIES[name](0.7 if name in ("spherical", "wendland") else 0.3)


def problem(n, dim, seed=0):
    points = uniform(n, dim, seed)
    return points, smooth(points) + 0.02 * uniform(n, 1, seed + 100)[:, 0]


def _terms(kernel):
    form = stored_form(kernel)
    return [form, *form.get("plus", [])]


def matrix(kernel, x, y):
    result, dim = 0, x.shape[1]
    for term in _terms(kernel):
        metric = np.eye(dim)
        if term["rotation"] is not None:
            angles = np.pad(np.atleast_1d(term["rotation"]), (0, 2 * (dim == 2)))
            metric = Rotation.from_euler("ZYX", angles, degrees=True).as_matrix()[:dim, :dim]
        metric = metric / term["length_scale"]
        formula = _MATERN[term["nu"]] if term["family"] == "matern" else FORMULAS[term["family"]]
        result = result + term.get("weight", 1) * formula(cdist((x - y[0]) @ metric, (y - y[0]) @ metric))
    return result


class Dense:
    """Universal kriging with the least trend that the kernel needs, or a constant."""

    def __init__(self, kernel, points, values, shift):
        self.kernel, self.points = kernel, points
        self._degree = max(DEGREES.get(term["family"], 0) for term in _terms(kernel))
        basis, gram = self._trend(points), matrix(kernel, points, points)
        gram[np.diag_indices_from(gram)] += shift
        self._factor = lu_factor(np.block([[gram, basis], [basis.T, np.zeros((basis.shape[1],) * 2)]]))
        self._solution = lu_solve(self._factor, np.append(values, np.zeros(basis.shape[1])))
        self.coefficients = self._solution[: len(points)]
        self.variance = values @ self.coefficients / (len(points) - basis.shape[1])

    def _trend(self, x):
        unit = (x - self.points.mean(axis=0)) / np.ptp(self.points, axis=0).max()
        return PolynomialFeatures(self._degree).fit_transform(unit)

    def _rows(self, targets):
        return np.hstack([matrix(self.kernel, targets, self.points), self._trend(targets)])

    def __call__(self, targets):
        return self._rows(targets) @ self._solution

    def gradient(self, targets, step=1e-6):
        steps = step * np.eye(targets.shape[1])
        return np.column_stack([(self(targets + h) - self(targets - h)) / (2 * step) for h in steps])

    def std(self, targets):
        rows, at_zero = self._rows(targets), matrix(self.kernel, targets[:1], targets[:1])[0, 0]
        return np.sqrt(self.variance * (at_zero - (rows.T * lu_solve(self._factor, rows.T)).sum(axis=0)))
