"""Samples of the signed distance to oriented points, which every rank has."""

import numpy as np
from scipy.spatial import KDTree

from hpcdual.parallel.job import Job
from hpcdual.parallel.runs import Runs
from hpcdual.surface.clouds.shares import search_tree
from hpcdual.surface.clouds.surfels import Surfels
from hpcdual.surface.clouds.winding import Winding
from hpcdual.surface.mesh import CLEAR_SIDE
from hpcdual.surface.sampling import Distances, Draws, Kind, Sampling, sides

_NEIGHBORS = 8
_BOTH_SIDES_UP_TO = 100_000  # Points. A larger cloud gets an offset on one side of each.
_OFFSET = 0.7  # Spacings.
_CLEARANCE = 2.5  # Spacings, beyond which single points no longer show in the winding number.


def beside(tree: KDTree, points: np.ndarray, normals: np.ndarray, steps: np.ndarray) -> Kind:
    """Steps along the normals, halved where another part is closer (Carr et al., 2001), or else dropped."""
    doubtful = np.arange(len(points))
    for _ in range(4):
        clearance = tree.query(points[doubtful] + steps[doubtful, None] * normals[doubtful])[0]
        doubtful = doubtful[clearance < 0.8 * np.abs(steps[doubtful])]
        steps[doubtful] /= 2
    return Kind(np.delete(points + steps[:, None] * normals, doubtful, axis=0), np.delete(steps, doubtful))


def clearly_sided(tree: KDTree, normals: np.ndarray, box: np.ndarray, spacing: float) -> Kind:
    """The points of `box` on whose side the nearest normals agree: not those beside a rim or a thin part."""
    distances, nearest = tree.query(box, _NEIGHBORS)
    cosines = np.vecdot(box[:, None] - tree.data[nearest], normals[nearest]) / np.maximum(distances, 1e-300)
    side, distance = cosines.mean(axis=1), distances[:, 0]
    clear = (np.abs(side) > CLEAR_SIDE) & (distance > 2 * spacing)
    return Kind(box[clear], (np.sign(side) * distance)[clear])


def _enclosed(job: Job, surfels: Surfels, areas: np.ndarray, tree: KDTree, box: np.ndarray) -> Kind:
    """Signed by the winding number w. Its level ½ closes the holes, and lies about |w − ½| / |∇w| away."""
    everyones, runs = job.team.concatenate(box), Runs.of(job.team, len(box))
    if not runs.n:
        return Kind(box, np.empty(0))
    spacings = np.sqrt(areas)
    winding = Winding(job, surfels.points, areas, everyones)
    values, slopes = (array[runs.own] for array in winding(surfels.normals * areas[:, None], spacings / 2))
    distances, nearest = tree.query(box)
    to_lid = (0.5 - values) / np.maximum(np.linalg.norm(slopes, axis=1), 1e-300)
    clear = distances > _CLEARANCE * spacings[nearest]
    return Kind(box[clear], np.clip(to_lid, -distances, distances)[clear])


def sample_surfels(
    job: Job, surfels: Surfels, areas: np.ndarray, is_sheet: bool, plan: Sampling
) -> Distances:
    """The first `plan.surface_points` of the surfels have the value 0. Collective."""
    team, (points, normals), tree = job.team, surfels, search_tree(surfels.points)
    count = min(plan.surface_points, len(points)) if isinstance(plan.surface_points, int) else len(points)
    spacings = np.sqrt(areas * len(points) / count)
    n_offsets, n_box = plan.counts(count)
    if plan.offset_points is None and count < _BOTH_SIDES_UP_TO:
        n_offsets *= 2
    numbers = Runs.even(team, min(n_offsets, 2 * count)).numbers
    base = numbers // 2 if n_offsets > count else numbers
    steps = (plan.offset or _OFFSET * spacings[base]) * sides(numbers)
    near = beside(tree, points[base], normals[base], steps)
    box = Draws(team, plan.seed).uniform(plan.low, plan.high, n_box)
    if is_sheet:
        far = clearly_sided(tree, normals, box, float(np.median(spacings)))
    else:
        far = _enclosed(job, surfels, areas, tree, box)
    return Distances.of(team, points[Runs.even(team, count).own], near, far)
