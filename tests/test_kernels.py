import json
import pickle

import numpy as np
import pytest
from radial import FORMULAS, SPLINES
from scipy.linalg import null_space
from scipy.spatial.transform import Rotation
from sklearn.gaussian_process import kernels
from sklearn.preprocessing import PolynomialFeatures
from support import uniform

import hpcdual
from hpcdual.kernels.families import (
    FAMILIES,
    changed,
    from_stored,
    least_degree,
    metric_of,
    profile_of,
    stored_form,
    stretched,
)
from hpcdual.kernels.normalising import normalised
from hpcdual.kernels.profile import Profile
from hpcdual.kernels.rotation import lengths_and_rotation


@pytest.mark.parametrize("dim", [1, 2, 3, 5])
@pytest.mark.parametrize("nu", [0.1, 0.5, 0.8, 1.0, 1.5, 2.5, 3.7, 12.0])
def test_matern_agrees_with_scikit_learn(nu, dim):
    x, y = uniform(45, dim), np.vstack([uniform(30, dim, 1), 50 * uniform(7, dim, 2)])
    np.testing.assert_allclose(
        hpcdual.Matern(nu, 0.3)(x, y), kernels.Matern(0.3, nu=nu)(x, y), rtol=0, atol=1e-13
    )
    assert (hpcdual.Matern(nu, 0.3)(x).diagonal() == 1).all()


def test_gaussian_agrees_with_scikit_learn_and_is_the_limit_of_matern():
    x, lengths = uniform(50, 3), (0.1, 0.5, 2.0)
    np.testing.assert_allclose(hpcdual.Gaussian(lengths)(x), kernels.RBF(lengths)(x), rtol=0, atol=1e-14)
    assert 1e-6 < np.abs(hpcdual.Matern(1e4, lengths)(x) - kernels.RBF(lengths)(x)).max() < 1e-4


@pytest.mark.parametrize("nu", [0.3, 1.0])
def test_the_table_holds_at_every_scale_of_distance(nu):
    distances = np.geomspace(1e-14, 1e3, 500)[:, None]
    expected = kernels.Matern(1.0, nu=nu)([[0.0]], distances)
    np.testing.assert_allclose(hpcdual.Matern(nu, 1.0)([0.0], distances), expected, rtol=0, atol=1e-13)


@pytest.mark.parametrize("angles", [30.0, (30.0, -20.0, 10.0)])
def test_rotation_turns_the_axes_and_can_be_read_back(angles):
    dim = 2 if np.ndim(angles) == 0 else 3
    lengths, x = (0.5, 0.1, 0.2)[:dim], uniform(20, dim)
    turn = Rotation.from_euler("ZYX", np.pad(np.atleast_1d(angles), (0, 2 * (dim == 2))), degrees=True)
    kernel = hpcdual.Matern(0.5, lengths, angles)
    np.testing.assert_allclose(
        kernel(x), kernels.Matern(lengths, nu=0.5)(x @ turn.as_matrix()[:dim, :dim]), atol=1e-13
    )
    for found, given in zip(lengths_and_rotation(metric_of(kernel, dim)), (lengths, angles), strict=True):
        np.testing.assert_allclose(found, given)


@pytest.mark.parametrize(
    "arguments", [(0, 1), (1, -1), (1, np.nan), ("x", 1), (1, [[1, 2]]), (1, "auto", 30)]
)
def test_bad_parameters_are_refused(arguments):
    with pytest.raises(hpcdual.InputError, match="kernel"):
        hpcdual.Matern(*arguments)


@pytest.mark.parametrize("family", FORMULAS)
def test_each_family_is_its_formula_at_every_scale_of_distance(family):
    s = np.concatenate([[0, 1], np.geomspace(1e-14, 1e14, 2000), np.linspace(0.5, 1.5, 99)])
    found = FAMILIES[family](0.25)([0.0], s[:, None] / 4)[0]
    floor = 1e-14 if family in ("spherical", "wendland") else 0
    np.testing.assert_allclose(found, FORMULAS[family](s), rtol=2e-14, atol=floor)
    assert found[0] == FORMULAS[family](0.0)
    if floor:
        assert not found[s >= 1].any()


@pytest.mark.parametrize("family", FORMULAS)
def test_slopes_are_derivatives_over_the_distance(family):
    s, step = np.geomspace(1e-2, 1e6, 300), 1e-5
    expected = (FORMULAS[family](s * (1 + step)) - FORMULAS[family](s * (1 - step))) / (2 * step * s**2)
    np.testing.assert_allclose(Profile(family=family, slope=True)(s**2), expected, rtol=1e-6)


def test_a_sum_adds_its_terms_each_in_its_own_metric():
    x = uniform(40, 2)
    a, b, c = hpcdual.Matern(0.5, (3, 1), 10), FAMILIES["spherical"]((0.8, 0.2), 30), FAMILIES["cubic"]()
    kernel = np.float64(2) * (a + 0.1 * b) + c * 3
    np.testing.assert_allclose(kernel(x), 2 * a(x) + 0.2 * b(x) + 3 * c(x), atol=1e-13)
    assert (kernel.nu, kernel.length_scale, kernel.rotation) == (0.5, (3, 1), 10)
    assert 1 * a == a
    assert least_degree(kernel) == 1
    assert from_stored(json.loads(json.dumps(stored_form(kernel)))) == kernel
    assert pickle.loads(pickle.dumps(kernel)) == kernel
    for bad in (lambda: 0 * a, lambda: -1 * a, lambda: np.nan * a, lambda: kernel + a + a):
        with pytest.raises(hpcdual.InputError, match="kernel"):
            bad()


def test_fingerprints_tell_kernels_apart():
    a, b = hpcdual.Matern(0.5, 1), hpcdual.Matern(1.5, (1, 2))
    kernels = [family(length_scale=1) for family in FAMILIES.values()]
    kernels += [
        2 * a,
        a + b,
        a + 2 * b,
        a + changed(b, rotation=5),
        a + stretched(b, 2),
        a + changed(b, nu=1),
    ]
    assert len({profile_of(kernel).identity for kernel in kernels}) == len(kernels)
    assert profile_of(a).identity == "0.5"


@pytest.mark.parametrize("dim", [1, 2, 3, 6])
@pytest.mark.parametrize("family", SPLINES)
def test_a_stand_in_is_definite_and_equals_its_spline_beside_the_trend(family, dim):
    extents, kernel = np.linspace(40, 25, dim), 3 * FAMILIES[family](7.0)
    x = np.clip(2 * uniform(300, dim) - 0.5, 0, 1) * extents  # Definiteness is lost on the boundary first.
    scaled = normalised(kernel, extents)
    assert np.linalg.eigvalsh(scaled.definite(x))[0] > -1e-12
    assert (scaled.definite(x).diagonal() == 1).all()
    steps = x[:, None] - x
    quadratic = np.vecdot(steps @ scaled.quadratic, steps)
    np.testing.assert_allclose(scaled.magnitude * scaled.unit(x) + quadratic, kernel(x), atol=1e-9)
    contrasts = null_space(PolynomialFeatures(least_degree(kernel)).fit_transform(x / extents).T)
    assert np.abs(contrasts.T @ (scaled.definite(x) - scaled.unit(x)) @ contrasts).max() < 1e-12
