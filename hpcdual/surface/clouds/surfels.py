"""Oriented points on a surface, the areas that they stand for, and even samples of them."""

from typing import NamedTuple

import numpy as np

from hpcdual.parallel.job import Job
from hpcdual.surface.clouds.shares import nearest, search_tree, shared_out

_NEIGHBORS = 8
DENSITY_SAMPLE = 10_000  # So few that their neighbourhoods are wider than the noise.
_CANDIDATES = 8  # For each point of an even sample: it evens out densities that differ so much.


class Surfels(NamedTuple):
    """The normals have length 1 and point outwards."""

    points: np.ndarray
    normals: np.ndarray

    def take(self, chosen: np.ndarray | slice) -> "Surfels":
        return Surfels(self.points[chosen], self.normals[chosen])


def areas_of(job: Job, points: np.ndarray) -> np.ndarray:
    """A disc that reaches the k-th neighbour holds k areas. Averaged over those neighbours. Collective."""
    tree = search_tree(points)

    def work(part: slice) -> np.ndarray:
        distances, indices = nearest(tree, points[part], _NEIGHBORS + 1)
        return np.column_stack([np.pi * (distances**2).sum(axis=1) / sum(range(_NEIGHBORS + 1)), indices])

    table = shared_out(job, len(points), work)
    return np.maximum(table[table[:, 1:].astype(np.int64), 0].mean(axis=1), 1e-16)


def total_area(job: Job, points: np.ndarray) -> float:
    """Roughly, of points in random order. Collective."""
    return float(areas_of(job, points[:DENSITY_SAMPLE]).sum())


def even_sample(job: Job, points: np.ndarray, count: int) -> np.ndarray:
    """The indices of at most `count` points in random order, chosen more often where they are sparse.

    The density is taken over wide neighbourhoods, so that noisy points gain nothing. Collective.
    """
    if count >= len(points):
        return np.arange(len(points))
    sample, candidates = points[:DENSITY_SAMPLE], points[: _CANDIDATES * count]
    tree, areas = search_tree(sample), areas_of(job, sample)
    closest = shared_out(job, len(candidates), lambda part: nearest(tree, candidates[part], 1)[1][:, 0])
    turns = np.arange(1, len(candidates) + 1) / areas[closest]
    chosen = np.argsort(turns, kind="stable")[:count]
    return chosen[np.random.default_rng(0).permutation(count)]


def alignment(normals: np.ndarray, others: np.ndarray) -> np.ndarray:
    """A weight: 1 for normals up to 60° apart, and 0 from 96°, as on the other side of a wall."""
    return np.clip((np.vecdot(normals, others) + 0.1) / 0.6, 0, 1)
