"""Run by test_surfaces.py on real ranks: what they make together, against one process and trimesh."""

import math
import sys
from pathlib import Path
from unittest import mock

import numpy as np
import pytest
import trimesh
from scipy.ndimage import maximum_filter, minimum_filter

from hpcdual.config.surface import Surface
from hpcdual.geometry.grid import Grid
from hpcdual.io.scans.reading import read_scan
from hpcdual.parallel.job import Job
from hpcdual.parallel.launch import world
from hpcdual.parallel.runs import Runs, whole
from hpcdual.parallel.team import Team
from hpcdual.report import render
from hpcdual.surface import skipping
from hpcdual.surface.clouds.first_version import sample_as_first_version
from hpcdual.surface.levels import LevelSets
from hpcdual.surface.mesh import Mesh
from hpcdual.surface.sampling import Sampling, sample_mesh
from hpcdual.surface.trimming import Support
from hpcdual.surface.welding import WeldedMesh
from hpcdual.tasks import scans
from hpcdual.tasks.level_files import MeshFiles, write_levels

BALL = trimesh.creation.icosphere(2)


class Waves:
    """A stored grid whose levels cross the seams and the border, and one of them only a single block."""

    grid = Grid((5.0, 6.0, 7.0), (0.5,) * 3, (60, 33, 40))
    values = np.sin(np.indices(grid.shape) / 5).sum(axis=0)
    values[3, 3, 3] = -9

    def __init__(self, edge):
        self.tiles = self.grid.tiles(edge)

    def read(self, tile):
        return {"values": self.values[tile.region][None]}


def level_sets(job, folder):
    levels = [-20, -8, 0, 1.5]
    for edge in (100, 17):
        records = write_levels(
            job, folder / "shared", LevelSets(job, Waves(edge), {}, levels), levels, MeshFiles()
        )
        assert [record["level"] for record in records] == levels[1:]
        if job.team.is_root:
            alone = job.alone()
            write_levels(
                alone, folder / "alone", LevelSets(alone, Waves(edge), {}, levels), levels, MeshFiles()
            )
            for name in ["surface.png", *(record["file"] for record in records)]:
                assert (folder / "shared" / name).read_bytes() == (folder / "alone" / name).read_bytes(), name
            for record in records:
                mesh = trimesh.load(folder / "shared" / record["file"], process=False)
                assert mesh.is_watertight and record["watertight"]
                assert (record["vertices"], record["faces"]) == (len(mesh.vertices), len(mesh.faces))
                assert record["volume"] == pytest.approx(mesh.volume, rel=1e-9)
    sets = LevelSets(job, Waves(100), {}, [0])
    mesh = sets.take(0)
    assert len(mesh.part.faces) < 1.35 * mesh.n_faces / job.team.size


def leaks(job, folder):
    def is_watertight(pieces):
        own = pieces[Runs.even(job.team, len(pieces)).own]
        return WeldedMesh(job.team, own, Grid((0.0,) * 3, (1.0,) * 3, (2,) * 3)).is_watertight()

    corners = np.array([[0, 0, 0], [1, 0, 0], [0, 1, 0], [0, 0, 1]], float)
    sides = [
        Mesh(corners[face], np.array([[0, 1, 2]])) for face in ([0, 2, 1], [0, 1, 3], [1, 2, 3], [2, 0, 3])
    ]
    flipped = Mesh(sides[0].vertices, sides[0].faces[:, ::-1])
    assert is_watertight(sides)
    for pieces in (sides[1:], [flipped, *sides[1:]], sides + sides):
        assert not is_watertight(pieces)
    assert is_watertight([Mesh(BALL.vertices + 5, BALL.faces), *sides])
    assert not is_watertight([Mesh(BALL.vertices + 5, BALL.faces[1:]), *sides])


def samples(job, folder):
    team, ball = job.team, Mesh(np.array(BALL.vertices), np.array(BALL.faces))
    overlapping = Mesh(
        np.vstack([ball.vertices, ball.vertices + 0.5]), np.vstack([ball.faces, ball.faces + 162])
    )
    for counts in ((None, None, None), (2, 2, 1), ("vertices", 0, 500)):
        plan = Sampling(np.full(3, -1.1), np.full(3, 1.6), 0.2, *counts, seed=3)
        for sample, scan in (
            (sample_mesh, [overlapping]),
            (sample_as_first_version, [ball.vertices, ball.vertices]),
        ):
            shared, alone = sample(team, *scan, plan), sample(Team(), *scan, plan)
            own = Runs.even(team, len(alone.values)).own
            np.testing.assert_array_equal(shared.points, alone.points[own])
            np.testing.assert_array_equal(shared.values, alone.values[own])
            assert shared.counts == alone.counts

    random = np.random.default_rng(3)  # The stream that stored shards rely on.
    for count in (50, 40):
        random.random(count)
        random.dirichlet(np.ones(3), count)
    found = sample_mesh(team, ball, Sampling(np.full(3, -2), np.full(3, 2), 0.2, 50, 40, 30, seed=3))
    np.testing.assert_array_equal(whole(team, found.points)[90:], random.uniform(-2, 2, (30, 3)))


