"""`task: study`: a sweep whose cases are stored one by one, so that a rerun does only the missing ones."""

import itertools
import json
import shutil
import time
from collections.abc import Iterator
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np

from hpcdual.config.schema import Config, Study
from hpcdual.errors import ConvergenceError, InputError
from hpcdual.fitting.samples import Samples
from hpcdual.io.files import fingerprint, plain, write_json, write_text
from hpcdual.io.identity import Identity, Spread
from hpcdual.io.pieces import read_piece, write_piece
from hpcdual.io.tables import format_rows
from hpcdual.kernels.families import Matern, changed, is_resolved, require_definite
from hpcdual.parallel.draws import drawn
from hpcdual.parallel.job import Job
from hpcdual.parallel.runs import Runs
from hpcdual.parallel.team import Team
from hpcdual.studies.case import Case, Result
from hpcdual.studies.catalogue import EXPERIMENTS
from hpcdual.system.ordering import smallest
from hpcdual.system.settings import Methods, validate
from hpcdual.tasks.inputs import read_samples
from hpcdual.tasks.output import Output, holding, run_name, summary
from hpcdual.tasks.parameters import make_recipe
from hpcdual.tasks.request import Request

_SWEPT = ("n", "kappa", "radius", "neighbors", "method", "nu", "threshold")
_FOOTPRINT = ("kappa", "radius", "neighbors")


class Sweep:
    """The cases of a study. Making it and `case` are collective. `samples` are this rank's rows of a file."""

    def __init__(self, team: Team, config: Config, samples: Samples | None) -> None:
        assert config.study is not None
        self.config, self.study, self.samples = config, config.study, samples
        self.experiment = EXPERIMENTS[self.study.experiment]
        self.size = config.data.uniform.n if config.data.uniform else int(team.sum(len(samples or ())))
        recipe = make_recipe(config, 1)
        if not is_resolved(recipe.kernel) or recipe.regularization is None:
            raise InputError("a study needs numbers for kernel.length_scale, kernel.nu and regularization")
        require_definite(recipe.kernel, "a study")
        if config.trend not in (None, "none"):
            raise InputError("a study has no trend: remove the key trend")
        if self.study.nu and not isinstance(recipe.kernel, Matern):
            raise InputError("study.nu needs kernel.family matern")
        for key in _SWEPT:
            if getattr(self.study, key) and key not in ("n", "nu", *self.experiment.sweeps):
                raise InputError(f"study.{key} has no meaning for the experiment {self.study.experiment}")
        if samples is not None and max(self.study.n or [0]) > self.size:
            raise InputError(f"study.n: the file has only {self.size:,} usable rows")
        settings = config.model_dump(
            include={"kernel", "regularization", "seed", *Methods.model_fields}, exclude_defaults=True
        )
        settings.get("solver", {}).pop("checkpoint_seconds", None)
        data: list[Any] = [] if samples is None else [Spread(samples.points), Spread(samples.values)]
        if uniform := config.data.uniform:
            data = [
                uniform.dim,
                uniform.seed,
                *uniform.model_dump(include={"lattice", "bounds"}, exclude_defaults=True).items(),
            ]
            if self.study.experiment in ("bases", "samplet_bases") and uniform.dim != 1:
                raise InputError("this experiment draws functions of one variable: set data.uniform.dim to 1")
        fixed = self.study.experiment, self.study.unit_radius, self.study.power_steps, config.data.values
        self.identity = run_name(team, config.output, Identity(team, *data, *fixed, settings))
        self.cases = list(self._parameters(self.study))
        for parameters in self.cases:
            self.methods(parameters)

    def _parameters(self, study: Study) -> Iterator[dict[str, Any]]:
        footprints = [{key: value} for key in _FOOTPRINT for value in getattr(study, key) or ()]
        method = self.config.preconditioner.method if "method" in self.experiment.sweeps else None
        nu = make_recipe(self.config, 1).kernel.nu
        seen = []
        for n, footprint, name, smoothness, threshold in itertools.product(
            study.n or [self.size],
            footprints or [{}],
            study.method or [method],
            study.nu or [nu],
            study.threshold or [None],
        ):
            if name == "multiscale" and "neighbors" not in footprint:
                footprint = {}
            case = {"n": n, **footprint, "method": name, "nu": smoothness, "threshold": threshold}
            case = {key: value for key, value in case.items() if value is not None}
            if case not in seen and not any(rule.items() <= case.items() for rule in study.skip):
                seen.append(case)
                yield case

    def methods(self, parameters: dict[str, Any]) -> Methods:
        settings = self.config.methods.model_dump()
        footprint = {key: parameters.get(key) for key in _FOOTPRINT}
        if footprint["kappa"] and parameters["n"] in self.study.unit_radius:
            footprint |= {
                "kappa": None,
                "radius": round(parameters["kappa"] * self.study.unit_radius[parameters["n"]], 12),
            }
        method = "lagrange" if self.study.experiment == "lagrange" else parameters.get("method")
        settings["preconditioner"] |= footprint if any(footprint.values()) or method == "multiscale" else {}
        settings["preconditioner"] |= {"method": method} if method else {}
        settings["samplets"]["threshold"] = parameters.get("threshold", settings["samplets"]["threshold"])
        return validate(Methods, settings)

    def _samples(self, job: Job, n: int) -> Samples:
        data = self.config.data
        if self.samples is None:
            assert data.uniform is not None
            return read_samples(
                job, data.model_copy(update={"uniform": data.uniform.model_copy(update={"n": n})})
            )[0]
        rows = Runs.of(job.team, len(self.samples))
        lots = drawn(rows, self.config.seed, lambda random, size: np.argsort(random.permutation(size)) / size)
        return self.samples.take(smallest(job.team, lots.view(np.int64), n)).evenly(job)

    def case(self, job: Job, parameters: dict[str, Any]) -> Case:
        config, n = self.config, parameters["n"]
        recipe = make_recipe(config, n)
        kernel = (
            changed(recipe.kernel, nu=parameters["nu"])
            if isinstance(recipe.kernel, Matern)
            else recipe.kernel
        )
        folder = config.output / "shards" / self.path(parameters).stem
        amplitude, regularization = recipe.variance or 1.0, recipe.regularization or 0.0
        settings = kernel, amplitude, regularization, self.methods(parameters), self.study.power_steps, folder
        return Case(parameters, self._samples(job, n), *settings)

    def path(self, parameters: dict[str, Any]) -> Path:
        return self.config.output / "cases" / f"{self.identity[:12]}-{fingerprint(parameters)[:12]}.h5"

    def store(self, parameters: dict[str, Any], result: Result) -> None:
        row = np.frombuffer(json.dumps(plain(parameters | result.row)).encode(), np.uint8)
        write_piece(self.path(parameters), self.identity, {"row": row, **result.arrays})

    def stored(self, path: Path) -> Result | None:
        arrays = read_piece(path, self.identity)
        return Result(json.loads(arrays.pop("row").tobytes()), arrays) if arrays else None

    def results(self) -> list[Result]:
        """All that the folder holds, also from runs with other sweeps."""
        paths = (self.config.output / "cases").glob(f"{self.identity[:12]}-*.h5")
        results = [result for path in paths if (result := self.stored(path))]
        order = {"threshold": -1}
        return sorted(
            results,
            key=lambda r: [
                (r.row.get(k) or "") if k == "method" else (r.row.get(k) or 0) * order.get(k, 1)
                for k in _SWEPT
            ],
        )


