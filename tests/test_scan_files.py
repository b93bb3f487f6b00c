"""Meshes and clouds as other programs write them."""

import gzip
import struct

import numpy as np
import pytest
import trimesh

from hpcdual.errors import InputError
from hpcdual.io.scans.reading import read_scan
from hpcdual.surface.mesh import Mesh, repaired

BALL = trimesh.creation.icosphere(2)
# A prism over an L, whose ends a fan from their first corner would overlap.
OUTLINE = np.array([[2, 1], [1, 1], [1, 2], [0, 2], [0, 0], [2, 0]], float)
CORNERS = np.r_[np.c_[OUTLINE, np.zeros(6)], np.c_[OUTLINE, np.ones(6)]]
SIDES = [[0, 5, 4, 3, 2, 1], [6, 7, 8, 9, 10, 11]] + [
    [k, (k + 1) % 6, (k + 1) % 6 + 6, k + 6] for k in range(6)
]


def lines(rows, start="", end=""):
    return "".join(start + " ".join(map(str, row)) + end + "\n" for row in rows)


def counted(faces):
    return [[len(face), *face] for face in faces]


def obj(first=1, shift=0, indent="", end="", corner="{}"):
    faces = [[corner.format(index + first) for index in face] for face in SIDES]
    return lines(CORNERS + shift, indent + "v ", end) + lines(faces, indent + "f ", end)


def ply(layout, corners=CORNERS, comment=""):
    """With a property before and after the list of each face."""
    header = f"ply\nformat {layout} 1.0\n{comment}element vertex 12\n" + lines("xyz", "property float ")
    header += "element face 8\nproperty short part\nproperty list ushort int vertex_indices\n"
    header += "property uchar red\nend_header\n"
    if layout == "ascii":
        return (header + lines(corners) + lines(counted(SIDES), "7 ", " 255")).encode("latin-1")
    order = "<" if "little" in layout else ">"
    faces = [struct.pack(f"{order}hH{len(face)}iB", 7, len(face), *face, 255) for face in SIDES]
    return header.encode("latin-1") + corners.astype(order + "f4").tobytes() + b"".join(faces)


def off(keyword="OFF\n", end=""):
    return f"{keyword}12 8 0\n" + lines(CORNERS, end=end) + lines(counted(SIDES), end=end)


def read(job, folder, name, content, **options):
    (folder / name).write_bytes(content.encode("cp1252") if isinstance(content, str) else content)
    return read_scan(job, folder / name, 1e9, **options)


def assert_solid(scan, volume, area):
    mesh = repaired(Mesh(*scan)).mesh
    assert mesh.is_watertight
    assert (mesh.volume, np.linalg.norm(mesh.area_normals, axis=1).sum()) == pytest.approx(
        (volume, area), 1e-5
    )


PRISMS = {
    "plain.obj": obj(),
    "relative.obj": obj(first=-12),
    "untidy.obj": "o Würfel\n" + obj(indent=" \t", end=" # f 1 2 3").replace("\n", "\r\n"),
    "textured.obj": "vt 0 0\nvn 0 0 1\n" + obj(corner="{}/1/1"),
    "continued.obj": obj().replace("f 1 6 5 ", "f 1 6 5 \\\n"),
    "wide.obj": obj().encode("utf-16"),
    "packed.obj.gz": gzip.compress(obj().encode()),
    "little.ply": ply("binary_little_endian") + b"\n",
    "big.ply": ply("binary_big_endian", comment="comment Würfel, end_header\n"),
    "text.ply": ply("ascii").replace(b"\n", b"\r\n"),
    "plain.off": off(),
    "coloured.off": off("# Würfel\nCOFF ", " 255 0 0 255"),
}


@pytest.mark.parametrize("name", PRISMS)
def test_polygons_in_every_dialect(job, tmp_path, name):
    assert_solid(read(job, tmp_path, name, PRISMS[name]), 3, 14)


def test_relative_indices_count_from_the_last_vertex_so_far(job, tmp_path):
    assert_solid(read(job, tmp_path, "two.obj", obj(first=-12) + obj(first=-12, shift=5)), 6, 28)


@pytest.mark.parametrize("kind", ["ply", "obj", "stl", "off", "stl_ascii"])
def test_files_from_trimesh(job, tmp_path, kind):
    content = BALL.export(file_type=kind)
    if kind == "stl":
        content = b"solid" + content[5:]
    elif kind == "stl_ascii":
        content = content.replace("solid", "solid Würfel vertex", 1)
    assert_solid(read(job, tmp_path, f"ball.{kind[:3].upper()}", content), BALL.volume, BALL.area)


def test_text_keeps_map_coordinates_that_its_header_calls_single(job, tmp_path):
    corners = CORNERS + [500000.123, 7000000.456, 100]
    np.testing.assert_array_equal(read(job, tmp_path, "map.ply", ply("ascii", corners)).vertices, corners)


@pytest.mark.parametrize("binary", [False, True])
def test_ply_with_triangle_strips(job, tmp_path, binary):
    corners = np.array([[0, 0, 0], [1, 0, 0], [0, 1, 0], [0, 0, 1]], "<f4")
    strips = np.array([9, 0, 2, 1, 3, -1, 1, 3, 0, 2], "<i4")
    header = f"ply\nformat {'binary_little_endian' if binary else 'ascii'} 1.0\nelement vertex 4\n"
    header += lines("xyz", "property float ") + "element tristrips 1\nproperty list int int vertex_indices\n"
    body = corners.tobytes() + strips.tobytes() if binary else lines([*corners, strips]).encode()
    scan = read(job, tmp_path, "strips.ply", header.encode() + b"end_header\n" + body)
    assert_solid(scan, 1 / 6, (3 + np.sqrt(3)) / 2)


