"""Signs that make the normals of neighbouring points agree."""

from typing import NamedTuple

import numpy as np
from scipy.sparse import coo_array
from scipy.sparse.csgraph import connected_components

from hpcdual.parallel.job import Job
from hpcdual.surface.clouds.shares import nearest, search_tree, shared_out
from hpcdual.surface.mesh import unit_vectors

_NEIGHBORS = 12


class Votes(NamedTuple):
    """Between pairs of points: positive if their normals agree as they are, negative if one must turn."""

    first: np.ndarray
    second: np.ndarray
    weights: np.ndarray

    def given(self, signs: np.ndarray) -> np.ndarray:
        return self.weights * signs[self.first] * signs[self.second]


def neighbour_votes(job: Job, points: np.ndarray, normals: np.ndarray) -> Votes:
    """Collective. On a circular arc with the chord e, one normal is the mirror image of the other.

    So n · m − 2 (n · e)(m · e) is 1 on planes, on spheres and across edges. Its cube favours clear cases.
    """
    tree = search_tree(points)

    def work(part: slice) -> np.ndarray:
        distances, others = (array[:, 1:] for array in nearest(tree, points[part], _NEIGHBORS + 1))
        chords = unit_vectors((points[others] - points[part, None]).reshape(-1, 3)).reshape(*others.shape, 3)
        own, theirs = normals[part, None], normals[others]
        agreement = np.vecdot(own, theirs) - 2 * np.vecdot(own, chords) * np.vecdot(theirs, chords)
        closeness = np.exp(-2 * (distances / np.maximum(distances[:, -1:], 1e-200)) ** 2)
        return np.stack([others, agreement**3 * closeness], axis=2)

    table = shared_out(job, len(points), work)
    first = np.repeat(np.arange(len(points)), table.shape[1])
    return Votes(first, table[:, :, 0].ravel().astype(np.int64), table[:, :, 1].ravel())


def agreeing_signs(votes: Votes, n: int) -> tuple[np.ndarray, np.ndarray]:
    """A sign for each of n points, and the number of its connected piece.

    In each round, every group joins the neighbour for which the sum of the votes is clearest. Unlike
    along a spanning tree, no single wrong vote can then turn a large part.
    """
    signs, pieces = np.ones(n), np.arange(n)
    while True:
        a, b = np.minimum(votes.first, votes.second), np.maximum(votes.first, votes.second)
        pairs, places = np.unique((a * n + b)[a != b], return_inverse=True)
        if not len(pairs):
            return signs, pieces
        votes = Votes(pairs // n, pairs % n, np.bincount(places, votes.weights[a != b]))
        clearest_first = np.argsort(-np.abs(votes.weights), kind="stable")
        ends = np.column_stack([votes.first, votes.second])[clearest_first].ravel()
        chosen = clearest_first[np.unique(ends, return_index=True)[1] // 2]
        turns, groups = _joined(Votes(*(array[chosen] for array in votes)), n)
        signs, pieces = signs * turns[pieces], groups[pieces]
        votes, n = Votes(groups[votes.first], groups[votes.second], votes.given(turns)), groups.max() + 1


def _joined(forest: Votes, n: int) -> tuple[np.ndarray, np.ndarray]:
    """Node k is group k as it is, and k + n is the group turned. What fits together is connected."""
    clash = np.where(forest.weights < 0, n, 0)
    links = np.r_[forest.first, forest.first + n], np.r_[forest.second + clash, forest.second + n - clash]
    graph = coo_array((np.ones(len(links[0])), links), shape=(2 * n, 2 * n))
    kept, turned = connected_components(graph, directed=False)[1].reshape(2, n)
    return np.where(kept < turned, 1.0, -1.0), np.unique(np.minimum(kept, turned), return_inverse=True)[1]
