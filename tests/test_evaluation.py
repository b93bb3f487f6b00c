import shutil
from pathlib import Path

import h5py
import numpy as np
import pytest
from support import clustered, plain_fit, smooth, uniform, without_top_level

import hpcdual
from hpcdual.geometry.grid import Grid, tensor_points
from hpcdual.model.grids.values import grid_array
from hpcdual.model.public import function_of


def direct(model, targets):
    return model.kernel(targets, model.points) @ model.coefficients


def rms(values):
    return np.sqrt(np.mean(values**2, axis=0))


@pytest.mark.parametrize("sites", [uniform, clustered])
@pytest.mark.parametrize(
    "kernel", [hpcdual.Matern(0.5, 0.1), hpcdual.Gaussian(0.07)], ids=["rough", "gaussian"]
)
def test_the_tolerance_is_a_root_mean_square_relative_to_the_data(always_fast, sites, kernel):
    points = sites(4000, 3, 3)
    model, targets = (
        plain_fit(points, smooth(points), kernel, 0.01, rtol=1e-3),
        points + 0.01 * uniform(4000, 3),
    )
    errors = model(targets, tolerance=1e-3)[::10] - direct(model, targets[::10])
    assert 1e-7 < rms(errors) / rms(smooth(points)) <= 1e-3


def test_evaluation_without_the_top_level(job, always_fast):
    points, grid = uniform(6000, 2), Grid.over(np.zeros(2), np.ones(2), 150)
    model, targets = plain_fit(points, smooth(points), hpcdual.Matern(0.5, 0.2)), tensor_points(grid.axes).T
    with without_top_level():
        for values in (
            grid_array(job, function_of(model), grid, 1e-7).ravel(),
            model(targets, tolerance=1e-7),
        ):
            assert np.std(values[::31] - direct(model, targets[::31])) < 1e-7


@pytest.mark.parametrize("dim", [1, 2, 3])
def test_awkward_targets_equal_direct_summation(always_fast, dim):
    """On sites, on the faces and corners of cells, and 100 domain widths away."""
    points = np.vstack([uniform(2500, dim), np.zeros(dim), np.ones(dim)])
    model = plain_fit(points, smooth(points), hpcdual.Matern(0.5, 20.0))
    targets = np.vstack(
        [
            points[:500],
            np.round(16 * uniform(500, dim, 1)) / 16,
            clustered(1500, dim),
            100 + uniform(450, dim),
            np.full(dim, 1e9),
        ]
    )
    errors = model(targets, tolerance=1e-7) - direct(model, targets)
    assert rms(errors) <= 1e-7 * rms(smooth(points))
    assert np.abs(errors).max() <= 1e-6


@pytest.mark.parametrize(
    "kernel", [hpcdual.Matern(0.5, 0.3), hpcdual.Matern(3.0, (0.2, 0.4), 20), hpcdual.Gaussian(0.1)]
)
def test_gradients_match_differences(always_fast, kernel):
    points, targets = uniform(900, 2), uniform(900, 2, 1)
    model = plain_fit(points, np.column_stack([smooth(points), points[:, 0] ** 3]), kernel, trend="quadratic")
    few = targets[:60]
    differences = np.stack(
        [(model(few + step) - model(few - step)) / 2e-6 for step in 1e-6 * np.eye(2)], axis=2
    )
    np.testing.assert_allclose(model.gradient(targets)[:60], differences, atol=1e-5)
    assert np.isfinite(model.gradient(points)).all()


@pytest.mark.parametrize(
    ("shape", "kernel", "trend"),
    [
        ([5000], hpcdual.Matern(1.5, 0.1), "none"),
        ([150, 77], hpcdual.Matern(0.5, (0.1, 0.3)), "linear"),
        ([90, 60], hpcdual.Matern(1.5, (0.1, 0.3), 30), "constant"),
        ([37, 25, 30], hpcdual.Matern(0.5, 0.2), "constant"),
        ([40, 1, 40], hpcdual.Gaussian(0.2), "none"),
    ],
)
def test_grids_equal_direct_summation(job, always_fast, shape, kernel, trend):
    points = uniform(2000, len(shape))
    model = plain_fit(points, np.column_stack([smooth(points), points[:, 0] ** 2]), kernel, trend=trend)
    grid = Grid.over(np.full(len(shape), -0.1), np.full(len(shape), 1.2), shape)
    targets = tensor_points(grid.axes).T[::7]
    values = grid_array(job, function_of(model), grid, 1e-6).reshape(2, -1)[:, ::7]
    errors = values.T - direct(model, targets) - model._trend(targets).T
    assert (rms(errors) <= 1e-6 * model._spread).all()
    assert np.abs(errors).max() <= 1e-5


def test_a_saved_model_loads_whole(tmp_path):
    points = uniform(200, 2)
    model = plain_fit(
        points,
        smooth(points),
        hpcdual.Matern(0.8, (0.2, 0.3), 10),
        trend="linear",
        noise=points[:, 0],
        variance=2,
    )
    model.save(tmp_path / "model.h5")
    loaded = hpcdual.load(tmp_path / "model.h5")
    assert (loaded.kernel, loaded.trend, loaded.info) == (model.kernel, "linear", model.info)
    for method in ("__call__", "gradient", "std"):
        np.testing.assert_allclose(
            getattr(loaded, method)(points + 0.01), getattr(model, method)(points + 0.01), rtol=1e-12
        )


def test_the_stored_version_1_model_still_opens(tmp_path):
    path = Path(shutil.copy(Path(__file__).parent / "stored" / "version1" / "model.h5", tmp_path))
    table = np.loadtxt(
        Path(__file__).parent / "stored" / "version1" / "predictions.csv", delimiter=",", skiprows=1
    )
    np.testing.assert_allclose(hpcdual.load(path)(table[:, :2]), table[:, 2], atol=1e-12)
    with h5py.File(path, "r+") as file:
        file.attrs["format_version"] = 99
    with pytest.raises(hpcdual.InputError, match="upgrade"):
        hpcdual.load(path)
    path.write_bytes(path.read_bytes()[:3000])
    with pytest.raises(hpcdual.InputError, match="damaged"):
        hpcdual.load(path)
