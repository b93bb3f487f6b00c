"""The coarse term. Most tests lower the number of landmarks from which it is sparse, to stay small."""

from functools import partial

import numpy as np
import pytest
from support import clustered, kriging, plain_fit, reference_kernel, smooth, uniform

import hpcdual
from hpcdual.footprints import block, plan
from hpcdual.footprints.block import Entries
from hpcdual.footprints.coarse_dense import DenseCoarse
from hpcdual.kernels.families import profile_of, scaled_for
from hpcdual.parallel.team import Team

KERNEL = hpcdual.Matern(1.5, 0.2)
MOST_DENSE = 50


@pytest.fixture
def sparse(monkeypatch):
    monkeypatch.setattr(plan, "MOST_DENSE", MOST_DENSE)


def noisy_fit(points, kernel, regularization, **options):
    values = smooth(points) + np.random.default_rng(0).normal(0, 0.1, len(points))
    return plain_fit(points, values, kernel, regularization, rtol=1e-6, **options)


def landmarks(model):
    return model.info["preconditioner"]["landmarks"]


def test_the_dense_elimination_inverts_its_matrix():
    points, (half, x) = uniform(250, 2), np.split(uniform(250, 42, 1) - 0.5, [40], axis=1)
    gram = half @ half.T
    rows, columns = np.indices(gram.shape).reshape(2, -1)
    coarse = DenseCoarse(
        Team(), profile_of(KERNEL), scaled_for(KERNEL, points), 0.01, Entries(rows, columns, gram.ravel())
    )
    expected = np.linalg.inv(np.linalg.inv(reference_kernel(KERNEL, points) + 0.01 * np.eye(250)) + gram)
    np.testing.assert_allclose(coarse(x.T), x.T @ expected, atol=1e-9)
    some = np.arange(3, 250, 7)
    np.testing.assert_allclose(coarse.covariance(some), expected[np.ix_(some, some)], atol=1e-10)


@pytest.mark.usefixtures("sparse")
@pytest.mark.parametrize("count", [20, 51, 300])
def test_the_preconditioner_is_symmetric_and_near_the_inverse(count, monkeypatch):
    monkeypatch.setattr(block, "_STRIP_ENTRIES", 1000)
    points = uniform(300, 2)
    matrix = hpcdual.preconditioner(points, KERNEL, regularization=0.1, landmarks=count) @ np.eye(300)
    np.testing.assert_allclose(matrix, matrix.T, atol=1e-5 * matrix.max())
    spectrum = np.linalg.eigvals(matrix @ (reference_kernel(KERNEL, points) + 0.1 * np.eye(300))).real
    assert 0.7 < spectrum.min() <= spectrum.max() < 1.4


@pytest.mark.thorough
@pytest.mark.usefixtures("sparse")
def test_iterations_do_not_grow_with_the_noisy_sites():
    kernel = hpcdual.Matern(0.5, 0.3)
    few, many = (noisy_fit(uniform(n, 2), kernel, 3e-5 * n) for n in (4000, 64_000))
    assert many.iterations <= few.iterations + 2 <= 9
    fixed = noisy_fit(uniform(64_000, 2), kernel, 3e-5 * 64_000, preconditioner={"landmarks": MOST_DENSE})
    assert fixed.iterations >= 2 * many.iterations


@pytest.mark.usefixtures("sparse")
@pytest.mark.parametrize(
    ("points", "kernel", "regularization", "noise", "most"),
    [
        (uniform(10_000, 1), hpcdual.Matern(1.5, 0.01), 0.3, None, 9),
        (uniform(10_000, 2), hpcdual.Matern(2.5, 1.0), 1e-5, None, 17),
        (uniform(10_000, 2), hpcdual.Matern(0.5, 0.3), 0, 10 ** (1.5 * uniform(10_000, 1, 1)[:, 0] - 0.5), 9),
        (clustered(10_000, 2), hpcdual.Gaussian(0.03), 0.1, None, 18),
        (uniform(6000, 3), hpcdual.Matern(0.5, 1.0), 1.0, None, 10),
    ],
    ids=["line", "smooth", "noise by site", "clusters", "cube"],
)
def test_sparse_landmarks_suit_many_problems(points, kernel, regularization, noise, most):
    model = noisy_fit(points, kernel, regularization, noise=noise, variance=1)
    assert landmarks(model) > MOST_DENSE
    assert model.converged
    assert model.iterations <= most


