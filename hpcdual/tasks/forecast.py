"""What a run will need, before it starts: the estimate behind `--dry-run` and behind early refusals."""

import json
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from hpcdual.config.schema import Config
from hpcdual.errors import InputError
from hpcdual.fitting.recipe import Recipe
from hpcdual.fitting.samples import Samples
from hpcdual.footprints.factor import BYTES_PER_ENTRY
from hpcdual.footprints.plan import FootprintPlan, default_neighbors
from hpcdual.geometry.grid import Grid
from hpcdual.io.files import format_bytes, free_space, require_disk
from hpcdual.kernels.families import with_guesses
from hpcdual.parallel.job import Job
from hpcdual.system import memory
from hpcdual.system.linear import System
from hpcdual.system.projection import MEASURED
from hpcdual.tasks.output import Output
from hpcdual.tasks.request import Request


@dataclass(frozen=True)
class Stage:
    """Bytes on a rank, on rank 0 besides, and on disk; `work` is in words."""

    name: str
    memory: float
    work: str
    disk: float = 0.0
    first: float = 0.0


class Size(NamedTuple):
    n: int
    dim: int
    columns: int


def _footprints(
    job: Job, samples: Samples, size: Size, recipe: Recipe, *, closely: bool
) -> tuple[float, int, float]:
    """The factor's entries, largest footprint and coarse term in bytes. Radii need a look at the sites."""
    settings = recipe.methods.preconditioner
    if settings.method == "none" or recipe.methods.solver_method in ("dense", "samplet"):
        return 0.0, 0, 0
    if not (closely or settings.radius or settings.kappa or (settings.neighbors or 0) > 1000):
        largest = min(settings.neighbors or default_neighbors(settings.method, size.dim), size.n) + 1
        return float(size.n * largest), largest, 0
    width = float(np.ptp(job.team.bounding_box(samples.positions), axis=0).max())
    kernel = with_guesses(recipe.kernel, length_scale=width / 10 or 1.0)
    guess = replace(recipe, kernel=kernel, regularization=recipe.regularization or 0.0)
    system = System(job, kernel, samples.positions, guess.shift(samples))
    layout = FootprintPlan(system.divided(system.normalised.definite), settings).layout
    return (
        float(layout.entries.sum()),
        layout.largest,
        layout.landmarks.solver_bytes if layout.landmarks else 0,
    )


def forecast(
    job: Job, request: Request, size: Size, footprints: tuple[float, int, float], grid: Grid | None
) -> list[Stage]:
    config, ranks = request.config, request.ranks or job.team.size
    (n, dim, columns), (entries, largest, coarse) = size, footprints
    share = n / ranks
    base = memory.PROCESS + memory.data_bytes(share, dim, columns)
    operators = 1 + len(config.kernel.plus or ())  # Each term has its own. Their products run in turn.
    solver = memory.solver_bytes(share, dim, columns, operators) + coarse / ranks
    solver += operators * memory.expansion_bytes(n, dim, config.solver.rtol)
    if config.solver_method == "gmres":
        solver += 8 * share * columns * min(config.solver.restart, 50)
    shards = BYTES_PER_ENTRY * entries
    held = base + min(shards / ranks, max(job.memory - base - solver, 0))
    dense = 8.0 * n**2 if config.solver_method == "dense" else 0.0
    building = share * 40 * dim + 24.0 * largest**2 + coarse / ranks + 8 * min(entries, 2**22) * 4
    flops = entries**3 / n**2 / 3
    stages = [
        Stage("read", base, f"{n:,} sites in {dim}D, {columns} value columns"),
        Stage("preconditioner", held + building, f"{entries:.3g} entries, {flops:.2g} flops", shards, dense),
        Stage(
            "solve", held + solver, f"{share:,.0f} sites a rank in each product", 48.0 * n * columns, dense
        ),
        Stage("save", base, "", 8.0 * n * (dim + columns)),
    ]
    if config.evaluate.std or config.validation:
        stages.append(Stage("uncertainty", base + (980 + 16 * dim) * share + 3e8, "a factor with landmarks"))
    if grid:
        arrays = columns * (2 if config.evaluate.std else 1)
        field = memory.solver_bytes(min(2 * share, n), dim, columns)
        tiles = 100.0 * min(grid.size, 1e6) * arrays * job.threads
        stages.append(Stage("grid", base + field + tiles, f"{grid.size:,} points", 16.0 * grid.size * arrays))
    return stages


