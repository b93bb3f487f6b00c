"""Single precision: its loops against the double ones, and where it is refused."""

import os

import numpy as np
import pytest
from support import clustered, launch, plain_fit, smooth, uniform

import hpcdual
from hpcdual.footprints import factor
from hpcdual.footprints.factor import Factor
from hpcdual.footprints.local import Footprints, Rounding, newton_columns, suits_single
from hpcdual.kernels import loops
from hpcdual.kernels.families import profile_of, scaled_for
from hpcdual.kernels.profile import Profile
from hpcdual.model import kriging as deviations
from hpcdual.native.simd import WIDE
from hpcdual.operators.dense import exact_rows
from hpcdual.operators.fmm import FastMultipole
from hpcdual.operators.multipole import far, near
from hpcdual.system.linear import System
from hpcdual.system.settings import PreconditionerSettings
from hpcdual.system.sites import Sites

PROFILES = [
    *(Profile(nu) for nu in (0.5, 0.8, 1.5, 2.5, np.inf)),
    *(Profile(family=name) for name in ("linear", "thin_plate", "cubic", "multiquadric", "spherical")),
]


@pytest.fixture
def always_mixed(always_fast, monkeypatch):
    for module in (near, far):
        monkeypatch.setattr(module, "_SINGLE_FROM", 0)
    for module in (factor, deviations):
        monkeypatch.setattr(module, "MIXED_FROM", 0)


@pytest.mark.parametrize("profile", PROFILES, ids=lambda profile: profile.identity)
def test_kernel_values_in_single_precision(profile):
    squares = np.append(0, np.geomspace(1e-12, 1e5, 1001)).astype(np.float32)
    values, expected = np.pad(squares, (0, 2 * WIDE)), profile(squares.astype(float))
    loops.apply_profile(values, 0, len(squares), profile.code)
    np.testing.assert_allclose(values[: len(squares)], expected, rtol=4e-7, atol=4e-7)


@pytest.mark.parametrize(
    ("dim", "tolerance", "share"), [(1, 1e-3, 1), (2, 1e-3, 1), (3, 3e-3, 1), (2, 1e-9, 0)]
)
def test_products_are_rounded_only_within_their_tolerance(always_mixed, job, dim, tolerance, share):
    kernel = hpcdual.Matern(0.5, 0.2)
    sites = Sites(job.team, scaled_for(kernel, uniform(5000, dim)) + 1e5)
    x, rows = np.vstack([sites.random(0), 1e-6 * sites.random(1)]), np.arange(0, 5000, 20)
    operator = FastMultipole(job, sites, profile_of(kernel), tolerance, leaf_size=40, mixed=True)
    errors = operator(x)[:, rows] - exact_rows(job, sites, profile_of(kernel), x, rows)
    assert np.all(errors.std(axis=1) < 2 * tolerance * x.std(axis=1))
    assert operator.details["single_precision"] == {"near": share, "far": share}


@pytest.mark.parametrize("size", [1e-170, 1e-44, 1e60])
def test_weights_beyond_its_range_keep_double_precision(always_mixed, job, size):
    sites = Sites(job.team, uniform(2000, 2).T.copy())
    rounded, plain = (FastMultipole(job, sites, Profile(0.5), 1e-3, 40, mixed=on) for on in (True, False))
    np.testing.assert_array_equal(rounded(size * sites.random(0)), plain(size * sites.random(0)))


