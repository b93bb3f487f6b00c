"""Experiments with basis functions: the paper's Figures 1 and 2, and the decay of the inverse."""

import numpy as np

from hpcdual.bases import families
from hpcdual.bases.pair import DualPair
from hpcdual.errors import InputError
from hpcdual.parallel.job import Job
from hpcdual.parallel.runs import whole
from hpcdual.studies.case import Case, Result
from hpcdual.system.halos import Halos
from hpcdual.system.linear import System


def _line(job: Job, case: Case) -> np.ndarray:
    points = whole(job.team, case.samples.points)
    if points.shape[1] != 1:
        raise InputError("this experiment draws functions of one variable: give data with one coordinate")
    return points


def _curves(case: Case, pair: DualPair, orthonormal: DualPair, indices: np.ndarray) -> Result:
    """For the kernel amplitude · K: the primal functions scale with it, and the dual ones do not."""
    sites = pair.points[:, 0]
    x = np.union1d(sites, np.linspace(sites.min(), sites.max(), 800))
    arrays = {
        "x": x,
        "indices": indices,
        "primal": pair.primal(x, indices) * case.amplitude,
        "dual": pair.dual(x, indices),
        "orthonormal": orthonormal.primal(x, indices) * np.sqrt(case.amplitude),
    }
    return Result({"duality_error": pair.errors()["norm"]}, arrays)


def single_scale(job: Job, case: Case) -> Result:
    """Three kernel translates, their Lagrange functions, and the orthonormal functions between them."""
    points, system = _line(job, case), case.system(job)
    indices = np.argsort(points[:, 0])[np.array([2, 5, 8]) * len(points) // 10]
    return _curves(case, families.lagrange(system, points), families.power(system, points, -0.5), indices)


def multiscale(job: Job, case: Case) -> Result:
    """The same for a scaling distribution and two samplets."""
    points, system, settings = _line(job, case), case.system(job), case.methods.samplets
    pairs = [
        families.samplets(system, points, settings, 1e-10, orthonormal=choice) for choice in (False, True)
    ]
    indices = np.minimum(np.array([1, 3, 5]) * (settings.moments or 6) - 1, len(points) - 1)
    return _curves(case, pairs[0], pairs[1], indices)


def decay(job: Job, case: Case) -> Result:
    """The largest entry of (A + λI)⁻¹, relative to its diagonal, at each distance in units of h."""
    points, system = whole(job.team, case.samples.points), case.system(job)
    inverse, h = families.dense_inverse(system, points), _fill_distance(system)
    inner = np.argsort(np.linalg.norm(points - points.mean(axis=0), axis=1))[:50]
    steps = np.rint(np.linalg.norm(points[inner, None] - points, axis=2) / h).astype(int)
    largest = np.zeros(steps.max() + 1)
    np.maximum.at(largest, steps, np.abs(inverse[inner] / inverse.diagonal()[inner, None]))
    # One rate for the whole decay, short of where it ends in rounding or at the boundary.
    largest = largest[: np.argmin(np.where(largest > 0, largest, np.inf)) + 1]
    fitted = np.flatnonzero(largest > max(30 * largest[-1], 1e-13))
    rate = -np.polyfit(fitted, np.log(largest[fitted]), 1)[0] if len(fitted) > 1 else None
    return Result({"fill_distance": h, "decay_rate": rate}, {"largest": largest})


def _fill_distance(system: System) -> float:
    return float(system.team.max(Halos(system.sites).nearest_distances().max(initial=0))) / system.unit or 1.0
