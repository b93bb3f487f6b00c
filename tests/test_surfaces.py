from pathlib import Path

import h5py
import igl
import numpy as np
import pytest
import trimesh
from matplotlib.image import imread
from support import launch, real_data, uniform

import hpcdual
from hpcdual.geometry.grid import Grid
from hpcdual.model.grids.values import TILE_EDGES
from hpcdual.surface.levels import LevelSets
from hpcdual.surface.mesh import Mesh, repaired
from hpcdual.tasks import surface as task

BALL = trimesh.creation.icosphere(3)
FEW = {"surface_points": 800, "box_points": 400}


def reconstruct(project, data, grid=30, status=0, **settings):
    project.settings = {
        "task": "surface",
        "data": data,
        "evaluate": {"grid": grid},
        "surface": FEW | settings,
        "output": "out",
    }
    assert project.run("--fresh") == status, project.messages
    return status or trimesh.load(project.output / "surface.ply", process=False)


def assert_closed(mesh):
    assert mesh.is_watertight and mesh.is_winding_consistent and mesh.volume > 0


@pytest.mark.parametrize("shape", ["sphere", "torus"])
def test_surfaces_converge_as_the_sampling_is_refined(project, shape):
    random = np.random.default_rng(0)
    exact = random.standard_normal((500, 3))
    exact /= np.linalg.norm(exact, axis=1, keepdims=True)
    if shape == "torus":
        u, v = random.uniform(0, 2 * np.pi, (2, 500))
        exact = np.column_stack(
            [(1 + 0.4 * np.cos(v)) * np.cos(u), (1 + 0.4 * np.cos(v)) * np.sin(u), 0.4 * np.sin(v)]
        )
    errors = []
    for count in (150, 600, 2400):
        mesh = reconstruct(project, {"shape": shape}, surface_points=count)
        errors.append(np.abs(hpcdual.load(project.output / "model.h5")(exact)).mean())
    assert_closed(mesh)
    assert errors[0] > 2 * errors[1] > 4 * errors[2]
    assert mesh.euler_number == (2 if shape == "sphere" else 0)
    assert mesh.volume == pytest.approx(4 / 3 * np.pi if shape == "sphere" else 2 * np.pi**2 * 0.16, rel=0.03)


@pytest.mark.parametrize("flipped", [0, 0.5, 1])
def test_signs_survive_holes_mixed_winding_and_litter(flipped):
    faces = BALL.faces[BALL.triangles_center[:, 2] < 0.93]
    faces = np.where(uniform(len(faces), 1) < flipped, faces[:, ::-1], faces)
    vertices = np.vstack([BALL.vertices, BALL.vertices + [3, 0, 0], [[50, 50, 50]]])
    mesh = repaired(
        Mesh(vertices, np.vstack([faces, BALL.faces[:, ::-1] + 642, [[1, 1, 2]], faces[:3]]))
    ).mesh
    probes = np.array([[0, 0, 0], [0, 0, 0.7], [3, 0, 0], [0, 0, 1.3], [1.5, 0, 0]])
    assert np.sign(mesh.signed_distance(probes)).tolist() == [-1, -1, -1, 1, 1]
    assert np.abs(mesh.vertices).max() < 5


def test_a_cavity_stays_empty():
    mesh = repaired(
        Mesh(
            np.vstack([BALL.vertices, BALL.vertices / 2]), np.vstack([BALL.faces, BALL.faces[:, ::-1] + 642])
        )
    ).mesh
    assert np.sign(mesh.signed_distance(np.array([[0, 0, 0], [0.75, 0, 0]]))).tolist() == [1, -1]


def test_a_point_cloud_in_survey_coordinates(project):
    centre = np.array([5e5, 7e6, 100])
    table = np.hstack([centre + 20 * BALL.vertices, -BALL.vertices])  # The normals point inwards.
    table[:5, 3:] = 0
    np.savetxt(project.folder / "cloud.xyz", table)
    mesh = reconstruct(project, {"file": "cloud.xyz"})
    mesh.vertices -= centre
    assert_closed(mesh)
    np.testing.assert_allclose(np.linalg.norm(mesh.vertices, axis=1), 20, rtol=0.02)
    assert "estimated the normals of 5 points" in project.messages


