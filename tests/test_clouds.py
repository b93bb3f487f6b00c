"""Raw clouds and open sheets: strays, noise, normals, trimming."""

import igl
import numpy as np
import pytest
import trimesh
from scipy.spatial import Delaunay, KDTree
from support import real_data

import hpcdual
from hpcdual.io.scans.reading import read_scan
from hpcdual.surface.clouds.reconstruction import Knowledge, Reconstructor
from hpcdual.surface.clouds.strays import find_strays
from hpcdual.surface.clouds.winding import Winding
from hpcdual.surface.mesh import Mesh, repaired, unit_vectors
from hpcdual.surface.sampling import Sampling
from hpcdual.surface.trimming import trimmed

PLAN = Sampling(np.zeros(3), np.ones(3), 0.01)


def thorough(*values):
    return pytest.param(*values, marks=pytest.mark.thorough)


def ball(n, seed=0):
    return unit_vectors(np.random.default_rng(seed).standard_normal((n, 3)))


def on_mesh(mesh, n):
    points, faces = trimesh.sample.sample_surface(mesh, n, seed=1)
    return np.array(points), mesh.face_normals[faces]


def noisy(points, noise):
    return points + np.random.default_rng(5).normal(0, noise, points.shape)


def sheet(kind, n=16):
    """A mesh whose normals point into the air: up, or towards the axis of the tunnel."""
    plan = np.stack(np.meshgrid(*[np.linspace(-1, 1, n)] * 2), -1).reshape(-1, 2)
    (x, y), faces = plan.T, Delaunay(plan).simplices
    if kind == "tunnel":
        vertices = np.c_[3 * x, 0.4 * np.sin(np.pi * y), -0.4 * np.cos(np.pi * y)].round(12)
    else:
        heights = {"plane": 0 * x, "hill": 0.6 * np.exp(-4 * (x * x + y * y)), "valley": 0.7 * x * x}
        vertices = np.c_[plan, heights[kind]]
    return trimesh.Trimesh(vertices, faces)


def surfels_of(job, points, **known):
    return Reconstructor(job, points, Knowledge(**known)).reconstruction(PLAN)


def right_signs(found, points, normals):
    closest = KDTree(found.surfels.points).query(points)[1]
    return np.mean(np.vecdot(found.surfels.normals[closest], normals) > 0)


def run(project, file, grid=24, status=0, **surface):
    project.settings = {"task": "surface", "data": {"file": str(file)}, "surface": surface, "output": "out"}
    assert project.run("--fresh", evaluate={"grid": grid}, report=False) == status, project.messages
    return status or trimesh.load(project.output / "surface.ply", process=False)


def cells_from(project, mesh, points):
    squares = igl.point_mesh_squared_distance(
        np.array(points), np.array(mesh.vertices), np.array(mesh.faces)
    )[0]
    return np.sqrt(squares) / project.summary["grid"]["spacing"][0]


def test_the_tree_code_against_direct_sums(job):
    points, targets = ball(1500), 1.5 * np.random.default_rng(1).uniform(-1, 1, (100, 3))
    areas, widths = np.full(1500, 4 * np.pi / 1500), np.full(1500, 0.1)
    ways = points - targets[:, None]
    exact = (np.vecdot(ways, points) / (np.vecdot(ways, ways) + 0.005) ** 1.5).mean(axis=1)
    found = Winding(job, points, areas, targets)(points * areas[:, None], widths)[0]
    np.testing.assert_allclose(found, exact, atol=0.06)
    assert exact.max() > 0.9

    winding, weights = Winding(job, points, areas), 1 + points[:, 0]
    forward = weights @ winding(points, widths)[0]
    assert np.vdot(winding.transposed(weights, widths), points) == pytest.approx(forward, rel=0.1)


