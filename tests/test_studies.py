import csv

import numpy as np
import pytest
from support import ROOT, launch

PAPER = ROOT / "configs" / "paper"


def study(project, name, *assignments, flags=()):
    flags = [*flags, *(f"--set={assignment}" for assignment in assignments)]
    assert project.command("run", PAPER / f"{name}.yaml", "--output", project.output, *flags) == 0, (
        project.messages
    )
    return table(project)


def table(project):
    with open(project.output / "results.csv") as file:
        return list(csv.DictReader(file))


def test_figure_4_matches_the_paper_and_a_rerun_does_only_the_missing_cases(project):
    first = study(project, "figure4", "study.n=[1000]", "study.kappa=[0.5]")
    arguments = "--output", project.output, "--set=study.n=[1000]", "--set=study.kappa=[0.5, 1, 2]"
    assert launch(2, "-m", "hpcdual", "run", PAPER / "figure4.yaml", *arguments).returncode == 0
    rows = table(project)
    assert (project.summary["reused"], rows[:3], len(rows)) == ({"cases": 3}, first, 9)
    assert list(rows[0])[:6] == ["n", "kappa", "radius", "nu", "compression_rate", "error"]
    for row in rows:
        assert float(row["compression_rate"]) == pytest.approx(
            float(row["published_compression_rate"]), rel=0.02
        )
        assert 0.5 < float(row["error"]) / float(row["published_error"]) < 2
        assert float(row["norm"]) >= float(row["error"])


def test_figure_5_matches_the_paper(project):
    rows = study(project, "figure5", "study.n=[1000]", "study.nu=[1.5]", "study.threshold=[1e-2, 1e-4, 1e-6]")
    assert [row["note"] for row in rows] == ["indefinite", "", ""]
    assert all(
        float(row["compression_rate"]) <= 1.3 * float(row["published_rate_at_this_error"]) for row in rows[1:]
    )


def test_iteration_studies(project):
    rows = study(project, "multiscale", "study.n=[2500]", "study.nu=[0.5]", "solver.atol=1e-5")
    assert list(rows[0])[:6] == ["kappa", "radius", "mean_footprint", "method", "nu", "iterations"]
    iterations = {row["method"]: int(row["iterations"]) for row in rows}
    assert iterations["multiscale"] < iterations["sqrt"] < iterations["cholesky"]


@pytest.mark.parametrize(
    ("name", "assignments", "column", "span"),
    [
        ("figure1", [], "duality_error", (0, 1e-9)),
        ("figure2", [], "duality_error", (0, 1e-6)),
        ("figure3", ["study.n=[3000]"], "factor_rate", (0.03, 0.2)),
        ("decay", ["study.n=[900]"], "decay_rate", (0.5, 2)),
    ],
)
def test_the_other_figures_are_drawn(project, name, assignments, column, span):
    from PIL import Image

    assert all(span[0] < float(row[column]) < span[1] for row in study(project, name, *assignments))
    assert np.asarray(Image.open(next(project.output.glob("study_*.png")))).std() > 10


def test_a_study_does_not_mix_settings(project):
    study(project, "decay", "study.n=[100]")
    assert (
        project.command("run", PAPER / "decay.yaml", "--output", project.output, "--set=regularization=0.1")
        == 2
    )
