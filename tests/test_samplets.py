from pathlib import Path

import numpy as np
import pytest
from support import clustered, kriging, launch, plain_fit, reference_kernel, smooth, uniform

import hpcdual
from hpcdual.geometry.polynomials import exponents
from hpcdual.solvers.sparse import storage, symbolic
from hpcdual.solvers.sparse.graph import lightest_cover

KERNEL = hpcdual.Matern(1.5, 0.1)
SETS = {
    "1D": uniform(333, 1),
    "2D": clustered(700, 2),
    "3D": uniform(650, 3),
    "collinear": uniform(300, 1) * [1, 2],
    "repeated": np.tile(uniform(40, 2), (9, 1)),
    "few": uniform(4, 3),
}


@pytest.mark.parametrize("name", SETS)
@pytest.mark.parametrize("moments", [1, 3, 6])
def test_the_basis_is_orthogonal_with_vanishing_moments(name, moments):
    points = SETS[name]
    basis, identity = hpcdual.SampletBasis(points, moments=moments), np.eye(len(points))
    transform = basis.transform(identity)
    np.testing.assert_allclose(transform @ transform.T, identity, atol=1e-10)
    np.testing.assert_allclose(basis.inverse(identity), transform.T, atol=1e-13)
    np.testing.assert_allclose(basis.to_scipy().toarray(), transform, atol=1e-13)
    monomials = (points[:, None] ** exponents(points.shape[1], moments - 1)).prod(axis=2)
    assert np.abs(basis.transform(monomials)[basis.levels > 0]).max(initial=0) <= 1e-10
    assert (basis.levels == 0).sum() == min(monomials.shape)


def test_smooth_data_compress():
    points = uniform(20_000, 2)
    basis = hpcdual.SampletBasis(points)
    coefficients = basis.compress(smooth(points), 1e-5)
    assert np.count_nonzero(coefficients) < 1500
    assert 0 < np.abs(basis.inverse(coefficients) - smooth(points)).max() < 1e-4


@pytest.fixture(scope="module", params=[(1, 600), (2, 1000), (3, 400)], ids=str)
def compressed(request):
    dim, n = request.param
    points = uniform(n, dim)
    matrix = hpcdual.SampletMatrix(
        points, KERNEL, regularization=0.01, moments=4, cutoff=0.15, threshold=1e-6
    )
    transform = matrix.basis.to_scipy().toarray()
    return matrix, transform, reference_kernel(KERNEL, points) + 0.01 * np.eye(n), matrix.to_scipy().toarray()


def test_compression_and_solve_match_the_dense_matrix(compressed):
    matrix, transform, exact, sparse = compressed
    assert np.abs(sparse - transform @ exact @ transform.T).max() < 5e-6
    negligible = np.abs(transform @ exact @ transform.T) < 1e-7  # A tenth of the threshold.
    assert negligible.any() and not sparse[negligible].any()
    right = uniform(len(exact), 2, 1)
    np.testing.assert_allclose(matrix @ matrix.solve(right), right, atol=1e-10)
    assert np.linalg.norm(exact @ matrix.solve(right) - right) < 1e-3 * np.linalg.norm(right)
    assert matrix.log_determinant() == pytest.approx(np.linalg.slogdet(sparse)[1], rel=1e-12)
    assert matrix.log_determinant() == pytest.approx(np.linalg.slogdet(exact)[1], abs=1e-2)


def test_the_factor_and_the_selected_inverse(compressed):
    matrix, _, _, sparse = compressed
    (lower, order), selected = matrix.cholesky(), matrix.selected_inverse().toarray()
    np.testing.assert_allclose(lower.toarray(), np.linalg.cholesky(sparse[order][:, order]), atol=1e-10)
    pattern = (lower + lower.T).toarray() != 0
    np.testing.assert_allclose(
        selected[order][:, order], np.linalg.inv(sparse)[order][:, order] * pattern, atol=1e-8
    )


@pytest.mark.thorough
@pytest.mark.parametrize("gamma", [-0.5, -1.3, 0.5])
def test_powers_match_the_eigendecomposition(compressed, gamma):
    matrix, transform, _, sparse = compressed
    values, vectors = np.linalg.eigh(sparse)
    power, x = (vectors * values**gamma) @ vectors.T, uniform(len(sparse), 1, 1)[:, 0]
    expected = transform.T @ power @ transform @ x
    assert np.linalg.norm(matrix.power(gamma, x, tolerance=1e-7) - expected) <= 1e-7 * np.linalg.norm(
        expected
    )
    np.testing.assert_allclose(
        matrix.sparse_power(gamma, tolerance=1e-5).toarray(),
        power * (sparse != 0),
        atol=2e-5 * (values**gamma).max(),
    )