def test_strays_are_found_and_sparse_parts_stay(job):
    random, points = np.random.default_rng(2), ball(9000)
    points = points[(points[:, 2] > 0) | (np.arange(9000) % 12 == 0)]
    near, scattered = 1.15 * ball(10, 3), ball(60, 4) * random.uniform(1.5, 3, (60, 1))
    far, clump = [[1e6, 0, 0], [0, 0, 0]], random.normal(5, 0.01, (40, 3))
    strays = find_strays(
        job, np.vstack([points, near * [1, 1, 0] + np.abs(near) * [0, 0, 1], scattered, far, clump])
    )
    assert strays[len(points) :].all()
    assert strays[: len(points)].sum() < 5


@pytest.mark.parametrize("noise", [0, thorough(0.005), 0.03])
def test_the_noise_is_measured_and_removed(job, noise):
    found = surfels_of(job, noisy(ball(2500) / 2, noise))
    points, normals = found.surfels
    assert found.noise == pytest.approx(noise, rel=0.2, abs=1e-4)
    assert np.abs(np.linalg.norm(points, axis=1) - 0.5).mean() < 0.25 * noise + 1e-12
    assert (np.vecdot(points, normals) > 0.4).mean() > 0.99
    assert not found.is_sheet and found.confidence > 0.95


def test_a_thin_plate_gets_two_sides(job):
    points, normals = on_mesh(trimesh.creation.box((1, 0.6, 0.025)), 3000)
    assert right_signs(surfels_of(job, points), points, normals) > 0.97


@pytest.mark.thorough
def test_a_wall_that_noise_has_merged_gets_two_sides(job):
    points, normals = on_mesh(trimesh.creation.box((1, 0.6, 0.04)), 3000)
    assert right_signs(surfels_of(job, noisy(points, 0.012)), points, normals) > 0.9
    assert surfels_of(job, noisy(points, 0.012), normals=normals).turned == 0


@pytest.mark.parametrize(
    ("up", "known", "is_wall"),
    [
        (1, {}, True),
        (-1, {}, False),
        thorough(1, {"noise": 0.015}, False),
        thorough(1, {"is_open": True}, False),
    ],
)
def test_a_noisy_vessel_gets_a_wall_and_a_missing_base_gets_a_lid(job, up, known, is_wall):
    pot = trimesh.creation.revolve([(0, 0), (0.35, 0), (0.45, 0.5), (0.4, 0.8)], sections=40)
    found = surfels_of(job, noisy(on_mesh(pot, 4000)[0], 0.015) * [1, 1, up], **known)
    axis, areas = np.array([[0, 0, 0.4 * up]]), found.areas
    winding = Winding(job, found.surfels.points, areas, axis)
    inside = winding(found.surfels.normals * areas[:, None], np.sqrt(areas) / 2)[0][0] > 0.5
    assert (found.is_wall, inside) == (is_wall, not is_wall)


@pytest.mark.parametrize(("kind", "noise"), [("plane", 0), ("valley", 0), ("hill", 0.02)])
def test_a_bare_terrain_faces_up(job, kind, noise):
    points, normals = on_mesh(sheet(kind), 1500)
    found = surfels_of(job, noisy(points, noise) / 2)
    assert found.is_sheet and right_signs(found, points / 2, normals) == 1


@pytest.mark.parametrize("fault", ["random", "camera", "inward", "few", "missing"])
def test_wrong_normals_are_mended(job, fault):
    points, lots = ball(800), np.random.default_rng(1).random(800)
    signs = {
        "random": np.sign(lots - 0.5),
        "camera": np.sign(points[:, 2] + 0.3),
        "inward": -np.ones(800),
        "few": np.sign(lots - 0.01),
        "missing": 1.0 * (lots < 0.3),
    }[fault]
    found = surfels_of(job, points / 2, normals=points * signs[:, None])
    assert right_signs(found, points / 2, points) == 1
    assert found.turned == pytest.approx(np.mean(signs < 0))


def test_one_of_two_bodies_is_inside_out(job):
    normals = ball(1000)
    points = np.vstack([normals[:900] / 3, normals[900:] / 10 + 0.5])
    order, signs = np.random.default_rng(0).permutation(1000), np.where(np.arange(1000) < 900, 1, -1)
    found = surfels_of(job, points[order], normals=(normals * signs[:, None])[order])
    assert (right_signs(found, points, normals), found.turned) == (1, 0.1)


