"""Joining the job that a launcher started, and what that job may use."""

import contextlib
import functools
import os
import re
import socket
import sys
import time
from collections import Counter
from dataclasses import dataclass
from pathlib import Path
from typing import Any, NoReturn

import psutil

from hpcdual.errors import HpcdualError, InputError
from hpcdual.parallel.team import Team

# Not SLURM_NTASKS: a serial command inside a batch script is fine.
_LAUNCHER_SIZES = ("OMPI_COMM_WORLD_SIZE", "PMI_SIZE", "SLURM_STEP_NUM_TASKS")
_OUTPUT_SECONDS = 0.02  # For a last line to reach the launcher, which drops what is on its way at an abort.


def _mpi(start: bool = True) -> Any:
    """mpi4py's MPI module, or None on a machine without an MPI library."""
    try:
        if not start:
            import mpi4py

            mpi4py.rc(initialize=False, finalize=True)
        from mpi4py import MPI
    except (ImportError, RuntimeError):
        return None
    return MPI


def mpi_library(*, start: bool = True) -> str | None:
    mpi = _mpi(start)
    return " ".join(mpi.Get_library_version().strip("\0").splitlines()[0].split()) if mpi else None


def _unlink_shared_memory(comm: Any) -> None:
    """Take the names from MPICH's shared memory, so that it goes with the ranks however they end. Collective.

    MPICH 5 names it after the job and removes it only at a normal end. Slurm gives a requeued job the same
    number, and its MPI_Init would fail on what the killed ranks left.
    """
    comm.Barrier()  # All ranks have mapped it.
    with contextlib.suppress(OSError):
        maps = Path("/proc/self/maps").read_text(errors="replace")
        for name in set(re.findall(r"/dev/shm/mpich_(?:shm|vci)_\w+$", maps, re.MULTILINE)):
            Path(name).unlink(missing_ok=True)


def world(*, serial: bool = False) -> Any:
    """The communicator of all ranks. Refuses a launcher that does not match the MPI library.

    With `serial` it is None, and MPI is not started: that would wait for the launcher's other tasks.
    """
    mpi = _mpi(start=not serial)
    if serial:
        return None
    if mpi and not mpi.Is_initialized():
        mpi.Init_thread()
    size = mpi.COMM_WORLD.Get_size() if mpi else 1
    # The innermost launcher counts: mpirun inside an allocation starts its own helpers through srun.
    name = next((name for name in _LAUNCHER_SIZES if os.environ.get(name, "").isdigit()), None)
    if name and size == 1 and int(os.environ[name]) > 1:
        found = f"the MPI library ({mpi_library()}) sees one" if mpi else "no MPI library was found"
        raise InputError(
            f"the launcher started {os.environ[name]} tasks ({name}), but {found}. Use the mpirun of the "
            "library that mpi4py loads, or give srun its interface: --mpi=pmi2 for MPICH, --mpi=pmix for "
            "Open MPI. On a workstation without MPI, install the 'mpich' package. For one process on "
            "purpose, as in a shell that srun started, add --serial."
        )
    if mpi is None:
        return None
    _unlink_shared_memory(mpi.COMM_WORLD)
    return mpi.COMM_WORLD


def abort(error: HpcdualError) -> NoReturn:
    """End this process and all other ranks now, from any thread, with nothing more written or deleted."""
    print(f"hpcdual: error: {error}", file=sys.stderr, flush=True)
    mpi = sys.modules.get("mpi4py.MPI")
    if mpi and mpi.Is_initialized() and mpi.COMM_WORLD.Get_size() > 1:
        time.sleep(_OUTPUT_SECONDS)
        mpi.COMM_WORLD.Abort(error.exit_status)
    os._exit(error.exit_status)


@functools.cache
def _host_memory() -> int:
    """Bytes that this job may use on this host: the least of the machine, its cgroups and Slurm."""
    limits = [psutil.virtual_memory().total]
    with contextlib.suppress(OSError):
        for line in Path("/proc/self/cgroup").read_text().splitlines():
            group = Path(line.split(":", 2)[2].lstrip("/"))
            for folder in (group, *group.parents):
                for file in (Path(folder, "memory.max"), Path("memory", folder, "memory.limit_in_bytes")):
                    with contextlib.suppress(OSError, ValueError):
                        limits.append(int(Path("/sys/fs/cgroup", file).read_text()))
    per_node, per_cpu, cpus = (
        int(value) if (value := os.environ.get(f"SLURM_{name}", "")).isdigit() else 0
        for name in ("MEM_PER_NODE", "MEM_PER_CPU", "CPUS_ON_NODE")
    )
    return min(limit for limit in (*limits, per_node * 2**20, per_cpu * cpus * 2**20) if limit)


def _threads(ranks: list[tuple[str, set[int]]]) -> list[tuple[int, int]]:
    """For each (host, cores): the ranks on that host, and the rank's share of its cores."""
    hosts = Counter(host for host, _ in ranks)
    users = Counter((host, core) for host, cores in ranks for core in cores)
    return [
        (hosts[host], max(1, int(sum(1 / users[host, core] for core in cores) + 1e-9)))
        for host, cores in ranks
    ]


@dataclass(frozen=True)
class Resources:
    """One rank's part of its host."""

    host: str
    ranks_on_host: int
    threads: int
    host_memory: int

    @classmethod
    def of(cls, team: Team) -> "Resources":
        """Collective. A core that several ranks may run on counts as a fraction for each."""
        has_affinity = hasattr(os, "sched_getaffinity")
        cores = os.sched_getaffinity(0) if has_affinity else set(range(os.cpu_count() or 1))
        host = socket.gethostname()
        ranks_on_host, threads = team.broadcast(_threads(team.gather((host, cores))))[team.rank]
        for name in ("SLURM_CPUS_PER_TASK", "OMP_NUM_THREADS"):
            if os.environ.get(name, "").isdigit():
                threads = max(1, min(threads, int(os.environ[name])))
        if os.environ.get("HPCDUAL_THREADS", "").isdigit():
            threads = max(1, int(os.environ["HPCDUAL_THREADS"]))
        return cls(host, ranks_on_host, threads, _host_memory())
