"""Point sets and values that trip interpolation codes, each with its right result."""

import numpy as np
import pytest
from support import kriging, plain_fit, smooth, uniform

import hpcdual

KERNEL = hpcdual.Matern(1.5, 0.2)
SETS = {
    "repeats": np.tile(uniform(100, 2), (3, 1)),
    "copies": np.vstack([np.full((200, 2), 0.3), [0.6, 0.5]]),
    "one place": np.zeros((5, 3)),
    "line": uniform(300, 1) * [1, 2, 0],
    "plane": uniform(300, 3) * [1, 0, 1],
    "lattice": np.indices((17, 17)).reshape(2, -1).T / 16,
    **{f"{n} sites": uniform(n, 2) for n in (1, 2, 3, 30, 31, 48, 49, 128, 129)},
}


@pytest.mark.parametrize("name", SETS)
@pytest.mark.parametrize(
    "options", [{}, {"preconditioner": "lagrange"}, {"solver": "samplet"}, {"operator": "aca"}], ids=str
)
def test_degenerate_sets_equal_the_dense_solution(name, options):
    points = SETS[name]
    values, targets = smooth(points) + 0.1 * uniform(len(points), 1)[:, 0], uniform(9, points.shape[1], 1)
    model = plain_fit(points, values, KERNEL, trend="constant", **options)
    np.testing.assert_allclose(
        model(targets), kriging(KERNEL, points, values, 1e-3, targets, 0)[0], atol=1e-6
    )
    assert model(targets[:0]).shape == (0,)


@pytest.mark.thorough
@pytest.mark.filterwarnings("ignore:the data are too few")
@pytest.mark.parametrize("name", SETS)
def test_degenerate_sets_with_every_default(name):
    points = SETS[name]
    model = hpcdual.fit(points, smooth(points), trend="quadratic")
    np.testing.assert_allclose(model(points), smooth(points), atol=1e-2)
    assert np.isfinite(model.std(points + 0.1)).all() == (len(points) > 3)


def test_repeats_without_regularization():
    points = np.vstack([uniform(50, 2), uniform(50, 2)[[7]]])
    with pytest.warns(UserWarning, match=r"merged 1 repeated rows \(row 50\)"):
        model = plain_fit(points, smooth(points), KERNEL, 0)
    np.testing.assert_allclose(model(points), smooth(points), atol=1e-7)
    with pytest.raises(hpcdual.InputError, match="rows 7 and 50 .* regularization"):
        plain_fit(points, np.arange(51), KERNEL, 0)


def test_sites_that_almost_coincide():
    points = 50 + np.append(np.linspace(0, 1, 40), [1e-8, 0.5 + 1e-8, 1 - 1e-8])
    with pytest.warns(UserWarning, match="jitter"):
        model = plain_fit(points, np.sin(points), hpcdual.Matern(1.5, 1.0), 0, rtol=1e-6)
    np.testing.assert_allclose(model(points + 0.01), np.sin(points + 0.01), atol=1e-3)


def test_shifts_types_and_strides_change_nothing():
    points, targets = np.round(1000 * uniform(3000, 2)), np.round(1000 * uniform(30, 2, 1))
    values, kernel = smooth(points / 1000), hpcdual.Matern(1.5, 200)
    expected = plain_fit(points, values, kernel, trend="linear")(targets)
    for change in (
        lambda x: x + [5e5, 7e6],
        np.float32,
        np.int32,
        np.asfortranarray,
        lambda x: np.repeat(x, 2, axis=1)[:, ::2],
    ):
        np.testing.assert_allclose(
            plain_fit(change(points), values, kernel, trend="linear")(change(targets)), expected, atol=1e-7
        )


def test_one_axis_far_longer_than_the_other():
    points, stretch = uniform(400, 2), np.array([1e9, 1])
    with pytest.warns(UserWarning, match="length_scale for each axis"):
        automatic = hpcdual.fit(points * stretch, smooth(points))
    given = plain_fit(points * stretch, smooth(points), hpcdual.Matern(1.5, 0.2 * stretch))
    targets = uniform(50, 2, 1)
    np.testing.assert_allclose(
        given(targets * stretch), kriging(KERNEL, points, smooth(points), 1e-3, targets)[0], atol=1e-6
    )
    assert np.std(automatic(targets * stretch) - smooth(targets)) < 0.03


def test_missing_and_infinite_values():
    points = uniform(50, 2)
    values = np.where(np.arange(50) % 20 == 3, np.nan, smooth(points))
    with pytest.warns(UserWarning, match=r"left out 3 rows .*row 3, 23, 43"):
        assert len(plain_fit(points, values, KERNEL).points) == 47
    with pytest.raises(hpcdual.InputError, match="infinite value in row 3"):
        plain_fit(points, np.nan_to_num(values, nan=np.inf), KERNEL)
    with pytest.raises(hpcdual.InputError, match="row 3 has a coordinate"):
        plain_fit(points * values[:, None], points[:, 0], KERNEL)


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("solver", ["cg", "gmres"])
def test_the_tolerance_holds_for_each_column(solver):
    points = uniform(2500, 2)
    values = np.column_stack(
        [np.zeros(2500), np.full(2500, 7), smooth(points), 1e-12 * np.cos(9 * points[:, 0])]
    )
    error = (
        plain_fit(points, values, KERNEL, trend="constant", solver=solver)(points[:30])
        - kriging(KERNEL, points, values, 1e-3, points[:30], 0)[0]
    )
    assert (np.abs(error) <= [0, 1e-9, 1e-6, 1e-18]).all()


def test_far_from_the_data_the_default_trend_remains():
    x = np.linspace(0, 20 * np.pi, 400)
    assert hpcdual.fit(x, 1000 + np.sin(x))([1e6])[0] == pytest.approx(1000, abs=0.5)


def test_one_site():
    assert plain_fit([[0.0]], [1.0], KERNEL, 1)([[0.0]])[0] == pytest.approx(0.5)
    with pytest.raises(hpcdual.InputError, match="regularization: should be greater than or equal to 0"):
        plain_fit([[0.0]], [1.0], KERNEL, -1)


@pytest.mark.filterwarnings("ignore:.*jitter")
def test_a_hopeless_system_is_never_silent_noise():
    x = np.linspace(0, 1, 40)
    with pytest.raises(hpcdual.ConvergenceError, match="regularization.*length_scale") as failure:
        plain_fit(x, np.sin(20 * x), hpcdual.Gaussian(10), 0, max_iterations=200)
    assert not failure.value.model.converged


def test_a_coarse_operator_claims_no_more_than_it_shows():
    points = uniform(3000, 2)
    with pytest.raises(hpcdual.ConvergenceError, match="operator.tolerance") as failure:
        plain_fit(
            points, smooth(points), hpcdual.Matern(0.5, 0.2), 1, rtol=1e-10, operator={"tolerance": 1e-2}
        )
    info = failure.value.model.info
    assert info["residual"] < 1e-10 < 1e-6 < info["verified_residual"]