@pytest.mark.parametrize(("shift", "is_suitable"), [(1e-2, True), (1e-9, False)])
def test_footprints_fall_back_to_double_precision_one_by_one(shift, is_suitable):
    kernel, points = hpcdual.Matern(2.5, 0.5), uniform(2000, 2) + 1e4
    shifts = np.where(np.arange(2000) < 200, 1e-2 * 1e-9 / shift, shift)  # A tenth are of the other kind.
    members = np.arange(2000, dtype=np.uint32)
    footprints = Footprints(scaled_for(kernel, points), shifts, np.arange(0, 2001, 50), members)
    profile, rounding, (mixed, double) = profile_of(kernel), Rounding(1e-3), np.empty((2, 2000))
    newton_columns(profile, footprints, np.arange(40), mixed, rounding=rounding)
    newton_columns(profile, footprints, np.arange(40), double)
    assert suits_single(profile, footprints, rounding) == is_suitable
    np.testing.assert_allclose(mixed[49::50], double[49::50], rtol=1e-3)
    is_rounded = (mixed != double).reshape(40, 50).any(axis=1)
    assert is_rounded[shifts[::50] > 1e-3].all()
    assert is_rounded[shifts[::50] < 1e-3].mean() < 0.5


def test_a_factor_takes_half_the_bytes_and_as_many_iterations(always_mixed, job, monkeypatch):
    points, kernel = clustered(4000, 2), hpcdual.Matern(0.5, 0.2)
    system = System(job, kernel, points, 1e-3)
    factors = [Factor(system, PreconditionerSettings(), mixed=on) for on in (True, False)]
    sizes = [sum(b.values.nbytes + b.indices.nbytes for b in f._shards.kept.values()) for f in factors]
    assert 2 * sizes[0] == sizes[1]
    mixed = plain_fit(points, smooth(points), kernel, rtol=1e-11)
    monkeypatch.setattr(factor, "MIXED_FROM", np.inf)
    double = plain_fit(points, smooth(points), kernel, rtol=1e-11)
    assert abs(mixed.iterations - double.iterations) <= 1
    np.testing.assert_allclose(mixed(points[::50]), double(points[::50]), atol=1e-9)


def test_a_factor_of_huge_columns_stays_in_double_precision(always_mixed, job):
    system = System(job, hpcdual.Gaussian(0.3), uniform(3000, 2), 1e-12)
    blocks = Factor(system, PreconditionerSettings(landmarks=0), mixed=True)._shards.kept.values()
    assert {block.values.dtype for block in blocks} == {np.dtype(float)}


def test_standard_deviations_keep_three_digits(always_mixed, monkeypatch):
    points, kernel = uniform(2000, 2), hpcdual.Matern(0.5, 0.2)
    targets = np.vstack([uniform(300, 2, 1), points[:50]])
    mixed = plain_fit(points, smooth(points), kernel, regularization=1e-2).std(targets)
    monkeypatch.setattr(deviations, "MIXED_FROM", np.inf)
    double = plain_fit(points, smooth(points), kernel, regularization=1e-2).std(targets)
    assert 0 < np.abs(mixed / double - 1).max() < 1e-3


@pytest.mark.thorough
def test_a_large_fit_is_mixed_by_default_and_reaches_its_tolerance():
    points, kernel = uniform(60_000, 2), hpcdual.Matern(0.5, 0.1)
    model = plain_fit(points, smooth(points), kernel, rtol=1e-9)
    assert model.info["operator"]["rough"]["single_precision"]["near"] == 1
    residual = smooth(points[:300]) - kernel(points[:300], points) @ model.coefficients
    assert np.std(residual - 1e-3 * model.coefficients[:300]) < 2e-9 * np.std(smooth(points))


@pytest.mark.thorough
def test_the_loops_are_right_with_avx2_alone():
    features = "+avx,+avx2,+fma,+bmi,+bmi2,+popcnt,+lzcnt,+sse4.2"
    tests = [
        __file__,
        *(os.path.join(os.path.dirname(__file__), f"test_{n}.py") for n in ("lanes", "geometry")),
    ]
    check = "from hpcdual.native.simd import REGISTER; import pytest, sys; assert REGISTER == 4; "
    command = check + f"sys.exit(pytest.main(['-q', '-p', 'no:cacheprovider', *{tests}]))"
    done = launch(1, "-c", command, environment={"NUMBA_CPU_NAME": "znver2", "NUMBA_CPU_FEATURES": features})
    assert done.returncode == 0, done.stdout
