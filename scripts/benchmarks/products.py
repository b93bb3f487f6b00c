"""Single products with the kernel matrix, and how near each stage comes to the machine's limits."""

from typing import Any

import numpy as np

from benchmarks.harness import CORES, show, side, timed
from benchmarks.problems import Problem, stored
from hpcdual.kernels.families import profile_of, scaled_for


def our_product(path: str, tolerance: float, nu: float = 0.5) -> dict[str, Any] | None:
    import hpcdual
    from hpcdual.operators.fmm import FastMultipole
    from hpcdual.parallel.job import Job
    from hpcdual.parallel.launch import world
    from hpcdual.parallel.runs import Runs, whole
    from hpcdual.system.linear import System

    problem = Problem.load(path)
    with Job(world()).running() as job:
        own = Runs.even(job.team, len(problem.table)).own
        system = System(job, hpcdual.Matern(nu, problem.length_scale), problem.points[own], 0.0)
        operator = FastMultipole(job, system.sites, system.profile, tolerance)
        x = system.sites.scatter(problem.weights()[None, own])
        seconds, y = timed(lambda: operator(x), 4 if len(problem.table) > 2e5 else 20)
        product = whole(job.team, system.sites.collect(y)[0])
    return (
        {"seconds": seconds, "error": problem.product_error(product) if nu == 0.5 else None}
        if job.team.is_root
        else None
    )


def bbfmm_product(path: str) -> dict[str, Any]:
    import ferreus_bbfmm as peer

    problem = Problem.load(path)
    points, x = np.asfortranarray(problem.points / (3 * problem.length_scale)), problem.weights()[:, None]
    tuning = peer.FmmParams(128, peer.M2LCompressionType.ACA, 1e-7, 1024)  # Faster than 64 or 256 in a cell.
    tree = peer.FmmTree(points, 7, peer.KernelParams(peer.FmmKernelType.ExponentialRbf), True, params=tuning)
    seconds, (_, y) = timed(lambda: (tree.set_weights(x), tree.evaluate(x, points)))
    return {"seconds": seconds, "error": problem.product_error(np.ravel(y))}


def fmca_product(path: str) -> dict[str, Any]:
    import FMCA

    problem = Problem.load(path)
    points = np.asfortranarray(problem.points.T)
    matrix = FMCA.H2Matrix(
        FMCA.CovarianceKernel("exponential", problem.length_scale), points, points, 10, 0.5
    )
    seconds, y = timed(lambda: matrix.action(problem.weights()[:, None]))
    return {"seconds": seconds, "error": problem.product_error(np.ravel(y))}


def products() -> None:
    """One product beside ferreus-bbfmm (Laocoön) and fmca (Square), and for other ν."""
    for name, function in (("square", fmca_product), ("laocoon", bbfmm_product)):
        peer = side(function, path := stored(name))
        tolerance, ours = peer["error"] * (48 if name == "square" else 6), {"error": np.inf}
        while ours["error"] > peer["error"]:
            tolerance /= 2
            ours = side(our_product, path, tolerance, ranks=CORES)
        show(f"{name}, {function.__name__.split('_')[0]}", seconds=peer["seconds"], error=peer["error"])
        show(
            f"{name}, hpcdual",
            seconds=ours["seconds"],
            error=ours["error"],
            ratio=peer["seconds"] / ours["seconds"],
        )
        costs = {
            f"nu_{nu}": side(our_product, path, tolerance, nu, ranks=CORES)["seconds"] / ours["seconds"]
            for nu in (1.0, 0.8)
        }
        show(f"{name}, cost against ν = 0.5", **costs)


