"""The job scripts, and the checks before a job is queued. scripts/check-slurm runs both on a real Slurm."""

import bz2
import gzip
import lzma
import os
import shutil
import subprocess
from pathlib import Path

import h5py
import numpy as np
import pytest
from support import ROOT, launch, uniform

from hpcdual.config.data import Data
from hpcdual.io import head
from hpcdual.parallel import launch as launching
from hpcdual.tasks import preflight
from hpcdual.tasks.allocation import Allocation


@pytest.fixture
def submit(project):
    def command(*flags, **changes):
        return project.command("submit", project.write(**changes), "--print", "--mpi=none", *flags)

    return command


@pytest.fixture
def node_memory(tmp_path, monkeypatch):
    """Sets the MiB that sinfo reports."""
    monkeypatch.setenv("PATH", f"{tmp_path}{os.pathsep}{os.environ['PATH']}")

    def report(mebibytes):
        (tmp_path / "sinfo").write_text(f"#!/bin/sh\necho {mebibytes}\n")
        (tmp_path / "sinfo").chmod(0o755)

    return report


def calls(site, status, **variables):
    """What a script asks of srun and scontrol, when srun ends with this status."""
    stand_ins = f'srun() {{ echo srun "$@"; return {status}; }}; scontrol() {{ echo scontrol "$@"; }}\n'
    script = stand_ins + (ROOT / "slurm" / f"{site}.sbatch").read_text()
    done = subprocess.run(["bash", "-c", script], capture_output=True, text=True, env=os.environ | variables)
    assert done.returncode == status
    return done.stdout.splitlines()


@pytest.mark.parametrize("site", ["generic", "eiger", "array"])
def test_srun_does_not_wait_for_a_dead_rank(site):
    (srun,) = calls(site, 137)
    assert " --wait=20 " in srun


def test_the_last_task_of_an_array_requeues_only_itself():
    last = {"SLURM_JOB_ID": "7", "SLURM_ARRAY_JOB_ID": "7", "SLURM_ARRAY_TASK_ID": "3"}
    assert calls("array", 75, **last)[-1] == "scontrol requeue 7_3"


@pytest.mark.parametrize("site", ["generic", "eiger"])
def test_job_scripts_keep_text_as_text(project, site):
    config = Path(shutil.copy(project.write(), project.folder / "it's $(touch x) `y`;\narguments=(z).yaml"))
    result = launch(
        1,
        "-m",
        "hpcdual",
        "submit",
        config,
        "--print",
        "--site",
        site,
        "--nodes",
        3,
        "--output",
        "/tmp/a b",
        "--fresh",
    )
    assert "#SBATCH --nodes=3\n" in result.stdout
    stand_in = 'SLURM_RESTART_COUNT=1; srun() { printf "%s\\0" "$@"; }\n'
    words = subprocess.run(
        ["bash", "-c", stand_in + result.stdout], capture_output=True, text=True, cwd=project.folder
    ).stdout
    assert words.split("\0")[-4:] == ["run", str(config), "--output=/tmp/a b", ""]
    assert not (project.folder / "x").exists()


def test_submit_checks_first(project):
    assert (
        project.command("submit", project.write(), "--print", "--mpi=none", "--account", "a\n#SBATCH --x")
        == 2
    )
    assert project.command("submit", project.write(data={"file": "none.csv"}), "--print", "--mpi=none") == 2
    assert not project.printed


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"data": {"file": "data.csv", "values": "height"}}, "data.csv: data.values: there is no column"),
        ({"evaluate": {"points": "targets.csv", "coordinates": ["x", "z"]}}, "targets.csv: evaluate.coord"),
        ({"evaluate": {"grid": [5, 5, 5]}}, "3 entries"),
        ({"evaluate": {"gradient": True}}, "needs evaluate.points"),
        ({"kernel": {"length_scale": [1, 2, 3]}}, "3 entries"),
        ({"data": {"uniform": {"n": 3e6}}, "memory_per_rank": "300MB"}, "raise memory_per_rank"),
        ({"data": {"uniform": {"n": 1e6}}, "memory_per_rank": "9GB", "solver": "dense"}, "8 TB"),
        ({"output": "data.csv/out"}, "not a folder"),
        ({"task": "surface", "data": {"file": "none.ply"}}, "none.ply: no such file"),
        ({"task": "study", "study": {"experiment": "decay", "kappa": [1]}}, "study.kappa"),
    ],
    ids=range(10),
)
def test_what_the_job_would_refuse_is_not_queued(project, submit, changes, message):
    assert submit(**changes) == 2
    assert message in project.messages
    assert not project.printed


