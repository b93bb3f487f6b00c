"""A rough surface, which tells each point of a cloud its place along the surface and its side of a wall."""

import numpy as np

from hpcdual.parallel.job import Job
from hpcdual.surface.clouds.shares import nearest, search_tree, shared_out
from hpcdual.surface.clouds.surfels import Surfels, alignment

_NEIGHBORS, _CONTRACTIONS = 24, 3  # For the sample, which is as noisy as the cloud.
_NEAR_FEET, _DESCENTS = 6, 2  # For the cloud, over the sample's feet.
_FARTHEST = 4.0  # Deviations of the noise by which a point may move.


def _heights(
    job: Job, given: Surfels, places: Surfels, others: Surfels, feet: Surfels, count: int
) -> np.ndarray:
    """The heights of `given` over those `others` whose `feet` are nearest to `places`.

    On a circular arc the chord is at right angles to the sum of the normals at its ends, so a point's
    height is the mean of (p − q) · (n + m) / 2 over its neighbours, without a bias from curvature.
    """
    tree = search_tree(feet.points)

    def work(part: slice) -> np.ndarray:
        points, normals = given.take(part)
        near = others.take(nearest(tree, places.points[part], count)[1])
        weights = alignment(normals[:, None], near.normals)
        halfway = (normals[:, None] + near.normals) / 2
        heights = np.vecdot(weights, np.vecdot(points[:, None] - near.points, halfway))
        return heights / np.maximum(np.vecdot(weights, np.vecdot(halfway, normals[:, None])), 1e-3)

    return shared_out(job, len(given.points), work)


def nearest_normals(job: Job, sample: Surfels, points: np.ndarray) -> np.ndarray:
    """Collective."""
    tree = search_tree(sample.points)
    return shared_out(job, len(points), lambda part: sample.normals[nearest(tree, points[part], 1)[1][:, 0]])


def feet_of(job: Job, cloud: Surfels, sample: Surfels, noise: float) -> Surfels:
    """The cloud's points, moved along their normals to the middle of its oriented sample. Collective."""

    def lowered(given: Surfels, heights: np.ndarray) -> Surfels:
        heights = heights.clip(-_FARTHEST * noise, _FARTHEST * noise)
        return Surfels(given.points - heights[:, None] * given.normals, given.normals)

    guide, feet = sample, cloud
    for _ in range(_CONTRACTIONS):
        guide = lowered(sample, _heights(job, sample, guide, sample, guide, _NEIGHBORS))
    for _ in range(_DESCENTS):
        feet = lowered(cloud, _heights(job, cloud, feet, guide, guide, _NEAR_FEET))
    return feet
