"""Running a side in its own process, and printing what it measured."""

import importlib
import json
import os
import subprocess
import sys
import tempfile
import time
from collections.abc import Callable
from pathlib import Path
from typing import Any

import psutil
import yaml

CORES = (
    len(psutil.Process().cpu_affinity()) if hasattr(psutil.Process, "cpu_affinity") else os.cpu_count() or 1
)
_HOLDER = tempfile.TemporaryDirectory(prefix="hpcdual-benchmark-")
SCRATCH = Path(_HOLDER.name)


def execute(
    command: list[str],
    ranks: int,
    threads: int | None,
    status: int = 0,
    variables: dict[str, str] | None = None,
) -> subprocess.CompletedProcess[str]:
    unwanted = "OPENBLAS_", "PYTHONDONTWRITEBYTECODE"
    environment = {key: value for key, value in os.environ.items() if not key.startswith(unwanted)}
    environment |= {"HPCDUAL_THREADS": str(threads)} if threads else {}
    environment |= variables or {}
    launcher = ["mpirun", "-n", str(ranks)] if ranks > 1 else []
    done = subprocess.run(
        [*launcher, sys.executable, *command], capture_output=True, text=True, env=environment
    )
    if done.returncode != status:
        raise SystemExit(f"{' '.join(command)} failed:\n{done.stderr[-3000:]}")
    return done


def side(
    function: Callable[..., dict[str, Any]], *arguments: Any, ranks: int = 1, threads: int | None = None
) -> dict[str, Any]:
    """The function's result, with the peak memory of its process as `bytes`."""
    call = json.dumps([function.__module__, function.__name__, arguments], default=str)
    return json.loads(
        execute(["-m", "benchmarks.harness", call], ranks, threads)
        .stdout.rsplit("RESULT", 1)[1]
        .splitlines()[0]
    )


def command_line(
    config: dict[str, Any],
    *flags: str,
    ranks: int = CORES,
    threads: int | None = None,
    name: str = "run",
    status: int = 0,
    program: tuple[str, ...] = ("hpcdual",),
    variables: dict[str, str] | None = None,
) -> dict[str, Any]:
    """`hpcdual run` from start to exit: its summary with `wall` and `folder`, or a dry run's totals."""
    folder = SCRATCH / name
    (SCRATCH / f"{name}.yaml").write_text(yaml.safe_dump(config))
    subprocess.run(["rm", "-rf", folder], check=True)
    start = time.perf_counter()
    done = execute(
        ["-m", *program, "run", str(SCRATCH / f"{name}.yaml"), "--output", str(folder), *flags],
        ranks,
        threads,
        status,
        variables,
    )
    wall = time.perf_counter() - start
    if "compiling" in done.stderr:  # Only warm runs count.
        return command_line(
            config,
            *flags,
            ranks=ranks,
            threads=threads,
            name=name,
            status=status,
            program=program,
            variables=variables,
        )
    if "--dry-run" in flags:
        return json.loads(done.stdout.splitlines()[-1])
    return json.loads((folder / "summary.json").read_text()) | {"wall": wall, "folder": folder}


def timed(function: Callable[[], Any], repeats: int = 1) -> tuple[float, Any]:
    """The least time of some calls, and the last result."""
    times = []
    for _ in range(repeats):
        start = time.perf_counter()
        result = function()
        times.append(time.perf_counter() - start)
    return min(times), result


def show(label: str, **figures: Any) -> None:
    def text(name: str, value: Any) -> str:
        if name.endswith("bytes"):
            return f"{name.removesuffix('bytes').replace('_', ' ')}{value / 1e9:.2f} GB"
        return (
            f"{name.replace('_', ' ')} {value:.3g}"
            if isinstance(value, float)
            else f"{name.replace('_', ' ')} {value}"
        )

    print(f"  {label:<36}" + ", ".join(text(*item) for item in figures.items()), flush=True)


if __name__ == "__main__":
    module, name, given = json.loads(sys.argv[1])
    outcome = getattr(importlib.import_module(module), name)(*given)
    if outcome is not None:
        status = Path("/proc/self/status").read_text()
        print("RESULT", json.dumps({"bytes": 1024 * int(status.split("VmHWM:")[1].split()[0])} | outcome))
