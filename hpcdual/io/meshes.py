"""Reading scans, and writing surfaces."""

import io
import logging
import warnings
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

from hpcdual.errors import InputError, StorageError
from hpcdual.io.shared_file import shared_file
from hpcdual.io.tables import open_table
from hpcdual.io.text import decode, normalise, read_unpacked
from hpcdual.parallel.job import Job
from hpcdual.parallel.runs import whole
from hpcdual.parallel.team import Team

_MESH_KINDS = ("ply", "obj", "stl", "off")
_NO_FACES = np.empty((0, 3), np.int64)


@dataclass(frozen=True)
class Scan:
    """A mesh, or, without faces, a point cloud with or without normals."""

    vertices: np.ndarray
    faces: np.ndarray
    normals: np.ndarray | None = None


def read_scan(job: Job, path: Path, limit: float) -> Scan:
    """PLY, OBJ, STL and OFF by their ending, also packed. Anything else is a table of x y z nx ny nz.

    Every rank gets the whole scan. Collective.
    """
    kind = next((s[1:].lower() for s in reversed(path.suffixes[-2:]) if s[1:].lower() in _MESH_KINDS), None)
    if kind:
        with job.team.together():
            scan = _read_mesh(path, kind, read_unpacked(path, limit))
    else:
        scan = _read_cloud(job, path, limit)
    used = scan.vertices[scan.faces] if len(scan.faces) else scan.vertices
    if not len(used):
        raise InputError(f"{path} holds no vertices")
    if not np.isfinite(used).all():
        raise InputError(f"{path}: a vertex has a coordinate that is not finite")
    return scan


def _read_cloud(job: Job, path: Path, limit: float) -> Scan:
    with open_table(job, path, limit=limit) as table:
        if table.width < 3:
            raise InputError("a point cloud needs the columns x y z nx ny nz")
        if table.width < 6:
            return Scan(whole(job.team, table.read([0, 1, 2]).numbers), _NO_FACES)
        names, columns = [name.lower() for name in table.names or ()], [3, 4, 5]
        if {"nx", "ny", "nz"} <= set(names):
            columns = [names.index(name) for name in ("nx", "ny", "nz")]
        vertices, normals = np.hsplit(whole(job.team, table.read([0, 1, 2, *columns]).numbers), 2)
    if np.nanmin(normals, initial=0) == 0 and np.nanmax(normals, initial=0) > 1.5:
        raise InputError(
            f"{path}: columns 4 to 6 look like colours; the normals must be there, or be named nx, ny, nz"
        )
    return Scan(vertices, _NO_FACES, normals)


def _read_mesh(path: Path, kind: str, content: bytes) -> Scan:
    import trimesh

    logging.getLogger("trimesh").setLevel(logging.ERROR)
    if kind in ("obj", "off"):
        content = decode(normalise(path, content)).replace("\t", " ").encode()
    try:
        with warnings.catch_warnings(action="ignore"):
            if kind == "ply":
                scan = _from_ply(
                    trimesh.exchange.ply.load_ply(io.BytesIO(content), fix_texture=False, skip_materials=True)
                )
            else:
                mesh = trimesh.load_mesh(io.BytesIO(content), kind, process=False, skip_materials=True)
                scan = Scan(np.array(mesh.vertices, float), np.array(mesh.faces, np.int64).reshape(-1, 3))
    except Exception as error:  # trimesh has no error type of its own.
        raise InputError(
            f"{path} is not a readable {kind.upper()} file ({type(error).__name__}: {error})"
        ) from None
    if kind != "ply" and not len(scan.faces):
        raise InputError(
            f"{path} holds no faces, or is damaged; give point clouds as PLY or XYZ with normals"
        )
    if scan.faces.size and not 0 <= scan.faces.min() <= scan.faces.max() < len(scan.vertices):
        raise InputError(f"{path}: a face refers to a vertex that the file does not have")
    return scan


def _from_ply(loaded: dict[str, Any]) -> Scan:
    from trimesh.geometry import triangulate_quads

    elements = loaded["metadata"]["_ply_raw"]
    vertices, faces = np.array(loaded.get("vertices", []), float).reshape(-1, 3), loaded.get("faces")
    triangles = [_NO_FACES if faces is None or not len(faces) else triangulate_quads(faces).reshape(-1, 3)]
    if elements.get("tristrips", {}).get("length"):
        lists = elements["tristrips"]["data"]["vertex_indices"]
        lists = lists["f1"] if getattr(lists.dtype, "names", None) else lists
        rows = lists if lists.dtype == object else np.reshape(lists, (elements["tristrips"]["length"], -1))
        triangles.append(_from_strips(np.concatenate([np.append(row, -1) for row in rows]).astype(np.int64)))
    promised_faces = elements.get("face", {}).get("length", 0)
    if len(vertices) < elements["vertex"]["length"] or len(triangles[0]) < promised_faces:
        raise ValueError("it holds fewer vertices or faces than its header promises")
    normals = loaded.get("vertex_normals")
    return Scan(
        vertices, np.vstack(triangles).astype(np.int64), None if normals is None else np.array(normals, float)
    )


def _from_strips(indices: np.ndarray) -> np.ndarray:
    """-1 ends a strip, and every second triangle of a strip is wound the other way."""
    positions = np.arange(len(indices))
    odd = (positions - np.maximum.accumulate(np.where(indices < 0, positions, -1)))[:-2] % 2 == 0
    triangles = np.column_stack([indices[:-2], indices[1:-1], indices[2:]])
    triangles[odd] = triangles[odd, ::-1]
    return triangles[(triangles >= 0).all(axis=1)]


def write_ply(team: Team, path: Path, vertices: np.ndarray, faces: np.ndarray) -> None:
    """From each rank's run of the vertices and of the faces, which count all ranks' vertices. Collective.

    Binary, with doubles: single precision would lose metres of a survey's coordinates.
    """
    n_vertices, n_faces = team.sum([len(vertices), len(faces)], np.int64)
    if n_vertices > np.iinfo(np.int32).max:
        raise StorageError(
            f"cannot write {path}: PLY cannot number {n_vertices:,} vertices; lower evaluate.grid"
        )
    header = (
        f"ply\nformat binary_little_endian 1.0\nelement vertex {n_vertices}\n"
        "property double x\nproperty double y\nproperty double z\n"
        f"element face {n_faces}\nproperty list uchar int vertex_indices\nend_header\n"
    )
    records = np.empty(len(faces), [("count", "u1"), ("corners", "<i4", 3)])
    records["count"], records["corners"] = 3, faces
    with shared_file(team, path) as file:
        file.append([header.encode()] if team.is_root else [])
        file.append([vertices.astype("<f8", copy=False)])
        file.append([records])
