"""Standard deviations, the choice of parameters, and the scikit-learn estimator."""

import numpy as np
import pytest
from sklearn.utils.estimator_checks import check_estimator
from support import clustered, kriging, plain_fit, smooth, uniform

import hpcdual


def assert_right_inside_clusters(dim, nu, shift, seed):
    points, kernel = clustered(2000, dim, seed), hpcdual.Matern(nu, 0.2)
    model, targets = (
        plain_fit(points, smooth(points), kernel, shift, trend="linear", variance=1),
        points[:200] + 1e-4,
    )
    variances = kriging(kernel, points, smooth(points), shift, targets, 1)[1]
    np.testing.assert_allclose(model.std(targets), np.sqrt(variances), rtol=0.05)


def test_standard_deviations_inside_dense_noisy_clusters():
    assert_right_inside_clusters(2, 1.5, 0.01, 0)


@pytest.mark.thorough
@pytest.mark.parametrize("seed", range(1, 6))
@pytest.mark.parametrize(
    ("dim", "nu", "shift"), [(1, 1.5, 0.1), (2, 0.5, 0.3), (2, 1.5, 0.01), (3, 0.5, 1), (3, 1.5, 0.1)]
)
def test_standard_deviations_inside_clusters_on_many_seeds(dim, nu, shift, seed):
    assert_right_inside_clusters(dim, nu, shift, seed)


def test_local_means_keep_what_a_covariate_tells_within_them():
    points, extra, kernel = 1e-3 * uniform(400, 2), uniform(400, 1, 1), hpcdual.Matern(1.5, 1.0)
    model = plain_fit(points, extra[:, 0], kernel, 1.0, trend="constant", covariates=extra, variance=1)
    expected = np.sqrt(1 / 400 + (10 - extra.mean()) ** 2 / (400 * extra.var()))  # As in a regression.
    assert model.std(points[:1], covariates=[10])[0] == pytest.approx(expected, rel=0.01)


@pytest.mark.parametrize(
    ("sites", "dim", "nu", "shift", "degree"),
    [
        (uniform, 2, 0.5, 0.0, 0),
        (uniform, 2, 1.5, 0.1, 1),
        (uniform, 3, 1.5, 1e-3, 2),
        (clustered, 2, 0.5, 0.3, 0),
        (uniform, 1, 2.5, 0.01, -1),
    ],
)
def test_standard_deviations_match_universal_kriging(sites, dim, nu, shift, degree):
    points, targets, kernel = sites(3000, dim), 1.6 * uniform(300, dim, 1) - 0.3, hpcdual.Matern(nu, 0.2)
    model = plain_fit(
        points,
        smooth(points),
        kernel,
        shift,
        trend=["none", "constant", "linear", "quadratic"][degree + 1],
        variance=4,
    )
    means, variances = kriging(kernel, points, smooth(points), shift, targets, degree)
    np.testing.assert_allclose(model(targets), means, atol=1e-6)
    np.testing.assert_allclose(model.std(targets), 2 * np.sqrt(variances), rtol=0.05)
    np.testing.assert_allclose(model.std(targets, noise=True), 2 * np.sqrt(variances + shift), rtol=0.05)


@pytest.mark.thorough
@pytest.mark.parametrize(
    ("dim", "truth", "shift", "nu"),
    [
        (2, hpcdual.Matern(0.5, 0.1), 0.05, 0.5),
        (2, hpcdual.Matern(1.5, (0.3, 0.06), 30), 0.01, 1.5),
        (3, hpcdual.Matern(1.5, 0.3), 0.01, "auto"),
        (3, hpcdual.Matern(0.5, (0.8, 0.3, 0.1), (25, 15, -20)), 0.02, 0.5),
    ],
)
def test_auto_predicts_as_well_as_the_true_parameters(dim, truth, shift, nu):
    points, random = uniform(5000, dim), np.random.default_rng(1)
    values = 10 + 3 * np.linalg.cholesky(truth(points) + shift * np.eye(5000)) @ random.standard_normal(5000)
    known, withheld = slice(2500), slice(2500, None)
    model = hpcdual.fit(points[known], values[known], kernel=hpcdual.Matern(nu))
    best = hpcdual.fit(points[known], values[known], kernel=truth, regularization=shift)
    errors, least = model(points[withheld]) - values[withheld], best(points[withheld]) - values[withheld]
    assert np.linalg.norm(errors) <= 1.03 * np.linalg.norm(least)
    assert 0.93 <= np.mean(np.abs(errors) <= 1.96 * model.std(points[withheld], noise=True)) <= 0.97
    assert model.info["selection"]["anisotropic"] == (truth.rotation is not None)
    assert model.kernel.nu == pytest.approx(truth.nu, rel=0.3)


def test_auto_finds_the_signal_variance_beside_known_noise():
    points, random, truth = uniform(1500, 2), np.random.default_rng(1), hpcdual.Matern(1.5, 0.05)
    noise = random.uniform(0, 30, 1500)
    values = 50 * np.linalg.cholesky(truth(points) + 1e-10 * np.eye(1500)) @ random.standard_normal(
        1500
    ) + noise * random.standard_normal(1500)
    model = hpcdual.fit(points, values, kernel=hpcdual.Matern(1.5), noise=noise, regularization=0)
    assert model.variance[0] == pytest.approx(2500, rel=0.3)
    assert model.kernel.length_scale == pytest.approx(0.05, rel=0.2)


@pytest.mark.filterwarnings("ignore")
def test_the_regressor_passes_the_checks_of_scikit_learn():
    results = check_estimator(hpcdual.KernelRegressor(anisotropy=False), on_fail=None)
    assert len(results) > 30
    assert not [
        (result["check_name"], result["exception"]) for result in results if result["status"] == "failed"
    ]
