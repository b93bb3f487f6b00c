"""What a run will need, before it starts: the estimate behind `--dry-run` and behind early refusals."""

import json
from dataclasses import dataclass, replace

import numpy as np

from hpcdual.errors import InputError
from hpcdual.fitting.recipe import Recipe, placeholders
from hpcdual.fitting.samples import Samples
from hpcdual.footprints.factor import BYTES_PER_ENTRY
from hpcdual.footprints.plan import FootprintPlan, default_neighbors
from hpcdual.geometry.grid import Grid
from hpcdual.geometry.points import bounding_box
from hpcdual.io.files import format_bytes, free_space, require_disk
from hpcdual.kernels.families import changed
from hpcdual.parallel.job import Job
from hpcdual.system import memory
from hpcdual.system.linear import System
from hpcdual.tasks.output import Output
from hpcdual.tasks.request import Request


@dataclass(frozen=True)
class Stage:
    """Bytes for rank 0, for each other rank, and on disk; `work` is in words."""

    name: str
    first: float
    other: float
    disk: float
    work: str


def _footprints(job: Job, samples: Samples, recipe: Recipe, *, closely: bool) -> tuple[float, int, int]:
    """The factor's entries, its largest footprint and its landmarks. Radii need a look at the sites."""
    settings, n, dim = recipe.methods.preconditioner, len(samples), samples.positions.shape[1]
    if settings.method == "none" or recipe.methods.solver_method in ("dense", "samplet"):
        return 0.0, 0, 0
    if not (closely or settings.radius or settings.kappa or (settings.neighbors or 0) > 1000):
        size = min(settings.neighbors or default_neighbors(settings.method, dim, False), n) + 1
        return float(n * size), size, 0
    guesses = placeholders(recipe.kernel)
    if "length_scale" in guesses:
        guesses["length_scale"] = float(np.ptp(bounding_box(samples.positions), axis=0).max()) / 10 or 1.0
    guess = replace(
        recipe, kernel=changed(recipe.kernel, **guesses), regularization=recipe.regularization or 0.0
    )
    layout = FootprintPlan(
        System(job.alone(), guess.kernel, samples.positions, guess.shift(samples)), settings
    ).layout
    return float(layout.entries.sum()), layout.largest, layout.landmarks.count if layout.landmarks else 0


def forecast(job: Job, request: Request, samples: Samples, recipe: Recipe, grid: Grid | None) -> list[Stage]:
    """Rank 0 only."""
    config, ranks = request.config, request.ranks or job.team.size
    (n, dim), columns = samples.positions.shape, samples.values.shape[1]
    entries, largest, landmarks = _footprints(job, samples, recipe, closely=request.dry_run)
    driver, share = memory.driver_bytes(n, dim, columns), n / ranks
    solver = memory.solver_bytes(share, dim, columns) + 32.0 * landmarks**2
    solver += memory.expansion_bytes(n, dim, config.solver.rtol)
    if recipe.methods.solver_method == "gmres":
        solver += 8 * share * columns * min(config.solver.restart, 50)
    held = [
        min(BYTES_PER_ENTRY * entries / ranks, max(job.memory - memory.PROCESS - solver - extra, 0))
        for extra in (driver, 0)
    ]
    dense = 8.0 * n**2 * (recipe.methods.solver_method == "dense")

    def stage(
        name: str, everyone: float, work: str, disk: float = 0, first: float = 0, other: float = 0
    ) -> Stage:
        return Stage(
            name, memory.PROCESS + driver + everyone + first, memory.PROCESS + everyone + other, disk, work
        )

    building = share * 40 * dim + 24.0 * largest**2 + 32.0 * landmarks**2 + 8 * min(entries, 2**22) * 4
    stages = [
        stage("read", 0, f"{n:,} sites in {dim}D, {columns} value columns"),
        stage(
            "preconditioner",
            building,
            f"{entries:.3g} entries, {entries**3 / n**2 / 3:.2g} flops",
            BYTES_PER_ENTRY * entries,
            held[0] + dense,
            held[1],
        ),
        stage(
            "solve",
            solver,
            f"{share:,.0f} sites a rank in each product",
            48.0 * n * columns,
            held[0] + dense,
            held[1],
        ),
        stage("save", 0, "", 8.0 * n * (dim + columns), 16.0 * n * (dim + columns)),
    ]
    if config.evaluate.std or config.validation:
        stages.append(
            stage("uncertainty", 80.0 * n + 16.0 * n * dim + 900 * share + 3e8, "every rank holds all sites")
        )
    if grid:
        arrays = columns * (1 + config.evaluate.std)
        field = (
            memory.solver_bytes(n if ranks <= 2 else 2 * share, dim, columns)
            + 100.0 * min(grid.size, 1e6) * arrays * job.threads
        )
        stages.append(
            stage(
                "grid",
                field,
                f"{grid.size:,} points",
                16.0 * grid.size * arrays,
                memory.solver_bytes(n, dim, columns) * (ranks > 2),
            )
        )
    return stages


