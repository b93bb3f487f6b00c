"""Progress on standard error: a bar on a terminal, plain timed lines in a log."""

import sys
import time
from typing import Any

from hpcdual.parallel.job import Reporter


def _printable(text: str) -> str:
    """Names from users' files must not steer the terminal."""
    return "".join(c if c.isprintable() or c == "\n" else repr(c)[1:-1] for c in text)


class Lines(Reporter):
    def __init__(self) -> None:
        self._start = self._last = time.perf_counter()
        self._stage = ""

    def say(self, message: str) -> None:
        self._last = time.perf_counter()
        self._write(f"[{self._last - self._start:7.1f} s] {_printable(message)}")

    def _write(self, line: str) -> None:
        print(line, file=sys.stderr, flush=True)

    def begin(self, stage: str) -> None:
        self._stage = stage

    def progress(self, fraction: float, detail: str) -> None:
        if time.perf_counter() - self._last > 2:
            self.say(f"{self._stage}: {detail}")

    def end(self, stage: str, seconds: float) -> None:
        self.say(f"{stage}: done in {seconds:.2f} s")

    def close(self) -> None:
        pass


class Bar(Lines):
    def __init__(self) -> None:
        from rich.console import Console
        from rich.progress import BarColumn, Progress, TextColumn, TimeElapsedColumn

        super().__init__()
        labels = [TextColumn(text, markup=False) for text in ("{task.description}", "{task.fields[detail]}")]
        columns = labels[0], BarColumn(), TimeElapsedColumn(), labels[1]
        self._bar = Progress(*columns, console=Console(stderr=True), transient=True, redirect_stdout=False)
        self._task: Any = None

    def _write(self, line: str) -> None:
        self._bar.console.print(line, markup=False, highlight=False, emoji=False, soft_wrap=True)

    def begin(self, stage: str) -> None:
        self._task = self._bar.add_task(stage, total=None, detail="")
        self._bar.start()

    def progress(self, fraction: float, detail: str) -> None:
        if self._task is not None:
            self._bar.update(self._task, total=1, completed=min(max(fraction, 0), 1), detail=detail)

    def end(self, stage: str, seconds: float) -> None:
        self.close()
        super().end(stage, seconds)

    def close(self) -> None:
        if self._task is not None:
            self._bar.remove_task(self._task)
            self._task = None
        self._bar.stop()


def make_reporter() -> Lines:
    return Bar() if sys.stderr.isatty() else Lines()