def stage_rates(path: str, tolerance: float) -> dict[str, Any]:
    """On one core. This reaches into the operator, to time its parts one by one."""
    import hpcdual
    from hpcdual.footprints.factor import Factor
    from hpcdual.kernels.loops import apply_profile
    from hpcdual.operators.fmm import FastMultipole
    from hpcdual.parallel.job import Job
    from hpcdual.system.linear import System
    from hpcdual.system.settings import PreconditionerSettings

    problem = Problem.load(path)
    with Job().running() as job:
        system = System(
            job, hpcdual.Matern(0.5, problem.length_scale), problem.points, problem.regularization
        )
        square, long, values = np.ones((1500, 1500)), np.ones(10**8), np.ones(2**16 + 32)
        gemm, bandwidth = (
            2 * 1500**3 / timed(lambda: square @ square, 3)[0],
            8e8 / timed(lambda: long @ long, 3)[0],
        )
        loop = 2**16 / timed(lambda: apply_profile(values, 0, 2**16, system.profile.code), 200)[0]
        operator, x = FastMultipole(job, system.sites, system.profile, tolerance), system.sites.random(0)
        cells, _ = operator._cells, operator(x)
        weights, sums = cells.zeros(1) + 1, cells.zeros(1)
        near, far = (
            timed(lambda: operator._near(job, weights, sums))[0],
            timed(lambda: operator._far(job, cells.graded(weights), sums))[0],
        )
        passes = timed(lambda: (cells.upward(job, sums), cells.downward(job, sums)))[0]
        build, factor = timed(lambda: Factor(system, PreconditionerSettings(), mixed=True), 2)
        held = sum(block.nbytes for block in factor._shards.kept.values())
        size, apply = factor.nonzeros / system.n, timed(lambda: factor(x), 3)[0]
    return {
        "limits": {"GFLOP/s": gemm / 1e9, "GB/s": bandwidth / 1e9, "kernel_values/ns": loop / 1e9},
        "near field": {
            "seconds": near,
            "of_kernel_loop": operator.details["kernel_evaluations"] / near / loop,
        },
        "far field": {"seconds": far, "of_GEMM": operator.details["translation_flops"] / far / gemm},
        "up and down the tree": {"seconds": passes},
        "footprints": {
            "seconds": build,
            "of_GEMM_and_kernel_loop": system.n * (size**3 / 3 / gemm + size**2 / 2 / loop) / build,
        },
        "applying the factor": {
            "seconds": apply,
            "of_bandwidth": held / apply / bandwidth,
        },
    }


def limits() -> None:
    """Each stage's share of the GEMM rate, the memory bandwidth or the kernel loop's rate."""
    for name, tolerance in (("britain", 5e-8), ("laocoon", 2e-6)):
        rates = side(stage_rates, stored(name), tolerance, threads=1)
        for stage in list(rates)[1:]:
            show(f"{name}, {stage}", **rates[stage])


def root_costs() -> dict[str, Any]:
    import hpcdual
    from hpcdual.footprints import local
    from hpcdual.footprints.lanczos import lanczos_columns
    from hpcdual.geometry.neighbours import Finder
    from hpcdual.parallel.job import Job
    from hpcdual.system.sites import Sites

    kernel = hpcdual.Matern(1.5, 0.1)
    with Job().running() as job:
        sites = Sites(job.team, scaled_for(kernel, np.random.default_rng(0).random((100_000, 2))))
        finder = Finder(sites.points, sites.keys)
        own = finder.search(sites.points.mean(axis=1, keepdims=True), count=96).indices
        members = local.assemble(own, finder.search(sites.points[:, own], count=1500))
        problem = profile_of(kernel), local.Footprints(sites.points, np.full(100_000, 0.1), *members)
        fast, slow = np.zeros((2, 96 * 1500))
        lanczos = timed(lambda: lanczos_columns(*problem, np.arange(96), fast, tolerance=1e-6), 2)[0] / 96
        eigh = timed(lambda: local.root_columns(*problem, np.arange(6), slow))[0] / 6
    errors = np.linalg.norm((fast - slow)[:9000].reshape(6, -1), axis=1) / np.linalg.norm(
        slow[:9000].reshape(6, -1), axis=1
    )
    return {
        "lanczos_ms": 1e3 * lanczos,
        "eigh_ms": 1e3 * eigh,
        "ratio": eigh / lanczos,
        "error": errors.max(),
    }


def roots() -> None:
    """A square-root column of a footprint with 1,500 sites, by the shared union and by eigh."""
    result = side(root_costs, threads=1)
    show("a column, one core", **{key: value for key, value in result.items() if key != "bytes"})