def _refuse(job: Job, request: Request, stages: list[Stage], n: int, dim: int, columns: int) -> None:
    """Shards can be streamed. What cannot must fit the host, whatever `memory_per_rank` says."""
    ranks, resources = request.ranks or job.team.size, job.resources
    on_host = resources.ranks_on_host if request.ranks is None else 1
    each = memory.PROCESS + memory.solver_bytes(n / ranks, dim, columns)
    needed = memory.driver_bytes(n, dim, columns) + each * on_host
    if request.ranks is None and needed > resources.host_memory:
        raise InputError(
            f"the fit needs about {format_bytes(needed)} on this host even with its shards streamed, and "
            "the host has "
            f"{format_bytes(resources.host_memory)}: use more nodes, fewer ranks on each, or fewer value "
            "columns"
        )
    if each - memory.PROCESS > max(job.memory, 2**28):
        raise InputError(
            f"each of {ranks} ranks needs about {format_bytes(each)} even with its shards streamed, and "
            "may use "
            f"{format_bytes(job.memory)}: raise memory_per_rank, or use more ranks"
        )
    config = request.config
    stored = sum(path.stat().st_size for path in (config.shards or config.output / "shards").glob("*.h5"))
    require_disk(
        config.shards or config.output,
        stages[1].disk - stored,
        "the preconditioner",
        "lower preconditioner.radius, kappa or neighbors",
    )


def _show(job: Job, request: Request, stages: list[Stage]) -> None:
    ranks = request.ranks or job.team.size
    print(f"Estimates for {ranks} ranks, each with {format_bytes(job.memory)} to use:")
    print(f"{'stage':<16}{'rank 0':>10}{'other ranks':>13}{'disk':>10}  work")
    for stage in stages:
        each = format_bytes(stage.other) if ranks > 1 else "-"
        print(
            f"{stage.name:<16}{format_bytes(stage.first):>10}{each:>13}{format_bytes(stage.disk):>10}  "
            f"{stage.work}"
        )
    first, other = max(stage.first for stage in stages), max(stage.other for stage in stages)
    if (
        "samplet" in (request.config.operator.method, request.config.solver_method)
        or request.config.operator.method == "aca"
    ):
        print("Not included: the aca or samplet matrix, which the run sizes before building it.")
    totals = {
        "peak_memory_bytes": first,
        "total_peak_memory_bytes": first + (ranks - 1) * other,
        "disk_bytes": sum(stage.disk for stage in stages),
        "free_disk_bytes": free_space(request.config.output),
    }
    print(json.dumps({name: int(value) for name, value in totals.items()}))


def check_or_show(
    job: Job, request: Request, output: Output, samples: Samples, recipe: Recipe, grid: Grid | None
) -> bool:
    """Refuse a run that cannot fit. Returns False after a dry run. Collective."""

    def check() -> None:
        output.check()
        stages = forecast(job, request, samples, recipe, grid)
        _refuse(job, request, stages, len(samples), samples.positions.shape[1], samples.values.shape[1])
        if request.dry_run:
            _show(job, request, stages)

    job.team.on_root(check)
    return not request.dry_run
