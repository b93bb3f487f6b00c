import json
import shutil
from pathlib import Path
from xml.etree import ElementTree

import h5py
import numpy as np
import pytest
import yaml
from support import kriging, launch, smooth

import hpcdual


def test_a_run_writes_its_results(project):
    assert (
        project.run(
            evaluate={"points": "targets.csv", "grid": [30, 20], "std": True, "gradient": True}, report=True
        )
        == 0
    )
    summary, table, model = project.summary, project.predictions, hpcdual.load(project.output / "model.h5")
    assert (summary["converged"], summary["n_sites"], summary["ranks"], summary["resumed"]) == (
        True,
        300,
        1,
        False,
    )
    assert summary["residual"] < 1e-9 > summary["verified_residual"]
    assert summary["preconditioner_nonzeros"] == sum(
        len(h5py.File(path)["values"]) for path in project.output.glob("shards/*.h5")
    )
    assert summary["stages"]["solve"]["seconds"] > 0 < summary["stages"]["solve"]["peak_memory_bytes"]
    assert (project.output / "predictions.csv").read_text().startswith("x,y,h,h_std,d_h_d_x,d_h_d_y\n")
    np.testing.assert_array_equal(table[:, :2], project.targets)
    np.testing.assert_allclose(table[:, 2], project.expected, atol=1e-7)
    np.testing.assert_allclose(
        table[:, 3:], np.column_stack([model.std(project.targets), model.gradient(project.targets)])
    )
    with h5py.File(project.output / "grid.h5") as grid:
        nodes = np.stack(np.meshgrid(grid["x"], grid["y"]), axis=2).reshape(-1, 2)
        np.testing.assert_allclose(grid["values"], model(nodes).reshape(20, 30), atol=1e-7)
        np.testing.assert_allclose(grid["std"], model.std(nodes).reshape(20, 30))
    assert ElementTree.parse(project.output / "grid.xdmf").find(".//Topology").get("Dimensions") == "1 20 30"
    page = (project.output / "report.html").read_text()
    assert all(
        f"<h2>{title}</h2>" in page
        for title in ("Map", "Uncertainty", "Validation", "Convergence", "Time per stage")
    )
    assert "http" not in page.replace("http-equiv", "")


@pytest.mark.parametrize("dim", [1, 3, 4])
def test_only_data_is_required_and_the_resolved_config_repeats_the_run(project, dim):
    project.settings = {"data": {"uniform": {"n": 150, "dim": dim}, "values": "sines"}}
    assert project.run("--output", project.output) == 0
    resolved = yaml.safe_load((project.output / "config.yaml").read_text())
    assert "auto" not in (resolved["kernel"]["length_scale"], resolved["regularization"])
    assert project.command("run", project.output / "config.yaml", "--output", project.folder / "again") == 0
    first, second = (
        hpcdual.load(folder / "model.h5") for folder in (project.output, project.folder / "again")
    )
    np.testing.assert_array_equal(first.coefficients, second.coefficients)
    assert project.command("run", project.output / "config.yaml") == 0


def test_evaluate(project):
    project.run()
    command = (
        "evaluate",
        project.output / "model.h5",
        project.folder / "other.txt",
        "--output",
        project.folder / "new.csv",
    )
    np.savetxt(
        project.folder / "other.txt",
        np.column_stack([project.targets[:, ::-1], np.ones(20)]),
        header="Y X id",
        comments="",
    )
    assert project.command(*command) == 0
    assert (project.folder / "new.csv").read_text() == (project.output / "predictions.csv").read_text()
    (project.folder / "other.txt").write_text("x,y\n")
    assert project.command(*command) == 2
    assert project.command(*command, "--fresh", "--std", "--gradient") == 0
    assert (project.folder / "new.csv").read_text() == "x,y,h,h_std,d_h_d_x,d_h_d_y\n"


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"data": {"file": "none.csv"}}, "none.csv: no such file"),
        ({"data": {"file": "data.csv", "coordinates": ["x", "east"], "values": "h"}}, "no column 'east'"),
        ({"evaluate": {"points": "none.csv"}}, "none.csv: no such file"),
        ({"kernel": {"length_scale": [1, 2, 3]}}, "3 entries"),
        ({"evaluate": {"grid": 10**7}}, "lower evaluate.grid"),
        ({"evaluate": {"grid": [5, 5, 5]}}, "3 entries"),
        ({"data": {"uniform": {"n": 1e6}}, "solver": "dense"}, "8 TB"),
        (
            {"data": {"uniform": {"n": 2e5}}, "preconditioner": {"method": "cholesky", "radius": 5}},
            "200,000 sites",
        ),
        ({"data": {"uniform": {"n": 3e6}}, "memory_per_rank": "300MB"}, "raise memory_per_rank"),
        ({"solver": "samplet", "samplets": {"threshold": 0.01}}, "samplets.threshold"),
        ({"output": "data.csv/out"}, "not a folder"),
    ],
    ids=range(11),
)
def test_bad_input_exits_2_and_touches_nothing(project, changes, message):
    assert project.run(**changes) == 2
    assert message in project.messages
    assert not project.output.exists()