def _refuse_memory(job: Job, request: Request, size: Size) -> None:
    """Shards can be streamed. What cannot must fit the host, whatever `memory_per_rank` says."""
    ranks, resources = request.ranks or job.team.size, job.resources
    share = size.n / ranks, size.dim, size.columns
    each = memory.PROCESS + memory.solver_bytes(*share)
    needed = (each + memory.data_bytes(*share)) * resources.ranks_on_host
    if request.ranks is None and needed > resources.host_memory:
        raise InputError(
            f"the fit needs about {format_bytes(needed)} on the host {resources.host} even with its shards "
            f"streamed, and it has {format_bytes(resources.host_memory)}: use more nodes, fewer ranks on "
            "each, or fewer value columns"
        )
    if each - memory.PROCESS > max(job.memory, 2**28):
        raise InputError(
            f"each of {ranks} ranks needs about {format_bytes(each)} even with its shards streamed, and "
            f"may use {format_bytes(job.memory)}: raise memory_per_rank, or use more ranks"
        )


def _refuse_disk(config: Config, shards: float) -> None:
    stored = sum(path.stat().st_size for path in (config.shards or config.output / "shards").glob("*.h5"))
    advice = "lower preconditioner.radius, kappa or neighbors"
    require_disk(config.shards or config.output, shards - stored, "the preconditioner", advice)


def _show(job: Job, request: Request, size: Size, stages: list[Stage]) -> None:
    config, ranks = request.config, request.ranks or job.team.size
    print(f"Estimates for {ranks} ranks, each with {format_bytes(job.memory)} to use:")
    print(f"{'stage':<16}{'rank 0':>10}{'other ranks':>13}{'disk':>10}  work")
    for stage in stages:
        first, other = (
            format_bytes(stage.memory + stage.first),
            format_bytes(stage.memory) if ranks > 1 else "-",
        )
        print(f"{stage.name:<16}{first:>10}{other:>13}{format_bytes(stage.disk):>10}  {stage.work}")
    if config.operator.method in ("aca", "samplet") or config.solver_method == "samplet":
        print("Not included: the aca or samplet matrix, which the run sizes before building it.")
    largest = max(stage.memory + stage.first for stage in stages)
    totals = {
        "peak_memory_bytes": largest,
        "total_peak_memory_bytes": largest + (ranks - 1) * max(stage.memory for stage in stages),
        "disk_bytes": sum(stage.disk for stage in stages),
        "free_disk_bytes": free_space(config.output),
    }
    record: dict[str, float] = {name: int(value) for name, value in totals.items()}
    methods = config.operator.method, config.preconditioner.method, config.solver_method
    if size.dim in MEASURED and methods == ("fmm", "multiscale", "cg"):
        seconds = record["projected_seconds"] = float(f"{MEASURED[size.dim].seconds(size.n, ranks):.2g}")
        print(
            f"A projection: {seconds:,g} s on one core a rank, to fit as many uniform sites with a given "
            "kernel and one value column. Choosing parameters and evaluating take more."
        )
    print(json.dumps(record))


def check_or_show(
    job: Job, request: Request, output: Output, samples: Samples, recipe: Recipe, grid: Grid | None
) -> bool:
    """Refuse a run that cannot fit. Returns False after a dry run. Collective."""
    team = job.team
    team.on_root(output.check)
    size = Size(int(team.sum(len(samples))), samples.positions.shape[1], samples.values.shape[1])
    footprints = _footprints(job, samples, size, recipe, closely=request.dry_run)
    with team.together():
        _refuse_memory(job, request, size)
        if team.is_root:
            _refuse_disk(request.config, BYTES_PER_ENTRY * footprints[0])
    if request.dry_run and team.is_root:
        _show(job, request, size, forecast(job, request, size, footprints, grid))
    return not request.dry_run
