"""Covariates, the log transform, and trends that the sites barely determine."""

import pickle

import h5py
import numpy as np
import pytest
from numpy.testing import assert_allclose
from support import plain_fit, reference_kernel, smooth, uniform

import hpcdual

KERNEL = hpcdual.Matern(1.5, 0.2)


def universal_kriging(points, values, basis, targets, basis_at_targets, shift):
    matrix = reference_kernel(KERNEL, points) + shift * np.eye(len(points))
    system = np.block([[matrix, basis], [basis.T, np.zeros((basis.shape[1],) * 2)]])
    right = np.hstack([reference_kernel(KERNEL, targets, points), basis_at_targets]).T
    weights = np.linalg.solve(system, right)
    return weights[: len(points)].T @ values, np.sqrt(1 - (weights * right).sum(axis=0))


@pytest.mark.parametrize("trend", ["none", "constant", "linear"])
def test_covariates_equal_dense_universal_kriging(trend, tmp_path):
    points, targets = uniform(400, 2), uniform(50, 2, 1)
    known, wanted = 1000 + 50 * uniform(400, 2, 2), 990 + 80 * uniform(50, 2, 3)
    values = smooth(points) + known @ [0.1, -0.05]
    model = plain_fit(points, values, KERNEL, 0.01, trend=trend, covariates=known, variance=1)
    terms = {"none": 0, "constant": 1, "linear": 3}[trend]
    basis, at_targets = (
        np.hstack([np.column_stack([np.ones(len(x)), x])[:, :terms], extra])
        for x, extra in ((points, known), (targets, wanted))
    )
    means, deviations = universal_kriging(points, values, basis, targets, at_targets, 0.01)
    model.save(tmp_path / "model.h5")
    for copy in (model, hpcdual.load(tmp_path / "model.h5"), pickle.loads(pickle.dumps(model))):
        assert_allclose(copy(targets, covariates=wanted), means, atol=1e-5)
        assert_allclose(copy.std(targets, covariates=wanted), deviations, rtol=0.03)
    with h5py.File(tmp_path / "model.h5") as file:
        assert file.attrs["format_version"] == 2


def test_covariates_must_match_between_fit_and_targets():
    points, extra = uniform(60, 2), uniform(60, 1, 1)[:, 0]
    model = plain_fit(points, smooth(points), KERNEL, covariates=extra)
    with pytest.raises(hpcdual.InputError, match="at the targets too"):
        model(points)
    with pytest.raises(hpcdual.InputError, match=r"shape \(60, 1\)"):
        model.std(points, covariates=points)
    with pytest.raises(hpcdual.InputError, match="without covariates"):
        plain_fit(points, smooth(points), KERNEL)(points, covariates=extra)
    extra[4] = np.nan
    assert np.isnan(model(points, covariates=extra)).nonzero()[0].tolist() == [4]
    with pytest.warns(UserWarning, match=r"1 rows without a covariate \(row 4\)"):
        assert len(plain_fit(points, smooth(points), KERNEL, covariates=extra).points) == 59


def test_covariates_that_add_nothing_change_nothing():
    points, targets = uniform(100, 2), uniform(9, 2, 1)

    def idle(x):
        return np.column_stack([np.full(len(x), 7.0), x[:, 0], 2 * x[:, 0] + 1])

    model = plain_fit(points, smooth(points), KERNEL, trend="linear", covariates=idle(points))
    expected = plain_fit(points, smooth(points), KERNEL, trend="linear")(targets)
    assert_allclose(model(targets, covariates=idle(targets)), expected, atol=1e-6)


def test_the_log_transform_answers_in_the_units_of_the_data(tmp_path):
    points, targets = uniform(200, 2), 1.3 * uniform(20, 2, 1)
    plain_fit(points, np.exp(smooth(points)), KERNEL, transform="log").save(tmp_path / "log.h5")
    (logs := plain_fit(points, smooth(points), KERNEL)).save(tmp_path / "plain.h5")
    model, medians = hpcdual.load(tmp_path / "log.h5"), np.exp(logs(targets))
    assert_allclose(model(targets), medians, rtol=1e-6)
    assert_allclose(model.gradient(targets), medians[:, None] * logs.gradient(targets), atol=1e-4)
    draws = medians * np.exp(logs.std(targets) * np.random.default_rng(0).standard_normal((100_000, 1)))
    assert_allclose(model.std(targets), draws.std(axis=0), rtol=0.03)
    for name, version in (("log.h5", 2), ("plain.h5", 1)):
        with h5py.File(tmp_path / name) as file:
            assert file.attrs["format_version"] == version
    with pytest.raises(hpcdual.InputError, match="positive values, unlike those in row 1;"):
        plain_fit(points[:3], [1, 0, 2], KERNEL, transform="log")


@pytest.mark.parametrize("trend", ["linear", "quadratic"])
@pytest.mark.parametrize("flat", [1, 2])
@pytest.mark.parametrize(
    "rounding",
    [np.float32, lambda x: x.round(3), np.vectorize(lambda x: float(f"{x:.5g}"))],
    ids=["single", "decimals", "digits"],
)
def test_no_slope_is_fitted_to_rounding(trend, flat, rounding):
    turn = np.linalg.qr(np.random.default_rng(flat).standard_normal((3, 3)))[0]
    points, targets = (uniform(300, 3, seed) * (np.arange(3) < flat) for seed in (0, 1))
    values, beside = smooth(points), (targets + [0, 0, 0.02]) @ turn
    exact, rounded = (
        plain_fit(x, values, KERNEL, trend=trend)(beside) for x in (points @ turn, rounding(points @ turn))
    )
    assert_allclose(rounded, exact, atol=0.01)


def test_a_thin_layer_keeps_its_slope():
    turn = np.linalg.qr(np.random.default_rng(0).standard_normal((3, 3)))[0]
    points = (uniform(200, 3) * [1000, 1000, 1] @ turn).round(2)
    model = plain_fit(points, points @ turn[2], hpcdual.Matern(1.5, 200), trend="linear")
    assert model([5 * turn[2]])[0] == pytest.approx(5, abs=1e-6)


@pytest.mark.filterwarnings("ignore:the data are too few")
@pytest.mark.parametrize(("n", "trend"), [(1, "constant"), (3, "linear"), (2, "quadratic")])
def test_the_deviation_is_unknown_when_the_trend_takes_all_the_data(n, trend):
    model = hpcdual.fit(uniform(n, 2), smooth(uniform(n, 2)), trend=trend)
    assert np.isnan(model.std([[50.0, 50.0], [0.5, 0.5]])).all()
