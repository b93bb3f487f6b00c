"""Footprints solved side by side, against LAPACK and against NumPy."""

import numpy as np
import pytest
from support import plain_fit, smooth, uniform

import hpcdual
from hpcdual.footprints import lanes, local
from hpcdual.footprints.local import Footprints, newton_columns
from hpcdual.kernels.families import profile_of, scaled_for


def footprints_of(kernel, points, sizes, shift):
    random = np.random.default_rng(1)
    members = np.concatenate([random.choice(len(points), size, replace=False) for size in sizes])
    offsets = np.append(0, np.cumsum(sizes))
    return Footprints(scaled_for(kernel, points), shift, offsets, members.astype(np.uint32))


def solved(kernel, footprints, columns, **options):
    out = np.full(len(footprints.members), np.nan)
    return out, newton_columns(profile_of(kernel), footprints, np.array(columns), out, **options)


@pytest.mark.parametrize(
    ("dim", "kernel"),
    [
        (1, hpcdual.Matern(0.5, 0.3)),
        (2, hpcdual.Matern(0.8, 0.3)),
        (3, 3 * hpcdual.Matern(1.5, (0.2, 0.5, 1)) + 0.2 * hpcdual.Spherical(0.4)),
        (5, hpcdual.Gaussian(0.5)),
    ],
)
def test_every_size_gives_the_last_column_of_the_inverse_factor(dim, kernel):
    points, shift = uniform(300, dim), 10 ** (-3 * uniform(300, 1, 1)[:, 0])
    sizes = np.random.default_rng(0).permutation([*range(1, 14), *[31] * 19, 52, lanes.LARGEST, 131])
    footprints = footprints_of(kernel, points, sizes, shift)
    values, jitter = solved(kernel, footprints, range(len(sizes)))
    assert jitter == (0, 0)
    for found, members in zip(
        *(np.split(a, footprints.offsets[1:-1]) for a in (values, footprints.members)), strict=True
    ):
        lower = np.linalg.cholesky(kernel(points[members]) + np.diag(shift[members]))
        np.testing.assert_allclose(found, np.linalg.inv(lower)[-1], atol=1e-9)


def test_a_result_does_not_depend_on_the_other_lanes():
    kernel = hpcdual.Matern(1.5, 0.3)
    footprints = footprints_of(kernel, uniform(100, 2), [30] * 11, np.full(100, 1e-6))
    together, alone = solved(kernel, footprints, range(11))[0], solved(kernel, footprints, [6])[0]
    np.testing.assert_array_equal(alone[180:210], together[180:210])
    assert np.isnan(np.delete(alone, range(180, 210))).all()


def test_a_singular_lane_goes_to_lapack_and_spoils_no_other():
    kernel, points = hpcdual.Matern(0.5, 0.3), uniform(100, 2)
    footprints = footprints_of(kernel, points, [10] * 9, np.zeros(100))
    footprints.members[23] = footprints.members[27]
    (values, jitter), (expected, lapacks) = (
        solved(kernel, footprints, range(9), lapack=on) for on in (False, True)
    )
    assert jitter == lapacks
    assert jitter.matrices == 1
    np.testing.assert_allclose(values, expected, atol=1e-9)


@pytest.mark.parametrize(
    "settings", [{"local_solver": "lapack"}, {"method": "cholesky"}, {"method": "lagrange"}]
)
def test_lapack_can_be_chosen_and_serves_the_papers_methods(settings, monkeypatch):
    points, kernel = uniform(400, 2), hpcdual.Matern(0.5, 0.3)
    expected = plain_fit(points, smooth(points), kernel).coefficients
    monkeypatch.delattr(local, "solve_side_by_side")
    model = plain_fit(points, smooth(points), kernel, preconditioner=settings | {"landmarks": 0})
    np.testing.assert_allclose(model.coefficients, expected, atol=1e-5)
