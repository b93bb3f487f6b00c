"""One job at a time in a folder, or the parts of one job array."""

import json

import pytest
from support import launch

from hpcdual.errors import StorageError
from hpcdual.io import lock
from hpcdual.io.lock import Lock
from hpcdual.tasks import output, study

ELSEWHERE = json.dumps({"host": "elsewhere", "pid": 1, "started": 0})
STUDY = {
    "task": "study",
    "data": {"uniform": {"n": 40}},
    "study": {"experiment": "lagrange", "kappa": [1, 2]},
    "evaluate": {},
}

# The command line, with its lock taken over as it begins the stage that precedes its first result.
ROBBED = """
import pathlib, sys, time
from hpcdual import cli
from hpcdual.io import lock
from hpcdual.parallel.job import Job

def stage(job, name, original=Job.stage):
    if name == "predict":
        if job.team.is_root:
            pathlib.Path(sys.argv[1]).write_text(sys.argv[2])
        time.sleep(20)
    return original(job, name)

Job.stage, lock.HEARTBEAT_SECONDS = stage, 0.05
sys.exit(cli.main(sys.argv[3:]))
"""


def unexpected(error):
    raise error


def test_one_job_at_a_time_and_no_stale_lock(project, monkeypatch):
    project.output.mkdir()
    with Lock(project.output).held(unexpected):
        assert project.run() == 2
        assert "another job" in project.messages
    monkeypatch.setattr(lock, "HEARTBEAT_SECONDS", 0.02)
    for name in (lock.NAME, f"{lock.NAME}-part"):
        (project.output / name).write_text(ELSEWHERE)
    assert project.run() == 0
    assert not list(project.output.glob(".lock*"))


def test_a_living_job_on_another_host_keeps_its_lock(project, monkeypatch):
    project.output.mkdir()
    monkeypatch.setattr(lock, "HEARTBEAT_SECONDS", 0.2)
    with monkeypatch.context() as patch:
        patch.setattr(lock.socket, "gethostname", lambda: "elsewhere")
        other = Lock(project.output)
    with other.held(unexpected):
        assert project.run() == 2


@pytest.mark.parametrize("ranks", [1, pytest.param(2, marks=pytest.mark.thorough)])
def test_a_job_that_loses_its_lock_ends_and_leaves_the_new_one(project, ranks):
    path = project.output / lock.NAME
    done = launch(ranks, "-c", ROBBED, path, ELSEWHERE, "run", project.write())
    assert (done.returncode, "Traceback" in done.stderr) == (1, False), done.stderr
    assert "lost its lock" in done.stderr
    assert not (project.output / "predictions.csv").exists()
    assert path.read_text() == ELSEWHERE


def test_a_loss_between_two_heartbeats_spares_the_old_results(project, monkeypatch):
    assert project.run() == 0
    before = (project.output / "model.h5").read_bytes()
    begin = output.Output.begin_results

    def robbed(self, *arguments, **keywords):
        (project.output / lock.NAME).write_text(ELSEWHERE)
        begin(self, *arguments, **keywords)

    monkeypatch.setattr(output.Output, "begin_results", robbed)
    monkeypatch.setattr(lock, "HEARTBEAT_SECONDS", 600)
    assert project.run("--fresh", regularization=0.1) == 1
    assert (project.output / "model.h5").read_bytes() == before
    assert (project.output / lock.NAME).read_text() == ELSEWHERE


def test_a_lock_that_was_deleted_is_lost(tmp_path):
    with pytest.raises(StorageError, match="lost its lock"), Lock(tmp_path).held(unexpected):
        (tmp_path / lock.NAME).unlink()


def test_array_tasks_share_a_folder_only_with_each_other(project, monkeypatch):
    statuses, measure = {}, study._measure
    unfinished = project.output / "cases" / ".case.partial"

    def meanwhile(*arguments):
        monkeypatch.setattr(study, "_measure", measure)
        unfinished.parent.mkdir()
        unfinished.touch()
        statuses["whole"] = project.run()
        statuses["same part"] = project.run("--part", "0/2")
        statuses["other part"] = project.run("--part", "1/2")
        measure(*arguments)

    monkeypatch.setattr(study, "_measure", meanwhile)
    assert project.run("--part", "0/2", **STUDY) == 0
    assert statuses == {"whole": 2, "same part": 2, "other part": 0}
    assert unfinished.exists()
    with Lock(project.output).held(unexpected):
        assert project.run("--part", "0/2") == 2
