"""Cutting away the parts of a mesh that no data support."""

import numpy as np

from hpcdual.surface.clouds.shares import nearest, search_tree
from hpcdual.surface.mesh import Mesh

_NEIGHBORS = 4
_GAP = 1.9  # Spacings. Random points leave about one place in 80,000 farther from all of them.
_MARGIN = 0.02  # Of an edge. It keeps a cut off the vertices, so that no face loses its area.


class Support:
    """The union of balls about some points."""

    def __init__(self, points: np.ndarray, radii: np.ndarray) -> None:
        self._tree, self._radii = search_tree(points), radii

    @classmethod
    def without_gaps(cls, points: np.ndarray, areas: np.ndarray, least: float) -> "Support":
        """With balls that cover the surface between the points, and have a radius of at least `least`."""
        return cls(points, np.maximum(_GAP * np.sqrt(areas), least))

    def excess(self, places: np.ndarray) -> np.ndarray:
        """How far they lie outside; negative inside."""
        distances, near = nearest(self._tree, places, _NEIGHBORS)
        return (distances - self._radii[near]).min(axis=1)


def trimmed(mesh: Mesh, excess: np.ndarray) -> Mesh:
    """The part where `excess`, given at the vertices and linear between them, is at most 0.

    A cut depends only on the two ends of its edge, so meshes that fit together still do.
    """
    inside = (excess <= 0)[mesh.faces]
    counts, n = inside.sum(axis=1), len(mesh.vertices)
    crossed = (counts == 1) | (counts == 2)
    is_tip = counts[crossed] == 1
    # Turn each crossed face so that it starts at the corner that is alone on its side.
    alone = (inside[crossed] == is_tip[:, None]).argmax(axis=1)
    a, b, c = np.take_along_axis(mesh.faces[crossed], (alone[:, None] + np.arange(3)) % 3, axis=1).T
    apex, others = np.r_[a, a].astype(np.int64), np.r_[b, c].astype(np.int64)
    keys = np.where(np.tile(is_tip, 2), apex * n + others, others * n + apex)
    edges, numbers = np.unique(keys, return_inverse=True)
    kept, lost = np.divmod(edges, n)
    shares = np.clip(excess[kept] / (excess[kept] - excess[lost]), _MARGIN, 1 - _MARGIN)
    cuts = mesh.vertices[kept] + shares[:, None] * (mesh.vertices[lost] - mesh.vertices[kept])
    ab, ac = n + numbers.reshape(2, -1)
    faces = [
        mesh.faces[counts == 3],
        np.column_stack([a, ab, ac])[is_tip],
        np.column_stack([ab, b, c])[~is_tip],
        np.column_stack([ab, c, ac])[~is_tip],
    ]
    return Mesh(np.vstack([mesh.vertices, cuts]), np.vstack(faces)).compact()
