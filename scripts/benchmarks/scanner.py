"""Simulated scans of known shapes, and the distance of a reconstruction from the truth."""

import igl
import numpy as np
import trimesh
from scipy.spatial.transform import Rotation

from benchmarks.problems import data_file
from hpcdual.surface.mesh import Mesh, repaired

_DENSITY_RATIO = 5.0
_STRAY_SHARE = 0.01
_PROBES = 20_000  # On each side. The mean distance is then known to about 1%.

# Outlines (radius, height) that are turned about the axis.
_NUT = [(0.2, 0), (0.5, 0), (0.5, 0.25), (0.35, 0.25), (0.35, 0.6), (0.2, 0.6), (0.2, 0)]
_CUP = [(0, 0), (0.3, 0), (0.5, 0.8), (0.475, 0.8), (0.28, 0.025), (0, 0.025)]


def shape(name: str) -> Mesh:
    """With a longest side of 1. The made shapes are tilted, so that no face lies along a grid."""
    if name in ("laocoon", "lion"):
        given = trimesh.load_mesh(data_file({"laocoon": "laocoon.stl", "lion": "lionstatue.obj"}[name]))
        vertices = np.array(given.vertices)
    else:
        given = {
            "nut": lambda: trimesh.creation.revolve(_NUT, sections=6),
            "cup": lambda: trimesh.creation.revolve(_CUP, sections=96),
            "plate": lambda: trimesh.creation.box((1, 0.6, 0.03)),
        }[name]()
        vertices = Rotation.from_rotvec([0.3, 0.2, 0.1]).apply(np.array(given.vertices))
    vertices = (vertices - vertices.min(axis=0)) / np.ptp(vertices, axis=0).max()
    return repaired(Mesh(vertices, np.array(given.faces))).mesh


def _on_surface(mesh: Mesh, n: int, random: np.random.Generator) -> tuple[np.ndarray, np.ndarray]:
    areas = np.linalg.norm(mesh.area_normals, axis=1)
    faces = random.choice(len(areas), n, p=areas / areas.sum())
    points = np.einsum("nk,nkd->nd", random.dirichlet(np.ones(3), n), mesh.vertices[mesh.faces[faces]])
    return points, mesh.area_normals[faces] / areas[faces, None]


def scan(mesh: Mesh, n: int, noise: float, seed: int) -> tuple[np.ndarray, np.ndarray]:
    """Points of uneven density with Gaussian noise on each axis, and their true normals, 0 for strays."""
    random = np.random.default_rng(seed)
    n_strays = int(_STRAY_SHARE * n)
    points, normals = _on_surface(mesh, 4 * n, random)
    wave = np.sin(points @ random.normal(0, 3, 3) + random.uniform(0, 2 * np.pi))
    density = _DENSITY_RATIO ** (wave / 2)
    kept = random.choice(len(points), n - n_strays, replace=False, p=density / density.sum())
    strays = random.uniform(-0.1, mesh.vertices.max(axis=0) + 0.1, (n_strays, 3))
    points = np.vstack([points[kept] + random.normal(0, noise, (len(kept), 3)), strays])
    order = random.permutation(n)
    return points[order], np.vstack([normals[kept], np.zeros((n_strays, 3))])[order]


def mean_distance(truth: Mesh, found: Mesh) -> float:
    """The mean over both directions of the mean distance, by area, from one surface to the other."""
    random = np.random.default_rng(0)
    means = [
        np.sqrt(igl.point_mesh_squared_distance(_on_surface(a, _PROBES, random)[0], *b)[0]).mean()
        for a, b in ((truth, found), (found, truth))
    ]
    return float(np.mean(means))
