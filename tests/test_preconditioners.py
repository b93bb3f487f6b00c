"""One contract for all footprint preconditioners, and each route against LAPACK."""

import numpy as np
import pytest
from scipy.linalg import fractional_matrix_power
from support import clustered, plain_fit, reference_kernel, smooth, uniform

import hpcdual
from hpcdual.footprints import local
from hpcdual.footprints.factor import Factor
from hpcdual.footprints.lanczos import lanczos_columns
from hpcdual.footprints.union import shared_newton_columns
from hpcdual.geometry.neighbours import Neighbours
from hpcdual.kernels.families import profile_of, scaled_for
from hpcdual.system.linear import System
from hpcdual.system.settings import PreconditionerSettings

METHODS = ["multiscale", "cholesky", "sqrt", "lagrange"]
KERNEL = hpcdual.Matern(1.5, 0.2)


@pytest.mark.parametrize("method", METHODS)
def test_full_footprints_give_the_inverse(method):
    points = uniform(60, 2)
    operator = hpcdual.preconditioner(points, KERNEL, regularization=0.01, method=method, neighbors=60)
    inverse = np.linalg.inv(reference_kernel(KERNEL, points) + 0.01 * np.eye(60))
    np.testing.assert_allclose(operator @ np.eye(60), inverse, atol=1e-6 * np.abs(inverse).max())


@pytest.mark.parametrize("method", METHODS)
def test_the_operator_is_its_factor(method):
    operator = hpcdual.preconditioner(
        uniform(700, 3), KERNEL, regularization=0.01, method=method, neighbors=12
    )
    factor, x = operator.factor, uniform(700, 2, 1)
    whole = factor if method == "lagrange" else factor @ factor.T
    np.testing.assert_allclose(operator @ x, whole @ x, atol=1e-10)
    np.testing.assert_allclose(operator.T @ x, whole.T @ x, atol=1e-10)
    assert 700 * 12 < factor.nnz <= 700 * 13


@pytest.mark.parametrize("method", ["cholesky", "sqrt", "lagrange"])
def test_columns_follow_the_paper(method):
    points = uniform(300, 2)
    matrix, pattern = (
        reference_kernel(KERNEL, points) + 0.01 * np.eye(300),
        hpcdual.footprint_pattern(points, radius=0.25),
    )
    factor = hpcdual.preconditioner(
        points, KERNEL, regularization=0.01, method=method, radius=0.25
    ).factor.toarray()
    for i in range(0, 300, 23):
        footprint = pattern[:, [i]].indices
        block, expected = matrix[np.ix_(footprint, footprint)], np.zeros(300)
        half = {
            "cholesky": np.linalg.cholesky(block).T,
            "sqrt": fractional_matrix_power(block, 0.5),
            "lagrange": block,
        }[method]
        expected[footprint] = np.linalg.solve(half, footprint == i)
        np.testing.assert_allclose(factor[:, i], expected, atol=1e-6 * np.linalg.norm(expected))


@pytest.mark.parametrize(
    ("route", "tolerance"),
    [("elimination", 1e-10), ("elimination", 1e-4), ("root", 1e-7), ("root", 1e-3), ("cg", 1e-7)],
)
def test_the_shared_union_agrees_with_lapack(route, tolerance):
    points = uniform(1500, 2)
    own = np.argsort(np.linalg.norm(points - 0.5, axis=1))[:20]
    pattern = hpcdual.footprint_pattern(points, radius=0.25)[:, own]
    members = local.assemble(own, Neighbours(pattern.indptr.astype(int), pattern.indices.astype(int)))
    footprints = local.Footprints(scaled_for(KERNEL, points), np.full(1500, 0.05), *members)
    columns, (found, expected) = np.arange(20), np.zeros((2, len(footprints.members)))
    (local.root_columns if route == "root" else local.newton_columns)(
        profile_of(KERNEL), footprints, columns, expected
    )
    if route == "elimination":
        assert shared_newton_columns(
            profile_of(KERNEL), footprints, points[own].T, columns, found, tolerance=tolerance
        )
    else:
        power = -0.5 if route == "root" else -1.0
        assert not len(
            lanczos_columns(profile_of(KERNEL), footprints, columns, found, tolerance=tolerance, power=power)
        )
        expected = expected if route == "root" else local.newton_to_lagrange(expected, footprints.offsets)
    assert np.linalg.norm(found - expected) <= tolerance * np.linalg.norm(expected)


@pytest.mark.parametrize("method", ["multiscale", "sqrt"])
@pytest.mark.parametrize("defect", [1e-9, 1e-4])
def test_the_reported_jitter_is_the_largest_that_was_added(job, method, defect):
    """Repeated sites and a negative shift give matrices with the eigenvalue -defect."""
    system = System(job, KERNEL, np.tile(uniform(50, 2), (2, 1)), -defect)
    details = Factor(system, PreconditionerSettings(method=method, neighbors=3, landmarks=0)).details
    assert 0.99 * defect <= details["jitter"] <= 10 * defect
    assert f"up to {details['jitter']:.0e}" in job.warnings[0]


def test_the_coarse_term_is_symmetric_and_positive():
    operator = hpcdual.preconditioner(uniform(300, 2), KERNEL, regularization=0.1, neighbors=5, landmarks=40)
    matrix = operator @ np.eye(300)
    np.testing.assert_allclose(matrix, matrix.T, atol=1e-9)
    assert np.linalg.eigvalsh(matrix)[0] > 0


def test_landmarks_follow_noisy_clusters():
    points, noise = clustered(20_000, 2), np.random.default_rng(0).normal(0, 0.1, 20_000)
    model = plain_fit(points, smooth(points) + noise, hpcdual.Gaussian(0.03), 0.1, rtol=1e-6)
    assert model.info["preconditioner"]["landmarks"] > 0
    assert model.iterations <= 20


def test_iterations_hardly_grow_with_the_sites():
    models = [
        plain_fit(x, smooth(x), hpcdual.Matern(0.5, 0.1), 1e-6)
        for x in (uniform(n, 2) for n in (2500, 40_000))
    ]
    assert models[1].iterations <= models[0].iterations + 3 <= 13
    assert models[1].info["preconditioner"]["landmarks"] == 0


@pytest.mark.thorough
@pytest.mark.parametrize(("nu", "default", "plain"), [(0.5, 12, 25), (1.0, 15, 45), (1.5, 20, 60)])
def test_the_problem_of_table_2(nu, default, plain):
    problem = uniform(100_000, 2), np.ones(100_000), hpcdual.Matern(nu, 0.1), 0.1
    assert plain_fit(*problem, rtol=0, atol=1e-9).iterations <= default
    assert (
        default
        < plain_fit(*problem, rtol=0, atol=1e-9, preconditioner={"neighbors": 45, "landmarks": 0}).iterations
        <= plain
    )


@pytest.mark.parametrize("method", ["cholesky", "lagrange"])
def test_the_spectral_error_on_request(method):
    points, settings = uniform(400, 2), {"method": method, "radius": 0.3}
    model = plain_fit(
        points, smooth(points), KERNEL, 0.01, preconditioner=settings | {"spectral_error": True}
    )
    factor = hpcdual.preconditioner(points, KERNEL, regularization=0.01, **settings).factor.toarray()
    product = (reference_kernel(KERNEL, points) + 0.01 * np.eye(400)) @ factor
    expected = np.linalg.norm((factor.T @ product if method == "cholesky" else product) - np.eye(400), 2)
    assert model.info["preconditioner"]["spectral_error"] == pytest.approx(expected, rel=0.01)