def test_levels_units_and_a_surface_that_touches_the_box(project):
    trimesh.creation.box((40, 30, 20)).export(project.folder / "box.stl")
    mesh = reconstruct(project, {"file": "box.stl"}, levels=[-2, 0, -4, -100], padding=0)
    assert_closed(mesh)
    assert [entry["file"] for entry in project.summary["level_sets"]] == [
        "surface_level_-4.ply",
        "surface_level_-2.ply",
        "surface.ply",
    ]
    assert all(entry["watertight"] for entry in project.summary["level_sets"])
    assert project.summary["level_sets"][1]["volume"] == pytest.approx(36 * 26 * 16, rel=0.05)
    assert "the level -100 lies outside" in project.messages
    assert h5py.File(project.output / "grid.h5")["values"][()].min() == pytest.approx(-10, abs=1)
    assert "data:image/png" in (project.output / "report.html").read_text()


def test_grid_values_equal_to_the_level_give_a_closed_mesh(job):
    class Stored:
        grid = Grid((0.0,) * 3, (1.0,) * 3, (31, 12, 17))
        tiles = grid.tiles(7)
        values = np.round(2 * np.sin(np.indices(grid.shape) / 2).sum(axis=0))

        def read(self, tile):
            return {"values": self.values[tile.region][None]}

    assert (Stored.values == 0).sum() > 500
    assert_closed(trimesh.Trimesh(*LevelSets(job, Stored(), {}, [0.0]).take(0).runs(), process=False))


@pytest.mark.thorough
def test_tiles_skipping_and_ranks_leave_the_surface_unchanged(project, monkeypatch):
    monkeypatch.setitem(TILE_EDGES, 3, 200)
    whole = reconstruct(project, {"shape": "torus"}, 110)
    done = launch(3, "-m", "hpcdual", "run", project.path, "--fresh")
    assert done.returncode == 0, done.stderr
    meshes = [trimesh.load(project.output / "surface.ply", process=False)]
    monkeypatch.setattr(task, "_SPARSE_TILE_EDGE", 12)
    meshes.append(reconstruct(project, {"shape": "torus"}, 110, write_grid=False))
    assert project.summary["grid"]["skipped_tiles"] > 10
    assert not (project.output / "grid.h5").exists()
    for mesh in meshes:
        assert_closed(mesh)
        assert (mesh.euler_number, mesh.volume) == (0, pytest.approx(whole.volume, rel=1e-4))


@pytest.mark.thorough
def test_ranks_share_out_the_levels_and_draw_one_picture(project):
    reconstruct(project, {"shape": "sphere"}, levels=[-0.4, -0.2, -5, 0, 0.2])
    alone, picture = project.summary["level_sets"], imread(project.output / "surface.png")
    done = launch(3, "-m", "hpcdual", "run", project.path, "--fresh")
    assert done.returncode == 0, done.stderr
    assert len(alone) == 4
    for record, expected in zip(project.summary["level_sets"], alone, strict=True):
        assert record == expected | {
            key: pytest.approx(expected[key], rel=1e-6) for key in ("volume", "area")
        }
    assert np.abs(imread(project.output / "surface.png") - picture).mean() < 1e-4


@pytest.mark.parametrize(
    "checks",
    [
        "level_sets leaks samples large_meshes skipped_tiles",
        pytest.param("trimmed_files raw_scans", marks=pytest.mark.thorough),
    ],
)
def test_ranks_make_the_samples_and_the_files_of_one_process(tmp_path, checks):
    done = launch(3, Path(__file__).with_name("ranks_surfaces.py"), tmp_path, *checks.split())
    assert done.returncode == 0, done.stderr


def test_open_and_doubled_meshes_are_not_watertight():
    assert Mesh(BALL.vertices, BALL.faces).is_watertight
    flipped = np.vstack([BALL.faces[1:], BALL.faces[:1, ::-1]])
    for faces in (BALL.faces[1:], flipped, np.vstack([BALL.faces, BALL.faces])):
        assert not Mesh(BALL.vertices, faces).is_watertight


def test_a_real_point_cloud(project):
    path = real_data("kitten.xyz")
    project.settings = {
        "task": "surface",
        "data": {"file": str(path)},
        "evaluate": {"grid": 60},
        "output": "out",
    }
    assert project.run() == 0
    mesh = trimesh.load(project.output / "surface.ply", process=False)
    assert_closed(mesh)
    squares = igl.point_mesh_squared_distance(
        np.loadtxt(path)[:, :3].copy(), np.array(mesh.vertices), np.array(mesh.faces)
    )[0]
    assert (mesh.euler_number, np.sqrt(squares.max()) < project.summary["grid"]["spacing"][0]) == (0, True)
