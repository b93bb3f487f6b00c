"""Growth with the sites and with the ranks, and the dry run's estimates."""

from concurrent.futures import ThreadPoolExecutor
from typing import Any

import numpy as np

from benchmarks.harness import CORES, SCRATCH, command_line, show, side, timed
from benchmarks.problems import Problem, data_file, laocoon_table, stored


def _square(n: int, dim: int = 2) -> dict[str, Any]:
    data = {"uniform": {"n": n, "dim": dim}, "values": "sines"}
    return {
        "data": data,
        "kernel": {"length_scale": 0.1},
        "regularization": {"per_site": 1e-6},
        "trend": "none",
    }


def _laocoon(n: int) -> dict[str, Any]:
    np.save(path := SCRATCH / "resampled.npy", laocoon_table(n))
    return {
        "data": {"file": str(path)},
        "kernel": {"length_scale": 0.01},
        "regularization": {"per_site": 1e-8},
        "trend": "none",
    }


def _read(path: str) -> dict[str, Any] | None:
    from hpcdual.config.data import Data
    from hpcdual.parallel.job import Job
    from hpcdual.parallel.launch import world
    from hpcdual.tasks.inputs import read_samples

    job = Job(world())
    seconds = job.team.max(timed(lambda: read_samples(job, Data(file=path)))[0])
    return {"seconds": float(seconds)} if job.team.is_root else None


def reading() -> None:
    """Reading a CSV file of ten million rows, with the peak memory of rank 0."""
    from hpcdual.io.tables import write_table
    from hpcdual.parallel.team import Team

    path = SCRATCH / "large.csv"
    write_table(Team(), path, "xyz", np.random.default_rng(0).random((10**7, 3)).round(7))
    for ranks in sorted({1, CORES}):
        show(f"{path.stat().st_size / 1e9:.2f} GB, ranks: {ranks}", **side(_read, path, ranks=ranks))


def sites() -> None:
    """Ten times the sites: the Square from 1e6 to 1e7, and the Laocoön from 2e5 to 2e6."""
    for dim, problem, n in ((2, _square, 10**6), (3, _laocoon, 2 * 10**5)):
        runs = [command_line(problem(size)) for size in (n, 10 * n)]
        for run in runs:
            show(
                f"{dim}D, N = {run['n_sites']:,}",
                seconds=run["wall"],
                bytes=run["total_peak_memory_bytes"],
                iterations=run["iterations"],
            )
        show(
            "ratio",
            **{
                name: runs[1][key] / runs[0][key]
                for name, key in (("time", "wall"), ("memory", "total_peak_memory_bytes"))
            },
        )


def efficiency() -> None:
    """The parallel efficiency of all cores against one, on the Britain problem; medians of seven rounds."""
    config = Problem.load(stored("britain")).config() | {"report": False}

    def times(ranks: int, threads: int, name: str = "run") -> np.ndarray:
        stages = command_line(config, ranks=ranks, threads=threads, name=name)["stages"]
        fit = ("partition", "preconditioner", "operator", "solve", "verify")
        return np.array([stages["preconditioner"]["seconds"], sum(stages[key]["seconds"] for key in fit)])

    def copies() -> np.ndarray:  # What the cores share slows even runs that share nothing.
        with ThreadPoolExecutor(CORES) as pool:
            return np.mean(list(pool.map(lambda k: times(1, 1, f"copy{k}"), range(CORES))), axis=0)

    rounds = np.empty((7, 4, 2))  # Seconds on a core.
    for row in rounds:
        row[:] = times(1, 1), copies(), CORES * times(CORES, 1), CORES * times(1, CORES)
    footprints, fit = np.median(rounds[:, 0], axis=0)
    show("one core, seconds", footprints=footprints, fit=fit)
    for k, label in enumerate(("independent copies", f"{CORES} ranks", f"{CORES} threads"), 1):
        low, middle, high = np.percentile(rounds[:, 0] / rounds[:, k], [0, 50, 100], axis=0)
        texts = [f"{middle[i]:.0%} ({low[i]:.0%} to {high[i]:.0%})" for i in range(2)]
        show(f"{label}, efficiency", footprints=texts[0], fit=texts[1])


def estimates() -> None:
    """All rows of the Britain file with fixed and with chosen parameters, and the dry run's memory."""
    columns = {"coordinates": ["longitude", "latitude"], "values": "total_field_anomaly_nt"}
    data = {"data": {"file": str(data_file("britain-magnetic.csv.xz")), **columns}}
    fixed = data | {"kernel": {"length_scale": 0.1}, "regularization": 5e-3, "trend": "none"}
    for label, config in (
        ("Britain, all rows", fixed),
        ("Britain, auto", data),
    ):
        run, estimate = command_line(config), command_line(config, "--dry-run")
        show(
            label,
            seconds=run["wall"],
            iterations=run["iterations"],
            verified_residual=run["verified_residual"],
            measured_bytes=run["total_peak_memory_bytes"],
            estimated_bytes=estimate["total_peak_memory_bytes"],
        )
