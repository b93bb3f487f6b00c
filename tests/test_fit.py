import numpy as np
import pytest
from scipy.interpolate import RBFInterpolator
from support import clustered, kriging, launch, plain_fit, reference_kernel, smooth, uniform

import hpcdual
from hpcdual.fitting import products, solve
from hpcdual.geometry.sphere import EARTH_RADIUS
from hpcdual.solvers.correction import Corrector
from hpcdual.solvers.krylov import State

KERNEL = hpcdual.Matern(1.5, 0.2)


@pytest.mark.parametrize("solver", ["cg", "gmres", "dense", "samplet"])
@pytest.mark.parametrize(
    ("degree", "trend"), list(enumerate(["none", "constant", "linear", "quadratic"], -1))
)
def test_every_solver_and_trend_match_universal_kriging(solver, degree, trend):
    points, targets = uniform(600, 2), 1.4 * uniform(50, 2, 1)
    values = np.column_stack([smooth(points) + 5 * points[:, 0], points[:, 1] ** 3])
    model = plain_fit(points, values, KERNEL, trend=trend, solver=solver)
    np.testing.assert_allclose(
        model(targets), kriging(KERNEL, points, values, 1e-3, targets, degree)[0], atol=1e-6
    )


def test_gaussian_fit_matches_scipy():
    points, targets = uniform(500, 3), uniform(50, 3, 1)
    scipy = RBFInterpolator(points, smooth(points), kernel="gaussian", epsilon=3, smoothing=1e-4, degree=1)
    model = plain_fit(points, smooth(points), hpcdual.Gaussian(1 / (3 * np.sqrt(2))), 1e-4, trend="linear")
    np.testing.assert_allclose(model(targets), scipy(targets), atol=1e-6)


def test_more_than_three_dimensions():
    points, targets, kernel = uniform(400, 6), uniform(20, 6, 1), hpcdual.Matern(2.5, 1.0)
    model = plain_fit(points, smooth(points), kernel)
    assert model.info["operator"]["method"] == "dense"
    np.testing.assert_allclose(
        model(targets), kriging(kernel, points, smooth(points), 1e-3, targets)[0], atol=1e-6
    )


def test_interpolation_converges_with_the_spacing():
    targets, sizes = 0.2 + 0.6 * uniform(500, 2, 1), np.array([200, 800, 3200])
    errors = [
        np.std(plain_fit(x, smooth(x), KERNEL, 0)(targets) - smooth(targets))
        for x in (uniform(n, 2) for n in sizes)
    ]
    assert np.polyfit(np.log(sizes**-0.5), np.log(errors), 1)[0] > 2.5


def test_the_verified_residual_is_the_true_one(always_fast):
    points = clustered(6000, 2)
    values = smooth(points) + 0.1 * np.random.default_rng(0).standard_normal(6000)
    model = plain_fit(points, values, hpcdual.Matern(0.5, 0.2), rtol=1e-6)
    residual = (
        values - reference_kernel(model.kernel, points) @ model.coefficients - 1e-3 * model.coefficients
    )
    assert model.info["verified_residual"] == pytest.approx(
        np.linalg.norm(residual) / np.linalg.norm(values), rel=0.2
    )


def test_a_coarse_operator_is_tightened_until_the_tolerance_holds(always_fast, monkeypatch):
    monkeypatch.setattr(solve.Solver, "_first_tolerance", lambda *_: 1e-3)
    points = uniform(3000, 2)
    model = plain_fit(points, smooth(points), KERNEL, 0.1)
    assert model.info["operator"]["tolerance"] < 1e-6
    np.testing.assert_allclose(
        model(points[:40]), kriging(KERNEL, points, smooth(points), 0.1, points[:40])[0], atol=1e-6
    )


@pytest.mark.parametrize("first_tolerance", [None, 1e-8], ids=["accurate", "too coarse"])
def test_steps_on_a_rough_operator_give_the_exact_fit(always_fast, monkeypatch, first_tolerance):
    monkeypatch.setattr(solve, "_EARLY_ROUGH_FROM", 2)
    monkeypatch.setattr(products, "_ROUGH_FROM", 0)
    monkeypatch.setattr(products, "_ROUGHER", {2: 10, 3: 10})
    monkeypatch.setitem(products._ROUGH_ERROR, 2, products._ROUGH_ERROR[3])
    if first_tolerance:
        monkeypatch.setattr(solve.Solver, "_first_tolerance", lambda *_: first_tolerance)
    points, targets, kernel = uniform(3000, 2), uniform(40, 2, 1), hpcdual.Matern(0.5, 0.2)
    values = np.column_stack([smooth(points), uniform(3000, 1, 2), np.zeros(3000)])
    model = plain_fit(points, values, kernel, trend="linear", rtol=1e-10)
    operator = model.info["operator"]
    assert operator["rough"]["rank"] < operator["rank"]
    assert 0 < operator["rough"]["corrections"] <= model.iterations / 2
    np.testing.assert_allclose(
        model(targets), kriging(kernel, points, values, 1e-3, targets, 1)[0], atol=1e-8
    )


