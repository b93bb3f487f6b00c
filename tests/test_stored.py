"""What version 0.1.0 stored still opens and resumes. Each config in the folder says how its run ended.

Fingerprints hash scaled coordinates. So these are multiples of 2⁻¹⁰, and the kernels scale them by a power
of two: every processor gets the same bits.
"""

import json
import pickle
import shutil

import h5py
import numpy as np
import pytest
from numpy.testing import assert_allclose
from support import ROOT, kriging, launch

import hpcdual
from hpcdual.footprints import plan

STORED = ROOT / "tests" / "stored" / "release-0.1.0"
EXPONENTIAL = hpcdual.Matern(0.5, 1)


def table(path):
    return np.loadtxt(path, delimiter=",", skiprows=1)


TARGETS = table(STORED / "targets.csv")


@pytest.fixture
def stored(project):
    """A copy, since a run writes to its folder."""
    return shutil.copytree(STORED, project.folder / "stored")


def resume(project, name, ranks=1, config=None):
    """Returns what was reused."""
    folder = project.folder / "stored"
    project.output, config = folder / name, folder / (config or f"{name}.yaml")
    if ranks == 1:
        assert project.command("run", config) == 0, project.messages
    else:
        done = launch(ranks, "-m", "hpcdual", "run", config)
        assert done.returncode == 0, done.stderr
    return project.summary["reused"]


def assert_predicts(project, data, kernel, regularization):
    rows = table(STORED / data)
    expected = kriging(kernel, rows[:, :2], rows[:, 2], regularization, TARGETS, 0)[0]
    assert_allclose(project.predictions[:, 2], expected, atol=1e-6)


def contents(folder):
    return {path: (path.stat().st_mtime_ns, path.read_bytes()) for path in folder.rglob("*.h5")}


@pytest.mark.parametrize("ranks", [1, 3])
def test_a_solve_with_landmarks_continues(project, stored, ranks):
    assert resume(project, "landmarks", ranks) == {"shards": 2, "iterations": 4}
    assert project.summary["preconditioner"]["landmarks"] == 34
    assert project.summary["iterations"] <= 6  # Five without the stop: the directions still fit.
    assert_predicts(project, "small.csv", hpcdual.Matern(0.5, 4), 0.25)


def test_stored_landmarks_are_kept_where_a_new_run_takes_sparse_ones(project, stored, monkeypatch):
    monkeypatch.setattr(plan, "MOST_DENSE", 0)
    assert resume(project, "landmarks") == {"shards": 2, "iterations": 4}
    assert project.summary["preconditioner"]["landmarks"] == 34
    assert project.command("run", stored / "landmarks.yaml", "--fresh") == 0
    assert 0 < project.summary["preconditioner"]["landmarks"] < 34


def test_a_solve_with_a_radius_continues_past_its_limit(project, stored):
    assert resume(project, "radius") == {"shards": 2, "iterations": 4}
    assert_predicts(project, "small.csv", EXPONENTIAL, 0.0625)


def test_chosen_parameters_are_kept(project, stored):
    assert resume(project, "chosen") == {"selections": 1}
    kernel = hpcdual.Matern(1.5, (1.932, 248.6), 30.99)
    assert hpcdual.load(project.output / "model.h5").kernel == kernel
    assert project.summary["regularization"] == 0.0001441


@pytest.mark.parametrize("ranks", [1, 2])
def test_a_samplet_factor_is_reused(project, stored, ranks):
    assert resume(project, "samplet", ranks) == {"factors": 1}
    assert_predicts(project, "tiny.csv", EXPONENTIAL, 0.0625)


def test_a_samplet_matrix_is_reused(project, stored):
    for path in stored.glob("samplet/shards/*-factor*.h5"):
        path.unlink()
    shards = len(list(stored.glob("samplet/shards/*.h5")))
    assert resume(project, "samplet") == {"shards": shards}
    assert project.summary["iterations"] <= 6  # The factor is that of the right matrix.
    assert_predicts(project, "tiny.csv", EXPONENTIAL, 0.0625)


@pytest.mark.parametrize("ranks", [1, 2])
def test_grid_tiles_are_reused(project, stored, ranks):
    model = hpcdual.load(stored / "tiles" / "model.h5")
    assert resume(project, "tiles", ranks) == {"shards": 2, "iterations": model.iterations, "tiles": 2}
    with h5py.File(project.output / "grid.h5") as grid:
        nodes = np.stack(np.meshgrid(grid["x"], grid["y"]), axis=2).reshape(-1, 2)
        assert_allclose(grid["values"][()].ravel(), model(nodes), atol=1e-7)


