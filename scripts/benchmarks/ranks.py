"""Many ranks on one machine. They share its cores, so the figures are CPU time without waiting."""

import itertools
import json
from concurrent.futures import ThreadPoolExecutor
from typing import Any

import numpy as np

from benchmarks.harness import SCRATCH, command_line, show
from hpcdual.system.projection import BANDWIDTH, GAP, LATENCY, SHARE, Costs, Growth

_CORES, _MOST_RANKS = 2560, 32
_SPREADS = np.array([0.3, 0.1, 0.03, 0.01, 1e-3, 3e-4])  # Of six clusters with equally many sites.


def _problem(layout: str, dim: int, n: int, kind: str = "npy") -> dict[str, Any]:
    from hpcdual.io.tables import write_table
    from hpcdual.parallel.team import Team

    random, path = np.random.default_rng(0), SCRATCH / f"sites.{kind}"
    points = random.random((n, dim))
    if layout == "clustered":
        cluster = random.integers(len(_SPREADS), size=n)
        points = points[cluster] + _SPREADS[cluster, None] * random.standard_normal((n, dim))
    table = np.column_stack([points, np.sin(2 * np.pi * points).prod(axis=1)])
    if kind == "npy":
        np.save(path, table)
    else:
        write_table(Team(), path, [*"xyz"[:dim], "value"], table)
    return {"data": {"file": str(path)}, "kernel": {"length_scale": 0.1}, "regularization": 1e-3}


def _run(config: dict[str, Any], ranks: int, name: str = "run") -> dict[str, Any]:
    """The summary, with each rank's whole process and the sums over the stages."""
    (traces := SCRATCH / f"traces-{name}").mkdir(exist_ok=True)
    run = command_line(config, ranks=ranks, threads=1, name=name, program=("benchmarks.traced", str(traces)))
    processes = [json.loads((traces / f"rank-{rank}.json").read_text()) for rank in range(ranks)]
    run["process"] = {key: np.array([process[key] for process in processes]) for key in processes[0]}
    run |= {
        key: sum(stage[key] for stage in run["stages"].values()) for key in (*Costs._fields, "serial_seconds")
    }
    outside = run["process"]["cpu_seconds"] - sum(
        np.array(stage["cpu_seconds"]) for stage in run["by_rank"].values()
    )
    chores = max(outside[0] - np.median(outside), 0.0)  # Rank 0's work between the stages, and at the end.
    return run | {key: run[key] + chores for key in ("critical_seconds", "serial_seconds")}


