"""The checks before a job is queued. They suit a login node: none reads all the data, and none compiles.

They refuse only what the job would refuse too. The job itself checks every row.
"""

from dataclasses import dataclass, replace

import numpy as np

from hpcdual.config.data import Data, Uniform
from hpcdual.config.loading import load_config
from hpcdual.config.schema import Config
from hpcdual.errors import InputError
from hpcdual.fitting.fit import prepare
from hpcdual.fitting.methods import check_feasible
from hpcdual.fitting.samples import Samples
from hpcdual.geometry.points import Box
from hpcdual.io.files import format_bytes, is_writable
from hpcdual.io.head import head_of
from hpcdual.io.masks import read_polygons
from hpcdual.io.text import checked_size
from hpcdual.parallel.job import Job
from hpcdual.parallel.team import Team
from hpcdual.system import memory
from hpcdual.tasks.allocation import Allocation
from hpcdual.tasks.common import make_grid, output_of
from hpcdual.tasks.inputs import Source, read_samples
from hpcdual.tasks.maps import check_map_keys, lay_grid
from hpcdual.tasks.parameters import make_recipe
from hpcdual.tasks.request import Request
from hpcdual.tasks.targets import Axes, read_target_table

_UNLIMITED = 2**62  # Bytes.
_BENEFIT_OF_DOUBT = 0.8  # Of an estimated number of rows: the first lines may be shorter than the others.
_LEAST_BUDGET = 2**28  # As in a run: a smaller `memory_per_rank` only makes the shards stream.
# Settings that a run's config.yaml repeats as they were given.
_REPEATED = (
    "task",
    "kernel.family",
    "kernel.nu",
    "kernel.length_scale",
    "kernel.variance",
    "regularization",
    "trend",
    "seed",
    "operator.method",
    "preconditioner.method",
    "solver.method",
    "solver.rtol",
    "evaluate.grid",
    "evaluate.spacing",
)


@dataclass(frozen=True)
class Glance:
    """The first samples, what else the file tells, and a low estimate of all rows."""

    samples: Samples
    source: Source
    rows: int

    @property
    def dim(self) -> int:
        return 3 if self.samples.geographic else self.samples.points.shape[1]


def _glance(job: Job, data: Data) -> Glance:
    if uniform := data.uniform:
        one_site = data.model_copy(update={"uniform": uniform.model_copy(update={"n": 1})})
        return Glance(*read_samples(job, one_site), uniform.n)
    assert data.file is not None
    with head_of(data.file, data.dataset) as head:
        first_rows = data.model_copy(update={"file": head.path})
        samples, source = read_samples(job, first_rows, glance=head.path == data.file)
        share = head.share * source.share
        if share == 1:
            return Glance(samples, source, len(samples.cleaned(job)))
    usable = np.count_nonzero(~np.isnan(samples.values).any(axis=1))
    if head.path == data.file and (data.classes or source.grid):  # Classes and gaps are not spread evenly.
        share = 1
    return Glance(samples, source, max(int(_BENEFIT_OF_DOUBT * usable / share), 1))


def _check_targets(job: Job, config: Config, axes: Axes) -> None:
    """The box of the first sites says nothing about them."""
    if path := config.evaluate.points:
        with head_of(path) as head:
            wanted = config.evaluate.model_copy(update={"points": head.path})
            options = {"date_format": config.data.date_format, "glance": head.path == path}
            read_target_table(job, wanted, replace(axes, sites=None), **options)


def _check_memory(config: Config, allocation: Allocation, glance: Glance) -> None:
    """Shards can be streamed. The operator and the vectors cannot."""
    solver = memory.solver_bytes(glance.rows / allocation.ranks, glance.dim, glance.samples.values.shape[1])
    each, on_node = memory.PROCESS + solver, allocation.ranks_per_node
    need = f"{glance.rows:,} sites need about {format_bytes(each)} on each of {allocation.ranks} ranks"
    if allocation.node_memory and each * on_node > allocation.node_memory:
        raise InputError(
            f"{need}, and {on_node} ranks share a node's {format_bytes(allocation.node_memory)}: raise "
            "--nodes, or lower --tasks-per-node"
        )
    if config.memory_per_rank and solver > max(config.memory_per_rank, _LEAST_BUDGET):
        raise InputError(f"{need}: raise memory_per_rank, or use more ranks")
    budget = config.memory_per_rank or (allocation.node_memory or _UNLIMITED) // on_node
    cores = allocation.ranks * allocation.cpus_per_rank
    check_feasible(glance.rows, glance.dim, config.methods, budget, cores)


def _check_fit(job: Job, config: Config, allocation: Allocation) -> None:
    glance, wanted = _glance(job, config.data), config.evaluate
    # Without λ = 0, repeated sites are not looked for.
    prepare(job, glance.samples, replace(make_recipe(config, glance.rows), regularization=None))
    _check_targets(job, config, glance.source.axes)
    if wanted.grid or wanted.spacing:
        axes = glance.samples.points.shape[1]
        lay_grid(wanted, Box(np.zeros(axes), np.ones(axes)), glance.samples.geographic)
    check_map_keys(wanted, glance.source.axes, glance.source.grid)
    if wanted.mask:
        read_polygons(wanted.mask)
    for path in wanted.files:
        checked_size(path, np.inf)
    _check_memory(config, allocation, glance)


def _check_surface(job: Job, config: Config) -> None:
    from hpcdual.tasks.surface import with_defaults

    config = with_defaults(config)
    if config.data.file:
        checked_size(config.data.file, np.inf)
    assert config.evaluate.grid is not None
    make_grid(config, np.zeros(3), np.ones(3), config.evaluate.grid)
    _check_targets(job, config, Axes(("x", "y", "z"), range(3)))


def _check_study(job: Job, config: Config) -> None:
    from hpcdual.tasks.study import Sweep

    glance = _glance(job, config.data)
    stand_in = config.data.uniform or Uniform(n=glance.rows, dim=glance.dim)
    Sweep(Team(), config.model_copy(update={"data": Data(uniform=stand_in)}), None)


def _changed_settings(config: Config) -> list[str]:
    """Those that show, without the data, that the results in the output folder are another run's."""
    try:
        earlier = load_config(config.output / "config.yaml").essentials()
    except InputError:
        return []
    given = config.essentials()
    return [key for key in _REPEATED if given.get(key, "auto") not in ("auto", earlier.get(key))]


def _check_output(request: Request) -> str | None:
    folder = request.config.output
    output = output_of(request, "")
    is_used = output.check_place()
    if not is_writable(folder):
        raise InputError(f"output: cannot write to {folder}")
    if request.fresh or not is_used:
        return None
    if not output.has_begun and (changed := _changed_settings(request.config)):
        raise InputError(
            f"{folder} holds the results of a run with another {changed[0]}: choose another --output, or "
            "add --fresh"
        )
    return f"{folder} holds earlier work. The job continues it if it is the same run, and else exits 2"


def preflight(request: Request, allocation: Allocation) -> str | None:
    """Raises an `InputError`, or returns what the user should know."""
    config = request.config
    with Job(memory=_UNLIMITED).running() as job:
        if config.task == "fit":
            _check_fit(job, config, allocation)
        elif config.task == "surface":
            _check_surface(job, config)
        else:
            _check_study(job, config)
    return _check_output(request)
