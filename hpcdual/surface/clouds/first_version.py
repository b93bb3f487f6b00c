"""The samples that version 0.1.0 took from a cloud. The work that it stored depends on their last bit."""

import numpy as np
from scipy.spatial import KDTree

from hpcdual.parallel.runs import Runs
from hpcdual.parallel.team import Team
from hpcdual.surface.clouds.distances import beside, clearly_sided
from hpcdual.surface.sampling import MOST_SURFACE_POINTS, Distances, Draws, Sampling, sides

_NEIGHBORS = 8


def _outward(points: np.ndarray, normals: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Distinct points with unit normals. Normals that all point inwards are turned."""
    lengths = np.nan_to_num(np.linalg.norm(normals, axis=1), posinf=0)
    kept = np.flatnonzero(lengths)
    kept = kept[np.sort(np.unique(points[kept], axis=0, return_index=True)[1])]
    points, normals = points[kept], normals[kept] / lengths[kept, None]
    some = slice(None, None, -(-len(points) // 50_000))
    areas = KDTree(points[some]).query(points[some], [_NEIGHBORS])[0][:, 0] ** 2
    areas = np.minimum(areas, np.percentile(areas, 95))
    inwards = areas @ np.vecdot(normals[some], points[some] - areas @ points[some] / areas.sum()) < 0
    return points, -normals if inwards else normals


def sample_as_first_version(team: Team, points: np.ndarray, normals: np.ndarray, plan: Sampling) -> Distances:
    """Collective."""
    points, normals = _outward(points, normals)
    draws, tree = Draws(team, plan.seed), KDTree(points)
    most = len(points) if plan.surface_points == "vertices" else plan.surface_points or MOST_SURFACE_POINTS
    chosen = draws.permutation(len(points))[: int(most)]
    cloud_spacing = np.median(tree.query(points[chosen[:2000]], [_NEIGHBORS // 2])[0])
    spacing = cloud_spacing * np.sqrt(len(points) / len(chosen))
    n_offsets, n_box = plan.counts(len(chosen))
    if plan.offset_points is None and len(chosen) < 100_000:  # A small cloud can afford both sides of each.
        n_offsets *= 2
    numbers = Runs.even(team, min(n_offsets, 2 * len(chosen))).numbers
    base, steps = chosen[numbers // 2], (plan.offset or 0.7 * spacing) * sides(numbers)
    near = beside(tree, points[base], normals[base], steps)
    box = clearly_sided(tree, normals, draws.uniform(plan.low, plan.high, n_box), spacing)
    return Distances.of(team, points[chosen[Runs.even(team, len(chosen)).own]], near, box)
