"""Samples of the signed distance to a scan. Lengths are in units of the scan's longest side.

Each rank that holds the scan makes a run of the samples. They come from one stream of random numbers, so
they are the same on any number of ranks. They must not change: stored shards depend on their last bit.
"""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from hpcdual.errors import InputError
from hpcdual.parallel.runs import Route, Runs, split_evenly, whole
from hpcdual.parallel.team import Team
from hpcdual.surface.mesh import Mesh

MOST_SURFACE_POINTS = 400_000
FEWEST_POINTS = 2000  # On a mesh, and in the box.
_SKIPPED_AT_ONCE = 2**16


class Draws:
    """A random generator whose arrays are distributed: each rank that works gets an even run of the rows."""

    def __init__(self, team: Team, seed: int, works: bool = True) -> None:
        self._workers_before = np.append(0, np.cumsum(team.lengths(int(works))))
        self.team, self._bits = team, np.random.PCG64(seed)
        self._random = np.random.Generator(self._bits)

    def runs(self, count: int) -> Runs:
        return Runs(self.team, split_evenly(count, self._workers_before[-1])[self._workers_before])

    def permutation(self, n: int) -> np.ndarray:
        """All of it, on every rank."""
        return self._random.permutation(n)

    def uniform(self, low: np.ndarray, high: np.ndarray, count: int) -> np.ndarray:
        """Points in a box. Each double takes one step of the generator, so those of others are jumped."""
        runs = self.runs(count)
        self._bits.advance(runs.first * len(low))
        points = self._random.uniform(low, high, (runs.n_own, len(low)))
        self._bits.advance((count - runs.stop) * len(low))
        return points

    def barycentric(self, count: int) -> np.ndarray:
        """Uniform in a triangle. Draws differ in their steps, so those of others are made and dropped."""

        def skip(n: int) -> None:
            for start in range(0, n, _SKIPPED_AT_ONCE):
                self._random.standard_exponential(3 * min(_SKIPPED_AT_ONCE, n - start))

        runs = self.runs(count)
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

    def enough_for(self, area: float) -> int:
        """Samples on a surface, for all that the grid can show."""
        return int(np.clip(1.5 * area / self.cell**2, FEWEST_POINTS, MOST_SURFACE_POINTS))

    def counts(self, on_surface: int) -> tuple[int, int]:
        offsets = on_surface if self.offset_points is None else self.offset_points
        in_box = max(on_surface // 5, FEWEST_POINTS) if self.box_points is None else self.box_points
        return offsets, in_box


class Kind(NamedTuple):
    """This rank's run of the samples of one kind."""

    points: np.ndarray
    values: np.ndarray

    def known(self) -> "Kind":
        """Without those whose value is NaN."""
        kept = ~np.isnan(self.values)
        return Kind(self.points[kept], self.values[kept])


@dataclass(frozen=True)
class Distances:
    """This rank's even run of all samples: first those on the surface, then beside it, then in the box."""

    points: np.ndarray
    values: np.ndarray
    counts: dict[str, int]

    @classmethod
    def of(cls, team: Team, surface: np.ndarray, near: Kind, box: Kind) -> "Distances":
        """Collective."""
        kinds = {
            "surface_points": Kind(surface, np.zeros(len(surface))),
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


def sides(numbers: np.ndarray) -> np.ndarray:
    """Offsets go outwards and inwards in turn."""
    return np.where(numbers % 2 == 0, 1.0, -1.0)


def _on_faces(mesh: Mesh, draws: Draws, count: int) -> tuple[np.ndarray, np.ndarray]:
    """Points uniform by area, with their normals. Stratified, so that no face is passed over by chance."""
    normals = mesh.area_normals
    areas = np.linalg.norm(normals, axis=1)
    strata = draws.runs(count).numbers + draws.uniform(np.zeros(1), np.ones(1), count)[:, 0]
    faces = np.searchsorted(np.cumsum(areas) / areas.sum(), strata / max(count, 1))
    faces = np.minimum(faces, len(areas) - 1)
    points = np.einsum("nk,nkd->nd", draws.barycentric(count), mesh.vertices[mesh.faces[faces]])
    return points, normals[faces] / areas[faces, None]


def _area(team: Team, mesh: Mesh) -> float:
    return float(team.max(np.linalg.norm(mesh.area_normals, axis=1).sum()))


def sample_mesh(team: Team, mesh: Mesh, plan: Sampling, is_sheet: bool = False) -> Distances:
    """Ranks that cannot hold the mesh give one without faces. Collective."""
    draws, area = Draws(team, plan.seed, len(mesh.faces) > 0), _area(team, mesh)
    if plan.surface_points == "vertices":
        surface = mesh.vertices[draws.runs(int(team.max(len(mesh.vertices)))).own]
    else:
        surface, normals = _on_faces(mesh, draws, int(plan.surface_points or plan.enough_for(area)))
        surface = surface[mesh.winding(surface + 1e-4 * normals) < 0.9]  # Not where parts overlap.
    n_surface = int(team.sum(len(surface)))
    n_offsets, n_box = plan.counts(n_surface)
    points, normals = _on_faces(mesh, draws, n_offsets)
    offset = plan.offset or np.sqrt(area / max(n_surface, 1))
    near = points + normals * (offset * sides(draws.runs(n_offsets).numbers))[:, None]
    box = draws.uniform(plan.low, plan.high, n_box)
    values = (mesh.sided_distance if is_sheet else mesh.signed_distance)(np.vstack([near, box]))
    near_values, box_values = np.split(values, [len(near)])
    return Distances.of(team, surface, Kind(near, near_values).known(), Kind(box, box_values).known())


def cover_mesh(team: Team, mesh: Mesh, plan: Sampling) -> tuple[np.ndarray, np.ndarray]:
    """Points all over it with the area of each, on every rank. Collective."""
    draws, area = Draws(team, plan.seed, len(mesh.faces) > 0), _area(team, mesh)
    points = whole(team, _on_faces(mesh, draws, plan.enough_for(area))[0])
    return points, np.full(len(points), area / len(points))
