"""`hpcdual submit`: check a config, fill in a job script, and hand it to sbatch."""

import argparse
import re
import shlex
import shutil
import subprocess
import sys
from pathlib import Path

from hpcdual.config.loading import load_config
from hpcdual.errors import HpcdualError, InputError
from hpcdual.parallel.launch import mpi_library
from hpcdual.tasks.allocation import Allocation
from hpcdual.tasks.preflight import preflight
from hpcdual.tasks.request import Request

_PACKAGE = Path(__file__).parent.parent


def _template(site: str) -> str:
    folder = next(path for path in (_PACKAGE / "slurm", _PACKAGE.parent / "slurm") if path.is_dir())
    known = {path.stem: path for path in folder.glob("*.sbatch")}
    path = known.get(site, Path(site))
    if not path.is_file():
        raise InputError(f"--site: {site!r} is neither one of {', '.join(sorted(known))} nor a script")
    return path.read_text()


def _with_option(script: str, name: str, value: str) -> str:
    """sbatch has no quoting that is safe for all text, so only plain words go into its lines."""
    if not re.fullmatch(r"[\w.,:@+-]+", value, re.ASCII):
        raise InputError(f"--{name}: {value!r} may hold only letters, digits and . , : @ + - _")
    script, found = re.subn(rf"(?m)^#SBATCH --{name}=.*$", f"#SBATCH --{name}={value}", script)
    return script if found else script.replace("\n#SBATCH", f"\n#SBATCH --{name}={value}\n#SBATCH", 1)


def _with_arrays(script: str, arrays: dict[str, list[str]]) -> str:
    """Replace the lines `name=(...)`, in one pass, so that no inserted text is taken for such a line."""
    if missing := [name for name in arrays if not re.search(rf"(?m)^{name}=\(", script)]:
        raise InputError(f"--site: the script needs a line {missing[0]}=(...), as generic.sbatch has")
    pattern = rf"(?m)^({'|'.join(arrays)})=\(.*$"
    return re.sub(pattern, lambda line: f"{line[1]}=({shlex.join(arrays[line[1]])})", script)


def _interface() -> str | None:
    """srun's --mpi for the library that mpi4py loads. Asking for its name does not start it."""
    library = mpi_library(start=False) or ""
    return "pmix" if "Open MPI" in library else "pmi2" if library.startswith("MPICH") else None


def job_script(arguments: argparse.Namespace) -> str:
    site = "array" if arguments.array and arguments.site == "generic" else arguments.site
    script = _template(site)
    if arguments.array and "SLURM_ARRAY_TASK_ID" not in script:
        raise InputError(
            "--array needs an array script: copy array.sbatch, add your site's lines, and name it in --site"
        )
    options = {
        "nodes": arguments.nodes,
        "ntasks-per-node": arguments.tasks_per_node,
        "cpus-per-task": arguments.cpus_per_task,
        "array": arguments.array and f"0-{arguments.array - 1}",
        **{name: getattr(arguments, name) for name in ("time", "account", "partition")},
    }
    for name, value in options.items():
        script = _with_option(script, name, str(value)) if value else script
    words = [str(arguments.config.absolute()), *(f"--set={item}" for item in arguments.set)]
    if arguments.fresh:
        words.append("--fresh")
    if arguments.output:
        words.append(f"--output={arguments.output.absolute()}")
    interface = arguments.mpi or (_interface() if site in ("generic", "array") else None)
    launch = {"launch": [f"--mpi={interface}"]} if interface else {}
    return _with_arrays(script, {"python": [sys.executable], "arguments": words, **launch})


def submit(arguments: argparse.Namespace) -> None:
    config, script = load_config(arguments.config, arguments.set, arguments.output), job_script(arguments)
    if "SLURM_ARRAY_TASK_ID" in script and (config.task != "study" or arguments.fresh):
        raise InputError("a job array is for 'task: study', and does not go with --fresh")
    if note := preflight(Request(config, arguments.config, arguments.fresh), Allocation.of(script)):
        print(f"hpcdual: {note}", file=sys.stderr)
    if arguments.print:
        print(script, end="")
    elif not shutil.which("sbatch"):
        raise InputError("sbatch was not found; --print shows the script")
    elif status := subprocess.run(["sbatch"], input=script, text=True).returncode:
        raise HpcdualError(f"sbatch refused the job (status {status})")