@pytest.mark.parametrize("dim", [2, 3])
def test_the_direct_solver_is_refined_to_the_tolerance(dim):
    points, targets = uniform(2500, dim), uniform(50, dim, 1)
    model = plain_fit(points, smooth(points), KERNEL, solver="samplet", rtol=1e-7)
    assert model.iterations <= 4
    np.testing.assert_allclose(
        model(targets), kriging(KERNEL, points, smooth(points), 1e-3, targets)[0], atol=1e-5
    )


def test_entries_grow_like_n_log_n_and_contraction_costs_little_fill(monkeypatch):
    def make(n):
        return hpcdual.SampletMatrix(
            uniform(n, 2), KERNEL, regularization=1e-6 * n, moments=4, threshold=1e-8 * n
        )

    assert make(16_000).to_scipy().nnz < 8 * 1.4 * make(2000).to_scipy().nnz
    exact = make(4000).cholesky()[0].nnz
    monkeypatch.setattr(symbolic, "_FEW_ENTRIES", 0)
    assert make(4000).cholesky()[0].nnz < 1.3 * exact < 0.2 * 4000**2


def test_refusals_name_the_setting():
    points = uniform(2000, 2)
    with pytest.raises(hpcdual.InputError, match="not positive definite with samplets.threshold 0.01"):
        hpcdual.SampletMatrix(points, KERNEL, regularization=1e-6, threshold=0.01).log_determinant()
    with pytest.raises(hpcdual.InputError, match="Cholesky factor would take.*samplets.threshold"):
        hpcdual.SampletMatrix(points, KERNEL, regularization=0.1, memory_per_rank="3MB").log_determinant()


def test_a_stored_factor_serves_new_values(tmp_path, monkeypatch):
    points, right = uniform(900, 2), uniform(900, 2, 1)
    expected = hpcdual.SampletMatrix(points, KERNEL, regularization=0.1, shards=tmp_path).solve(right)
    monkeypatch.setattr(
        "hpcdual.samplets.solver.SampletSystem.plan", lambda *_: pytest.fail("factorised again")
    )
    np.testing.assert_allclose(
        hpcdual.SampletMatrix(points, KERNEL, regularization=0.1, shards=tmp_path).solve(right),
        expected,
        atol=1e-12,
    )


@pytest.mark.thorough
def test_ranks_share_the_work_and_read_each_others_factor(tmp_path):
    program = Path(__file__).with_name("ranks_samplets.py")
    for ranks, checks in ((4, "factors powers varying_noise shares indefinite"), (3, "")):
        done = launch(ranks, program, tmp_path / "shards", *checks.split())
        assert done.returncode == 0, done.stderr


def test_the_lightest_cover_is_the_lightest():
    random = np.random.default_rng(0)
    subsets = (np.arange(2**10)[:, None] >> np.arange(10) & 1).astype(bool)
    for _ in range(20):
        ends, weights = random.integers(0, 5, (2, 12)) + [[0], [5]], random.integers(1, 9, 10)
        cover = lightest_cover(ends, weights[ends])
        assert np.isin(ends, cover).any(axis=0).all()
        assert weights[cover].sum() == (subsets @ weights)[subsets[:, ends].any(axis=1).all(axis=1)].min()


def test_a_stored_factor_that_this_host_sees_late_is_waited_for_and_a_lost_one_is_rebuilt(
    tmp_path, monkeypatch
):
    def log_determinant():
        return hpcdual.SampletMatrix(
            SETS["1D"], KERNEL, regularization=0.1, shards=tmp_path
        ).log_determinant()

    expected, seen, read_piece = log_determinant(), set(), storage.read_piece
    written = {path: path.stat().st_mtime_ns for path in tmp_path.glob("*-factor*")}

    def read_late(path, identity):
        is_late = "-factor-" in path.name and path not in seen
        seen.add(path)
        return None if is_late else read_piece(path, identity)

    monkeypatch.setattr(storage, "read_piece", read_late)
    assert log_determinant() == expected
    assert {path: path.stat().st_mtime_ns for path in written} == written
    next(tmp_path.glob("*-factor-rows-*")).unlink()
    assert log_determinant() == pytest.approx(expected)
