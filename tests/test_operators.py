"""One contract for all operators."""

import numpy as np
import pytest
from support import clustered, uniform

import hpcdual
from hpcdual.kernels.families import profile_of, scaled_for
from hpcdual.kernels.profile import Profile
from hpcdual.operators.aca import HierarchicalMatrix
from hpcdual.operators.crosses import compression
from hpcdual.operators.crosses.blocks import BLOCK
from hpcdual.operators.crosses.compression import compress
from hpcdual.operators.crosses.store import Store
from hpcdual.operators.dense import exact_rows
from hpcdual.operators.fmm import FastMultipole
from hpcdual.operators.multipole import skeleton
from hpcdual.system.sites import Sites

KERNELS = [hpcdual.Matern(0.5, 0.1), hpcdual.Matern(1.0, 1.0), hpcdual.Gaussian(0.05)]


@pytest.mark.parametrize("kernel", KERNELS, ids=["rough", "long", "gaussian"])
@pytest.mark.parametrize(("dim", "n"), [(1, 1500), (2, 3000), (3, 6500)])
@pytest.mark.parametrize("method", ["fmm", "aca", "samplet", "dense"])
def test_products_are_accurate_symmetric_and_linear(always_fast, method, dim, n, kernel):
    points = clustered(n // 4 if method == "samplet" else n, dim)
    x = np.random.default_rng(0).standard_normal((len(points), 2))
    operator = hpcdual.kernel_operator(points, kernel, regularization=0.5, method=method, tolerance=1e-5)
    y = operator @ x
    assert np.std(y[::9] - kernel(points[::9], points) @ x - 0.5 * x[::9]) <= 5e-5
    assert x[:, 0] @ y[:, 1] == pytest.approx(
        x[:, 1] @ y[:, 0], abs=1e-13 * np.linalg.norm(x) * np.linalg.norm(y)
    )
    np.testing.assert_allclose(operator @ (x @ [2, 3]), y @ [2, 3], atol=1e-9)


@pytest.mark.parametrize("make", [FastMultipole, HierarchicalMatrix])
@pytest.mark.parametrize(
    ("dim", "tolerances"), [(1, (1e-4, 1e-11)), (2, (1e-4, 1e-7, 1e-11)), (3, (1e-3, 1e-6))]
)
def test_the_error_follows_the_tolerance(always_fast, job, make, dim, tolerances):
    kernel = hpcdual.Matern(0.8, 0.2)
    sites, rows = Sites(job.team, scaled_for(kernel, uniform(12_000, dim))), np.arange(0, 12_000, 40)
    x = sites.random(0)
    for tolerance in tolerances:
        error = np.std(
            make(job, sites, profile_of(kernel), tolerance)(x)[:, rows]
            - exact_rows(job, sites, profile_of(kernel), x, rows)
        )
        assert 1e-4 * tolerance < error < 2 * tolerance


@pytest.mark.parametrize("make", [FastMultipole, HierarchicalMatrix])
@pytest.mark.parametrize("dim", [1, 2, 3])
def test_a_kernel_that_is_one_everywhere_sums_the_weights(job, make, dim):
    kernel, weights = (
        hpcdual.Gaussian(1e12),
        np.random.default_rng(0).integers(1, 99, (1, 2000)).astype(float),
    )
    operator = make(
        job, Sites(job.team, scaled_for(kernel, clustered(2000, dim))), profile_of(kernel), 1e-8, leaf_size=12
    )
    np.testing.assert_allclose(operator(weights), weights.sum(), rtol=1e-12)


def test_cells_too_large_to_expand_give_way_to_their_children(job, always_fast, monkeypatch):
    monkeypatch.setitem(skeleton._MAX_ORDER, 2, 10)
    kernel, rows = hpcdual.Gaussian(0.07), np.arange(0, 30_000, 100)
    sites = Sites(job.team, scaled_for(kernel, uniform(30_000, 2)))
    operator, x = FastMultipole(job, sites, profile_of(kernel), 1e-6), sites.random(0)
    assert min(operator._cells.expansions.levels) == 3
    assert operator.details["kernel_evaluations"] < 0.02 * 30_000**2
    assert np.std(operator(x)[:, rows] - exact_rows(job, sites, profile_of(kernel), x, rows)) < 2e-6


@pytest.mark.parametrize("dim", [1, 2])
def test_a_tolerance_below_rounding_keeps_the_work_linear(dim):
    operator = hpcdual.kernel_operator(uniform(30_000, dim), hpcdual.Matern(0.8, 0.3), tolerance=1e-14)
    assert operator.details["kernel_evaluations"] < 0.05 * 30_000**2


@pytest.mark.parametrize(("tolerance", "expands"), [(1e-4, True), (1e-10, False)])
def test_only_levels_that_repay_their_expansions_get_them(job, tolerance, expands):
    points, kernel = clustered(20_000, 3), hpcdual.Matern(0.5, 0.1)
    sites, rows = Sites(job.team, scaled_for(kernel, points)), np.arange(0, 20_000, 100)
    operator, x = FastMultipole(job, sites, profile_of(kernel), tolerance), sites.random(0)
    assert (operator.details["rank"] > 0) == expands
    assert np.std(operator(x)[:, rows] - exact_rows(job, sites, profile_of(kernel), x, rows)) < 5 * tolerance


def test_work_grows_linearly(always_fast):
    details = [
        hpcdual.kernel_operator(uniform(n, 2), hpcdual.Matern(0.5, 0.1), tolerance=1e-6).details
        for n in (8000, 128_000)
    ]
    for key in ("kernel_evaluations", "translation_flops"):
        assert 8 < details[1][key] / details[0][key] < 26


def test_aca_keeps_single_precision_only_where_the_tolerance_allows():
    points, kernel = uniform(4000, 2), hpcdual.Matern(0.5, 0.1)
    for tolerance, least, most in [(1e-5, 4, 5), (1e-12, 7.5, 8.5)]:
        details = hpcdual.kernel_operator(points, kernel, method="aca", tolerance=tolerance).details
        assert least < details["bytes"] / (details["compression_rate"] * 4000**2 / 2) < most


def test_aca_blocks_have_nearly_the_rank_of_their_singular_values():
    points = np.hstack([uniform(300, 3).T, uniform(500, 3).T + [[2], [0], [0]]])
    profile, layout = Profile(0.5), np.array([(0, 300, 300, 500, 0, 0, 0)], BLOCK)
    (chunk,) = compress(profile.code, points, layout, 1e-7)
    block, found = profile.matrix(points[:, :300], points[:, 300:]), np.zeros((500, 800))
    chunk.multiply(np.eye(800)[300:], found)
    tails = np.sqrt(np.cumsum(np.linalg.svd(block, compute_uv=False)[::-1] ** 2) / 300)
    assert np.linalg.norm(found[:, :300] - block.T) / np.sqrt(300) < 2e-7
    assert layout["rank"][0] <= 1.05 * np.sum(tails > 1e-7)


@pytest.mark.parametrize("budget", [0, 3e5])
def test_aca_streams_what_exceeds_its_budget(job, tmp_path, monkeypatch, budget):
    monkeypatch.setattr(compression, "_CHUNK", 2**15)
    sites, profile = Sites(job.team, 10 * uniform(2500, 2).T), Profile(0.5)
    whole = HierarchicalMatrix(job, sites, profile, 1e-6)
    streamed = HierarchicalMatrix(job, sites, profile, 1e-6, store=Store(tmp_path / "shards", budget))
    np.testing.assert_array_equal(streamed(sites.random(0)), whole(sites.random(0)))
    assert 0 <= whole.details["bytes"] - streamed.details["streamed_bytes"] <= budget
    assert whole.details["streamed_bytes"] == 0
    assert not list((tmp_path / "shards").iterdir())


@pytest.mark.parametrize("preconditioner", ["cholesky", "lagrange"])
@pytest.mark.parametrize(("tolerance", "trend"), [(1e-6, "none"), (1e-3, "linear")])
def test_a_fit_with_a_coarse_aca_meets_its_tolerance(tmp_path, preconditioner, tolerance, trend):
    points, kernel = uniform(2500, 2), hpcdual.Matern(0.5, 0.2)
    values = np.sin(9 * points).sum(axis=1)
    options = {"kernel": kernel, "regularization": 0.05, "trend": trend, "preconditioner": preconditioner}
    options |= {"operator": {"method": "aca", "tolerance": tolerance}, "rtol": 1e-10}
    model = hpcdual.fit(points, values, memory_per_rank="100MB", shards=tmp_path, **options)
    info, operator = model.info, model.info["operator"]
    assert info["verified_residual"] <= 1e-10
    assert 0 < operator["iterations"] < info["iterations"]
    assert operator["corrections"] >= 1 and operator["streamed_bytes"] == operator["bytes"]
    exact = hpcdual.fit(points, values, kernel=kernel, regularization=0.05, trend=trend, solver="dense")
    np.testing.assert_allclose(model(points[:50] + 0.01), exact(points[:50] + 0.01), atol=1e-7)


def test_aca_reports_its_compression_and_refuses_what_does_not_fit():
    points, kernel = uniform(20_000, 3), hpcdual.Matern(0.5, 0.1)
    details = hpcdual.kernel_operator(points[:8000, :2], kernel, method="aca", tolerance=1e-5).details
    assert 0.02 < details["compression_rate"] < 0.25
    assert 0 < details["error"] < 1e-5
    with pytest.raises(hpcdual.InputError, match=r"aca matrix would take about .* MB.*fmm"):
        hpcdual.fit(
            points,
            points[:, 0],
            kernel=kernel,
            regularization=0.1,
            operator="aca",
            preconditioner="none",
            memory_per_rank="100MB",
        )
