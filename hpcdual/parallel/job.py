"""What every method is handed: the ranks, their threads and memory, and a place to report to."""

import contextlib
import functools
import resource
import sys
import threading
import time
from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import ThreadPoolExecutor
from typing import Any, TypeVar

from hpcdual.errors import Interrupted
from hpcdual.parallel.launch import Resources
from hpcdual.parallel.team import Team

S = TypeVar("S")
T = TypeVar("T")


class Reporter:
    """Hears what rank 0 is doing. This one stays silent."""

    def begin(self, stage: str) -> None:
        pass

    def progress(self, fraction: float, detail: str) -> None:
        pass

    def end(self, stage: str, seconds: float) -> None:
        pass

    def say(self, message: str) -> None:
        pass


@functools.cache
def _blas() -> Any:
    import scipy.linalg  # noqa: F401  (it loads SciPy's own BLAS, which the controller must see)
    from threadpoolctl import ThreadpoolController

    return ThreadpoolController()


def peak_memory() -> int:
    """The largest resident size of this process so far, in bytes."""
    with contextlib.suppress(OSError), open("/proc/self/status") as status:  # getrusage survives exec.
        return next(int(line.split()[1]) * 1024 for line in status if line.startswith("VmHWM"))
    return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss * (1 if sys.platform == "darwin" else 1024)


class Job:
    """Making one is collective. `memory` is the budget of this rank in bytes."""

    def __init__(self, comm: Any = None, memory: int | None = None, reporter: Reporter | None = None) -> None:
        self.team = Team(comm)
        self.resources = Resources.of(self.team)
        self.threads = self.resources.threads
        share = self.resources.host_memory // self.resources.ranks_on_host
        self.memory = memory or int(-self.team.max(-share))
        self.reporter = reporter if reporter and self.team.is_root else Reporter()
        self.stages: dict[str, dict[str, float]] = {}
        self.warnings: list[str] = []
        self.resumed: dict[str, int] = {}
        self.work_in_use: list[str] = []  # The fingerprints of the stored pieces that this job relies on.
        self.stop_requested = False
        self._stage: str | None = None

    def alone(self) -> "Job":
        """This rank as a job of its own. Not collective."""
        job = Job(memory=self.memory)
        job.threads = self.threads
        return job

    @contextlib.contextmanager
    def running(self) -> Iterator["Job"]:
        """BLAS gets one thread, since `map` spreads the work, and no failure leaves a rank waiting."""
        with _blas().limit(limits=1, user_api="blas"), self.team.guard():
            yield self

    def threaded_blas(self) -> contextlib.AbstractContextManager[Any]:
        """For single large factorisations and products."""
        return _blas().limit(limits=self.threads, user_api="blas")

    def map(self, function: Callable[[S], T], items: Iterable[S]) -> list[T]:
        """Apply on this rank's threads. The function must not communicate. Not collective."""
        items = list(items)
        nested = threading.current_thread().name.startswith("hpcdual")
        if self.threads == 1 or len(items) < 2 or nested:
            return [function(item) for item in items]
        pool = ThreadPoolExecutor(self.threads, "hpcdual")
        try:
            return list(pool.map(function, items))
        finally:
            pool.shutdown(cancel_futures=True)

    def warn(self, message: str) -> None:
        if message not in self.warnings:
            self.warnings.append(message)
            self.reporter.say(f"warning: {message}")

    def note_resumed(self, what: str, count: int) -> None:
        if count:
            self.resumed[what] = self.resumed.get(what, 0) + count
            self.reporter.say(f"resumed: {count} {what.replace('_', ' ')}")

    def stop_if_requested(self) -> None:
        """Not collective: use it inside `team.together`."""
        if self.stop_requested:
            raise Interrupted("stopped by a signal; the same command continues from the finished work")

    def stop_together(self) -> None:
        with self.team.together():
            self.stop_if_requested()

    @contextlib.contextmanager
    def stage(self, name: str) -> Iterator[None]:
        """Record time, memory and traffic. A stage inside another counts towards the outer one."""
        if self._stage is not None:
            yield
            return
        self.stop_together()
        team, self._stage = self.team, name
        self.reporter.begin(name)
        before = time.perf_counter(), team.seconds_waiting, team.bytes_sent, team.messages_sent
        try:
            yield
        finally:
            self._stage = None
        after = time.perf_counter(), team.seconds_waiting, team.bytes_sent, team.messages_sent
        seconds, waiting, sent, messages = (b - a for a, b in zip(before, after, strict=True))
        mine = {
            "seconds": seconds,
            "busy_seconds": seconds - waiting,
            "peak_memory_bytes": peak_memory(),
            "bytes_sent": sent,
            "messages_sent": messages,
        }
        largest, sums = team.max(list(mine.values())), team.sum(list(mine.values()))
        record = self.stages.setdefault(name, {})
        for key, most, everyone in zip(mine, largest.tolist(), sums.tolist(), strict=True):
            for label, value in ((key, most), (f"total_{key}", everyone))[: 1 + (key != "seconds")]:
                value = value if "seconds" in key else int(value)
                record[label] = value if "memory" in key else record.get(label, 0) + value
        record["imbalance"] = record["busy_seconds"] * team.size / max(record["total_busy_seconds"], 1e-12)
        self.reporter.end(name, largest[0])
