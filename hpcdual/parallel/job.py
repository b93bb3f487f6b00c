"""What every method is handed: the ranks, their threads and memory, and a place to report to."""

import contextlib
import functools
import os
import threading
from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import ThreadPoolExecutor, wait
from typing import Any, TypeVar

import numpy as np

from hpcdual.errors import Interrupted
from hpcdual.parallel.host import Host
from hpcdual.parallel.launch import Resources
from hpcdual.parallel.stages import Stages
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


@functools.cache
def _pool(threads: int, process: int) -> ThreadPoolExecutor:
    """Starting threads takes longer than many a task. A forked process has none of its parent's."""
    return ThreadPoolExecutor(threads, "hpcdual")


class Job:
    """Making one is collective. `memory` is the budget of this rank in bytes."""

    def __init__(self, comm: Any = None, memory: int | None = None, reporter: Reporter | None = None) -> None:
        self.team = Team(comm)
        self.resources = Resources.of(self.team)
        self.threads = self.resources.threads
        share = self.resources.host_memory // self.resources.ranks_on_host
        self.memory = memory or int(self.team.min(share))
        self.reporter = reporter if reporter and self.team.is_root else Reporter()
        self.stages = Stages(self.team)
        self.warnings: list[str] = []
        self.resumed: dict[str, int] = {}
        self.work_in_use: list[str] = []  # The fingerprints of the stored pieces that this job relies on.
        self.stop_requested = False
        self._stage: str | None = None
        self._turns = 0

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
        """For single large factorisations and products.

        Not for a series of small ones: NumPy and SciPy have a BLAS each, whose idle threads spin.
        """
        return _blas().limit(limits=self.threads, user_api="blas")

    def map(self, function: Callable[[S], T], items: Iterable[S]) -> list[T]:
        """Apply on this rank's threads. The function must not communicate. Not collective."""
        items = list(items)
        nested = threading.current_thread().name.startswith("hpcdual")
        if self.threads == 1 or len(items) < 2 or nested:
            return [function(item) for item in items]
        futures = [_pool(self.threads, os.getpid()).submit(function, item) for item in items]
        try:
            return [future.result() for future in futures]
        finally:
            wait([future for future in futures if not future.cancel()])

    @functools.cached_property
    def host(self) -> Host:
        """Collective on first use."""
        return Host(self.team)

    def take_turns(self, count: int) -> np.ndarray:
        """A rank for each of some pieces of work, going on round the ranks from the last call. All must call.

        The round starts at the end, since rank 0 has chores of its own.
        """
        self._turns += count
        return -np.arange(self._turns - count + 1, self._turns + 1) % self.team.size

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
        self._stage = name
        self.reporter.begin(name)
        try:
            with self.stages.measuring(name):
                yield
        finally:
            self._stage = None
        self.reporter.end(name, self.stages.last_seconds)