@pytest.mark.parametrize("first_tolerance", [None, 1e-8], ids=["accurate", "too coarse"])
def test_a_rough_operator_that_takes_over_late_costs_no_iterations(always_fast, monkeypatch, first_tolerance):
    if first_tolerance:
        monkeypatch.setattr(solve.Solver, "_first_tolerance", lambda *_: first_tolerance)
    points, targets, kernel = uniform(3000, 2), uniform(40, 2, 1), hpcdual.Matern(0.5, 0.2)
    values = np.column_stack([smooth(points), uniform(3000, 1, 2), np.zeros(3000)])
    plain = plain_fit(points, values, kernel, trend="linear", rtol=1e-10)
    monkeypatch.setattr(products, "_ROUGH_FROM", 0)
    model = plain_fit(points, values, kernel, trend="linear", rtol=1e-10)
    assert "rough" in model.info["operator"] and "rough" not in plain.info["operator"]
    assert model.iterations == plain.iterations
    assert model.info["residual_history"][-1] != plain.info["residual_history"][-1]
    np.testing.assert_allclose(
        model(targets), kriging(kernel, points, values, 1e-3, targets, 1)[0], atol=1e-8
    )


@pytest.mark.parametrize(("error", "admitted", "most"), [(1e-4, 1e-4, 4), (1e-3, 1e-7, 6), (3.0, 1e-3, 2)])
def test_corrections_reach_the_target_however_poor_the_rough_matrix(error, admitted, most):
    """In the second case it is worse than it admits, and in the third indefinite."""
    random = np.random.default_rng(0)
    diagonal, noise, right = np.linspace(1, 30, 200), *random.standard_normal((2, 1, 200))

    def same(x):
        return x.copy()

    state = State.zero(right, np.vecdot)
    corrector = Corrector(lambda x: (diagonal + error * noise) * x, diagonal.__mul__, admitted, same, right)
    list(corrector.steps(same, np.vecdot, state, np.array([1e-11])))
    assert np.linalg.norm(right - diagonal * state.x) < 1.5e-11
    np.testing.assert_allclose(corrector.product(state.x), diagonal * state.x, rtol=0, atol=1e-11)
    assert 0 < corrector.corrections <= most


def test_gmres_restarts():
    points = uniform(500, 2)
    model = plain_fit(
        points,
        smooth(points),
        KERNEL,
        preconditioner={"neighbors": 4},
        solver={"method": "gmres", "restart": 5},
    )
    assert model.iterations > 10
    np.testing.assert_allclose(
        model(points), kriging(KERNEL, points, smooth(points), 1e-3, points)[0], atol=1e-6
    )


def test_the_quasi_interpolant_needs_no_iterations_and_claims_nothing():
    points, footprints = uniform(400, 2), {"radius": 0.5}
    with pytest.warns(UserWarning, match="relative residual"):
        model = plain_fit(
            points,
            smooth(points),
            KERNEL,
            solver="quasi",
            preconditioner={"method": "lagrange", **footprints},
        )
    pair = hpcdual.dual_pair("localized_lagrange", points, KERNEL, regularization=1e-3, **footprints)
    assert (model.iterations, model.converged) == (0, False)
    np.testing.assert_allclose(model(points), pair.interpolate(smooth(points), points), atol=1e-8)


def test_noise_per_sample():
    points, noise = uniform(500, 2), 0.3 * uniform(500, 1, 1)[:, 0]
    expected = kriging(KERNEL, points, smooth(points), 1e-3 + noise**2 / 4, points[:50])[0]
    for solver in ("cg", "samplet"):
        model = plain_fit(points, smooth(points), KERNEL, noise=noise, variance=4, solver=solver)
        np.testing.assert_allclose(model(points[:50]), expected, atol=1e-6)


def test_longitude_and_latitude_use_chords():
    def space(degrees):
        east, north = np.radians(degrees.T)
        return EARTH_RADIUS * np.column_stack(
            [np.cos(north) * np.cos(east), np.cos(north) * np.sin(east), np.sin(north)]
        )

    points, targets = (
        uniform(400, 2) * [360, 180] - [180, 90],
        np.array([[179.9, 10], [-180.1, 10], [33, 89]]),
    )
    kernel, values = hpcdual.Matern(1.5, 3000), space(points)[:, 0] / EARTH_RADIUS
    model = plain_fit(points, values, kernel, geographic=True, trend="constant")
    np.testing.assert_allclose(
        model(targets), kriging(kernel, space(points), values, 1e-3, space(targets), 0)[0], atol=1e-6
    )
    differences = [(model(targets + step) - model(targets - step)) / 2e-4 for step in 1e-4 * np.eye(2)]
    np.testing.assert_allclose(model.gradient(targets), np.transpose(differences), atol=1e-7)
    with pytest.raises(hpcdual.InputError, match="latitude"):
        plain_fit(points[:, ::-1], values, kernel, geographic=True)


def test_importing_starts_no_mpi_and_compiles_nothing():
    loaded = launch(
        1, "-c", "import sys, hpcdual; hpcdual.Matern(1.5, 0.1); print(*sys.modules)"
    ).stdout.split()
    assert "hpcdual.kernels.families" in loaded
    assert not {"mpi4py", "numba"} & set(loaded)
