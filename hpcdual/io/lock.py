"""One job at a time in a folder. File locks fail on some cluster file systems, so this is a plain file.

The holder touches it every few seconds. A lock is stale once its process is gone or, seen from another
host, once it has not been touched for a while.
"""

import contextlib
import json
import os
import socket
import threading
import time
from collections.abc import Iterator
from pathlib import Path

import psutil

from hpcdual.errors import InputError

NAME = ".lock"
HEARTBEAT_SECONDS = 3.0
_MISSED_BEATS = 10


def _is_alive(path: Path) -> bool:
    try:
        touched, text = path.stat().st_mtime, path.read_text()
    except OSError:
        return False
    patience = 1.0  # A holder writes its name at once.
    with contextlib.suppress(ValueError, KeyError, TypeError):
        holder, patience = json.loads(text), HEARTBEAT_SECONDS * _MISSED_BEATS
        if holder["host"] == socket.gethostname():
            try:
                process = psutil.Process(holder["pid"])
                return (
                    abs(process.create_time() - holder["started"]) < 2
                    and process.status() != psutil.STATUS_ZOMBIE
                )
            except psutil.Error:
                return False
    deadline = time.monotonic() + patience * (time.time() - touched < 3600)  # The clocks of hosts may differ.
    while time.monotonic() < deadline:
        time.sleep(0.1)
        with contextlib.suppress(OSError), open(path, "rb") as file:  # Opening refreshes NFS's cached times.
            if os.fstat(file.fileno()).st_mtime != touched:
                return True
    return False


def _acquire(path: Path) -> None:
    holder = {"host": socket.gethostname(), "pid": os.getpid(), "started": psutil.Process().create_time()}
    for _ in range(3):
        try:
            with open(path, "x") as file:
                json.dump(holder, file)
            return
        except FileExistsError:
            with contextlib.suppress(FileNotFoundError):
                seen = path.stat()
                if _is_alive(path):
                    break
                if path.stat().st_mtime_ns == seen.st_mtime_ns:  # Else another job has just taken it over.
                    path.unlink()
    raise InputError(f"another job is writing to {path.parent}; wait for it, or choose another --output")


@contextlib.contextmanager
def locked(folder: Path) -> Iterator[None]:
    path, released = folder / NAME, threading.Event()

    def beat() -> None:
        while not released.wait(HEARTBEAT_SECONDS):
            with contextlib.suppress(OSError):
                os.utime(path)

    _acquire(path)
    threading.Thread(target=beat, daemon=True).start()
    try:
        yield
    finally:
        released.set()
        path.unlink(missing_ok=True)
