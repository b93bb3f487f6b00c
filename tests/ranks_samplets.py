"""Run by test_samplets.py under mpirun: small problems on the paths of large ones, against dense results."""

import sys
from pathlib import Path

import numpy as np
import pytest
from numpy.testing import assert_allclose
from support import clustered, reference_kernel, uniform

import hpcdual
from hpcdual.parallel.job import Job
from hpcdual.parallel.launch import world
from hpcdual.parallel.runs import Runs
from hpcdual.samplets import clusters
from hpcdual.samplets.compression import Parameters
from hpcdual.samplets.solver import SampletInverse, SampletSystem
from hpcdual.solvers.sparse import schedule, shared, storage, symbolic
from hpcdual.system.linear import System

KERNEL = hpcdual.Matern(0.5, 0.1)
SETS = {
    "clustered": (clustered(900, 2), 1e-4),
    "3D": (uniform(300, 3), 1e-4),
    "1D": (uniform(700, 1), 1e-6),
    "islands": (uniform(600, 2) + 50 * (np.arange(600)[:, None] % 4), 1e-4),  # Empty separators.
    "diagonal": (1e4 * uniform(400, 2), 1e-3),
    "ties": (np.tile(np.indices((12, 12)).reshape(2, -1).T / 12, (3, 1)), 1e-4),
    "few": (uniform(7, 2), 1e-4),
}


def make(name, comm, **options):
    points, threshold = SETS[name]
    options = {"regularization": 0.05, "moments": 2, "cutoff": 0.3, "threshold": threshold} | options
    return hpcdual.SampletMatrix(points, KERNEL, comm=comm, **options)


def factors(comm):
    for number, name in enumerate(SETS):
        matrix = make(name, comm)
        dense, (lower, order) = matrix.to_scipy().toarray(), matrix.cholesky()
        right, selected = uniform(len(dense), 2, 1), matrix.selected_inverse().toarray()[order][:, order]
        assert_allclose(matrix @ matrix.solve(right), right, atol=1e-10, err_msg=name)
        assert matrix._factor.nonzeros() == lower.nnz
        log_determinant, team = matrix.log_determinant(), matrix._job.team
        if number % team.size == team.rank:
            serial, permuted = make(name, None), dense[order][:, order]
            assert np.array_equal(dense, serial.to_scipy().toarray()), name
            assert np.array_equal(order, serial.cholesky()[1]), name
            assert_allclose(lower.toarray(), np.linalg.cholesky(permuted), atol=1e-10, err_msg=name)
            assert log_determinant == pytest.approx(np.linalg.slogdet(dense)[1], abs=1e-9)
            pattern = (lower + lower.T).toarray() != 0
            assert_allclose(selected, np.linalg.inv(permuted) * pattern, atol=1e-9, err_msg=name)


def powers(comm):
    matrix = make("3D", comm)
    dense, transform = matrix.to_scipy().toarray(), matrix.basis.to_scipy()
    values, vectors = np.linalg.eigh(dense)
    power, x = (vectors * values**-0.3) @ vectors.T, uniform(len(dense), 1, 1)
    assert_allclose(matrix.power(-0.3, x, tolerance=1e-4), transform.T @ (power @ (transform @ x)), atol=1e-3)
    assert_allclose(matrix.sparse_power(-0.3, tolerance=1e-4).toarray(), power * (dense != 0), atol=1e-3)


def varying_noise(comm):
    points, noise, right = uniform(611, 2), 0.05 + uniform(611, 1, 3)[:, 0], uniform(611, 2, 1)
    with Job(comm).running() as job:
        own = Runs.even(job.team, len(points)).own
        system = System(job, KERNEL, points[own], noise[own])
        inverse = SampletInverse(SampletSystem(system, Parameters(3, 8, 0.1, 1e-10)))
        solution = system.in_user_order(inverse, right)
    assert_allclose((reference_kernel(KERNEL, points) + np.diag(noise)) @ solution, right, atol=1e-6)


def shares(comm):
    """No rank holds much more than its part of the basis, the matrix or the factor."""
    matrix = hpcdual.SampletMatrix(
        uniform(3000, 2), KERNEL, regularization=0.05, moments=2, threshold=1e-4, comm=comm
    )
    team, inner = matrix._job.team, matrix._inner
    held = [
        sum(filters.size for filters in inner.basis.filters.levels),
        sum(len(part.values) for part in inner.upper()),
        sum(panel.size for panel in inner.factor.panels.values()),
    ]
    assert np.all(team.max(held) <= 1.5 * team.sum(held) / team.size), held
    assert bool(inner.factor.shared) == (team.size > 1)


def indefinite(comm):
    with pytest.raises(hpcdual.InputError, match="not positive definite"):
        make("clustered", comm, regularization=0.0, threshold=0.01).log_determinant()


def stored(comm, folder):
    """The first run writes the folder, and the others read it."""
    known = Job(comm).team.broadcast(folder.exists())
    matrix, right = make("clustered", comm, shards=folder), uniform(900, 2, 1)
    solution = matrix.solve(right)
    assert matrix._job.resumed == ({"factors": 1} if known else {})
    assert_allclose(matrix @ solution, right, atol=1e-10)
    assert matrix._job.resumed["shards"] == 2 ** (matrix._inner.basis.shape.top + 1) - 1


if __name__ == "__main__":
    communicator = world()
    clusters._SUBTREE_LEVELS = 3
    symbolic._FEW_ENTRIES = 0
    schedule._LEAST_SLACK = 1e4
    schedule.FLOPS_PER_NODE = 0
    schedule.STEP = shared.STEP = 24
    storage._SHARD_ENTRIES = 2**14
    with Job(communicator).running():
        stored(communicator, Path(sys.argv[1]))
        for check in sys.argv[2:]:
            globals()[check](communicator)