def test_a_resolved_config_still_belongs_to_its_folder(project, stored):
    assert resume(project, "tiles", config="tiles/config.yaml")["shards"] == 2
    assert_allclose(project.predictions, table(STORED / "tiles" / "predictions.csv"), atol=1e-7)


def test_the_cases_of_a_study_are_reused(project, stored):
    assert resume(project, "study") == {"cases": 2}
    results = np.genfromtxt(project.output / "results.csv", delimiter=",", names=True)
    assert results["kappa"].tolist() == [0.5, 1.0, 1.5]
    assert (np.diff(results["compression_rate"]) > 0).all()


def test_a_surface_continues(project, stored):
    assert resume(project, "surface") == {"shards": 2, "iterations": 6, "tiles": 1}
    (mesh,) = project.summary["level_sets"]
    assert mesh["watertight"]
    assert mesh["volume"] == pytest.approx(0.83171, abs=1e-4)  # The rounded cube that 0.1.0 finds.


def test_shard_folders_of_the_python_api_are_reused(stored):
    rows, folder = table(stored / "small.csv"), stored / "python"
    points, values, before = rows[:, :2], rows[:, 2], contents(folder)
    kernel, footprints = hpcdual.Matern(2, 2), {"neighbors": 6, "landmarks": 16}
    model = hpcdual.fit(
        points, values, kernel=kernel, regularization=0.0625, preconditioner=footprints, shards=folder / "fit"
    )
    assert_allclose(model(TARGETS), kriging(kernel, points, values, 0.0625, TARGETS, 0)[0], atol=1e-4)

    options = {"regularization": 0.0625, "method": "lagrange", "neighbors": 6}
    kept = hpcdual.preconditioner(points, EXPONENTIAL, shards=folder / "preconditioner", **options)
    assert_allclose(kept @ values, hpcdual.preconditioner(points, EXPONENTIAL, **options) @ values, atol=1e-9)

    points, values = points[:24], values[:24]
    matrix = hpcdual.SampletMatrix(points, EXPONENTIAL, regularization=0.0625, shards=folder / "samplets")
    gram = EXPONENTIAL(points) + 0.0625 * np.eye(24)
    assert_allclose(gram @ matrix.solve(values), values, atol=1e-5)
    assert_allclose(matrix @ values, gram @ values, atol=1e-5)
    assert contents(folder) == before


@pytest.mark.parametrize("name", ["gaussian", "geographic", "noise", "columns"])
def test_a_model_opens_whole(name, tmp_path):
    path = STORED / "models" / f"{name}.h5"
    model = hpcdual.load(path)
    results = model(TARGETS), model.std(TARGETS), model.std(TARGETS, noise=True), model.gradient(TARGETS)
    found = np.hstack([result.reshape(len(TARGETS), -1) for result in results])
    assert_allclose(found, table(path.with_suffix(".csv")), rtol=1e-5, atol=1e-5)

    model.save(tmp_path / "again.h5")
    with h5py.File(path) as old, h5py.File(tmp_path / "again.h5") as new:
        assert json.loads(old["description"][()]).items() <= json.loads(new["description"][()]).items()
        for key in old.keys() - {"description"}:
            np.testing.assert_array_equal(new[key][()], old[key][()])


@pytest.mark.filterwarnings("ignore::sklearn.exceptions.InconsistentVersionWarning")
def test_a_pickled_regressor_opens():
    estimator = pickle.loads((STORED / "models" / "regressor.pickle").read_bytes())
    found = np.column_stack(estimator.predict(TARGETS, return_std=True))
    assert_allclose(found, table(STORED / "models" / "regressor.csv"), atol=1e-5)


def test_a_model_that_was_pickled_after_its_standard_deviations_opens():
    folder = STORED.with_name("pickle-0.1.0")
    model, rows = pickle.loads((folder / "after_std.pickle").read_bytes()), table(folder / "expected.csv")
    for copy in (model, pickle.loads(pickle.dumps(model))):
        assert_allclose(np.column_stack([copy(rows[:, :2]), copy.std(rows[:, :2])]), rows[:, 2:], atol=1e-6)
