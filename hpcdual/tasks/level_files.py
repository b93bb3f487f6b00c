"""Writing the level sets of a surface, and their picture. All ranks work on each level."""

from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

from hpcdual.geometry.grid import tensor_corners
from hpcdual.io.meshes import write_obj, write_ply, write_stl
from hpcdual.parallel.job import Job
from hpcdual.report.render import Picture
from hpcdual.surface.levels import LevelSets
from hpcdual.surface.mesh import Mesh, unit_vectors
from hpcdual.surface.trimming import Support
from hpcdual.surface.welding import WeldedMesh

_NOTABLE_LID = 0.05  # Of the area.
_SAMPLED_FACES = 20_000


@dataclass(frozen=True)
class MeshFiles:
    """The `formats` beside PLY. The coordinates in the files count from `origin`."""

    formats: tuple[str, ...] = ()
    origin: tuple[float, ...] | None = None
    crs: str | None = None

    def write(self, path: Path, mesh: WeldedMesh) -> None:
        """`path` is that of the PLY file. Collective."""
        notes = [f"origin {' '.join(map(repr, self.origin))}"] if self.origin else []
        notes += [f"crs {self.crs}"] if self.crs else []
        team, origin, (vertices, faces) = mesh.team, np.array(self.origin or 0.0), mesh.runs()
        write_ply(team, path, vertices - origin, faces, notes)
        if "obj" in self.formats:
            write_obj(team, path.with_suffix(".obj"), vertices - origin, faces, notes)
        if "stl" in self.formats:
            corners = (mesh.part.vertices - origin)[mesh.part.faces]
            write_stl(team, path.with_suffix(".stl"), corners, unit_vectors(mesh.part.area_normals), notes)


def _record(path: Path, level: float, mesh: WeldedMesh, closed: bool) -> dict[str, Any]:
    watertight = mesh.is_watertight()
    return {
        "level": level,
        "file": path.name,
        "vertices": mesh.n_vertices,
        "faces": mesh.n_faces,
        "watertight": watertight,
        "volume": mesh.volume() if closed or watertight else None,
        "area": mesh.area(),
    }


def _warn_of_lids(job: Job, mesh: WeldedMesh, scanned: Support) -> None:
    faces = slice(None, None, 1 + mesh.n_faces // _SAMPLED_FACES)
    some = Mesh(mesh.part.vertices, mesh.part.faces[faces])
    areas, centres = np.linalg.norm(some.area_normals, axis=1), some.vertices[some.faces].mean(axis=1)
    lids, whole = job.team.sum([areas[scanned.excess(centres) > 0].sum(), areas.sum()])
    if lids > _NOTABLE_LID * whole:
        job.warn(
            f"{lids / whole:.0%} of the surface closes gaps where the scan has no points. If the object is "
            "open there, or a shell as thin as the noise, set surface.trim"
        )


def write_levels(
    job: Job,
    folder: Path,
    sets: LevelSets,
    labels: list[float],
    files: MeshFiles,
    scanned: Support | None = None,
) -> list[dict[str, Any]]:
    """`labels` are the levels as the user wrote them. Returns a record of each file. Collective."""
    levels = sets.levels
    for label in np.array(labels)[~sets.found]:
        trimmed = "" if sets.closed else " or beyond surface.trim"
        job.warn(f"the level {label:g} lies outside the values on the grid{trimmed}, so it has no file")
    order = sorted(np.flatnonzero(sets.found).tolist(), key=lambda index: abs(levels[index]))
    if not order:
        return []
    picture = Picture(job.team, *tensor_corners(sets.grid.axes), nested=len(levels) > 1)
    records = []
    for done, index in enumerate(order, 1):
        job.stop_together()
        mesh = sets.take(index)
        name = f"surface_level_{labels[index]:.12g}.ply" if levels[index] else "surface.ply"
        files.write(folder / name, mesh)
        records.append(_record(folder / name, levels[index], mesh, sets.closed))
        if scanned and not levels[index]:
            _warn_of_lids(job, mesh, scanned)
        shade = index / max(len(levels) - 1, 1)
        picture.add(mesh.part, mesh.vertex_normals(), main=index == order[0], shade=shade)
        job.reporter.progress(done / len(order), f"level {done} of {len(order)}")
    picture.save(folder / "surface.png")
    records.sort(key=lambda record: record["level"])
    for record in records:
        if sets.closed and not record["watertight"]:
            job.warn(f"{record['file']} is not watertight; try a slightly different evaluate.grid")
    return records
