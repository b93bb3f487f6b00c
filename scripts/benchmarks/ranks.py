"""Many ranks on one machine. They share its cores, so the figures are CPU time without waiting."""

import itertools
import json
from concurrent.futures import ThreadPoolExecutor
from typing import Any

import numpy as np

from benchmarks.harness import SCRATCH, command_line, show
from hpcdual.system.projection import BANDWIDTH, GAP, LATENCY, SHARE, Costs, Growth

_CORES = 2560
_SPREADS = np.array([0.3, 0.1, 0.03, 0.01, 1e-3, 3e-4])  # Of six clusters with equally many sites.
_ROUNDS = {2: 2, 3: 1}  # By dimension. In the plane, steps are so short that one interruption shows.

Run = dict[str, Any]
Case = tuple[int, int]  # Ranks, and shares on each.


def _problem(layout: str, dim: int, n: int, kind: str = "npy") -> dict[str, Any]:
    from hpcdual.io.tables import write_table
    from hpcdual.parallel.team import Team

    random, path = np.random.default_rng(0), SCRATCH / f"sites-{n}.{kind}"
    points = random.random((n, dim))
    if layout == "clustered":
        cluster = random.integers(len(_SPREADS), size=n)
        points = points[cluster] + _SPREADS[cluster, None] * random.standard_normal((n, dim))
    table = np.column_stack([points, np.sin(2 * np.pi * points).prod(axis=1)])
    if kind == "npy":
        np.save(path, table)
    else:
        write_table(Team(), path, [*"xyz"[:dim], "value"], table)
    # Ranks that share a core take minutes for a solve of seconds, which would store no checkpoint.
    given = {"kernel": {"length_scale": 0.1}, "regularization": 1e-3, "solver": {"checkpoint_seconds": 3600}}
    return {"data": {"file": str(path)}} | given


def _run(config: dict[str, Any], ranks: int, name: str = "run") -> Run:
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
    return (
        run | {"chores": chores} | {key: run[key] + chores for key in ("critical_seconds", "serial_seconds")}
    )


def _least(rounds: list[Run]) -> Run:
    """The first run, with the critical path of the least time that each rank took for each step."""
    steps = np.min([run["process"]["steps"] for run in rounds], axis=0)
    return rounds[0] | {"critical_seconds": steps.max(axis=0).sum() + min(run["chores"] for run in rounds)}


def _at_once(layout: str, dim: int, cases: list[Case]) -> dict[Case, Run]:
    """Jobs that run side by side meet the same speed of the machine, and equally cold caches."""
    sizes = {ranks * shares * SHARE for ranks, shares in cases}
    configs = {n: _problem(layout, dim, n) for n in sizes}

    def job(case: Case) -> Run:
        return _run(configs[case[0] * case[1] * SHARE], case[0], "run-{}-{}".format(*case))

    with ThreadPoolExecutor(len(cases)) as pool:
        rounds = [list(pool.map(job, cases)) for _ in range(_ROUNDS[dim])]
    return {case: _least(list(runs)) for case, *runs in zip(cases, *rounds, strict=True)}


def _show_totals(label: str, run: Run) -> None:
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


def _show_stages(run: Run) -> None:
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


def _rescaled(runs: dict[Case, Run], case: Case, seconds: float) -> dict[Case, Run]:
    """As on a machine on which one of them takes so long."""
    factor = seconds / runs[case]["critical_seconds"]
    return {key: run | {"critical_seconds": factor * run["critical_seconds"]} for key, run in runs.items()}


def _project(runs: dict[Case, Run]) -> None:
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
            of_which_network=seconds - costs.critical_seconds.at(share, _CORES),
            efficiency=(alone + per_site * (share - SHARE)) / seconds,
            against_4_ranks=costs.seconds(4 * share, 4) / seconds,
            share_of_work_on_sites=per_site * share / seconds,
        )
    print(f"  {costs}")


def _show_growth(label: str, runs: dict[Case, Run], ranks: int) -> None:
    for (size, shares), run in runs.items():
        _show_totals(f"{label}, {size * shares * SHARE:,} on {size}", run)
        if size > 1 and shares == 1:
            _show_stages(run)
    growth = runs[ranks, 1]["critical_seconds"] / runs[4, 1]["critical_seconds"]
    show(f"from 4 to {ranks} ranks", critical_path_ratio=growth)


def scale() -> None:
    """4 to 32 ranks with 39,063 sites each, by stage and rank, and the projection for 2,560 cores."""
    print(f"  latency {LATENCY:g} s, {GAP:g} s between messages, {BANDWIDTH:g} bytes/s a rank.")
    print("  Efficiency is the time of one rank for one share over the projected time.")
    for dim, layout in itertools.product((2, 3), ("uniform", "clustered")):
        is_projected, label = layout == "uniform", f"{dim}D {layout}"
        middle = _at_once(layout, dim, [(4, 1), (16, 1), *([(1, 4), (4, 4)] if is_projected else [])])
        _show_growth(label, middle, 16)
        large = _at_once(layout, dim, [(4, 1), (32, 1), *([(1, 1)] if is_projected else [])])
        _show_growth(label, large, 32)
        if is_projected:  # One rank on the idle machine sets the pace.
            idle = _least([_run(_problem(layout, dim, SHARE), 1) for _ in range(3)])
            _show_totals(f"{label}, {SHARE:,} alone", idle)
            large = _rescaled(large, (1, 1), idle["critical_seconds"])
            _project(_rescaled(middle, (4, 1), large[4, 1]["critical_seconds"]) | large)


def _show_fit_alone(run: Run) -> None:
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
