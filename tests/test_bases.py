import numpy as np
import pytest
from support import kriging, reference_kernel, smooth, uniform

import hpcdual

KERNEL, POINTS, SHIFT = hpcdual.Matern(1.0, 0.1), uniform(250, 2), 1e-3
MATRIX, IDENTITY = reference_kernel(KERNEL, POINTS), np.eye(250)
EXACT = [
    ("lagrange", {}),
    ("power", {"gamma": -0.5}),
    ("power", {"gamma": 0.3}),
    ("newton", {}),
    ("samplets", {}),
    ("orthonormal_samplets", {}),
]


def make(name, regularization=SHIFT, **options):
    return hpcdual.dual_pair(name, POINTS, KERNEL, regularization=regularization, **options)


@pytest.mark.parametrize("shift", [0, SHIFT])
@pytest.mark.parametrize(("name", "options"), EXACT, ids=str)
def test_exact_pairs_are_biorthogonal_and_expand_the_fit(name, options, shift):
    pair, targets, values = make(name, shift, **options), uniform(30, 2, 1), smooth(POINTS)
    primal, dual = pair.primal_coefficients @ IDENTITY, pair.dual_coefficients @ IDENTITY
    np.testing.assert_allclose(primal.T @ (MATRIX + shift * IDENTITY) @ dual, IDENTITY, atol=1e-7)
    assert np.allclose(primal, dual) == (
        name in ("newton", "orthonormal_samplets") or options.get("gamma") == -0.5
    )
    expected = kriging(KERNEL, POINTS, values, shift, targets)[0]
    np.testing.assert_allclose(pair.primal(targets) @ pair.expand(values), expected, atol=1e-7)
    np.testing.assert_allclose(pair.dual(targets) @ pair.expand(values, dual=True), expected, atol=1e-7)
    np.testing.assert_allclose(pair.interpolate(values, targets), expected, atol=1e-7)


def test_the_lagrange_condition_holds_on_footprints():
    inside = hpcdual.footprint_pattern(POINTS, radius=0.2).toarray()
    defects = np.abs(make("localized_lagrange", 0, radius=0.2).dual(POINTS) - IDENTITY)
    assert defects[inside].max() < 1e-9 < 1e-4 < defects[~inside].max()
    cut = make("cutoff_lagrange", radius=0.2).dual_coefficients.toarray()
    np.testing.assert_allclose(cut, np.linalg.inv(MATRIX + SHIFT * IDENTITY) * inside, atol=1e-8)


def test_newton_factors_are_triangular():
    assert np.abs(np.triu(make("newton", 0).primal(POINTS), 1)).max() < 1e-10
    factor = make("localized_newton", kappa=1).primal_coefficients.toarray()
    assert not np.tril(factor, -1).any()
    assert (factor.diagonal() > 0).all()


@pytest.mark.parametrize(
    ("name", "full", "options"),
    [
        ("localized_lagrange", "lagrange", {}),
        ("cutoff_lagrange", "lagrange", {}),
        ("localized_newton", "newton", {}),
        ("localized_sqrt", "power", {"gamma": -0.5}),
    ],
)
def test_localized_bases_converge_to_the_full_ones(name, full, options):
    expected = make(full, **options).dual(POINTS, [3, 100, 249])
    errors = [
        np.abs(make(name, kappa=kappa).dual(POINTS, [3, 100, 249]) - expected).max()
        for kappa in (0.5, 1.5, 3, 9)
    ]
    assert errors[0] > 3 * errors[1] > 9 * errors[2] > 1e-9 > errors[3]


def test_error_measures_match_dense_ones():
    pair = make("localized_lagrange", radius=0.2)
    error = (MATRIX + SHIFT * IDENTITY) @ pair.dual_coefficients - IDENTITY
    expected = {
        "compression_rate": pair.dual_coefficients.nnz / 250**2,
        "error": np.abs(np.linalg.eigvals(error)).max(),
        "norm": np.linalg.norm(error, 2),
    }
    assert pair.errors() == pytest.approx(expected, rel=0.02)