@pytest.mark.usefixtures("sparse")
def test_the_number_of_landmarks_repeats_the_choice(tmp_path):
    problem = clustered(6000, 2), hpcdual.Matern(0.5, 0.1), 0.3
    chosen = noisy_fit(*problem, shards=tmp_path)
    shards = sorted(tmp_path.rglob("*.h5"))
    used = {key: chosen.info["preconditioner"][key] for key in ("neighbors", "landmarks")}
    repeated = noisy_fit(*problem, preconditioner=used, shards=tmp_path)
    assert used["landmarks"] > MOST_DENSE
    assert sorted(tmp_path.rglob("*.h5")) == shards
    assert repeated.info["residual_history"] == chosen.info["residual_history"]


@pytest.mark.usefixtures("sparse")
@pytest.mark.parametrize("regularization", [0, 1e-3, 100])
def test_any_number_of_landmarks_gives_the_same_fit(regularization):
    points, targets, kernel = uniform(500, 2), uniform(20, 2, 1), hpcdual.Matern(0.5, 0.2)
    if regularization:
        points[:200] = points[0]
    expected = kriging(kernel, points, smooth(points), regularization, targets)[0]
    for count in (60, 499, 1000):
        model = plain_fit(points, smooth(points), kernel, regularization, preconditioner={"landmarks": count})
        assert landmarks(model) == min(count, 500)
        assert model.iterations <= 12
        np.testing.assert_allclose(model(targets), expected, atol=1e-6)


def footprints_and_iterations(points, length_scale, *, regularization, **options):
    model = plain_fit(points, smooth(points), hpcdual.Matern(0.5, length_scale), regularization, **options)
    return model.info["preconditioner"]["neighbors"], landmarks(model), model.iterations


def fewer_sites_make_a_crowd(monkeypatch, dim):
    for crowds in (plan._CROWD, plan._DENSE_CROWD):
        monkeypatch.setitem(crowds, dim, crowds[dim]._replace(sites=1000))


@pytest.mark.thorough
@pytest.mark.usefixtures("sparse")
def test_crowded_areas_get_more_neighbours_and_then_landmarks(monkeypatch):
    fewer_sites_make_a_crowd(monkeypatch, 2)
    square = uniform(60_000, 2)
    lines = np.column_stack([square[:, 0], np.round(8 * square[:, 1]) / 8])

    chosen = partial(footprints_and_iterations, regularization=1e-7)
    assert chosen(square, 0.05)[:2] == chosen(lines, 1.0)[:2] == (30, 0)
    for length_scale, expected in ((0.3, (45, 0)), (1.5, (30, 234))):
        *footprints, iterations = chosen(square, length_scale)
        assert tuple(footprints) == expected
        assert iterations < chosen(square, length_scale, preconditioner={"landmarks": 0})[2]


@pytest.mark.thorough
@pytest.mark.usefixtures("sparse")
def test_crowded_volumes_get_more_neighbours_and_then_landmarks(monkeypatch):
    fewer_sites_make_a_crowd(monkeypatch, 3)
    cube = uniform(20_000, 3)
    sphere = (cube - 0.5) / np.linalg.norm(cube - 0.5, axis=1, keepdims=True) / 2

    chosen = partial(footprints_and_iterations, regularization=1e-4)
    assert chosen(cube, 0.05)[:2] == chosen(sphere, 1.0)[:2] == (50, 0)
    for length_scale, expected in ((0.3, (70, 0)), (1.0, (50, 156))):
        *footprints, iterations = chosen(cube, length_scale)
        assert tuple(footprints) == expected
        assert iterations < chosen(cube, length_scale, preconditioner={"landmarks": 0})[2]