def test_rounded_heights_are_no_wall(job):
    points, normals = on_mesh(sheet("valley"), 4000)
    points[:, 2] = points[:, 2].round(2)
    found = surfels_of(job, points / 2)
    assert not found.is_wall and right_signs(found, points / 2, normals) == 1


@pytest.mark.parametrize("n", [thorough(9), 14, thorough(70)])
def test_a_few_points_make_a_body(project, n):
    np.savetxt(project.folder / "few.xyz", ball(n))
    mesh = run(project, "few.xyz", 12, box_points=100)
    assert mesh.is_watertight and cells_from(project, mesh, ball(n)).mean() < 1


def test_mixed_normals_of_a_sheet_follow_their_majority(job):
    points, normals = on_mesh(sheet("hill"), 800)
    signs = np.where(np.random.default_rng(1).random((800, 1)) < 0.7, -1, 1)
    assert right_signs(surfels_of(job, points / 2, normals=normals * signs), points / 2, -normals) == 1


@pytest.mark.thorough
def test_a_room_faces_its_scanner(project):
    points, normals = on_mesh(trimesh.creation.box((5, 4, 3)), 700)
    stations = np.where(points[:, :1] < 0, [-1.0, 0, 0], [1.0, 0, 0])
    np.savetxt(project.folder / "room.xyz", points)
    header = "x y z scanner_x scanner_y scanner_z"
    np.savetxt(project.folder / "seen.xyz", np.hstack([points, stations]), header=header, comments="")
    for file, settings, side in (
        ("room.xyz", {}, -1),
        ("room.xyz", {"scanner": [1, 0, 0]}, 1),
        ("seen.xyz", {}, 1),
    ):
        run(project, file, 12, box_points=200, **settings)
        assert side * hpcdual.load(project.output / "model.h5")([[0, 0, 0]])[0] > 0.5


def test_a_raw_scan_in_map_coordinates(project):
    centre = np.array([5e5, 7e6, 100])
    strays = [[0, 0, 0], centre, centre + 25, [np.nan, 1, 1]]
    np.savetxt(project.folder / "scan.xyz", np.vstack([centre + noisy(20 * ball(1000), 0.2), strays]))
    run(project, "scan.xyz", formats=["stl"], status=2)
    assert "surface.origin" in project.messages
    mesh = run(project, "scan.xyz", formats=["stl", "obj"], origin="auto")
    assert project.summary["mesh_origin"] == centre.tolist()
    np.testing.assert_allclose(np.linalg.norm(mesh.vertices, axis=1), 20, atol=0.4)
    assert (mesh.body_count, mesh.euler_number) == (1, 2)
    assert project.summary["scan"]["noise"] == pytest.approx(0.2, rel=0.2)
    assert "left out 3 stray points (row 1001, 1002, 1003)" in project.messages
    assert "left out 1 rows without a position" in project.messages
    for ending, tolerance in (("obj", 0), ("stl", 2e-6)):
        other = trimesh.load(project.output / f"surface.{ending}", process=False)
        np.testing.assert_allclose(other.triangles, mesh.triangles, atol=tolerance, rtol=0)


@pytest.mark.parametrize("kind", ["tunnel", thorough("plane"), thorough("hill"), thorough("valley")])
@pytest.mark.parametrize("as_cloud", [False, True], ids=["mesh", "cloud"])
def test_an_open_sheet_is_kept_on_the_side_of_its_normals(project, kind, as_cloud):
    given, file = sheet(kind), project.folder / ("sheet.xyz" if as_cloud else "sheet.obj")
    points, normals = on_mesh(given, 600)
    np.savetxt(file, np.hstack([points, normals])) if as_cloud else given.export(file)
    mesh = run(project, file, 30, surface_points=600, box_points=300)
    assert mesh.is_watertight and project.summary["scan"]["open"] and not project.summary["warnings"]
    assert cells_from(project, mesh, points).max() < 0.5
    model = hpcdual.load(project.output / "model.h5")
    assert (model(points + 0.15 * normals) > 0).all() and (model(points - 0.15 * normals) < 0).all()