def trimmed_files(job, folder):
    support, files = (
        Support(np.array([[18.0, 14, 17]]), np.array([9.0])),
        MeshFiles(("stl", "obj"), (1, 2, 3)),
    )
    write_levels(job, folder / "shared", LevelSets(job, Waves(17), {}, [0], support), [0], files)
    if job.team.is_root:
        write_levels(
            job.alone(), folder / "alone", LevelSets(job.alone(), Waves(17), {}, [0], support), [0], files
        )
        for name in ("surface.ply", "surface.stl", "surface.obj"):
            assert (folder / "shared" / name).read_bytes() == (folder / "alone" / name).read_bytes(), name
        mesh = trimesh.load(folder / "shared" / "surface.ply", process=False)
        rim = mesh.edges_sorted[trimesh.grouping.group_rows(mesh.edges_sorted, require_count=1)]
        radii = np.linalg.norm(mesh.vertices[rim] - [17, 12, 14], axis=2)
        assert (radii > 7.9).all() and radii.max() < 9.02  # No seam is open. The grid ends 8 away.


def assert_same_samples(team, shared, alone):
    own = Runs.even(team, len(alone.distances.values)).own
    np.testing.assert_array_equal(shared.distances.points, alone.distances.points[own])
    np.testing.assert_array_equal(shared.distances.values, alone.distances.values[own])
    assert shared.facts == alone.facts


def raw_scans(job, folder):
    random, plan = np.random.default_rng(0), Sampling(np.full(3, -0.1), np.full(3, 1.1), 0.05, box_points=300)
    points = random.standard_normal((3500, 3))
    points = points / np.linalg.norm(points, axis=1)[:, None] + random.normal(0, 0.02, points.shape)
    points[::500] *= 3
    job.team.on_root(lambda: trimesh.PointCloud(points).export(folder / "cloud.ply") and None)

    def sampled(job):
        return scans.CloudScan(job, read_scan(job, folder / "cloud.ply", 1e9), "", Surface(), 0).sample(plan)

    with mock.patch.object(scans, "_MOST_POINTS", 2500):
        shared = sampled(job)
        assert_same_samples(job.team, shared, sampled(job.alone()))
    assert shared.facts["stray_points"] == 7 and 2450 < shared.facts["used_points"] <= 2500, shared.facts


def large_meshes(job, folder):
    job.team.on_root(lambda: BALL.export(folder / "ball.obj") and None)

    def sampled(job):
        scan = scans.MeshScan(job, read_scan(job, folder / "ball.obj", 1e9), "", Surface(trim="auto"), None)
        return scan.sample(Sampling(np.zeros(3), np.ones(3), 0.1, 200, box_points=100))

    alone = sampled(job.alone())
    with mock.patch.object(scans, "_BYTES_A_FACE", 0.9 * job.memory / len(BALL.faces)):  # Every second rank.
        assert_same_samples(job.team, sampled(job), alone)


def skipped_tiles(job, folder):
    grid = Grid((0.0,) * 3, (0.01,) * 3, (61, 46, 52))
    tiles, values = grid.tiles(6), np.random.default_rng(2).random((16, 13, 14)) ** 60 + 0.1

    def parts(job, function, coarse, tolerance):
        assert coarse.shape == values.shape
        return [(part, values[part.region][None]) for part in coarse.tiles(5)[job.team.rank :: job.team.size]]

    margins = np.maximum((maximum_filter(values, 3) - minimum_filter(values, 3)) / 2, 0.04)
    expected = {}
    for tile in tiles:
        around = tuple(slice(max(s.start - 1, 0) // 4, math.ceil(s.stop / 4) + 1) for s in tile.region)
        if (values - margins)[around].min() > -0.3:
            expected[tile.place] = values[around].mean()
    assert 50 < len(expected) < len(tiles) - 50
    with mock.patch.object(skipping, "grid_parts", parts):
        assert skipping.uncrossed_tiles(job, None, grid, tiles, [-0.3, 5]) == pytest.approx(expected)


if __name__ == "__main__":
    render._SIZE = 300
    with Job(world()).running() as job:
        for name in sys.argv[2:]:
            globals()[name](job, Path(sys.argv[1]))
