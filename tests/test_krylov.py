import numpy as np
import pytest

from hpcdual.solvers.krylov import plain_solution


@pytest.mark.parametrize("tolerance", [1e-6, 1e-13])
@pytest.mark.parametrize("eigenvalues", [np.ones(200), np.repeat([1.0, 3.0], 100), np.geomspace(1, 30, 200)])
def test_plain_cg_meets_its_tolerance_with_one_sum_a_step(eigenvalues, tolerance):
    random = np.random.default_rng(0)
    basis = np.linalg.qr(random.standard_normal((200, 200)))[0]
    matrix = basis * eigenvalues @ basis.T
    right = np.array([random.standard_normal(200), np.zeros(200), 1e-40 * basis[:, 0]])
    calls = []

    def product(x):
        calls.append("product")
        return x @ matrix

    def dot(x, y):
        calls.append("sum")
        return np.vecdot(x, y)

    x = plain_solution(product, dot, right, tolerance, 500)
    assert np.all(np.linalg.norm(right - x @ matrix, axis=1) <= tolerance * np.linalg.norm(right, axis=1))
    # CG gains (√κ - 1)/(√κ + 1) a step, which is 0.69 for κ = 30.
    assert calls.count("sum") - 1 == calls.count("product") <= np.log(tolerance / 11) / np.log(0.7)