def read_sweep(job: Job, config: Config) -> Sweep:
    return Sweep(
        job.team, config, read_samples(job, config.data)[0].cleaned(job) if config.data.file else None
    )


def run_study(job: Job, request: Request) -> None:
    team, config = job.team, request.config
    with job.stage("read"):
        sweep = read_sweep(job, config)
    output = Output(config.output, sweep.identity, request.inputs, fresh=request.fresh)
    if request.dry_run:
        team.on_root(lambda: _describe(sweep, output))
        return
    if request.part:  # The tasks of a job array share the folder. Each writes only its own cases.
        index, count = request.part
        with holding(job, output, part=f"{index}-of-{count}-{fingerprint(sweep.identity, sweep.cases)[:12]}"):
            _measure(job, sweep, sweep.cases[index::count], None)
        return
    with holding(job, output):
        team.on_root(lambda: output.begin_results(config, sweep.identity))
        team.on_root(lambda: _write_table(sweep, config.output / "results.csv"))
        _measure(job, sweep, sweep.cases, config.output / "results.csv")
        failed = team.from_root(lambda: _conclude(job, sweep))
    if failed:
        raise ConvergenceError(f"{failed} cases did not converge; see the column converged in results.csv")


def _describe(sweep: Sweep, output: Output) -> None:
    output.check()
    for parameters in sweep.cases:
        print(_label(parameters), "(done)" if sweep.stored(sweep.path(parameters)) else "")


def _label(parameters: dict[str, Any]) -> str:
    return ", ".join(f"{key} = {value}" for key, value in parameters.items())


def _measure(job: Job, sweep: Sweep, cases: list[dict[str, Any]], table: Path | None) -> None:
    missing = job.team.from_root(lambda: [case for case in cases if not sweep.stored(sweep.path(case))])
    job.note_resumed("cases", len(cases) - len(missing))
    for parameters in missing:
        with job.stage(_label(parameters)):
            case, start = sweep.case(job, parameters), time.perf_counter()
            result = sweep.experiment.measure(job, case)
            with job.team.together():
                if job.team.is_root:
                    sweep.store(
                        parameters, replace(result, row=result.row | {"seconds": time.perf_counter() - start})
                    )
                    _write_table(sweep, table)
            if job.team.is_root:
                shutil.rmtree(case.folder, ignore_errors=True)


def _write_table(sweep: Sweep, path: Path | None) -> list[dict[str, Any]]:
    rows = [sweep.experiment.with_published(result.row) for result in sweep.results()]
    names = list(dict.fromkeys(name for row in rows for name in row))
    if path:
        write_text(path, format_rows([names, *([row.get(name) for name in names] for row in rows)]))
    return rows


def _conclude(job: Job, sweep: Sweep) -> int:
    """Write the table, the plots and the summary. Returns the number of unconverged cases."""
    from hpcdual.report.page import picture_figure, write_report
    from hpcdual.report.plots import draw_study

    folder = sweep.config.output
    rows = _write_table(sweep, folder / "results.csv")
    failed = sum(row.get("converged") is False for row in rows)
    picture = folder / f"study_{sweep.study.experiment}.png"
    draw_study(sweep.study.experiment, sweep.results(), sweep.experiment.published(), picture)
    record = summary(
        job, "study", {"converged": not failed, "experiment": sweep.study.experiment, "cases": len(rows)}
    )
    if sweep.config.report:
        write_report(folder / "report.html", record, [picture_figure("Plots", "", picture)], rows)
    write_json(folder / "summary.json", record)
    return failed
