"""Scans as version 0.1.0 read them. The fingerprints of the work that it stored depend on every bit."""

import io
import logging
import warnings
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from hpcdual.errors import InputError
from hpcdual.io.scans.polygons import NO_FACES, Polygons, from_strips
from hpcdual.io.scans.reading import mesh_kind
from hpcdual.io.tables import open_table
from hpcdual.io.text import decode, normalise, read_unpacked
from hpcdual.parallel.job import Job
from hpcdual.parallel.runs import whole


class FirstScan(NamedTuple):
    vertices: np.ndarray
    faces: np.ndarray
    normals: np.ndarray | None = None


def read_as_first_version(job: Job, path: Path, limit: float) -> FirstScan | None:
    """On rank 0. An `InputError` means that no work can have been stored for this file. Collective."""
    if kind := mesh_kind(path):
        return job.team.on_root(lambda: _read_mesh(path, kind, read_unpacked(path, limit)))
    with open_table(job, path, limit=limit) as table:
        if table.width < 6:
            raise InputError("it has no normals")
        names, columns = [name.lower() for name in table.names or ()], [3, 4, 5]
        if {"nx", "ny", "nz"} <= set(names):
            columns = [names.index(name) for name in ("nx", "ny", "nz")]
        vertices, normals = np.hsplit(whole(job.team, table.read([0, 1, 2, *columns]).numbers), 2)
    return FirstScan(vertices, NO_FACES, normals) if job.team.is_root else None


def _read_mesh(path: Path, kind: str, content: bytes) -> FirstScan:
    import trimesh

    logging.getLogger("trimesh").setLevel(logging.ERROR)
    if kind in ("obj", "off"):
        content = decode(normalise(path, content)).replace("\t", " ").encode()
    stream = io.BytesIO(content)
    try:
        with warnings.catch_warnings(action="ignore"):
            if kind == "ply":
                return _from_ply(
                    trimesh.exchange.ply.load_ply(stream, fix_texture=False, skip_materials=True)
                )
            mesh = trimesh.load_mesh(stream, kind, process=False, skip_materials=True)
            return FirstScan(np.array(mesh.vertices, float), np.array(mesh.faces, np.int64).reshape(-1, 3))
    except Exception as error:  # trimesh has no error type of its own.
        raise InputError(f"{path}: {error}") from None


def _from_ply(loaded: dict[str, Any]) -> FirstScan:
    from trimesh.geometry import triangulate_quads

    elements = loaded["metadata"]["_ply_raw"]
    vertices, faces = np.array(loaded.get("vertices", []), float).reshape(-1, 3), loaded.get("faces")
    triangles = [NO_FACES if faces is None or not len(faces) else triangulate_quads(faces).reshape(-1, 3)]
    if elements.get("tristrips", {}).get("length"):
        lists = elements["tristrips"]["data"]["vertex_indices"]
        lists = lists["f1"] if getattr(lists.dtype, "names", None) else lists
        rows = lists if lists.dtype == object else np.reshape(lists, (elements["tristrips"]["length"], -1))
        triangles.append(from_strips(Polygons(np.array([len(row) for row in rows]), np.concatenate(rows))))
    normals = loaded.get("vertex_normals")
    return FirstScan(
        vertices, np.vstack(triangles).astype(np.int64), None if normals is None else np.array(normals, float)
    )
