"""Writing the level sets of a surface, and their picture. All ranks work on each level."""

from pathlib import Path
from typing import Any

import numpy as np

from hpcdual.geometry.grid import tensor_corners
from hpcdual.io.meshes import write_ply
from hpcdual.parallel.job import Job
from hpcdual.report.render import Picture
from hpcdual.surface.levels import LevelSets
from hpcdual.surface.welding import WeldedMesh


def _write(path: Path, level: float, mesh: WeldedMesh) -> dict[str, Any]:
    write_ply(mesh.team, path, *mesh.runs())
    return {
        "level": level,
        "file": path.name,
        "vertices": mesh.n_vertices,
        "faces": mesh.n_faces,
        "watertight": mesh.is_watertight(),
        "volume": mesh.volume(),
    }


def write_levels(job: Job, folder: Path, sets: LevelSets, labels: list[float]) -> list[dict[str, Any]]:
    """`labels` are the levels as the user wrote them. Returns a record of each file. Collective."""
    levels = sets.levels
    for label in np.array(labels)[~sets.found]:
        job.warn(f"the level {label:g} lies outside the values on the grid, so it has no file")
    order = sorted(np.flatnonzero(sets.found).tolist(), key=lambda index: abs(levels[index]))
    if not order:
        return []
    picture = Picture(job.team, *tensor_corners(sets.grid.axes), nested=len(levels) > 1)
    records = []
    for done, index in enumerate(order, 1):
        job.stop_together()
        mesh = sets.take(index)
        name = f"surface_level_{labels[index]:.12g}.ply" if levels[index] else "surface.ply"
        records.append(_write(folder / name, levels[index], mesh))
        shade = index / max(len(levels) - 1, 1)
        picture.add(mesh.part, mesh.vertex_normals(), main=index == order[0], shade=shade)
        job.reporter.progress(done / len(order), f"level {done} of {len(order)}")
    picture.save(folder / "surface.png")
    records.sort(key=lambda record: record["level"])
    for record in records:
        if not record["watertight"]:
            job.warn(f"{record['file']} is not watertight; try a slightly different evaluate.grid")
    return records
