import numpy as np
import pytest
from scipy.spatial.transform import Rotation
from sklearn.gaussian_process import kernels
from support import uniform

import hpcdual
from hpcdual.kernels.families import lengths_and_rotation, metric_of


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
