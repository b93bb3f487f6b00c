"""The command line."""

import argparse
import contextlib
import functools
import gc
import os
import signal
import sys
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import TYPE_CHECKING

from hpcdual import __version__
from hpcdual.errors import HpcdualError, InputError

if TYPE_CHECKING:
    from hpcdual.parallel.job import Job
    from hpcdual.tasks.progress import Lines

_STOP_SIGNALS = signal.SIGTERM, signal.SIGUSR1, signal.SIGINT


def _count(text: str) -> int:
    if not text.isdecimal() or int(text) < 1:
        raise argparse.ArgumentTypeError(f"{text!r} is not a positive whole number")
    return int(text)


def _part(text: str) -> tuple[int, int]:
    index, _, count = text.partition("/")
    if not index.isdecimal() or int(index) >= _count(count):
        raise argparse.ArgumentTypeError("give I/N with 0 ≤ I < N")
    return int(index), int(count)


def _add_evaluate_arguments(evaluate: argparse.ArgumentParser) -> None:
    add = evaluate.add_argument
    add("model", type=Path, metavar="MODEL")
    add("points", type=Path, metavar="POINTS", nargs="?")
    add("--output", type=Path, metavar="FILE", required=True, help="CSV; for a grid .tif, .nc or .h5")
    add("--std", action="store_true", help="add the standard deviation")
    add("--covariates", nargs="+", default=[], metavar="NAME=RASTER", help="rasters for the covariates")
    add("--fresh", action="store_true", help="replace FILE if it exists")
    add = evaluate.add_argument_group("at POINTS").add_argument
    add("--coordinates", nargs="+", metavar="COLUMN", help="names, or positions from 0")
    add("--gradient", action="store_true", help="add the gradient")
    add("--keep", nargs="*", metavar="COLUMN", help="repeat these columns, or all")
    add("--crs", help="that of the points, if it is not the model's")
    add("--sheet", metavar="NAME", help="of a workbook")
    add("--date-format", metavar="PATTERN", help="such as %%d/%%m/%%Y")
    add = evaluate.add_argument_group("on a grid").add_argument
    add("--grid", nargs="+", metavar="N", help="points on the longest axis, or on each")
    add("--spacing", nargs="+", metavar="SIZE", help="the size of a cell")
    add("--bounds", nargs="+", metavar="LOW HIGH", help="for each axis; by default the data's box")
    add("--mask", type=Path, metavar="FILE", help="blank outside these polygons")
    add("--blank-beyond", metavar="DISTANCE", help="blank so far from every site")


def _parser() -> argparse.ArgumentParser:
    parser = argparse.ArgumentParser(
        prog="hpcdual",
        description="Kernel interpolation and ridge regression on large scattered data.",
        epilog="Exit status: 0 done, 2 bad input, 3 not converged, 75 stopped and resumable, 1 other.",
    )
    parser.add_argument("--version", action="version", version=f"hpcdual {__version__}")
    commands = parser.add_subparsers(dest="command", required=True)
    command = functools.partial(commands.add_parser, allow_abbrev=False)
    run = command("run", help="run a config, alone or under mpirun or srun")
    evaluate = command("evaluate", help="evaluate a saved model at the points of a table, or on a grid")
    init = command("init", help="print a short config for a table or a scan")
    submit = command("submit", help="check a config and submit it to Slurm")
    doctor = command("doctor", help="check MPI, BLAS, the disk and a small fit")

    for worker in (run, evaluate, doctor):
        worker.add_argument("--serial", action="store_true", help="run as one process, whatever the launcher")

    for reader in (run, submit):
        reader.add_argument("config", type=Path, metavar="CONFIG")
        reader.add_argument("--output", type=Path, metavar="DIR", help="the folder for the results")
        reader.add_argument(
            "--set", action="append", default=[], metavar="KEY=VALUE", help="override a config key"
        )
        reader.add_argument("--fresh", action="store_true", help="replace the results that the folder holds")
    run.add_argument(
        "--dry-run", action="store_true", help="check the input and estimate memory, disk and work"
    )
    run.add_argument("--ranks", type=_count, metavar="P", help="the number of ranks that --dry-run plans for")
    run.add_argument(
        "--part", type=_part, metavar="I/N", help="measure only every Nth case of a study, from case I"
    )

    _add_evaluate_arguments(evaluate)

    init.add_argument("file", type=Path, metavar="FILE")
    init.add_argument("--task", choices=("fit", "surface"), help="by default, the one that suits the file")
    init.add_argument("--sheet", metavar="NAME", help="of a workbook")

    submit.add_argument(
        "--site", default="generic", metavar="NAME", help="generic, eiger, or the path of a script"
    )
    submit.add_argument("--nodes", type=_count, metavar="N")
    submit.add_argument("--tasks-per-node", type=_count, metavar="N")
    submit.add_argument("--cpus-per-task", type=_count, metavar="N")
    submit.add_argument("--array", type=_count, metavar="N", help="spread the cases of a study over N jobs")
    for name, text in (
        ("time", "the time limit"),
        ("account", None),
        ("partition", None),
        ("mpi", "srun's --mpi"),
    ):
        submit.add_argument(f"--{name}", help=text)
    submit.add_argument("--print", action="store_true", help="show the script instead of submitting it")
    return parser


