"""Samples of the signed distance to a scan. Lengths are in units of the scan's longest side.

Every rank has the scan, and makes its run of the samples. They come from one stream of random numbers, so
they are the same on any number of ranks. They must not change: stored shards depend on their last bit.
"""

from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from scipy.spatial import KDTree

from hpcdual.errors import InputError
from hpcdual.parallel.runs import Route, Runs
from hpcdual.parallel.team import Team
from hpcdual.surface.mesh import Mesh

_MOST_SURFACE_POINTS = 400_000
_FEWEST_POINTS = 2000  # On a mesh, and in the box.
_NEIGHBORS = 8
_SKIPPED_AT_ONCE = 2**16


class _Draws:
    """A random generator whose arrays are distributed: each rank gets an even run of the rows."""

    def __init__(self, team: Team, seed: int) -> None:
        self.team, self._bits = team, np.random.PCG64(seed)
        self._random = np.random.Generator(self._bits)

    def permutation(self, n: int) -> np.ndarray:
        """All of it, on every rank."""
        return self._random.permutation(n)

    def uniform(self, low: np.ndarray, high: np.ndarray, count: int) -> np.ndarray:
        """Points in a box. Each double takes one step of the generator, so those of others are jumped."""
        runs = Runs.even(self.team, count)
        self._bits.advance(runs.first * len(low))
        points = self._random.uniform(low, high, (runs.n_own, len(low)))
        self._bits.advance((count - runs.stop) * len(low))
        return points

    def barycentric(self, count: int) -> np.ndarray:
        """Uniform in a triangle. Draws differ in their steps, so those of others are made and dropped."""

        def skip(n: int) -> None:
            for start in range(0, n, _SKIPPED_AT_ONCE):
                self._random.standard_exponential(3 * min(_SKIPPED_AT_ONCE, n - start))

        runs = Runs.even(self.team, count)
        skip(runs.first)
        weights = self._random.dirichlet(np.ones(3), runs.n_own)
        skip(count - runs.stop)
        return weights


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
        in_box = max(on_surface // 5, _FEWEST_POINTS) if self.box_points is None else self.box_points
        return offsets, in_box


class _Kind(NamedTuple):
    """This rank's run of the samples of one kind."""

    points: np.ndarray
    values: np.ndarray


@dataclass(frozen=True)
class Distances:
    """This rank's even run of all samples: first those on the surface, then beside it, then in the box."""

    points: np.ndarray
    values: np.ndarray
    counts: dict[str, int]

    @classmethod
    def of(cls, team: Team, surface: np.ndarray, near: _Kind, box: _Kind) -> "Distances":
        """Collective."""
        kinds = {
            "surface_points": _Kind(surface, np.zeros(len(surface))),
            "offset_points": near,
            "box_points": box,
        }
        runs = {name: Runs.of(team, len(kind.values)) for name, kind in kinds.items()}
        bounds = Runs.even(team, sum(given.n for given in runs.values())).bounds
        points, values = [], []
        for kind, given in zip(kinds.values(), runs.values(), strict=True):
            route = Route(team, np.diff(np.clip(bounds, given.first, given.stop)))
            points.append(route.forward(kind.points))
            values.append(route.forward(kind.values))
            bounds = bounds - given.n
        distances = np.concatenate(values)
        if not team.max([(distances < 0).any(), (distances > 0).any()]).all():
            raise InputError(
                "no sample fell inside the scan, or none outside: it may enclose no volume. Otherwise raise "
                "surface.offset_points or surface.box_points"
            )
        return cls(np.vstack(points), distances, {name: given.n for name, given in runs.items()})


def _sides(numbers: np.ndarray) -> np.ndarray:
    """Offsets go outwards and inwards in turn."""
    return np.where(numbers % 2 == 0, 1.0, -1.0)


def _on_faces(mesh: Mesh, draws: _Draws, count: int) -> tuple[np.ndarray, np.ndarray]:
    """Points uniform by area, with their normals. Stratified, so that no face is passed over by chance."""
    normals = mesh.area_normals
    areas = np.linalg.norm(normals, axis=1)
    strata = Runs.even(draws.team, count).numbers + draws.uniform(np.zeros(1), np.ones(1), count)[:, 0]
    faces = np.searchsorted(np.cumsum(areas) / areas.sum(), strata / max(count, 1))
    faces = np.minimum(faces, len(areas) - 1)
    points = np.einsum("nk,nkd->nd", draws.barycentric(count), mesh.vertices[mesh.faces[faces]])
    return points, normals[faces] / areas[faces, None]


def sample_mesh(team: Team, mesh: Mesh, plan: Sampling) -> Distances:
    """Collective."""
    draws, area = _Draws(team, plan.seed), np.linalg.norm(mesh.area_normals, axis=1).sum()
    if plan.surface_points == "vertices":
        surface = mesh.vertices[Runs.even(team, len(mesh.vertices)).own]
    else:
        count = plan.surface_points or np.clip(
            1.5 * area / plan.cell**2, _FEWEST_POINTS, _MOST_SURFACE_POINTS
        )
        surface, normals = _on_faces(mesh, draws, int(count))
        surface = surface[mesh.winding(surface + 1e-4 * normals) < 0.9]  # Not where parts overlap.
    n_surface = int(team.sum(len(surface)))
    n_offsets, n_box = plan.counts(n_surface)
    points, normals = _on_faces(mesh, draws, n_offsets)
    offset = plan.offset or np.sqrt(area / max(n_surface, 1))
    near = points + normals * (offset * _sides(Runs.even(team, n_offsets).numbers))[:, None]
    box = draws.uniform(plan.low, plan.high, n_box)
    near_values, box_values = np.split(mesh.signed_distance(np.vstack([near, box])), [len(near)])
    return Distances.of(team, surface, _Kind(near, near_values), _Kind(box, box_values))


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
            "and outside cannot be told without them: estimate and orient normals first, as MeshLab and "
            "CloudCompare do"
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


def _beside(tree: KDTree, points: np.ndarray, normals: np.ndarray, steps: np.ndarray) -> _Kind:
    """Steps along the normals, halved where another part is closer (Carr et al., 2001), or else dropped."""
    doubtful = np.arange(len(points))
    for _ in range(4):
        clearance = tree.query(points[doubtful] + steps[doubtful, None] * normals[doubtful])[0]
        doubtful = doubtful[clearance < 0.8 * np.abs(steps[doubtful])]
        steps[doubtful] /= 2
    return _Kind(np.delete(points + steps[:, None] * normals, doubtful, axis=0), np.delete(steps, doubtful))


def _clearly_sided(tree: KDTree, normals: np.ndarray, box: np.ndarray, spacing: float) -> _Kind:
    """The points of `box` on whose side the nearest normals agree: not those beside a rim or a thin part."""
    distances, nearest = tree.query(box, _NEIGHBORS)
    cosines = np.vecdot(box[:, None] - tree.data[nearest], normals[nearest]) / np.maximum(distances, 1e-300)
    side, distance = cosines.mean(axis=1), distances[:, 0]
    clear = (np.abs(side) > 0.6) & (distance > 2 * spacing)
    return _Kind(box[clear], (np.sign(side) * distance)[clear])


def sample_cloud(team: Team, points: np.ndarray, normals: np.ndarray, plan: Sampling) -> Distances:
    """Collective."""
    draws, tree = _Draws(team, plan.seed), KDTree(points)
    most = len(points) if plan.surface_points == "vertices" else plan.surface_points or _MOST_SURFACE_POINTS
    chosen = draws.permutation(len(points))[: int(most)]
    cloud_spacing = np.median(tree.query(points[chosen[:2000]], [_NEIGHBORS // 2])[0])
    spacing = cloud_spacing * np.sqrt(len(points) / len(chosen))
    n_offsets, n_box = plan.counts(len(chosen))
    if plan.offset_points is None and len(chosen) < 100_000:  # A small cloud can afford both sides of each.
        n_offsets *= 2
    numbers = Runs.even(team, min(n_offsets, 2 * len(chosen))).numbers
    base, steps = chosen[numbers // 2], (plan.offset or 0.7 * spacing) * _sides(numbers)
    near = _beside(tree, points[base], normals[base], steps)
    box = _clearly_sided(tree, normals, draws.uniform(plan.low, plan.high, n_box), spacing)
    return Distances.of(team, points[chosen[Runs.even(team, len(chosen)).own]], near, box)
