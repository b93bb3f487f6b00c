"""The command line, with one fault injected.

Usage: with_fault.py FAULT MODULE:FUNCTION CALL RANK ARGUMENTS...
"""

import builtins
import contextlib
import importlib
import itertools
import os
import resource
import signal
import sys
import time
from pathlib import Path

from hpcdual.cli import main
from hpcdual.model.grids.values import TILE_EDGES
from hpcdual.parallel.job import Job
from hpcdual.parallel.launch import world
from hpcdual.report import maps


def cache_failed_lookups():
    """As NFS does: a file that was once missing stays so for this host, until it reads the folder."""
    missing, real_open, real_listdir = set(), builtins.open, os.listdir

    def cached_open(path, mode="r", *arguments, **keywords):
        if mode == "rb" and (path in missing or not os.path.exists(path)):
            missing.add(path)
            raise FileNotFoundError(path)
        return real_open(path, mode, *arguments, **keywords)

    def listdir(folder):
        missing.difference_update([path for path in missing if Path(path).parent == Path(folder)])
        return real_listdir(folder)

    builtins.open, os.listdir = cached_open, listdir


def strike(fault):
    if fault == "nfs":
        return cache_failed_lookups()
    if fault == "raise":
        raise ZeroDivisionError("injected")
    if fault == "limit":
        resource.setrlimit(resource.RLIMIT_FSIZE, (1000, 1000))
    elif fault.startswith("await="):  # Stalls until a folder holds so many files.
        count, folder = fault[6:].split(":", 1)
        deadline = time.monotonic() + 120
        while len(list(Path(folder).glob("*.h5"))) < int(count):
            assert time.monotonic() < deadline
            time.sleep(0.05)
    elif fault.startswith("fill="):
        with contextlib.suppress(OSError), open(fault[5:], "wb", buffering=0) as file:
            for _ in range(10_000):
                file.write(bytes(2**14))
    else:
        os.kill(os.getpid(), getattr(signal, fault))


def inject(fault, place, call):
    """`place` is a function, struck at a call, or a stage, struck as it begins."""
    calls = itertools.count(1)
    owner, name = Job, "stage"
    if ":" in place:
        module, path = place.split(":")
        *classes, name = path.split(".")
        owner = (
            getattr(importlib.import_module(module), classes[0])
            if classes
            else importlib.import_module(module)
        )
    original = getattr(owner, name)

    def faulty(*arguments, **keywords):
        if (":" in place or arguments[1] == place) and next(calls) == call:
            strike(fault)
        return original(*arguments, **keywords)

    setattr(owner, name, faulty)


if __name__ == "__main__":
    TILE_EDGES[2], maps._PIXELS[2] = 10, (20, 10)
    is_victim = (world().rank if world() else 0) == int(sys.argv[4])
    # All ranks look the place up, so that a wrong name fails on all. No call has the number 0.
    inject(sys.argv[1], sys.argv[2], int(sys.argv[3]) if is_victim else 0)
    sys.exit(main(sys.argv[5:]))
