"""What each stage of a job cost: on each rank, and along its critical path."""

import contextlib
import resource
import sys
import time
from collections.abc import Iterator

import numpy as np

from hpcdual.parallel.team import Team


def peak_memory() -> int:
    """The largest resident size of this process so far, in bytes."""
    with contextlib.suppress(OSError), open("/proc/self/status") as status:  # getrusage survives exec.
        return next(int(line.split()[1]) * 1024 for line in status if line.startswith("VmHWM"))
    return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss * (1 if sys.platform == "darwin" else 1024)


def critical_path(team: Team, steps: list[float]) -> dict[str, float]:
    """From the CPU time of each rank's steps between collective calls. Collective.

    If every rank had its own cores and messages took no time, a step would last as long as its slowest
    rank, and that rank would work alone from when the second slowest is done.
    """
    own = np.zeros(int(team.max(len(steps))))
    own[: len(steps)] = steps
    longest = team.max(own)
    slowest = team.min(np.where(own == longest, team.rank, team.size))
    second = team.max(np.where(slowest == team.rank, 0.0, own))
    return {
        "critical_seconds": float(longest.sum()),
        "serial_seconds": float((longest - second).sum()),
        "collective_steps": len(own) - 1,
    }


class Stages:
    """`totals` and `by_rank` are rank 0's, by the name of the stage. A stage that recurs adds up."""

    def __init__(self, team: Team) -> None:
        self._team = team
        self.totals: dict[str, dict[str, float]] = {}
        self.by_rank: dict[str, dict[str, np.ndarray]] = {}
        self.last_seconds = 0.0

    def _counters(self) -> dict[str, float]:
        meter, now = self._team.meter, time.perf_counter()
        return {
            "seconds": now,
            "busy_seconds": now - meter.seconds_waiting,
            "cpu_seconds": meter.cpu_seconds,
            "bytes_sent": meter.bytes_sent,
            "messages_sent": meter.messages_sent,
        }

    @contextlib.contextmanager
    def measuring(self, name: str) -> Iterator[None]:
        """Collective."""
        meter, before = self._team.meter, self._counters()
        steps: list[float] = []
        wide_steps = meter.wide_steps
        meter.steps = steps
        meter.end_step()
        try:
            yield
            meter.end_step()
        finally:
            meter.steps = None
        own = {key: value - before[key] for key, value in self._counters().items()}
        wide_steps = meter.wide_steps - wide_steps
        path = critical_path(self._team, steps[1:]) | {"wide_steps": wide_steps}
        if everyone := self._team.gather(own | {"peak_memory_bytes": peak_memory()}):
            self._add(name, {key: np.array([rank[key] for rank in everyone]) for key in everyone[0]}, path)

    def _add(self, name: str, figures: dict[str, np.ndarray], path: dict[str, float]) -> None:
        ranks, record = self.by_rank.setdefault(name, {}), self.totals.setdefault(name, {})
        self.last_seconds = float(figures.pop("seconds").max())
        for key, value in {"seconds": self.last_seconds, **path}.items():
            record[key] = record.get(key, 0) + value
        for key, values in figures.items():
            ranks[key] = values if key == "peak_memory_bytes" else ranks.get(key, 0) + values
            record[key], record[f"total_{key}"] = ranks[key].max().item(), ranks[key].sum().item()
        record["imbalance"] = record["busy_seconds"] / max(ranks["busy_seconds"].mean().item(), 1e-12)
