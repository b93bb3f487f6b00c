"""Runs that leave the kernel to the data: their config, their report, and their results on several ranks."""

import json
import re

import h5py
import numpy as np
import pytest
import yaml
from misleading import field
from numpy.testing import assert_allclose
from support import launch, smooth, uniform

import hpcdual


def write_table(project, **columns):
    table = np.column_stack(list(columns.values()))
    np.savetxt(project.folder / "data.csv", table, delimiter=",", header=",".join(columns), comments="")


def test_the_resolved_config_repeats_a_run_that_left_rows_out(project):
    points = np.vstack([uniform(300, 2), [[500, 0.5]], uniform(300, 2)[:5].round(3)])
    values = smooth(points) + 0.1 * points[:, 0] ** 2 * np.random.default_rng(0).standard_normal(306)
    values[301:], values[9] = values[:5], -9999
    write_table(project, x=points[:, 0], y=points[:, 1], h=values)
    project.settings = {"data": {"file": "data.csv"}, "kernel": "auto", "output": "out"}
    assert project.run(evaluate={"points": "targets.csv", "std": True, "grid": 5}) == 0
    summary, first, page = project.summary, project.predictions, (project.output / "report.html").read_text()
    assert (summary["n_sites"], summary["suspect_rows"], len(summary["warnings"])) == (299, [11], 3)
    assert summary["grid"]["spacing"][0] < 1 and summary["kernel"]["nu"] > 0.5
    titles = re.findall("<h2>(.*)</h2>", page)
    assert titles[:2] == ["Map", "Expected error"] and titles[-3:] == [
        "Model and solver",
        "Convergence",
        "Time per stage",
    ]
    assert {"Sites", "Variogram", "Models compared"} <= set(titles) and ">row 11</text>" in page

    resolved = yaml.safe_load((project.output / "config.yaml").read_text())
    assert (resolved["data"]["outliers"], resolved["uncertainty"]) == ("drop", "local")
    assert project.command("run", project.output / "config.yaml") == 0
    assert "selection" not in project.summary
    assert_allclose(project.predictions, first, atol=1e-6)


@pytest.mark.thorough
def test_a_kernel_section_without_nu_is_not_taken_for_none(project):
    del project.settings["kernel"]
    assert project.run(regularization="auto") == 0 and project.summary["kernel"]["nu"] > 0.5
    assert project.run() == 0 and project.summary["reused"]["selections"] == 1
    assert project.run(kernel={"family": "matern"}) == 0 and project.summary["kernel"]["nu"] == 0.5


@pytest.mark.thorough
def test_the_report_sees_a_bad_fit_that_leaving_one_out_hides(project):
    points = np.indices((200, 6)).reshape(2, -1).T / [200, 5]
    write_table(project, x=points[:, 0], y=points[:, 1], h=np.sin(60 * points[:, 0] + 3 * points[:, 1]))
    assert project.run(kernel={"nu": 1.5, "length_scale": 0.01}, report=True) == 0
    near, across = (project.summary["validation"][f"local_{kind}"] for kind in ("leave_one_out", "blocks"))
    assert (
        near["rmse"][0] < 0.1 * near["rmse_of_mean"][0]
        and across["rmse"][0] > 0.9 * across["rmse_of_mean"][0]
    )
    assert project.run("--fresh", kernel={"nu": 1.5, "length_scale": 0.001}) == 0
    assert "h: across the gaps" in project.summary["warnings"][0]
    assert project.run("--fresh", kernel={"nu": 1.5, "length_scale": [0.1, 2]}) == 0
    assert not project.summary["warnings"]


@pytest.mark.parametrize("key", ["uncertainty=local", "data.transform=log", "data.outliers=keep"])
def test_keys_of_a_fit_are_refused_for_a_surface(project, key):
    project.settings = {"task": "surface", "data": {"shape": "sphere"}}
    assert project.run("--set", key) == 2 and "is for 'task: fit'" in project.messages


@pytest.mark.thorough
def test_a_survey_with_every_fault_gives_the_same_on_any_number_of_ranks(project):
    random, points = np.random.default_rng(0), uniform(900, 2)
    points[:300] = 0.5 + 0.002 * random.standard_normal((300, 2))
    clean, noisy = (
        field(random, points, points[:1], np.array([0.4, 0.1]), 1.5, s).values for s in (0.01, 0.4)
    )
    height = random.random(900)
    clean = clean + height + 0.05 * points[:, 0] ** 2 * random.standard_normal(900)
    table = np.column_stack([points, height, np.exp(clean), np.exp(noisy)])
    table[400, 3], table[500:520, 4], table[600, 0] = 1e6, np.nan, -9999
    table = np.vstack([table, table[700:710], np.hstack([table[710:720, :2].round(3), table[710:720, 2:]])])
    write_table(project, **dict(zip(("x", "y", "height", "a", "b"), table.T, strict=True)))
    np.savetxt(
        project.folder / "targets.csv",
        table[:900:20, :3] + 1e-3,
        delimiter=",",
        header="x,y,height",
        comments="",
    )
    data = {"file": "data.csv", "values": ["a", "b"], "covariates": "height", "transform": "log"}
    project.settings = {"data": data, "evaluate": {"points": "targets.csv", "std": True}}
    config, runs = project.write(validation={"method": "random", "folds": 2}), []
    for ranks in (1, 3):
        project.output = project.folder / f"on {ranks}"
        done = launch(ranks, "-m", "hpcdual", "run", config, "--output", project.output)
        assert done.returncode == 0, done.stderr
        runs.append((project.summary, project.predictions))
    (first, expected), (second, found) = runs
    assert len(first["selection"]["columns"]) == 2 and first["suspect_rows"] == [402]
    assert first["n_sites"] == 899 and first["covariates"]["height"][0] == pytest.approx(1, abs=0.02)
    for key in ("selection", "warnings", "n_sites", "suspect_rows"):
        assert first[key] == second[key]
    assert_allclose(found, expected, rtol=1e-3)
    for name, scores in first["validation"].items():
        assert_allclose(second["validation"][name]["rmse"], scores["rmse"], rtol=1e-3)
    model = hpcdual.load(project.output / "model.h5")
    assert_allclose(model.std(found[:, :2], covariates=table[:900:20, 2] + 1e-3), found[:, -2:], rtol=1e-4)
    assert yaml.safe_load((project.output / "config.yaml").read_text())["kernel"] == "auto"
    with h5py.File(project.output / "model.h5") as file:
        assert file.attrs["format_version"] == 2 and len(json.loads(file["description"][()])["groups"]) == 2
