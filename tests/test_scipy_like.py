"""`RBFInterpolator` against SciPy's, and under SciPy's own tests."""

import inspect
import pickle
import warnings

import numpy as np
import pytest
import scipy.interpolate
from numpy.testing import assert_allclose
from scipy._lib._array_api import array_namespace
from support import clustered, smooth, uniform

from hpcdual import InputError, RBFInterpolator
from hpcdual.api import scipy_like

with warnings.catch_warnings():
    warnings.simplefilter("ignore", pytest.PytestUnknownMarkWarning)
    from scipy.interpolate.tests import test_rbfinterp as scipys_tests

SPLINES = ["linear", "thin_plate_spline", "cubic", "quintic"]
KERNELS = [*SPLINES, "multiquadric", "inverse_multiquadric", "inverse_quadratic", "gaussian"]


class Ours(scipys_tests.TestRBFInterpolatorNeighborsNone):
    __test__ = False

    def build(self, *arguments, **options):
        return RBFInterpolator(*arguments, **options)


def scipys_cases():
    for name, method in inspect.getmembers(Ours, inspect.isfunction):
        if name.startswith("test_") and name != "test_chunking":  # It patches a private method of SciPy's.
            marks = [mark for mark in getattr(method, "pytestmark", []) if mark.args[:1] == ("kernel",)]
            for options in [{"kernel": kernel} for kernel in marks[0].args[1]] if marks else [{}]:
                yield pytest.param(name, options, id="-".join([name, *options.values()]))


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize(("name", "options"), list(scipys_cases()))
def test_scipys_own_cases_hold(name, options):
    method = getattr(Ours(), name)
    if "xp" in inspect.signature(method).parameters:
        options = options | {"xp": array_namespace(np.empty(0))}
    method(**options)


def test_the_signature_is_scipys():
    ours, theirs = (
        [(parameter.name, parameter.default) for parameter in inspect.signature(kind).parameters.values()]
        for kind in (RBFInterpolator, scipy.interpolate.RBFInterpolator)
    )
    assert ours == theirs


def compare(points, values, targets, atol, **options):
    ours = RBFInterpolator(points, values, **options)
    expected = scipy.interpolate.RBFInterpolator(points, values, **options)(targets)
    assert_allclose(ours(targets), expected, atol=atol, rtol=0, strict=True)
    return ours


def is_direct(interpolator):
    return isinstance(interpolator._solution, scipy_like._Direct)


@pytest.mark.thorough
@pytest.mark.parametrize("dim", [2, 3])
@pytest.mark.parametrize("kernel", KERNELS)
def test_the_fast_solver_agrees_with_scipy(kernel, dim):
    points, options = uniform(7000, dim), {} if kernel in SPLINES else {"epsilon": 5.0}
    ours = compare(
        points, smooth(points), uniform(500, dim, 1), 1e-4, kernel=kernel, smoothing=1e-3, **options
    )
    assert not is_direct(ours)


def test_weighted_complex_arrays_on_the_fast_solver(monkeypatch):
    monkeypatch.setattr(scipy_like, "_DIRECT_UP_TO", 100)
    points, targets = clustered(600, 2), clustered(600, 2)[:40] + 1e-3
    values = smooth(points)[:, None, None] * np.array([[1 + 2j], [3j]])
    smoothing = np.random.default_rng(0).uniform(1e-3, 1e-1, 600)
    ours = compare(points, values, targets, 1e-6, smoothing=smoothing)
    assert not is_direct(ours)
    assert_allclose(pickle.loads(pickle.dumps(ours))(targets), ours(targets), atol=1e-12)


@pytest.mark.parametrize(
    "options",
    [{"degree": 3}, {"degree": -1}, {"smoothing": -1e-7}, {"epsilon": -4.0, "kernel": "cubic"}],
    ids=["high degree", "no trend", "negative smoothing", "no convergence"],
)
def test_what_the_fast_solver_cannot_do_is_solved_directly(options, monkeypatch):
    monkeypatch.setattr(scipy_like, "_DIRECT_UP_TO", 100)
    monkeypatch.setattr(scipy_like, "_PATIENCE", 1)
    points = uniform(300, 2)
    assert is_direct(compare(points, smooth(points), points[:30] + 1e-3, 1e-5, **options))


def test_a_direct_solve_beyond_the_memory_is_refused():
    with pytest.raises(InputError, match="direct solve"):
        RBFInterpolator(uniform(10**6, 1), np.zeros(10**6), degree=3)


def test_missing_numbers_come_out_as_nan():
    points = uniform(50, 2)
    values = np.column_stack([smooth(points), smooth(points)])
    values[3, 1] = np.nan
    targets = np.array([[0.5, 0.5], [np.nan, 0.5]])
    ours = compare(points, values, targets, 1e-9)
    assert ours(np.empty((0, 2))).shape == (0, 2)


def test_neighbors_are_accepted_with_a_warning():
    points = uniform(80, 2)
    with pytest.warns(UserWarning, match="neighbors"):
        ours = RBFInterpolator(points, smooth(points), 10)
    assert_allclose(ours(points + 0.01), RBFInterpolator(points, smooth(points))(points + 0.01))


def test_a_result_that_is_rounding_noise_is_not_silent():
    points = uniform(200, 1)
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        with pytest.raises((RuntimeWarning, np.linalg.LinAlgError), match="[Ss]ingular"):
            RBFInterpolator(points, uniform(200, 1, 1), kernel="gaussian", epsilon=0.5)
