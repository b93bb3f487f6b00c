"""Who may write to a folder. File locks fail on some cluster file systems, so these are plain files.

One job holds the whole folder, or several hold a part each. A holder touches its file every few seconds.
A lock is stale once its process is gone or, seen from another host, once it has not been touched for a
while. So a job that was only frozen can lose its lock, and must end as soon as it wakes.
"""

import contextlib
import json
import os
import socket
import threading
import time
import uuid
from collections.abc import Callable, Iterator, Sequence
from pathlib import Path

import psutil

from hpcdual.errors import InputError, StorageError

NAME = ".lock"
HEARTBEAT_SECONDS = 3.0
_MISSED_BEATS = 10
_CLOCK_SKEW_SECONDS = 3600  # The clocks of two hosts differ by less.
_SIGNING_SECONDS = 1.0  # A holder writes its name at once.


def _is_running(pid: int, started: float) -> bool:
    try:
        process = psutil.Process(pid)
        return abs(process.create_time() - started) < 2 and process.status() != psutil.STATUS_ZOMBIE
    except psutil.Error:
        return False


def _read(path: Path) -> tuple[bytes, int] | None:
    """The content and the time of the last touch in nanoseconds. Opening refreshes what NFS has cached."""
    try:
        with open(path, "rb") as file:
            return file.read(), os.fstat(file.fileno()).st_mtime_ns
    except OSError:
        return None


def _clear_stale(paths: Sequence[Path]) -> bool:
    """Delete these locks unless one of them is alive. Returns whether they are gone."""
    seen = {path: state for path in paths if (state := _read(path))}
    patience = 0.0
    for content, touched in seen.values():
        try:
            holder = json.loads(content)
            if holder["host"] == socket.gethostname():
                if _is_running(holder["pid"], holder["started"]):
                    return False
            elif time.time() - touched / 1e9 < _CLOCK_SKEW_SECONDS:
                patience = max(patience, HEARTBEAT_SECONDS * _MISSED_BEATS)
        except (ValueError, KeyError, TypeError):
            patience = max(patience, _SIGNING_SECONDS)
    deadline = time.monotonic() + patience
    while True:
        now = {path: state for path in seen if (state := _read(path))}
        if any(state != seen[path] for path, state in now.items()):
            return False
        if not now or time.monotonic() >= deadline:
            break
        time.sleep(HEARTBEAT_SECONDS / 3)
    for path in now:
        path.unlink(missing_ok=True)
    return True


class Lock:
    """On the whole folder, or on a `part`, which excludes only the whole and a part of the same name."""

    def __init__(self, folder: Path, part: str | None = None) -> None:
        self._folder, self._part = folder, part
        self._path = folder / (f"{NAME}-{part}" if part else NAME)
        holder = {"host": socket.gethostname(), "pid": os.getpid(), "started": psutil.Process().create_time()}
        self._signature = json.dumps(holder | {"token": uuid.uuid4().hex}).encode()

    def _create(self) -> bool:
        try:
            with open(self._path, "xb") as file:
                file.write(self._signature)
        except FileExistsError:
            return False
        return True

    def _rivals(self) -> list[Path]:
        return [self._folder / NAME] if self._part else list(self._folder.glob(f"{NAME}-*"))

    def _renew(self) -> bool:
        """Touch the file if it is still ours. Returns False if it is gone or another job's."""
        try:
            with open(self._path, "rb") as file:
                if file.read() != self._signature:
                    return False
                os.utime(file.fileno())
        except FileNotFoundError:
            return False
        except OSError:
            pass  # A file server that fails for a moment says nothing about the holder.
        return True

    def confirm(self) -> None:
        """Raises unless the lock is still ours."""
        if not self._renew():
            raise StorageError(
                f"this job lost its lock on {self._folder}, so it writes no more. Another job may have "
                "taken over while this one was frozen; if none did, run the same command again"
            )

    @contextlib.contextmanager
    def held(self, on_loss: Callable[[StorageError], None]) -> Iterator[None]:
        """`on_loss` is called on another thread."""
        released = threading.Event()

        def beat() -> None:
            try:
                while not released.wait(HEARTBEAT_SECONDS):
                    self.confirm()
            except StorageError as error:
                on_loss(error)

        busy = InputError(
            f"another job is writing to {self._folder}; wait for it, or choose another --output"
        )
        if not (self._create() or (_clear_stale([self._path]) and self._create())):
            raise busy
        heart = threading.Thread(target=beat, daemon=True)
        heart.start()
        try:
            # Each side shows itself before it looks for the other, so two rivals cannot both go on.
            if not _clear_stale(self._rivals()):
                raise busy
            yield
            self.confirm()
        finally:
            released.set()
            heart.join()
            if self._renew():
                self._path.unlink(missing_ok=True)
