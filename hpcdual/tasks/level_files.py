"""Writing the level sets of a surface, and their picture. The ranks take the levels in turn."""

from pathlib import Path
from typing import Any

import numpy as np

from hpcdual.geometry.grid import tensor_corners
from hpcdual.io.meshes import write_ply
from hpcdual.parallel.job import Job
from hpcdual.report.render import Picture
from hpcdual.surface.levels import LevelSets
from hpcdual.surface.mesh import Mesh


def _write(path: Path, level: float, mesh: Mesh) -> dict[str, Any]:
    write_ply(path, *mesh)
    return {
        "level": level,
        "file": path.name,
        "vertices": len(mesh.vertices),
        "faces": len(mesh.faces),
        "watertight": mesh.is_watertight,
        "volume": mesh.volume,
    }


def write_levels(job: Job, folder: Path, sets: LevelSets, labels: list[float]) -> list[dict[str, Any]]:
    """`labels` are the levels as the user wrote them. Collective; rank 0 gets a record of each file."""
    team, levels = job.team, sets.levels
    for label in np.array(labels)[~sets.found]:
        job.warn(f"the level {label:g} lies outside the values on the grid, so it has no file")
    order = sorted(np.flatnonzero(sets.found).tolist(), key=lambda index: abs(levels[index]))
    ends = tensor_corners(sets.grid.axes)
    picture = Picture(*ends, nested=len(levels) > 1) if team.rank < len(order) else None
    records = []
    for start in range(0, len(order), team.size):
        turn = order[start : start + team.size]
        mesh = sets.collect(turn)
        with team.together():
            job.stop_if_requested()
            if mesh and picture:
                index = turn[team.rank]
                name = f"surface_level_{labels[index]:.12g}.ply" if levels[index] else "surface.ply"
                records.append(_write(folder / name, levels[index], mesh))
                picture.add(mesh, main=index == order[0], shade=index / max(len(levels) - 1, 1))
        done = start + len(turn)
        job.reporter.progress(done / len(order), f"level {done} of {len(order)}")

    layers = team.gather(picture.nested if picture else None)
    with team.together():
        if picture and team.is_root:
            picture.save(folder / "surface.png", filter(None, layers[1:]))
    records = sorted((r for part in team.gather(records) for r in part), key=lambda record: record["level"])
    for record in records:
        if not record["watertight"]:
            job.warn(f"{record['file']} is not watertight; try a slightly different evaluate.grid")
    return records
