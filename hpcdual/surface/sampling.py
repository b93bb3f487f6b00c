"""Samples of the signed distance to a scan. Lengths are in units of the scan's longest side."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
from scipy.spatial import KDTree

from hpcdual.errors import InputError
from hpcdual.surface.mesh import Mesh

_MOST_SURFACE_POINTS = 400_000
_NEIGHBORS = 8


@dataclass(frozen=True)
class Sampling:
    """What is None follows from `cell`, the spacing of the grid. Box points lie between `low` and `high`."""

    low: np.ndarray
    high: np.ndarray
    cell: float
    surface_points: int | str | None = None
    offset_points: int | None = None
    box_points: int | None = None
    offset: float | None = None
    seed: int = 0

    def counts(self, on_surface: int) -> tuple[int, int]:
        offsets = on_surface if self.offset_points is None else self.offset_points
        return offsets, max(on_surface // 5, 2000) if self.box_points is None else self.box_points

    def box(self, random: np.random.Generator, count: int) -> np.ndarray:
        return random.uniform(self.low, self.high, (count, 3))


@dataclass(frozen=True)
class Distances:
    points: np.ndarray
    values: np.ndarray
    counts: dict[str, int]

    @classmethod
    def of(
        cls, surface: np.ndarray, near: tuple[np.ndarray, np.ndarray], box: tuple[np.ndarray, np.ndarray]
    ) -> "Distances":
        values = np.concatenate([np.zeros(len(surface)), near[1], box[1]])
        if not (values < 0).any() or not (values > 0).any():
            raise InputError(
                "no sample fell inside the scan, or none outside: it may enclose no volume. Otherwise raise "
                "surface.offset_points or surface.box_points"
            )
        counts = {"surface_points": len(surface), "offset_points": len(near[0]), "box_points": len(box[0])}
        return cls(np.vstack([surface, near[0], box[0]]), values, counts)


def _on_faces(mesh: Mesh, random: np.random.Generator, count: int) -> tuple[np.ndarray, np.ndarray]:
    """Points uniform by area, with their normals. Stratified, so that no face is passed over by chance."""
    normals = mesh.area_normals
    areas = np.linalg.norm(normals, axis=1)
    faces = np.searchsorted(
        np.cumsum(areas) / areas.sum(), (np.arange(count) + random.random(count)) / max(count, 1)
    )
    faces = np.minimum(faces, len(areas) - 1)
    points = np.einsum("nk,nkd->nd", random.dirichlet(np.ones(3), count), mesh.vertices[mesh.faces[faces]])
    return points, normals[faces] / areas[faces, None]


def sample_mesh(mesh: Mesh, plan: Sampling) -> Distances:
    random, area = np.random.default_rng(plan.seed), np.linalg.norm(mesh.area_normals, axis=1).sum()
    if plan.surface_points == "vertices":
        surface = mesh.vertices
    else:
        count = plan.surface_points or np.clip(1.5 * area / plan.cell**2, 2000, _MOST_SURFACE_POINTS)
        surface, normals = _on_faces(mesh, random, int(count))
        surface = surface[mesh.winding(surface + 1e-4 * normals) < 0.9]  # Not where parts overlap.
    n_offsets, n_box = plan.counts(len(surface))
    points, normals = _on_faces(mesh, random, n_offsets)
    offset = plan.offset or np.sqrt(area / max(len(surface), 1))
    near = points + normals * (offset * (1 - 2 * (np.arange(n_offsets) % 2)))[:, None]
    box = plan.box(random, n_box)
    return Distances.of(surface, (near, mesh.signed_distance(near)), (box, mesh.signed_distance(box)))


def oriented(
    points: np.ndarray, normals: np.ndarray | None, warn: Callable[[str], None]
) -> tuple[np.ndarray, np.ndarray]:
    """Distinct points with unit normals. Normals that all point inwards are turned."""
    lengths = (
        np.zeros(len(points)) if normals is None else np.nan_to_num(np.linalg.norm(normals, axis=1), posinf=0)
    )
    if normals is None or (lengths == 0).mean() > 0.2:
        raise InputError(
            f"{(lengths == 0).sum():,} of {len(points):,} points have a zero or missing normal. Inside "
            "and outside "
            "cannot be told without them: estimate and orient normals first, as MeshLab and CloudCompare do"
        )
    if not lengths.all():
        warn(f"left out {(lengths == 0).sum():,} points with a zero or missing normal")
    kept = np.flatnonzero(lengths)
    kept = kept[np.sort(np.unique(points[kept], axis=0, return_index=True)[1])]
    if len(kept) <= _NEIGHBORS:
        raise InputError(f"{len(kept)} distinct points are too few for a surface")
    points, normals = points[kept], normals[kept] / lengths[kept, None]
    some = slice(None, None, -(-len(points) // 50_000))
    areas = KDTree(points[some]).query(points[some], [_NEIGHBORS])[0][:, 0] ** 2
    areas = np.minimum(areas, np.percentile(areas, 95))
    inwards = areas @ np.vecdot(normals[some], points[some] - areas @ points[some] / areas.sum()) < 0
    return points, -normals if inwards else normals


def sample_cloud(points: np.ndarray, normals: np.ndarray, plan: Sampling) -> Distances:
    """Offsets along the normals, shortened where another part is closer (Carr et al., 2001)."""
    random, tree = np.random.default_rng(plan.seed), KDTree(points)
    most = (
        len(points) if plan.surface_points == "vertices" else int(plan.surface_points or _MOST_SURFACE_POINTS)
    )
    chosen = random.permutation(len(points))[:most]
    spacing = np.median(tree.query(points[chosen[:2000]], [_NEIGHBORS // 2])[0]) * np.sqrt(
        len(points) / len(chosen)
    )
    n_offsets, n_box = plan.counts(len(chosen))
    n_offsets = min(
        2 * len(chosen), n_offsets * (2 if plan.offset_points is None and len(chosen) < 100_000 else 1)
    )
    base = chosen[np.arange(n_offsets) // 2]
    steps = (plan.offset or 0.7 * spacing) * (1.0 - 2 * (np.arange(n_offsets) % 2))
    doubtful = np.arange(n_offsets)
    for _ in range(4):
        clearance = tree.query(points[base[doubtful]] + steps[doubtful, None] * normals[base[doubtful]])[0]
        doubtful = doubtful[clearance < 0.8 * np.abs(steps[doubtful])]
        steps[doubtful] /= 2
    base, steps = np.delete(base, doubtful), np.delete(steps, doubtful)

    box = plan.box(random, n_box)
    distances, nearest = tree.query(box, _NEIGHBORS)
    cosines = np.vecdot(box[:, None] - points[nearest], normals[nearest]) / np.maximum(distances, 1e-300)
    clear = (np.abs(cosines.mean(axis=1)) > 0.6) & (
        distances[:, 0] > 2 * spacing
    )  # Not beside a rim or a thin part.
    signed = (np.sign(cosines.mean(axis=1)) * distances[:, 0])[clear]
    return Distances.of(
        points[chosen], (points[base] + steps[:, None] * normals[base], steps), (box[clear], signed)
    )
