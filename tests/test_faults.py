"""Nothing hangs, and a rerun on another number of ranks redoes only what was lost."""

import subprocess
from pathlib import Path

import h5py
import numpy as np
import pytest
from support import launch

import hpcdual
from hpcdual.model.grids.values import TILE_EDGES
from hpcdual.report import maps

SHARD, PRODUCT, TILE = (
    "hpcdual.footprints.shards:write_piece",
    "hpcdual.operators.fmm:FastMultipole.__call__",
    "hpcdual.model.grids.stored:write_piece",
)


@pytest.fixture
def victim(project, monkeypatch):
    monkeypatch.setitem(TILE_EDGES, 2, 10)
    monkeypatch.setitem(maps._PIXELS, 2, (20, 10))  # The map is cut into these tiny tiles too.
    project.sample(1024)
    project.write(
        solver={"rtol": 1e-9, "checkpoint_seconds": 0},
        evaluate={"points": "targets.csv", "grid": [30, 30]},
        report=True,
    )
    return project


def struck(project, fault, place, call=1, rank=1):
    return launch(
        2, Path(__file__).parent / "with_fault.py", fault, place, call, rank, "run", project.write()
    )


def finish(project):
    """Rerun on one rank, check the results, and return what was reused."""
    shards = {path: path.stat().st_mtime_ns for path in project.output.glob("shards/*.h5")}
    tiles = len(list(project.output.glob("tiles/*.h5")))
    assert project.run() == 0, project.messages
    np.testing.assert_allclose(project.predictions[:, 2], project.expected, atol=1e-7)
    with h5py.File(project.output / "grid.h5") as grid:
        nodes = np.stack(np.meshgrid(grid["x"], grid["y"]), axis=2).reshape(-1, 2)
        np.testing.assert_allclose(
            grid["values"][()].ravel(), hpcdual.load(project.output / "model.h5")(nodes), atol=1e-8
        )
    reused = project.summary["reused"]
    assert reused.get("shards", 0) == sum(path.stat().st_mtime_ns == time for path, time in shards.items())
    assert reused.get("tiles", 0) == tiles
    assert not list(project.output.rglob("*.partial"))
    return reused


@pytest.mark.thorough
@pytest.mark.parametrize(
    ("place", "call", "rank", "least"),
    [
        ("read", 1, 0, {}),
        ("partition", 1, 1, {}),
        (SHARD, 3, 1, {"shards": 2}),
        ("operator", 1, 0, {"shards": 8}),
        (PRODUCT, 4, 1, {"shards": 8, "iterations": 3}),
        ("verify", 1, 1, {"iterations": 5}),
        ("save", 1, 0, {"iterations": 5}),
        ("predict", 1, 1, {"iterations": 5}),
        (TILE, 3, 1, {"tiles": 2}),
        ("report", 1, 0, {"tiles": 9}),
    ],
)
def test_a_killed_rank(victim, place, call, rank, least):
    assert struck(victim, "SIGKILL", place, call, rank).returncode not in (0, 2, 3)
    assert not (victim.output / "summary.json").exists()
    reused = finish(victim)
    assert all(reused[key] >= count for key, count in least.items())


def test_a_rank_killed_while_choosing_parameters(victim):
    victim.write(regularization="auto")
    assert struck(
        victim, "SIGKILL", "hpcdual.fitting.selection.columns:Columns.whiten", 3
    ).returncode not in (
        0,
        2,
        3,
    )
    assert victim.run() == 0
    chosen = victim.summary["regularization"]
    assert victim.run() == 0
    assert (victim.summary["reused"]["selections"], victim.summary["regularization"]) == (1, chosen)


@pytest.mark.parametrize(
    ("signal", "place", "kept"),
    [("SIGTERM", SHARD, "shards"), ("SIGUSR1", PRODUCT, "iterations"), ("SIGTERM", TILE, "tiles")],
)
def test_a_signal_checkpoints_and_exits_75(victim, signal, place, kept):
    victim.write(solver={"rtol": 1e-9})
    assert struck(victim, signal, place, 2).returncode == 75
    assert finish(victim)[kept] >= 2


def test_a_slow_rank_is_helped_with_its_footprints(victim):
    victim.sample(2304)  # Eight or nine blocks a rank. The second stalls until the first has done ten.
    done = struck(victim, f"await=10:{victim.output / 'shards'}", SHARD)
    assert done.returncode == 0, done.stderr
    assert victim.summary["preconditioner"]["shards"] == 17
    np.testing.assert_allclose(victim.predictions[:, 2], victim.expected, atol=1e-7)


def test_a_shard_from_another_host_is_seen_though_its_absence_was_cached(victim):
    victim.run()
    for path in sorted(victim.output.glob("shards/*.h5"))[:4]:  # Rank 0 holds them, and rank 1 builds two.
        path.unlink()
    done = struck(victim, "nfs", "read", rank=0)
    assert done.returncode == 0, done.stderr
    assert victim.summary["reused"]["shards"] == 4


def test_an_exception_on_one_rank_ends_the_job(victim):
    done = struck(victim, "raise", PRODUCT, 2)
    assert done.returncode == 1
    assert done.stderr.count("ZeroDivisionError: injected") == 1


def test_damaged_pieces_are_rebuilt(victim):
    victim.run()
    iterations, (cut, flipped, *_) = victim.summary["iterations"], sorted(victim.output.glob("shards/*.h5"))
    cut.write_bytes(cut.read_bytes()[:5000])
    for path in (flipped, *sorted(victim.output.glob("checkpoints/*.h5"))[-1:]):
        content = bytearray(path.read_bytes())
        content[len(content) // 2] ^= 1
        path.write_bytes(content)
    done = launch(3, "-m", "hpcdual", "run", victim.path)
    assert done.returncode == 0, done.stderr
    assert victim.summary["reused"]["shards"] == 6
    assert victim.summary["reused"]["iterations"] >= iterations - 1
    np.testing.assert_allclose(victim.predictions[:, 2], victim.expected, atol=1e-7)


@pytest.mark.parametrize(("place", "call"), [(SHARD, 3), ("hpcdual.tasks.maps:write_grid", 1)])
def test_a_full_disk(victim, place, call):
    """On a small file system of its own where that can be mounted, and else under a file size limit."""
    victim.output.mkdir()
    mounted = not subprocess.run(
        ["sh", "-c", 'mount -t tmpfs -o size=8m none "$0"', victim.output], capture_output=True
    ).returncode
    try:
        done = struck(victim, f"fill={victim.output / 'filler'}" if mounted else "limit", place, call, rank=0)
        assert (done.returncode, "Traceback" in done.stderr) == (1, False), done.stderr
        assert "is full" in done.stderr
        (victim.output / "filler").unlink(missing_ok=True)
        assert finish(victim)["shards"] >= 2
    finally:
        if mounted:
            subprocess.run(["umount", "-l", victim.output], check=True)
