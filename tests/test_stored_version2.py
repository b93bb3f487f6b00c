"""Models and pieces of format version 2 still open and resume. See test_stored.py for how they are scaled."""

import shutil

import h5py
import numpy as np
import pytest
from numpy.testing import assert_allclose
from radial import Dense
from support import ROOT

import hpcdual
from hpcdual.footprints import plan

STORED = ROOT / "tests" / "stored" / "version2"


def table(path):
    return np.loadtxt(STORED / path, delimiter=",", skiprows=1)


def resume(project, name):
    """In a copy, since a run writes to its folder. Returns what was reused."""
    folder = shutil.copytree(STORED, project.folder / "stored")
    project.output = folder / name
    assert {path.read_bytes()[:16] for path in project.output.glob("*/*.h5")} == {b"hpcdual-piece 2 "}
    assert project.command("run", folder / f"{name}.yaml") == 0, project.messages
    return project.summary["reused"]


@pytest.mark.parametrize(
    ("name", "data", "kernel", "regularization", "reused"),
    [
        ("landmarks", "small.csv", hpcdual.Matern(0.5, 4), 0.25, {"shards": 2, "iterations": 3}),
        (
            "spline",
            "small.csv",
            hpcdual.ThinPlate() + 0.5 * hpcdual.Spherical((2, 1)),
            0.0625,
            {"shards": 2, "iterations": 4},
        ),
        ("samplet", "tiny.csv", hpcdual.Matern(0.5, 1), 0.0625, {"factors": 1}),
    ],
)
def test_a_solve_continues(project, name, data, kernel, regularization, reused):
    assert resume(project, name) == reused
    rows = table(data)
    expected = Dense(kernel, rows[:, :2], rows[:, 2], regularization)(table("targets.csv"))
    assert_allclose(project.predictions[:, 2], expected, atol=1e-6)


def test_chosen_parameters_are_kept(project):
    assert resume(project, "chosen")["selections"] == 1
    assert hpcdual.load(project.output / "model.h5").kernel == hpcdual.Matern(1.5, 7.262)


def test_grid_tiles_are_reused(project):
    assert resume(project, "tiles")["tiles"] == 2
    model = hpcdual.load(STORED / "tiles" / "model.h5")
    with h5py.File(project.output / "grid.h5") as grid:
        nodes = np.stack(np.meshgrid(grid["x"], grid["y"]), axis=2).reshape(-1, 2)
        assert_allclose(grid["values"][()].ravel(), model(nodes), atol=1e-7)


def test_shards_with_sparse_landmarks_are_reused(tmp_path, monkeypatch):
    monkeypatch.setattr(plan, "MOST_DENSE", 0)
    folder, rows = shutil.copytree(STORED / "sparse-landmarks", tmp_path / "shards"), table("small.csv")
    before = {path: path.stat().st_mtime_ns for path in folder.iterdir()}
    problem, options = (
        (rows[:, :2], hpcdual.Matern(0.5, 4)),
        {"regularization": 0.25, "neighbors": 6, "landmarks": 16},
    )
    kept, new = (
        hpcdual.preconditioner(*problem, shards=folder, **options),
        hpcdual.preconditioner(*problem, **options),
    )
    assert_allclose(kept @ rows[:, 2], new @ rows[:, 2], atol=1e-6)
    assert {path: path.stat().st_mtime_ns for path in folder.iterdir()} == before


@pytest.mark.parametrize("name", ["spline", "splines", "definite", "nested", "covariates"])
def test_a_model_opens_whole(name):
    path, targets = STORED / "models" / f"{name}.h5", table("targets.csv")
    with h5py.File(path) as file:
        assert file.attrs["format_version"] == 2
    model, given = (
        hpcdual.load(path),
        {"covariates": np.sin(5 * targets[:, 0])} if name == "covariates" else {},
    )
    found = np.column_stack([model(targets, **given), model.gradient(targets, **given)])
    expected = table(path.with_suffix(".csv"))
    assert_allclose(found, expected[:, :3], rtol=1e-6, atol=1e-6)
    assert_allclose(model.std(targets, **given), expected[:, 3], rtol=1e-3)