@pytest.mark.parametrize(("top", "share"), [(0.95, None), (0.4, 0.2)])
def test_a_wide_lid_is_named(project, top, share):
    points = ball(3000)
    np.savetxt(project.folder / "bowl.xyz", points[points[:, 2] < top])
    assert run(project, "bowl.xyz", 40, box_points=300).is_watertight
    found = [int(text.split("%")[0]) / 100 for text in project.summary["warnings"] if "closes gaps" in text]
    assert found == ([pytest.approx(share, abs=0.1)] if share else [])


def test_meshes_are_turned_only_when_nearly_closed():
    sphere = trimesh.creation.icosphere(2)
    for top, turned in ((0.9, True), (0, False)):
        inward = Mesh(np.array(sphere.vertices), sphere.faces[sphere.triangles_center[:, 2] < top, ::-1])
        for normals, outward in (("auto", turned), ("given", False), ("estimate", True)):
            mesh, is_sheet = repaired(inward, normals)
            assert (mesh.volume_from(np.zeros(3)) > 0, is_sheet) == (outward, not outward)


@pytest.mark.parametrize(
    ("file", "trim", "rim"), [thorough("sheet.obj", "auto", 0.2), ("sheet.xyz", 0.2, 0.21)]
)
def test_trimming_leaves_the_sheet_alone(project, file, trim, rim):
    given = sheet("valley")
    given.export(project.folder / "sheet.obj")
    np.savetxt(project.folder / "sheet.xyz", on_mesh(given, 800)[0])
    mesh = run(project, file, 30, trim=trim, box_points=300)
    (record,) = project.summary["level_sets"]
    assert (record["watertight"], record["volume"], project.summary["warnings"]) == (False, None, [])
    assert (mesh.body_count, mesh.euler_number, mesh.is_winding_consistent) == (1, 1, True)
    assert record["area"] == pytest.approx(mesh.area) and mesh.area > given.area
    assert cells_from(project, given, mesh.vertices).max() * project.summary["grid"]["spacing"][0] < rim


def test_a_cut_follows_the_zero_of_the_excess():
    given = sheet("plane")
    mesh = trimesh.Trimesh(*trimmed(Mesh(np.array(given.vertices), given.faces), given.vertices[:, 0] - 0.3))
    assert mesh.area == pytest.approx(2 * 1.3)
    assert (mesh.face_normals[:, 2] > 0).all()


@pytest.mark.parametrize(
    ("points", "settings", "message"),
    [
        (ball(0), {}, "scan.xyz"),
        (ball(5), {}, "too few"),
        (np.r_[ball(99), [[1e200, 0, 0]]], {}, "beyond"),
        (np.outer(np.arange(200), [1, 2, 3]), {}, "on a line"),
        (ball(200), {"normals": "given"}, "the file has none"),
    ],
)
def test_unusable_clouds_are_refused(project, points, settings, message):
    np.savetxt(project.folder / "scan.xyz", points)
    run(project, "scan.xyz", status=2, **settings)
    assert message in project.messages


@pytest.mark.parametrize("name", ["kitten.xyz", thorough("helmet.xyz.xz")])
def test_real_clouds_without_their_normals(job, name):
    cloud = read_scan(job, real_data(name), 1e9)
    points = np.random.default_rng(0).permutation(cloud.points)
    size = np.ptp(points, axis=0).max()
    found = surfels_of(job, points[~find_strays(job, points)] / size)
    assert right_signs(found, cloud.points / size, cloud.normals) > 0.99


@pytest.mark.thorough
def test_a_real_range_scan_stays_open(job, project):
    mesh, points = (
        run(project, real_data("bun045.ply"), None, trim="auto"),
        read_scan(job, real_data("bun045.ply"), 1e9).points,
    )
    assert not mesh.is_watertight
    assert np.mean(cells_from(project, mesh, points) < 1) > 0.98
    gaps = KDTree(points).query(on_mesh(mesh, 20_000)[0])[0] / project.summary["grid"]["spacing"][0]
    assert np.mean(gaps < 4) > 0.98