def _crowded_path(config: dict[str, Any], ranks: int) -> float:
    """The median critical path of so many copies at once that they have `_MOST_RANKS` ranks together.

    Ranks that share a core find its caches cold after every wait, so the same work takes more CPU time.
    """
    with ThreadPoolExecutor(_MOST_RANKS // ranks) as pool:
        runs = pool.map(lambda k: _run(config, ranks, f"copy{k}"), range(_MOST_RANKS // ranks))
        return float(np.median([run["critical_seconds"] for run in runs]))


def _show_totals(label: str, run: dict[str, Any]) -> None:
    cpu, memory = run["process"]["cpu_seconds"], run["process"]["peak_memory_bytes"]
    show(
        label,
        iterations=run["iterations"],
        critical_seconds=run["critical_seconds"],
        rank_0_driving=float(run["process"]["driving_seconds"][0]),
        any_rank_alone=run["serial_seconds"],
        median_cpu=float(np.median(cpu)),
        most_over_median=float(cpu.max() / np.median(cpu)),
        median_bytes=float(np.median(memory)),
        most_memory_over_median=float(memory.max() / np.median(memory)),
    )


def _show_stages(run: dict[str, Any]) -> None:
    rows = (
        ("CPU s", "cpu_seconds", 1, 2),
        ("peak MB", "peak_memory_bytes", 1e6, 0),
        ("sent MB", "bytes_sent", 1e6, 1),
    )
    for name, stage in run["stages"].items():
        path, alone = stage["critical_seconds"], stage["serial_seconds"]
        print(f"    {name}: critical path {path:.2f} s, one rank alone {alone:.2f} s")
        for label, key, unit, digits in rows:
            print(f"      {label:<8}", *(f"{value / unit:.{digits}f}" for value in run["by_rank"][name][key]))


def _project(runs: dict[tuple[int, int], dict[str, Any]], crowding: float) -> None:
    runs = runs | {(32, 1): runs[32, 1] | {"critical_seconds": runs[32, 1]["critical_seconds"] / crowding}}
    costs = Costs(
        *(Growth(*(float(f"{runs[k][key]:.3g}") for k in ((4, 1), (32, 1), (4, 4)))) for key in Costs._fields)
    )
    alone, more = (runs[1, factor]["critical_seconds"] for factor in (1, 4))
    per_site = (more - alone) / (3 * SHARE)
    for n in (10**8, 10**9):
        seconds, share = costs.seconds(n, _CORES), n / _CORES
        show(
            f"projection, {n:.0e} on {_CORES:,} cores",
            seconds=seconds,
            efficiency=(alone + per_site * (share - SHARE)) / seconds,
            share_of_work_on_sites=per_site * share / seconds,
        )
    print(f"  {costs}")


def scale() -> None:
    """4 to 32 ranks with 39,063 sites each, by stage and rank, and the projection for 2,560 cores."""
    print(f"  latency {LATENCY:g} s, {GAP:g} s between messages, {BANDWIDTH:g} bytes/s a rank.")
    print("  Efficiency is the time of one rank for one share over the projected time.")
    for dim, layout in itertools.product((2, 3), ("uniform", "clustered")):
        cases = [(4, 1), (16, 1), (32, 1)]  # Ranks, and shares on each.
        if layout == "uniform":
            cases += [(1, 1), (1, 4), (4, 4)]
        runs = {}
        for ranks, factor in cases:
            n = ranks * factor * SHARE
            run = runs[ranks, factor] = _run(_problem(layout, dim, n), ranks)
            _show_totals(f"{dim}D {layout}, {n:,} on {ranks}", run)
            if ranks > 1 and factor == 1:
                _show_stages(run)
        paths = [runs[ranks, 1]["critical_seconds"] for ranks in (4, 32)]
        crowded = _crowded_path(_problem(layout, dim, 4 * SHARE), 4)
        show("8 copies on 4 ranks at once", critical_seconds=crowded, crowding=crowded / paths[0])
        show(
            "from 4 to 32 ranks", critical_path_ratio=paths[1] / paths[0], equally_crowded=paths[1] / crowded
        )
        if layout == "uniform":
            _project(runs, crowded / paths[0])


def _show_fit_alone(run: dict[str, Any]) -> None:
    """Of a run with standard deviations and a grid, which come after the model is saved."""
    stages = run["by_rank"]
    later = sum(np.array(stages[name]["cpu_seconds"]) for name in ("uncertainty", "grid"))
    cpu, memory = run["process"]["cpu_seconds"] - later, np.array(stages["save"]["peak_memory_bytes"])
    show(
        "  without std and the grid",
        most_over_median=float(cpu.max() / np.median(cpu)),
        most_memory_over_median=float(memory.max() / np.median(memory)),
    )


def balance() -> None:
    """The busiest and the largest of 16 and 32 ranks against the median, and the time of one rank alone."""
    for dim, n, grid in ((2, 3 * 10**6, 1000), (3, 10**6, 60)):
        for size, ranks, kind in ((n // 4, 16, "csv"), (n, 16, "csv"), (n, 32, "npy")):
            run = _run(
                _problem("uniform", dim, size, kind) | {"evaluate": {"grid": grid, "std": True}}, ranks
            )
            _show_totals(f"{dim}D, {size:,} on {ranks}, {kind}", run)
            _show_fit_alone(run)
    for ranks in (16, 32):
        config = _problem("uniform", 2, 150_000) | {"solver": "samplet", "regularization": {"per_site": 1e-6}}
        _show_totals(f"samplets, 150,000 on {ranks}", _run(config, ranks))
