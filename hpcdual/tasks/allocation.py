"""What a job script asks Slurm for."""

import re
import subprocess
from dataclasses import dataclass

_SINFO_SECONDS = 10


def _option(script: str, name: str) -> str | None:
    """The last `#SBATCH --name=value` counts, as for sbatch."""
    values = re.findall(rf"(?m)^#SBATCH\s+--{name}[= ]\s*(\S+)", script)
    return values[-1] if values else None


def _count(script: str, name: str) -> int | None:
    """Of a range such as 2-4, the most."""
    match = re.fullmatch(r"(?:\d+-)?(\d+)", _option(script, name) or "")
    return int(match[1]) if match else None


def _size(text: str | None) -> int:
    """Slurm's sizes are in MiB unless they have a letter. 0 stands for all that a node has."""
    match = re.fullmatch(r"(\d+)([KMGT]?)B?", (text or "").upper())
    return int(match[1]) * 1024 ** " KMGT".index(match[2] or "M") if match else 0


def _largest_node(partition: str | None) -> int:
    """Its memory in bytes, or 0 if Slurm does not tell."""
    command = ["sinfo", "--noheader", "--exact", "--format=%m"]
    if partition:
        command.append(f"--partition={partition}")
    try:
        answer = subprocess.run(command, capture_output=True, text=True, timeout=_SINFO_SECONDS).stdout
    except (OSError, subprocess.TimeoutExpired):
        return 0
    return max((_size(word) for word in answer.split() if word != "1"), default=0)  # 1 means not configured.


@dataclass(frozen=True)
class Allocation:
    """`node_memory` is in bytes, and None where neither the script nor Slurm tells it."""

    nodes: int
    ranks_per_node: int
    cpus_per_rank: int
    node_memory: int | None

    @classmethod
    def of(cls, script: str) -> "Allocation":
        tasks, per_node = _count(script, "ntasks"), _count(script, "ntasks-per-node")
        # With --ntasks alone, Slurm may give each task a node of its own.
        nodes = _count(script, "nodes") or -(-(tasks or 1) // (per_node or 1))
        per_node = per_node or -(-(tasks or 1) // nodes)
        cpus = _count(script, "cpus-per-task") or 1
        memory = (
            _size(_option(script, "mem"))
            or _size(_option(script, "mem-per-cpu")) * per_node * cpus
            or _largest_node(_option(script, "partition"))
        )
        return cls(nodes, per_node, cpus, memory or None)

    @property
    def ranks(self) -> int:
        return self.nodes * self.ranks_per_node
