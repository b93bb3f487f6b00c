"""Run by test_ranks.py under mpirun: computes many things, and saves them from the last rank."""

import sys
from dataclasses import replace
from unittest import mock

import numpy as np
from support import clustered, plain_fit, smooth, uniform, without_top_level

import hpcdual
from hpcdual.fitting import products
from hpcdual.fitting.validation import assign_folds
from hpcdual.footprints import factor, plan
from hpcdual.geometry.grid import Grid
from hpcdual.model.function import predict, predict_gradient
from hpcdual.model.grids.values import grid_array
from hpcdual.model.public import function_of
from hpcdual.model.uncertainty import Uncertainty
from hpcdual.operators.multipole import far, near
from hpcdual.operators.multipole.costs import BUILDING
from hpcdual.parallel import wire
from hpcdual.parallel.job import Job
from hpcdual.parallel.launch import world
from hpcdual.parallel.runs import Runs, whole

KERNEL = hpcdual.Matern(1.5, 0.2)
SIZES = {1: 700, 2: 2100, 3: 600}
PRECONDITIONERS = "multiscale", "cholesky", "sqrt", "lagrange"


def problem(dim):
    points = np.vstack([uniform(SIZES[dim], dim), uniform(20, dim)])  # with repeats
    return points, smooth(points) + 0.01 * uniform(len(points), 1, 2)[:, 0], uniform(30, dim, 1)


def fits(comm):
    for dim in SIZES:
        points, values, targets = problem(dim)
        for method in PRECONDITIONERS:
            yield (
                f"fit {dim} {method}",
                plain_fit(points, values, KERNEL, preconditioner=method, comm=comm)(targets),
            )
    points, values, targets = problem(2)
    yield "fit three sites", plain_fit(points[:3], values[:3], KERNEL, trend="constant", comm=comm)(targets)
    for options in ({"solver": "dense"}, {"solver": "samplet", "trend": "linear"}):
        yield f"fit {options}", plain_fit(points[:900], values[:900], KERNEL, comm=comm, **options)(targets)
    chosen = hpcdual.fit(points[:400], values[:400], comm=comm)
    yield "same selection", np.append(chosen.kernel.length_scale, chosen.regularization)


def matrices(comm):
    lattice = np.indices((40, 40)).reshape(2, -1).T / 40
    for method, footprint in (
        ("multiscale", {}),
        ("cholesky", {"radius": 0.05}),
        ("lagrange", {"neighbors": 6}),
    ):
        factor = hpcdual.preconditioner(
            lattice, KERNEL, regularization=0.1, method=method, comm=comm, **footprint
        ).factor
        yield f"same pattern {method}", factor.indices
    for method, n, dim in (
        ("fmm", 7000, 3),
        ("fmm", 9000, 2),
        ("aca", 3000, 3),
        ("samplet", 1500, 2),
        ("dense", 500, 4),
    ):
        operator = hpcdual.kernel_operator(
            clustered(n, dim), KERNEL, method=method, tolerance=1e-4, comm=comm
        )
        yield f"product {method} {dim}", operator @ (uniform(n, 2) - 0.5)
    with without_top_level():
        operator = hpcdual.kernel_operator(uniform(9000, 2), KERNEL, tolerance=1e-6, comm=comm)
    yield "product without the top level", operator @ (uniform(9000, 2) - 0.5)
    points = uniform(2500, 2)
    matrix = hpcdual.SampletMatrix(points, KERNEL, regularization=0.05, moments=3, threshold=1e-3, comm=comm)
    yield "same samplet basis", matrix.basis.transform(smooth(points))
    yield "same samplet matrix", matrix.to_scipy().data
    yield "samplet solve", np.append(matrix.solve(smooth(points)), matrix.log_determinant())
    yield "samplet inverse", matrix.selected_inverse() @ points
    yield "samplet power", matrix.power(0.3, points, tolerance=1e-3)
    yield "samplet sparse power", matrix.sparse_power(-0.5, tolerance=1e-3) @ points
    yield (
        "errors",
        list(
            hpcdual.dual_pair(
                "localized_lagrange", points[:500], KERNEL, regularization=0.1, kappa=1, comm=comm
            )
            .errors()
            .values()
        ),
    )


def coarse_terms(comm):
    points, noise = clustered(3000, 2), 0.1 + uniform(3000, 1, 1)[:, 0]
    points[:1200] = points[0]  # One cell spans three ranks.
    dense = hpcdual.preconditioner(points, KERNEL, regularization=0.5, landmarks=250, comm=comm)
    yield "dense coarse term", dense @ points
    with mock.patch.object(plan, "MOST_DENSE", 1):
        for count in (2, 250):
            sparse = hpcdual.preconditioner(points, KERNEL, regularization=0.5, landmarks=count, comm=comm)
            yield f"same pattern with {count} sparse landmarks", sparse.factor.indices
            yield f"fit by {count} sparse landmarks", sparse @ points
        model = plain_fit(
            points, smooth(points), hpcdual.Matern(0.5, 0.1), noise=noise, variance=1, comm=comm
        )
    yield "same choice of landmarks", [model.info["preconditioner"]["landmarks"], model.iterations]
    yield "fit with chosen landmarks", model(points[::50])


def evaluation(comm):
    points, grid = clustered(6000, 2), Grid.over(np.zeros(2), np.ones(2), 90)
    # Fits agree to the solver's tolerance, and gradients magnify the difference.
    model, targets = plain_fit(points, smooth(points), KERNEL, rtol=1e-10, comm=comm), uniform(3000, 2)
    with Job(comm).running() as job:
        team = job.team
        own, targets = Runs.even(team, 6000).own, targets[Runs.even(team, 3000).own]
        function = replace(function_of(model), points=points[own], coefficients=model.coefficients[own])
        yield "fit values", whole(team, predict(job, function, targets))
        yield "fit gradients", whole(team, predict_gradient(job, function, targets))
        yield "fit grid", team.broadcast(grid_array(job, function, grid, 1e-8))
        yield "fit std", whole(team, Uncertainty(job, function)(job, 3 * targets - 1))
        for method in ("random", "blocks"):
            yield f"same {method} folds", whole(team, assign_folds(team, points[own], method, 5, None, 0))


if __name__ == "__main__":
    communicator = world()
    wire.CHUNK_BYTES = 4096  # Almost every message is cut, as those above 2 GiB are.
    products._ROUGH_FROM = 0
    products._ROUGHER, products._ROUGH_ERROR[2] = {2: 10, 3: 10}, products._ROUGH_ERROR[3]
    factor.MIXED_FROM = far._SINGLE_FROM = near._SINGLE_FROM = 0
    BUILDING.update(dict.fromkeys(BUILDING, 0))
    results = {
        name: value
        for part in (fits, matrices, coarse_terms, evaluation)
        for name, value in part(communicator)
    }
    if communicator is None or communicator.rank == communicator.size - 1:
        np.savez(sys.argv[1], **results)