def test_results_are_replaced_only_with_fresh(project):
    project.run()
    (project.output / "notes.txt").write_text("mine")
    before = project.files()
    assert project.run(regularization=0.1) == 2
    assert "--fresh" in project.messages
    assert project.run("--fresh", regularization=-1) == 2
    assert project.files() == before
    assert project.run("--fresh", regularization=0.1, evaluate={}) == 0
    assert set(before) & set(project.files()) == {
        project.output / name
        for name in ("notes.txt", "model.h5", "summary.json", "config.yaml", ".run.json")
    }


def test_inputs_are_never_overwritten(project):
    shutil.copy(project.folder / "targets.csv", project.folder / "predictions.csv")
    assert project.run("--fresh", output=".", evaluate={"points": "predictions.csv"}) == 2
    assert "its own input" in project.messages


def test_the_iteration_limit_exits_3_and_can_be_raised(project):
    assert project.run(solver={"rtol": 1e-9, "max_iterations": 2}, report=True) == 3
    assert (project.summary["converged"], len(project.summary["residual_history"])) == (False, 3)
    assert "solver.max_iterations" in project.messages
    assert "Not converged" in (project.output / "report.html").read_text()
    assert not {"model.h5", "predictions.csv"} & {path.name for path in project.files()}
    assert project.run(solver={"rtol": 1e-9}) == 0
    assert project.summary["reused"]["iterations"] == 2
    np.testing.assert_allclose(project.predictions[:, 2], project.expected, atol=1e-7)


def test_a_small_budget_streams_the_shards(project):
    project.sample(3000)
    project.run()
    kept = project.predictions
    assert project.summary["preconditioner"]["streamed_shards"] == 0
    assert project.run("--fresh", memory_per_rank="1MB") == 0
    assert (
        project.summary["preconditioner"]["streamed_shards"]
        == project.summary["preconditioner"]["shards"]
        > 8
    )
    assert not project.summary["resumed"]
    np.testing.assert_array_equal(project.predictions, kept)


def test_new_values_reuse_the_preconditioner_and_new_settings_do_not(project):
    project.run()
    project.sample(300, lambda points: smooth(2 * points))
    assert project.run("--fresh") == 0
    assert project.summary["reused"] == {"shards": project.summary["preconditioner"]["shards"]}
    np.testing.assert_allclose(project.predictions[:, 2], project.expected, atol=1e-7)
    assert project.run("--fresh", regularization=0.002) == 0
    assert not project.summary["resumed"]


def test_version_1_shards_and_checkpoints_are_still_used(project):
    stored = Path(shutil.copytree(Path(__file__).parent / "stored", project.folder / "stored"))
    project.output = stored / "version1"
    expected = project.predictions
    assert project.command("run", stored / "version1.yaml") == 0
    assert project.summary["reused"] == {"shards": 1, "iterations": project.summary["iterations"]}
    np.testing.assert_allclose(project.predictions, expected, atol=1e-12)


def test_names_stay_text(project):
    path = project.folder / "data.csv"
    path.write_text(path.read_text().replace("x,y,h", "<script>,y,=1+1"))
    assert (
        project.run(data={"file": "data.csv"}, evaluate={"points": "data.csv", "grid": 5}, report=True) == 0
    )
    assert (project.output / "predictions.csv").read_text().startswith("<script>,y,'=1+1\n")
    page = (project.output / "report.html").read_text()
    assert "<script>" not in page
    assert "&lt;script&gt;" in page


def test_cross_validation_and_blanking(project):
    assert (
        project.run(validation={"folds": 3, "block_size": 0.25}, evaluate={"grid": 40, "blank_beyond": 0.04})
        == 0
    )
    table, scores = (
        np.genfromtxt(project.output / "validation.csv", delimiter=",", names=True),
        project.summary["validation"],
    )
    for method in ("random", "blocks"):
        out = table[f"fold_{method}"] == 1
        expected = kriging(
            project.kernel, project.points[~out], project.values[~out], 1e-3, project.points[out], 0
        )[0]
        np.testing.assert_allclose(table[f"h_{method}"][out], expected, atol=1e-6)
    assert scores["blocks"]["rmse"][0] > 1.5 * scores["random"]["rmse"][0]
    with h5py.File(project.output / "grid.h5") as grid:
        nodes = np.stack(np.meshgrid(grid["x"], grid["y"]), axis=2)
        assert (
            np.isnan(grid["values"])
            == (np.linalg.norm(nodes[:, :, None] - project.points, axis=3).min(axis=2) > 0.04)
        ).all()


def test_a_dry_run_plans_and_writes_nothing(project):
    totals = []
    for ranks in (1, 16):
        assert project.run("--dry-run", "--ranks", ranks, data={"uniform": {"n": 200_000}}) == 0
        totals.append(json.loads(project.printed.splitlines()[-1]))
    assert totals[0]["peak_memory_bytes"] > totals[1]["peak_memory_bytes"]
    assert totals[0]["projected_seconds"] > totals[1]["projected_seconds"] > 0
    assert totals[0]["disk_bytes"] > 200_000 * 31 * 12
    assert not project.output.exists()


def test_doctor(project):
    result = launch(2, "-m", "hpcdual", "doctor", cwd=project.folder)
    assert result.returncode == 0, result.stderr
    assert "2 on " in result.stdout
    assert result.stdout.count("passed") == 2
