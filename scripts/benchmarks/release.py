"""Beside an earlier checkout, which HPCDUAL_RELEASE names."""

import os
import statistics
import subprocess
import sys
import tempfile
from collections.abc import Callable
from pathlib import Path
from typing import Any
from unittest import mock

import numpy as np
import yaml

from benchmarks.harness import CORES, SCRATCH, command_line, execute, show, side, timed
from benchmarks.problems import CONFIGS, Problem, stored

_TARGETS = 10**6


def _compare(label: str, seconds: Callable[[], float]) -> None:
    """The medians of three runs each, taken in turn."""
    if "HPCDUAL_RELEASE" not in os.environ:
        raise FileNotFoundError("HPCDUAL_RELEASE names no checkout to compare with")
    # With a safe path, Python does not look in the current folder first.
    earlier = {
        "PYTHONPATH": os.pathsep.join([os.environ["HPCDUAL_RELEASE"], os.environ["PYTHONPATH"]]),
        "PYTHONSAFEPATH": "1",
    }
    ours, theirs = [], []
    for _ in range(3):
        ours.append(seconds())
        with mock.patch.dict(os.environ, earlier):
            theirs.append(seconds())
    now, then = statistics.median(ours), statistics.median(theirs)
    show(f"{label}, seconds", this=now, release=then, ratio=then / now)


def deviation_seconds() -> dict[str, Any]:
    import hpcdual

    points, targets = np.split(np.random.default_rng(0).random((100_000 + _TARGETS, 2)), [100_000])
    kernel, values = hpcdual.Matern(0.5, 0.1), np.sin(2 * np.pi * points).prod(axis=1)
    hpcdual.fit(points[:25_000], values[:25_000], kernel=kernel, regularization=1e-3).std(targets[:10])
    model = hpcdual.fit(points, values, kernel=kernel, regularization=1e-3)
    return {"seconds": timed(lambda: model.std(targets))[0]}


def deviations() -> None:
    """Standard deviations at 1e6 targets from 1e5 sites, with their set-up, beside the release."""
    _compare("standard deviations", lambda: side(deviation_seconds)["seconds"])


def start() -> None:
    """The quick start's run with an empty compile cache, beside the release."""
    config, data = yaml.safe_load((CONFIGS / "quickstart.yaml").read_text()), SCRATCH / "elevation"
    subprocess.run([sys.executable, Path(__file__).parents[1] / "elevation.py", "sample", data], check=True)
    config["data"]["file"], config["evaluate"]["points"] = f"{data}/samples.csv", f"{data}/withheld.csv"
    (path := SCRATCH / "quickstart.yaml").write_text(yaml.safe_dump(config))

    def seconds() -> float:
        folder = tempfile.mkdtemp(dir=SCRATCH)
        command = ["-m", "hpcdual", "run", str(path), "--output", f"{folder}/run"]
        with mock.patch.dict(os.environ, HPCDUAL_CACHE=f"{folder}/cache"):
            return timed(lambda: execute(command, CORES, None))[0]

    _compare("a first run", seconds)


def progress() -> None:
    """The Britain and Laocoön fits, as whole processes, beside the release."""
    for name in ("britain", "laocoon"):
        config = Problem.load(stored(name)).config()
        _compare(name, lambda config=config: command_line(config)["wall"])