WHOLE = {
    "binary.ply": ply("binary_little_endian"),
    "text.ply": ply("ascii"),
    "cloud.ply": trimesh.PointCloud(BALL.vertices).export(file_type="ply"),
    "mesh.off": off(),
    "binary.stl": BALL.export(file_type="stl"),
    "text.stl": BALL.export(file_type="stl_ascii"),
}


@pytest.mark.parametrize("share", [0.1, 0.6, 0.95])
@pytest.mark.parametrize("name", WHOLE)
def test_a_truncated_file_is_called_truncated(job, tmp_path, name, share):
    with pytest.raises(InputError, match=f"{name}: the file is truncated"):
        read(job, tmp_path, name, WHOLE[name][: int(share * len(WHOLE[name]))])


@pytest.mark.parametrize(
    ("name", "content", "message"),
    [
        ("cut.obj", obj() + "f 1 2", "truncated: line 21"),
        ("word.obj", "v 0 0 zero\n" + obj(), "line 1, 'v 0 0 zero', cannot be read"),
        ("beyond.obj", obj(first=2), "a vertex that the file does not have"),
        ("before.obj", obj(first=-13), "a vertex that the file does not have"),
        ("nan.obj", obj(shift=np.nan), "not finite"),
        ("hello.stl", "hello", "no faces"),
        ("other.ply", obj(), "no PLY file"),
        ("huge.ply", ply("ascii").replace(b"face 8", b"face 80000000000000"), "truncated"),
        ("degrees.csv", "lon,lat,z\n1,2,3\n", "project longitude and latitude"),
        ("flat.csv", "x,y\n1,2\n", "x, y and z"),
    ],
)
def test_unusable_files_are_refused(job, tmp_path, name, content, message):
    with pytest.raises(InputError, match=f"{name}.*{message}"):
        read(job, tmp_path, name, content)


POINTS, NORMALS = np.array(BALL.vertices) * 3 + 1, np.array(BALL.vertices)
COLOURS, NUMBERS = np.random.default_rng(0).random(POINTS.shape), np.arange(len(POINTS))


@pytest.mark.parametrize(
    ("header", "columns", "has_normals"),
    [
        ("id,x,y,z,nx,ny,nz", (NUMBERS, POINTS, NORMALS), True),
        ("x,y,z,intensity,normal_x,normal_y,normal_z", (POINTS, NUMBERS, NORMALS), True),
        ("Nz,Ny,Nx,Elevation,Northing,Easting", (NORMALS[:, ::-1], POINTS[:, ::-1]), True),
        ("//X,Y,Z,R,G,B,Nx,Ny,Nz", (POINTS, COLOURS, NORMALS), True),
        ("x,y,z,u,v,w", (POINTS, NORMALS), True),
        ("x,y,z,r,g,b", (POINTS, COLOURS), False),
        ("red,green,blue,px,py,pz", (COLOURS, POINTS), False),
        ("", (POINTS, NORMALS), True),
        ("", (NUMBERS, POINTS, NORMALS), True),
        ("", (POINTS, np.round(255 * COLOURS), NORMALS), True),
        ("", (POINTS, COLOURS), False),
        ("", (POINTS, -NUMBERS, np.round(255 * COLOURS)), False),
    ],
)
def test_the_columns_of_a_cloud(job, tmp_path, header, columns, has_normals):
    np.savetxt(tmp_path / "cloud.csv", np.column_stack(columns), delimiter=",", header=header, comments="")
    cloud = read_scan(job, tmp_path / "cloud.csv", 1e9)
    np.testing.assert_array_equal(cloud.points, POINTS)
    np.testing.assert_array_equal(cloud.normals, NORMALS if has_normals else None)


def test_clouds_in_mesh_formats(job, tmp_path):
    names = ["x", "y", "z", "normal_x", "normal_y", "normal_z"]
    header = f"ply\nformat binary_big_endian 1.0\nelement vertex {len(POINTS)}\n"
    header += "".join(f"property double {name}\n" for name in names) + "end_header\n"
    content = header.encode() + np.hstack([POINTS, NORMALS]).astype(">f8").tobytes()
    files = {
        "a.ply": content,
        "a.ply.gz": gzip.compress(content),
        "a.obj": lines(POINTS, "v ") + lines(NORMALS, "vn "),
    }
    for name, content in files.items():
        cloud = read(job, tmp_path, name, content)
        np.testing.assert_array_equal([cloud.points, cloud.normals], [POINTS, NORMALS])


@pytest.mark.parametrize("ending", ["las", "laz"])
def test_lidar_clouds(job, tmp_path, ending):
    laspy = pytest.importorskip("laspy")
    file = laspy.create(point_format=3)
    file.header.offsets, file.header.scales = [5e5, 7e6, 0], [1e-4] * 3
    file.x, file.y, file.z = (POINTS + [5e5, 7e6, 0]).T
    file.classification = NUMBERS % 2 + 1
    file.write(tmp_path / f"cloud.{ending}")
    cloud = read_scan(job, tmp_path / f"cloud.{ending}", 1e9, classes=(2,))
    np.testing.assert_allclose(cloud.points - [5e5, 7e6, 0], POINTS[1::2], atol=1e-4)
    assert cloud.normals is None
