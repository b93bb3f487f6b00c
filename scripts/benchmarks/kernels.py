"""Splines beside ferreus-rbf, and products with a sum."""

from typing import Any, NamedTuple

import numpy as np
from scipy.spatial.distance import cdist
from scipy.special import xlogy

from benchmarks.fits import ferreus_params
from benchmarks.harness import CORES, show, side, timed
from benchmarks.problems import Problem, stored


class Spline(NamedTuple):
    """λ is `per_site` · N. `tunings` are those of `ferreus_params`."""

    family: str
    peer_name: str
    per_site: float
    tunings: list[tuple[int, int, int, int]]


# For each order, the fastest settings of those tried. The orders bracket a residual of 1e-6.
_SPLINES = {
    "britain": Spline("thin_plate", "ThinPlateSpline", 1e-8, [(9, 64, 48, 128), (12, 128, 48, 128)]),
    "albatite": Spline("linear", "Linear", 0.0, [(8, 256, 48, 16), (9, 400, 48, 16)]),
}
_TIGHTEST = 1e-6  # The residual that both sides are asked for.


def _true_residual(problem: Problem, coefficients: np.ndarray) -> float:
    """On sampled rows by direct sums, less the best trend there, and relative to the values less theirs."""
    spline, rows, points = _SPLINES[problem.name], problem.rows(1000), problem.points
    values = problem.table[rows, -1]
    residual = values - spline.per_site * len(points) * coefficients[rows]
    for start in range(0, len(points), 512):
        r = cdist(points[rows], points[start : start + 512])
        residual -= (-r if spline.family == "linear" else xlogy(r * r, r)) @ coefficients[start : start + 512]
    slopes = points[rows, :0] if spline.family == "linear" else points[rows]
    basis = np.linalg.qr(np.column_stack([np.ones(len(rows)), slopes]))[0]
    sizes = [np.linalg.norm(vector - basis @ (basis.T @ vector)) for vector in (residual, values)]
    return float(sizes[0] / sizes[1])


def ferreus_spline(path: str, tuning: list[int]) -> dict[str, Any]:
    from ferreus_rbf import RBFInterpolator
    from ferreus_rbf import interpolant_config as options

    problem = Problem.load(path)
    spline, points, values = _SPLINES[problem.name], problem.points, problem.table[:, -1:].copy()
    kernel = getattr(options.RBFKernelType, spline.peer_name)
    accuracy = options.FittingAccuracy(_TIGHTEST, options.FittingAccuracyType.Relative)
    settings = options.InterpolantSettings(
        kernel, nugget=spline.per_site * len(points), fitting_accuracy=accuracy
    )
    seconds, model = timed(
        lambda: RBFInterpolator(points, values, settings, params=ferreus_params(kernel, *tuning))
    )
    assert np.array_equal(model.source_points, points)
    return {
        "seconds": seconds,
        "true_residual": _true_residual(problem, np.ravel(model.coefficients.point_coefficients)),
    }


def our_spline(path: str, rtol: float) -> dict[str, Any] | None:
    """From the arrays to the model, like the peer's."""
    import hpcdual
    from hpcdual.kernels.families import FAMILIES
    from hpcdual.parallel.launch import world

    problem, comm = Problem.load(path), world()
    spline = _SPLINES[problem.name]

    def fit(table: np.ndarray) -> hpcdual.Model:
        options = {
            "kernel": FAMILIES[spline.family](),
            "regularization": spline.per_site * len(problem.table),
        }
        return hpcdual.fit(table[:, :-1], table[:, -1], rtol=rtol, comm=comm, **options)

    fit(problem.table[:: len(problem.table) // 20_000])  # Loads the compiled code.
    seconds, model = timed(lambda: fit(problem.table), 2)
    if comm is not None and comm.rank:
        return None
    residual = _true_residual(problem, model.coefficients)
    return {"seconds": seconds, "iterations": model.iterations, "true_residual": residual}


def splines() -> None:
    """Thin-plate Britain and linear albatite beside ferreus-rbf, at equal measured residual."""
    for name, spline in _SPLINES.items():
        path = stored(name)
        show(f"{name}, hpcdual to 1e-6", **side(our_spline, path, _TIGHTEST, ranks=CORES))
        for tuning in spline.tunings:
            peer = side(ferreus_spline, path, tuning)
            show(f"{name}, ferreus-rbf, order {tuning[0]}", **peer)
            rtol, ours = 2 * min(peer["true_residual"], 0.1), {"true_residual": np.inf}
            while ours["true_residual"] > peer["true_residual"]:
                rtol /= 2
                ours = side(our_spline, path, rtol, ranks=CORES)
            show("  hpcdual, as accurate", **ours, ratio=peer["seconds"] / ours["seconds"])


def product_seconds(path: str, tolerance: float) -> dict[str, Any] | None:
    """Short terms are a twentieth as long as the first."""
    import hpcdual
    from hpcdual.operators.fmm import FastMultipole
    from hpcdual.operators.terms import by_terms
    from hpcdual.parallel.job import Job
    from hpcdual.parallel.launch import world
    from hpcdual.system.linear import System

    problem = Problem.load(path)
    length, dim = problem.length_scale, problem.points.shape[1]
    first, short = hpcdual.Matern(0.5, length), length / 20
    turned = hpcdual.Matern(1.5, (2 * short, short / 2, short)[:dim], 30 if dim == 2 else (30, 10, 0))
    long = hpcdual.Matern(1.5, (2 * length, length / 2, length)[:dim], turned.rotation)
    kernels = {
        "one": first,
        "with a short term": first + 0.2 * hpcdual.Matern(1.5, short),
        "with a short, turned term": first + 0.2 * turned,
        "with a long, turned term": first + long,
    }
    seconds = {}
    with Job(world()).running() as job:
        for name, kernel in kernels.items():
            system = System(job, kernel, problem.points[job.team.rank :: job.team.size], 0.0)
            unit, x = system.divided(system.normalised.unit), system.sites.random(0)
            operator = by_terms(FastMultipole, job, unit.sites, unit.profile, tolerance)
            seconds[name] = timed(lambda operator=operator, x=x: operator(x), 5)[0]
    return seconds if job.team.is_root else None


def sums() -> None:
    """A product with two terms against one with the first alone."""
    for name, tolerance in (("square", 1e-7), ("britain", 1e-7), ("laocoon", 1e-4)):
        seconds = side(product_seconds, stored(name), tolerance, ranks=CORES)
        one = seconds.pop("one")
        del seconds["bytes"]
        show(f"{name}, one term", seconds=one)
        show("  times that", **{label: value / one for label, value in seconds.items()})
