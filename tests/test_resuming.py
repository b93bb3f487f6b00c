"""The solvers that keep more than CG's state resume too, and threads within ranks change nothing."""

from pathlib import Path

import numpy as np
import pytest
from support import launch, smooth, uniform

import hpcdual

PRODUCT = "hpcdual.operators.fmm:FastMultipole.__call__"


def stop_at(project, product):
    """Two ranks, of which the second is signalled in that product with the matrix."""
    program = Path(__file__).with_name("with_fault.py")
    done = launch(2, program, "SIGUSR1", PRODUCT, product, 1, "run", project.write())
    assert done.returncode == 75, done.stderr


def test_gmres_resumes_from_the_middle_of_a_cycle(project):
    project.write(preconditioner={"method": "lagrange", "neighbors": 30}, solver={"rtol": 1e-9})
    stop_at(project, 6)
    assert project.run("--set", "solver.max_iterations=7") == 3
    first = project.summary["residual_history"]
    assert (project.summary["solver"], project.summary["reused"]["iterations"]) == ("gmres", 6)
    assert project.run() == 0, project.messages
    history = project.summary["residual_history"]
    assert (project.summary["reused"]["iterations"], history[:8]) == (7, first)
    assert (np.diff(history) <= 0).all()  # GMRES never loses ground, unless its iterate was stored stale.
    assert project.summary["verified_residual"] < 1e-9
    np.testing.assert_allclose(project.predictions[:, 2], project.expected, atol=1e-7)


@pytest.mark.thorough
def test_the_rough_solve_in_3d_resumes(project):
    points, kernel = uniform(24_000, 3), hpcdual.Matern(0.5, 0.3)
    np.save(project.folder / "data.npy", np.column_stack([points, smooth(points)]))
    project.write(
        data={"file": "data.npy"},
        kernel={"length_scale": 0.3},
        trend="none",
        solver={"rtol": 1e-8},
        evaluate={},
    )
    assert project.run("--output", project.folder / "whole") == 0
    whole = hpcdual.load(project.folder / "whole" / "model.h5")
    stop_at(project, 7)
    assert project.run() == 0, project.messages
    summary, model = project.summary, hpcdual.load(project.output / "model.h5")
    assert 3 <= summary["reused"]["iterations"] < summary["iterations"] <= whole.iterations + 3
    assert summary["operator"]["rough"]["corrections"] > 0
    rows = points[::60]
    residual = kernel(rows, points) @ model.coefficients + 1e-3 * model.coefficients[::60] - smooth(rows)
    assert np.linalg.norm(residual) < 2e-8 * np.linalg.norm(smooth(rows))  # Twice, as it is a sample.


@pytest.mark.thorough
@pytest.mark.parametrize(
    "methods",
    [
        pytest.param({}, id="default"),
        pytest.param(
            {"solver": {"method": "samplet", "rtol": 1e-9}}, marks=pytest.mark.thorough, id="samplet"
        ),
        pytest.param(
            {"operator": "aca", "preconditioner": {"method": "sqrt", "radius": 0.15}},
            marks=pytest.mark.thorough,
            id="aca",
        ),
    ],
)
def test_ranks_with_several_threads(project, methods):
    project.sample(2000)
    config = project.write(evaluate={"points": "targets.csv", "grid": 9, "std": True}, **methods)
    done = launch(2, "-m", "hpcdual", "run", config, environment={"HPCDUAL_THREADS": "3"})
    assert done.returncode == 0, done.stderr
    assert (project.summary["ranks"], project.summary["threads_per_rank"]) == (2, 3)
    np.testing.assert_allclose(project.predictions[:, 2], project.expected, atol=1e-7)
    model = hpcdual.load(project.output / "model.h5")
    np.testing.assert_allclose(project.predictions[:, 3], model.std(project.targets), rtol=1e-6)
