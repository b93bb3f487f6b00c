"""Starting and stopping under a launcher, and what a start costs a shared file system."""

import json
import os
import signal
import subprocess
import sys

import numpy as np
import pytest
from support import ENVIRONMENT, launch, mpi_command

# Imports every module, runs a compiled loop, and prints what it changed on disk.
WATCHED = """
import importlib, json, os, pkgutil, sys
changes = []

def audit(event, details):
    writes = event == "open" and details[2] & (os.O_WRONLY | os.O_RDWR) and details[0] != os.devnull
    if writes or event in ("os.mkdir", "os.rename", "os.remove", "os.utime"):
        changes.append(str(details[0]))

import matplotlib.figure  # It keeps a folder of its own.
sys.addaudithook(audit)
import hpcdual
for module in pkgutil.walk_packages(hpcdual.__path__, "hpcdual."):
    if module.name != "hpcdual.__main__":
        importlib.import_module(module.name)
at_import = list(changes)
import loop
print(json.dumps([at_import, changes, loop.double(21)]))
"""
LOOP = """
from hpcdual.native.jit import jit

@jit
def double(x):
    return 2 * x
"""
# Each rank prints whether it compiled. The compiler is slow, so that all ask for it in time.
RACE = """
import sys, time
import loop
from hpcdual.parallel.launch import world

def slowly(*arguments, original=loop.double._compiler.compile):
    time.sleep(1)
    print("compiled", flush=True)
    return original(*arguments)

loop.double._compiler.compile = slowly
loop.double.targetctx.refresh()
world().Barrier()
assert loop.double(21) == 42
"""


@pytest.fixture
def with_loop(tmp_path):
    """Starts Python beside a module with one compiled function, and with a cache of its own."""
    (tmp_path / "loop.py").write_text(LOOP)

    def start(ranks, code, **variables):
        environment = {"HPCDUAL_CACHE": str(tmp_path / "cache"), "PYTHONDONTWRITEBYTECODE": "1"} | variables
        done = launch(ranks, "-c", code, cwd=tmp_path, environment=environment)
        assert done.returncode == 0, done.stderr
        return done.stdout

    return start


def test_imports_write_nothing_and_nor_does_a_warm_start(with_loop):
    at_import, changes, result = json.loads(with_loop(1, WATCHED))
    assert (at_import, bool(changes), result) == ([], True, 42)
    assert json.loads(with_loop(1, WATCHED)) == [[], [], 42]


def test_one_rank_compiles_for_each_kind_of_processor(with_loop):
    assert with_loop(1, RACE).count("compiled") == 1
    assert with_loop(2, RACE, NUMBA_CPU_NAME="generic").count("compiled") == 1


@pytest.mark.thorough
def test_a_cache_that_is_stale_damaged_or_out_of_reach_costs_only_time(with_loop, tmp_path):
    code = "import loop; print(loop.double(21), loop.double(0.25))"
    assert with_loop(1, code) == "42 0.5\n"
    for path in (tmp_path / "cache").rglob("*.pickle"):
        path.write_bytes(path.read_bytes()[:100])
    assert with_loop(1, code) == "42 0.5\n"
    assert with_loop(1, code, HPCDUAL_CACHE=str(tmp_path / "loop.py" / "cache")) == "42 0.5\n"
    (tmp_path / "loop.py").write_text(LOOP.replace("2 * x", "4 * x"))
    assert with_loop(1, code) == "84 1.0\n"


def test_a_launcher_that_does_not_match_exits_2_unless_one_process_is_meant(project):
    command, step = ("-m", "hpcdual", "run", project.write()), {"SLURM_STEP_NUM_TASKS": "2"}
    result = launch(1, *command, environment=step)
    assert result.returncode == 2
    assert "--mpi=pmi2" in result.stderr and "--serial" in result.stderr
    assert not project.output.exists()
    # Starting MPI would fail on this connection to the launcher, which is not open.
    result = launch(1, *command, "--serial", environment=step | {"PMI_FD": "99", "PMI_SIZE": "2"})
    assert result.returncode == 0, result.stderr
    np.testing.assert_allclose(project.predictions[:, 2], project.expected, atol=1e-7)


@pytest.mark.parametrize("ranks", [pytest.param(1, marks=pytest.mark.thorough), 2])
def test_ctrl_c_stops_without_a_traceback(project, ranks):
    endless = {"rtol": 1e-300, "max_iterations": 10**9}
    config = project.write(data={"uniform": {"n": 3000}}, trend="none", preconditioner="none", solver=endless)
    command = [
        *mpi_command(ranks),
        sys.executable,
        "-m",
        "hpcdual",
        "run",
        config,
        "--set=regularization=1e-9",
    ]
    with subprocess.Popen(
        command,
        env=ENVIRONMENT,
        text=True,
        stderr=subprocess.PIPE,
        preexec_fn=lambda: signal.signal(signal.SIGINT, signal.SIG_DFL),  # A background job ignores it.
    ) as job:
        try:
            next(line for line in job.stderr if "operator: done" in line)
            job.send_signal(signal.SIGINT)
            messages = job.communicate(timeout=120)[1]
        finally:
            job.kill()
    assert "Traceback" not in messages
    assert job.returncode != 0
    assert messages.count("the same command continues") == 1


KILLED = """
import os, signal
from hpcdual.parallel.launch import world

comm = world()
print(*{line.split()[5] for line in open("/proc/self/maps") if "/dev/shm/mpich" in line}, flush=True)
comm.Barrier()
os.kill(os.getpid(), signal.SIGKILL)
"""


def test_killed_ranks_leave_no_shared_memory_for_the_requeued_job():
    done = launch(2, "-c", KILLED)
    mapped = [word for word in done.stdout.split() if word.startswith("/dev/shm/mpich")]
    assert done.returncode and "Traceback" not in done.stderr
    assert not [name for name in mapped if os.path.exists(name)]
