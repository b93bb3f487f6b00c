"""`hpcdual doctor`: what a job would find on this machine, and whether a small fit comes out right."""

import os
import shutil
import tempfile
from collections import Counter
from pathlib import Path

import numpy as np

from hpcdual.errors import HpcdualError, StorageError
from hpcdual.fitting.fit import fit_function
from hpcdual.fitting.recipe import Recipe
from hpcdual.fitting.samples import Samples
from hpcdual.fitting.solve import Storage
from hpcdual.io.files import format_bytes, free_space, is_writable
from hpcdual.io.pieces import is_intact, write_piece
from hpcdual.kernels.families import Matern
from hpcdual.native.cache import cache_root
from hpcdual.parallel.job import Job
from hpcdual.parallel.launch import mpi_library
from hpcdual.parallel.runs import Runs, whole


def _vector_instructions() -> str:
    import llvmlite.binding

    features = llvmlite.binding.get_host_cpu_features()
    found = [name for name in ("avx512f", "avx2", "fma", "sse4.2", "sve", "neon") if features.get(name)]
    return f"{llvmlite.binding.get_host_cpu_name()}: {', '.join(found) or 'none found'}"


def _blas() -> str:
    from threadpoolctl import threadpool_info

    libraries = [library for library in threadpool_info() if library["user_api"] == "blas"]
    return "; ".join(
        f"{b['internal_api']} {b['version']} ({b.get('architecture', 'unknown kernel')})" for b in libraries
    )


def _compile_cache() -> str:
    root = cache_root()
    if is_writable(root):
        return str(root)
    return f"{root} is not writable, so each rank compiles what it lacks in every run: set HPCDUAL_CACHE"


def _write_test(job: Job) -> str:
    """Every rank writes a piece to the working folder, and reads another rank's."""
    team = job.team

    def make_folder() -> Path:
        try:
            return Path(tempfile.mkdtemp(prefix=".hpcdual-doctor-", dir="."))
        except OSError as error:
            raise StorageError(f"cannot write to {os.getcwd()}: {error.strerror}") from None

    folder = team.from_root(make_folder)
    try:
        with team.together():
            write_piece(folder / f"{team.rank}.h5", "doctor", {"numbers": np.arange(1000)})
        with team.together():
            if not is_intact(folder / f"{(team.rank + 1) % team.size}.h5", "doctor"):
                raise StorageError(
                    f"the ranks do not see each other's files in {os.getcwd()}: use a shared file system"
                )
    finally:
        team.on_root(lambda: shutil.rmtree(folder))
    return f"passed in {os.getcwd()}, {format_bytes(free_space(Path()))} free"


def _self_test(job: Job) -> str:
    points, kernel = np.random.default_rng(0).random((2500, 2)), Matern(1.5, 0.1)
    values = np.sin(6 * points).prod(axis=1)
    own = np.arange(len(points))[Runs.even(job.team, len(points)).own]
    with job.stage("self-test"):
        function = fit_function(
            job, Samples.of(points, values).take(own), Recipe(kernel, 1e-3, "none"), Storage()
        )
    coefficients, info = whole(job.team, function.coefficients), function.info

    def residual() -> float:
        left = kernel(points) @ coefficients + 1e-3 * coefficients
        return float(np.linalg.norm(left - values) / np.linalg.norm(values))

    if not (error := job.team.from_root(residual)) <= 1e-6:
        raise HpcdualError(
            f"the self-test failed: the dense residual is {error:.1e}. Suspect the BLAS or MPI library"
        )
    return f"passed: {info['iterations']} iterations, dense residual {error:.1e}"


def run_doctor(job: Job) -> None:
    def show(name: str, text: str) -> None:
        if job.team.is_root:
            print(f"{name + ':':<21}{text}", flush=True)

    ranks = job.team.gather((job.resources.host, job.threads))
    hosts = Counter(host for host, _ in ranks)
    show("MPI library", mpi_library() or "none; runs as one process")
    show("ranks per host", ", ".join(f"{count} on {host}" for host, count in hosts.most_common(32)))
    show("threads per rank", ", ".join(map(str, sorted({threads for _, threads in ranks}))))
    show("memory per rank", format_bytes(job.memory))
    show("BLAS", _blas())
    show("vector instructions", _vector_instructions())
    show("compile cache", _compile_cache())
    show("write test", _write_test(job))
    show("self-test", _self_test(job))
