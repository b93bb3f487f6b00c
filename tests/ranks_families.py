"""Run by test_families.py under mpirun: every kernel named on the command line, with the far field."""

import sys
from dataclasses import replace

import numpy as np
from radial import example, problem
from support import uniform

import hpcdual
from hpcdual.geometry.grid import Grid
from hpcdual.model.function import predict, predict_gradient
from hpcdual.model.grids.values import grid_array
from hpcdual.model.public import function_of
from hpcdual.model.uncertainty import Uncertainty
from hpcdual.operators import fmm
from hpcdual.operators.multipole.costs import BUILDING
from hpcdual.parallel.job import Job
from hpcdual.parallel.launch import world
from hpcdual.parallel.runs import Runs, whole

SIZES = {1: 600, 2: 1500, 3: 2500}
REGULARIZATION = 1e-2
TOLERANCES = {1: 1e-7, 2: 1e-7, 3: 1e-4}  # In 3D, expansions with more digits take long to build.


def sites(dim):
    return problem(SIZES[dim], dim)


def targets(dim):
    return np.vstack([sites(dim)[0][:440] + 0.01, 3 * uniform(10, dim, 1) - 1])


def grid(dim):
    return Grid.over(np.zeros(dim), np.ones(dim), {1: 500, 2: 30, 3: 8}[dim])


def results(comm, name, dim):
    (points, values), options = sites(dim), {"regularization": REGULARIZATION, "rtol": TOLERANCES[dim]}
    model = hpcdual.fit(points, values, kernel=example(name, dim), comm=comm, **options)
    yield "rank", model.info["operator"]["rank"]
    with Job(comm).running() as job:
        team, own = job.team, Runs.even(job.team, len(points)).own
        function = replace(function_of(model), points=points[own], coefficients=model.coefficients[own])
        some = targets(dim)[Runs.even(team, 450).own]
        yield "values", whole(team, predict(job, function, some))[:, 0]
        yield "std", whole(team, Uncertainty(job, function)(job, some))[:, 0]
        if dim < 3:
            yield "gradients", whole(team, predict_gradient(job, function, some))[:, 0]
            yield "grid", team.broadcast(grid_array(job, function, grid(dim), TOLERANCES[dim])).ravel()


if __name__ == "__main__":
    communicator = world()
    BUILDING.update({1: 0, 2: 0})
    by_cost = fmm.operator_depth
    fmm.operator_depth = lambda census, dim, *rest: 4 if dim == 3 else by_cost(census, dim, *rest)
    fmm.default_leaf_size = lambda dim, tolerance: 32
    found = {
        f"{case} {key}": value
        for case in sys.argv[2:]
        for key, value in results(communicator, case[:-2], int(case[-1]))
    }
    if communicator is None or communicator.rank == communicator.size - 1:
        np.savez(sys.argv[1], **found)
