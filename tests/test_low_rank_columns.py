"""Columns of large footprints from a low-rank factor, against LAPACK on each footprint."""

import numpy as np
import pytest

from hpcdual.footprints import local
from hpcdual.footprints.columns import solve_footprints
from hpcdual.footprints.low_rank import LowRankSolver
from hpcdual.footprints.plan import Rule
from hpcdual.footprints.resolvents import root_correction
from hpcdual.geometry.neighbours import Neighbours
from hpcdual.kernels.profile import Profile

COLUMNS = np.arange(80)


def footprints_in(points, shift, *, size=800, earlier=False):
    own = np.argsort(np.linalg.norm(points - points.mean(axis=1, keepdims=True), axis=0))[COLUMNS]
    near = [np.argsort(np.linalg.norm(points - points[:, [site]], axis=0))[:size] for site in own]
    near = [np.sort(sites[sites < site] if earlier else sites) for sites, site in zip(near, own, strict=True)]
    members = local.assemble(own, Neighbours(np.cumsum([0, *map(len, near)]), np.concatenate(near)))
    return local.Footprints(points, shift * np.ones(points.shape[1]), *members), points[:, own]


def worst_error(profile, footprints, found, power):
    expected, checked = np.zeros_like(found), COLUMNS[[0, 41, 79] if power == -0.5 else slice(0, None, 8)]
    (local.root_columns if power == -0.5 else local.newton_columns)(profile, footprints, checked, expected)
    parts = [slice(*footprints.offsets[column : column + 2]) for column in checked]
    return max(np.linalg.norm((found - expected)[part]) / np.linalg.norm(expected[part]) for part in parts)


@pytest.mark.parametrize("power", [-0.5, -1.0])
@pytest.mark.parametrize(
    ("dim", "width", "nu", "shift", "tolerance", "copies"),
    [
        (2, 1.5, 1.5, 0.1, 1e-3, 1),
        (2, 0.3, 0.5, 1.0, 1e-2, 1),
        (2, 2.0, np.inf, 1e-3, 1e-4, 1),
        (1, 9.0, 2.5, 1e-3, 1e-4, 1),
        (3, 0.5, 2.5, 0.05, 1e-3, 1),
        (2, 3.0, 1.5, 0.01, 1e-3, 40),
    ],
)
def test_the_columns_meet_their_tolerance(power, dim, width, nu, shift, tolerance, copies):
    points = np.tile(width * np.random.default_rng(dim).random((dim, 2000 // copies)), copies)
    footprints, features = footprints_in(points, shift, earlier=power == -1)
    profile, found = Profile(nu), np.zeros(len(footprints.members))
    solver = LowRankSolver(profile, footprints, found, power=power, tolerance=tolerance)
    assert not len(solver.solve(features, COLUMNS))
    assert worst_error(profile, footprints, found, power) <= tolerance


@pytest.mark.parametrize("shift", [0.0, 1e-4, np.linspace(0.1, 1, 2000)], ids=["none", "small", "varying"])
def test_what_has_no_low_rank_takes_the_other_routes(shift):
    footprints, features = footprints_in(40 * np.random.default_rng(0).random((2, 2000)), shift)
    profile, unused = Profile(0.5), np.zeros(len(footprints.members))
    left = LowRankSolver(profile, footprints, unused, power=-1.0, tolerance=1e-3).solve(features, COLUMNS)
    np.testing.assert_array_equal(left, COLUMNS)
    found, _ = solve_footprints(profile, Rule("cholesky", 800, np.inf, 1e-3), footprints, features)
    assert worst_error(profile, footprints, found, -1.0) <= 1e-3


@pytest.mark.parametrize("tolerance", [1e-3, 1e-9])
def test_the_inverse_root_in_the_small_space(tolerance):
    factor = np.random.default_rng(0).normal(size=(200, 60)) * np.geomspace(10, 1e-3, 60)
    values, vectors = np.linalg.eigh(factor @ factor.T + 0.01 * np.eye(200))
    expected = vectors @ (vectors[0] / np.sqrt(values))
    found = factor @ root_correction(
        np.asfortranarray(np.triu(factor.T @ factor)), factor[0], 0.01, tolerance
    )
    found[0] += 10
    assert np.linalg.norm(found - expected) <= tolerance * np.linalg.norm(expected)