def test_a_folder_with_earlier_work(project, submit):
    assert project.run(kernel={"nu": 1.5}) == 0
    assert submit() == 0
    assert "earlier work" in project.messages
    assert submit(regularization=0.5) == 2
    assert "another regularization" in project.messages
    assert (submit("--fresh"), project.messages) == (0, "")


def test_a_job_is_judged_by_its_own_nodes(project, submit, node_memory, monkeypatch):
    monkeypatch.setattr(launching, "_host_memory", lambda: 2**30)  # The login node's.
    node_memory(245_000)
    assert submit("--site", "eiger", data={"uniform": {"n": 1e9}}) == 0
    assert submit("--site", "eiger", "--nodes", "1") == 2
    assert "raise --nodes" in project.messages
    node_memory(1)  # A Slurm that was not told.
    assert submit("--site", "eiger", "--nodes", "1") == 0


@pytest.mark.parametrize(
    ("options", "expected"),
    [
        ("--nodes=2 --ntasks-per-node=4 --mem=3G", Allocation(2, 4, 1, 3 * 2**30)),
        ("--nodes=2 --ntasks=6 --cpus-per-task=2 --mem-per-cpu=100", Allocation(2, 3, 2, 600 * 2**20)),
        ("--ntasks=8 --ntasks-per-node=4 --mem=0", Allocation(2, 4, 1, 5 * 2**20)),
    ],
)
def test_the_resources_of_a_script(options, expected, node_memory):
    node_memory(5)
    assert Allocation.of("".join(f"#SBATCH {option}\n" for option in options.split())) == expected


def test_only_the_head_of_a_file_is_read_and_nothing_is_compiled(project):
    with open(project.folder / "data.csv", "a") as file:
        file.write("0.25,0.5,1\n" * (head.HEAD_BYTES // 10) + "a bad row\n")
    cache = project.folder / "cache"
    config = project.write(preconditioner={"method": "cholesky", "kappa": 1}, regularization=0)
    done = launch(1, "-m", "hpcdual", "submit", config, "--print", environment={"HPCDUAL_CACHE": str(cache)})
    assert done.returncode == 0, done.stderr
    assert not cache.exists()


def write_table(path, form, table):
    text = "x,y,h,note\r\n" + "".join(f'{x},{y},{h},"two\nlines"\r\n' for x, y, h in table.tolist())
    if form == "npy":
        with open(path, "wb") as file:
            np.save(file, table)
    elif form == "hdf5":
        with h5py.File(path, "w") as file:
            file.update({f"survey/{name}": column for name, column in zip("xyh", table.T, strict=True)})
    elif isinstance(form, str):
        path.write_bytes(text.encode(form))
    elif form is bz2:
        path.write_bytes(bz2.compress(text.encode(), 1))  # Small blocks, to suit the small head.
    else:
        path.write_bytes(form.compress(text.encode()))


@pytest.mark.parametrize("form", ["utf-8", "utf-16", "utf-16-be", "utf-32", gzip, lzma, bz2, "npy", "hdf5"])
def test_rows_are_estimated_from_the_head(form, job, tmp_path, monkeypatch):
    monkeypatch.setattr(head, "HEAD_BYTES", 300_007)
    table, path = uniform(20_000, 3), tmp_path / "table"
    write_table(path, form, table)
    columns = (
        {"coordinates": [0, 1], "values": [2]}
        if form == "npy"
        else {"coordinates": ["x", "y"], "values": "h"}
    )
    glance = preflight._glance(job, Data(file=path, dataset="survey" if form == "hdf5" else None, **columns))
    assert 0 < len(glance.samples) < len(table)
    np.testing.assert_array_equal(glance.samples.values[:, 0], table[: len(glance.samples), 2])
    assert 0.5 * len(table) < glance.rows <= len(table)
