"""Reading a scan of any format: a cloud in a run for each rank, or a mesh on rank 0."""

from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from hpcdual.errors import InputError
from hpcdual.io.scans import ply
from hpcdual.io.scans.clouds import Cloud, normal_columns, scanner_columns, table_cloud
from hpcdual.io.scans.mesh_formats import read_obj, read_off, read_stl
from hpcdual.io.scans.polygons import NO_FACES, Polygons, from_strips, triangles
from hpcdual.io.scans.words import truncated
from hpcdual.io.tables import Column, open_table
from hpcdual.io.text import checked_size, packer, read_range, read_unpacked, reading
from hpcdual.parallel.job import Job
from hpcdual.parallel.runs import Runs
from hpcdual.parallel.team import Team

_READERS = {"obj": read_obj, "off": read_off, "stl": read_stl}
_LONGEST_HEADER = 2**20


class Triangles(NamedTuple):
    """As the file has them, on rank 0. The other ranks have none."""

    vertices: np.ndarray
    faces: np.ndarray


NO_TRIANGLES = Triangles(np.empty((0, 3)), NO_FACES)


def mesh_kind(path: Path) -> str | None:
    """By the ending, also before that of a packed file."""
    endings = [suffix[1:].lower() for suffix in reversed(path.suffixes[-2:])]
    return next((ending for ending in endings if ending == "ply" or ending in _READERS), None)


def _stacked(columns: Mapping[str, np.ndarray], names: Sequence[str]) -> np.ndarray:
    return np.column_stack([columns[name] for name in names]).astype(float)


def _ply_vertices(columns: Mapping[str, np.ndarray], first: int = 0) -> Cloud:
    names = list(columns)
    if not {"x", "y", "z"} <= set(names):
        raise InputError("the PLY header names no vertices with x, y and z")
    normals, scanners = (
        _stacked(columns, [names[k] for k in found]) if found else None
        for found in (normal_columns(names), scanner_columns(names))
    )
    points = _stacked(columns, "xyz")
    return Cloud(points, first + np.arange(len(points)), normals, scanners)


def _faces(vertices: np.ndarray, polygons: Polygons | None, strips: Polygons | None = None) -> np.ndarray:
    parts = [NO_FACES if strips is None else from_strips(strips)]
    for corners in (parts[0], NO_FACES if polygons is None else polygons.corners):
        if corners.size and not 0 <= corners.min() <= corners.max() < len(vertices):
            raise InputError("a face refers to a vertex that the file does not have; is it truncated?")
        if not np.isfinite(vertices).all(axis=1)[corners].all():
            raise InputError("a vertex has a coordinate that is not finite")
    return np.vstack(parts if polygons is None else [triangles(vertices, polygons), *parts])


def _read_whole(path: Path, kind: str, limit: float) -> Triangles | Cloud:
    content = read_unpacked(path, limit)
    with reading(path):
        if kind == "ply":
            columns, lists = ply.read_ply(content)
            cloud = _ply_vertices(columns)
            faces = _faces(cloud.points, lists.get("face"), lists.get("tristrips"))
        else:
            vertices, polygons, normals = _READERS[kind](path, content)
            cloud, faces = Cloud(vertices, np.arange(len(vertices)), normals), _faces(vertices, polygons)
        if not len(cloud.points):
            raise InputError("it holds no faces and no points")
    return Triangles(cloud.points, faces) if len(faces) else cloud


def _sliceable(path: Path) -> ply.Header | None:
    """The header of a plain binary cloud, whose points lie at known places."""
    with reading(path):
        size, start = checked_size(path, np.inf), read_range(path, 0, _LONGEST_HEADER)
        if packer(start):
            return None
        header = ply.read_header(start)
        if not header.byte_order or header.has_faces or not header.elements:
            return None
        vertices = header.elements[0]
        if vertices.name != "vertex" or not vertices.properties or vertices.record is None:
            return None
        if size < header.size + vertices.count * vertices.record.itemsize:
            raise truncated(f"the PLY header promises {vertices.count:,} points")
    return header


def _read_slices(team: Team, path: Path, header: ply.Header, limit: float) -> Cloud:
    runs, record = Runs.even(team, header.elements[0].count), header.elements[0].record
    assert record is not None and record.names is not None
    with team.together(), reading(path):
        checked_size(path, limit)
        records = np.fromfile(path, record, runs.n_own, offset=header.size + runs.first * record.itemsize)
        cloud = _ply_vertices({name: records[name] for name in record.names}, runs.first)
    return cloud


def _dealt(team: Team, cloud: Cloud | None) -> Cloud:
    """From rank 0."""

    def share(rank: int) -> Cloud:
        assert cloud is not None
        return cloud.take(np.arange(*Runs.even(team, len(cloud.points)).bounds[rank : rank + 2]))

    return team.deal(share)


def read_scan(
    job: Job, path: Path, limit: float, coordinates: Sequence[Column] | None = None, **options: Any
) -> Triangles | Cloud:
    """PLY, OBJ, STL and OFF by their ending. Anything else is a table, opened with `options`. Collective.

    `limit` is the size in bytes that the whole job can take. What one rank must read has that of its host.
    """
    team, kind = job.team, mesh_kind(path)
    if kind is None:
        with open_table(job, path, limit=limit, wanted=coordinates or (), **options) as table:
            return table_cloud(job, table, coordinates)
    if kind == "ply" and (header := team.from_root(lambda: _sliceable(path))):
        return _read_slices(team, path, header, limit)
    scan = team.on_root(lambda: _read_whole(path, kind, min(limit, job.resources.host_memory)))
    if team.any(isinstance(scan, Cloud)):
        return _dealt(team, scan if isinstance(scan, Cloud) else None)
    return scan or NO_TRIANGLES