def _parse(argv: Sequence[str] | None) -> argparse.Namespace:
    """argparse gives up on an optional POINTS at the first flag, so it may be left over."""
    parser = _parser()
    arguments, rest = parser.parse_known_args(argv)
    if arguments.command == "evaluate" and arguments.points is None and rest and not rest[0].startswith("-"):
        arguments.points = Path(rest.pop(0))
    if rest:
        parser.error(f"unrecognized arguments: {' '.join(rest)}")
    return arguments


def _join(serial: bool) -> tuple["Job", "Lines"]:
    """All ranks, and what shows their progress. A stop signal is heeded at the next safe point.

    Ctrl-C is one too, since it would strike each rank at another point. One process alone stops at once.
    """
    early: list[int] = []
    on_interrupt = signal.getsignal(signal.SIGINT)
    for number in _STOP_SIGNALS:
        signal.signal(number, lambda number, _: early.append(number))
    os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")  # No rank starts a thread for every core of the node.
    from hpcdual.parallel.job import Job
    from hpcdual.parallel.launch import world
    from hpcdual.tasks.progress import make_reporter

    reporter = make_reporter()
    job = Job(world(serial=serial), reporter=reporter)
    for number in _STOP_SIGNALS:  # Again, since MPI may have set its own.
        signal.signal(number, lambda *_: setattr(job, "stop_requested", True))
    if job.team.size == 1:
        signal.signal(signal.SIGINT, on_interrupt)
    if early:
        job.stop_requested = True
    return job, reporter


@contextlib.contextmanager
def _job(*, serial: bool) -> Iterator["Job"]:
    """A running job, with progress from its first rank."""
    job, reporter = _join(serial)
    from hpcdual.native.cache import compile_listeners
    from hpcdual.native.memory import keep_freed_memory

    keep_freed_memory()
    notice = "compiling for this machine; later runs start at once"
    compile_listeners.append(functools.cache(lambda: job.reporter.say(notice)))
    try:
        with job.running():
            yield job
    except HpcdualError as error:
        reporter.close()
        job.reporter.say(f"error: {error}")
        job.team.sum(0)  # A launcher may end all ranks when the first one exits.
        raise SystemExit(error.exit_status) from None
    finally:
        reporter.close()


def _run(job: "Job", arguments: argparse.Namespace) -> None:
    from hpcdual.config.loading import load_config
    from hpcdual.tasks.request import Request
    from hpcdual.tasks.run import run

    config = job.team.from_root(lambda: load_config(arguments.config, arguments.set, arguments.output))
    if arguments.ranks and not arguments.dry_run:
        raise InputError("--ranks belongs to --dry-run; mpirun -n or srun starts ranks")
    if arguments.part and (config.task != "study" or arguments.fresh):
        raise InputError("--part is for 'task: study', and does not go with --fresh")
    job.memory = config.memory_per_rank or job.memory
    job.reporter.say(f"hpcdual {__version__}: {job.team.size} ranks × {job.threads} threads")
    run(
        job,
        Request(
            config, arguments.config, arguments.fresh, arguments.dry_run, arguments.ranks, arguments.part
        ),
    )


def _dispatch(arguments: argparse.Namespace) -> None:
    if arguments.command == "submit":
        from hpcdual.tasks.submit import submit

        submit(arguments)
        return
    if arguments.command == "init":
        from hpcdual.tasks.init import starter_config

        print(starter_config(arguments.file, arguments.task, arguments.sheet))
        return
    with _job(serial=arguments.serial) as job:
        if arguments.command == "run":
            _run(job, arguments)
        elif arguments.command == "evaluate":
            from hpcdual.tasks.evaluate import run_evaluate

            run_evaluate(job, arguments)
        else:
            from hpcdual.tasks.doctor import run_doctor

            run_doctor(job)


def main(argv: Sequence[str] | None = None) -> int:
    arguments = _parse(argv)
    gc.set_threshold(10**6)  # A collection after the imports would search all their objects in vain.
    try:
        _dispatch(arguments)
    except HpcdualError as error:
        print(f"hpcdual: error: {error}", file=sys.stderr)
        return error.exit_status
    except KeyboardInterrupt:
        print("hpcdual: interrupted; the same command continues from the finished work", file=sys.stderr)
        return 75
    finally:
        gc.freeze()  # So would the one at exit.
    return 0
