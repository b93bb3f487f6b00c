"""Surfaces from raw scans, beside screened Poisson reconstruction."""

import time
from pathlib import Path
from typing import Any

import numpy as np
import trimesh

from benchmarks.harness import CORES, SCRATCH, command_line, show, side
from benchmarks.scanner import mean_distance, scan, shape
from hpcdual.surface.mesh import Mesh

SHAPES = ("laocoon", "lion", "nut", "cup", "plate")
NOISES = (0.0, 0.002, 0.005, 0.01, 0.02)
POINTS = 30_000
# Neighbours for a normal, samples a node, and the weight of the points: from clean scans to noisy ones.
_POISSON = ((10, 1.5, 4), (16, 1.5, 2), (30, 5, 1), (30, 10, 4), (60, 10, 1), (120, 20, 1))


def poisson(cloud: str, result: str, neighbors: int, samples: float, weight: float) -> dict[str, Any]:
    """MeshLab's normals and its screened Poisson reconstruction, in a process of its own."""
    import pymeshlab

    meshes, start = pymeshlab.MeshSet(), time.perf_counter()
    meshes.add_mesh(pymeshlab.Mesh(np.load(cloud)))
    meshes.compute_normal_for_point_clouds(k=neighbors)
    meshes.generate_surface_reconstruction_screened_poisson(
        depth=8, samplespernode=samples, pointweight=weight, threads=CORES
    )
    seconds, mesh = time.perf_counter() - start, meshes.current_mesh()
    np.savez(result, vertices=mesh.vertex_matrix(), faces=mesh.face_matrix().astype(np.int64))
    return {"seconds": seconds}


def _best_poisson(truth: Mesh, points: np.ndarray) -> tuple[float, float]:
    """The least distance over its settings, and the time of that run."""
    cloud, result, outcomes = SCRATCH / "clean.npy", SCRATCH / "poisson.npz", []
    np.save(cloud, points)
    for settings in _POISSON:
        seconds = side(poisson, cloud, result, *settings)["seconds"]
        with np.load(result) as found:
            outcomes.append((mean_distance(truth, Mesh(found["vertices"], found["faces"])), seconds))
    return min(outcomes)


def _reconstruct(truth: Mesh, points: np.ndarray, **config: Any) -> tuple[float, dict[str, Any]]:
    path: Path = SCRATCH / "scan.ply"
    trimesh.PointCloud(points).export(path)
    run = command_line({"task": "surface", "data": {"file": str(path)}} | config)
    found = trimesh.load(run["folder"] / "surface.ply", process=False)
    return mean_distance(truth, Mesh(np.array(found.vertices), np.array(found.faces))), run


def scans() -> None:
    """Bare, noisy scans with strays, against Poisson at its best settings, which is spared the strays."""
    ratios = []
    for name in SHAPES:
        truth = shape(name)
        for noise in NOISES:
            points, normals = scan(truth, POINTS, noise, seed=1)
            distance, run = _reconstruct(truth, points)
            peer, peer_seconds = _best_poisson(truth, points[normals.any(axis=1)])
            ratios.append(distance / peer)
            show(
                f"{name}, noise {noise:.1%}",
                distance=distance,
                poisson=peer,
                ratio=ratios[-1],
                seconds=run["wall"],
                poisson_seconds=peer_seconds,
                found_noise=run["scan"]["noise"],
            )
    show("all", mean_ratio=float(np.mean(ratios)), worst_ratio=max(ratios))


def million() -> None:
    """A bare scan of the Laocoön with a million points, noise of 0.1% and strays, on a grid of 300."""
    truth = shape("laocoon")
    distance, run = _reconstruct(truth, scan(truth, 10**6, 0.001, seed=1)[0], evaluate={"grid": 300})
    show("end to end", seconds=run["wall"], bytes=run["total_peak_memory_bytes"], distance=distance)
    show("stages, seconds", **{stage: record["seconds"] for stage, record in run["stages"].items()})
