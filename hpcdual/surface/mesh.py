"""Triangle meshes: repair, orientation and signed distances."""

import os
from typing import NamedTuple

import numpy as np
from scipy.sparse import coo_array
from scipy.sparse.csgraph import connected_components

from hpcdual.errors import InputError
from hpcdual.native.jit import jit


def limit_threads(threads: int) -> None:
    """libigl reads this at its first parallel loop, and would otherwise use every core of the host."""
    os.environ["IGL_NUM_THREADS"] = str(threads)


class Mesh(NamedTuple):
    vertices: np.ndarray
    faces: np.ndarray

    @property
    def area_normals(self) -> np.ndarray:
        normals = np.empty(self.faces.shape)
        _area_normals(np.ascontiguousarray(self.vertices, float), np.ascontiguousarray(self.faces), normals)
        return normals

    @property
    def normal_sums(self) -> np.ndarray:
        """For each vertex, the sum of the area normals of the faces around it."""
        sums = np.zeros(self.vertices.shape)
        _add_to_corners(np.ascontiguousarray(self.faces), self.area_normals, sums)
        return sums

    def volume_from(self, apex: np.ndarray) -> float:
        """Of the cones from `apex` to the faces: Σ n · (corner − apex) / 3 with the area normals n."""
        corners = np.take(self.vertices - apex, self.faces[:, 0], axis=0)
        return float(np.vdot(self.area_normals, corners) / 3)

    @property
    def volume(self) -> float:
        return self.volume_from(self.vertices[0])

    @property
    def edges(self) -> tuple[np.ndarray, np.ndarray]:
        """The starts and the ends. Face f has the edges 3f to 3f + 2."""
        return self.faces.ravel(), np.roll(self.faces, 1, axis=1).ravel()

    @property
    def is_watertight(self) -> bool:
        return edges_pair_up(*self.edges, len(self.vertices))

    def compact(self) -> "Mesh":
        used = np.zeros(len(self.vertices), bool)
        used[self.faces] = True
        return Mesh(self.vertices[used], (np.cumsum(used) - 1)[self.faces])

    def winding(self, points: np.ndarray) -> np.ndarray:
        """The generalised winding number: 1 inside and 0 outside, and still telling beside holes."""
        import igl

        if not len(points):
            return np.empty(0)
        return igl.fast_winding_number(self.vertices, self.faces, np.ascontiguousarray(points))

    def signed_distance(self, points: np.ndarray) -> np.ndarray:
        """Negative inside."""
        import igl

        if not len(points):
            return np.empty(0)
        squares = igl.point_mesh_squared_distance(np.ascontiguousarray(points), self.vertices, self.faces)[0]
        return np.sqrt(squares) * np.where(self.winding(points) > 0.5, -1, 1)


def edges_pair_up(starts: np.ndarray, ends: np.ndarray, n_vertices: int) -> bool:
    """Whether every edge occurs exactly twice, once in each direction."""
    rising, n = starts < ends, np.int64(n_vertices)
    forward, backward = np.sort((starts * n + ends)[rising]), np.sort((ends * n + starts)[~rising])
    return bool(np.array_equal(forward, backward) and np.diff(forward).all())


def unit_vectors(vectors: np.ndarray) -> np.ndarray:
    return vectors / np.maximum(np.sqrt(np.einsum("ij,ij->i", vectors, vectors)), 1e-300)[:, None]


@jit
def _area_normals(vertices: np.ndarray, faces: np.ndarray, out: np.ndarray) -> None:
    for face in range(len(faces)):
        a, b, c = vertices[faces[face, 0]], vertices[faces[face, 1]], vertices[faces[face, 2]]
        for i, j, k in ((0, 1, 2), (1, 2, 0), (2, 0, 1)):
            out[face, i] = ((b[j] - a[j]) * (c[k] - a[k]) - (b[k] - a[k]) * (c[j] - a[j])) / 2


@jit
def _add_to_corners(faces: np.ndarray, vectors: np.ndarray, sums: np.ndarray) -> None:
    for face in range(len(faces)):
        for corner in range(3):
            for axis in range(3):
                sums[faces[face, corner], axis] += vectors[face, axis]


def repaired(mesh: Mesh) -> Mesh:
    """With equal vertices merged, without empty or repeated faces and unused vertices, wound outwards."""
    mesh = mesh.compact()
    vertices, numbers = np.unique(mesh.vertices + 0.0, axis=0, return_inverse=True)
    faces = numbers.ravel()[mesh.faces]
    faces = faces[np.sort(np.unique(np.sort(faces, axis=1), axis=0, return_index=True)[1])]
    faces = faces[(faces != np.roll(faces, 1, axis=1)).all(axis=1)]
    if not Mesh(vertices, faces).area_normals.any():
        raise InputError("the mesh has no face with an area")
    mesh = _outwards(*_consistent(Mesh(vertices, faces)))
    return Mesh(mesh.vertices, mesh.faces[mesh.area_normals.any(axis=1)]).compact()


def _flipped(mesh: Mesh, which: np.ndarray) -> Mesh:
    return Mesh(mesh.vertices, np.where(which[:, None], mesh.faces[:, ::-1], mesh.faces))


def _consistent(mesh: Mesh) -> tuple[Mesh, np.ndarray]:
    """Wind each patch of connected faces as most of its area is. Also returns each face's patch."""
    n = len(mesh.faces)
    starts, ends = mesh.edges
    edges = np.minimum(starts, ends) * len(mesh.vertices) + np.maximum(starts, ends)
    order = np.argsort(edges, kind="stable")
    _, first, counts = np.unique(edges[order], return_index=True, return_counts=True)
    a, b = order[first[counts == 2]], order[first[counts == 2] + 1]
    # Node f is face f as it is, and f + n is its flip. Sides that fit together are joined.
    clash = np.where(starts[a] == starts[b], n, 0)
    links = np.r_[a // 3, a // 3 + n], np.r_[b // 3 + clash, b // 3 + n - clash]
    count, sides = connected_components(
        coo_array((np.ones(2 * len(a)), links), shape=(2 * n, 2 * n)), directed=False
    )
    votes = np.bincount(sides[:n], np.linalg.norm(mesh.area_normals, axis=1), count)
    own, other = sides[:n], sides[n:]
    flip = (votes[other] > votes[own]) | ((votes[other] == votes[own]) & (other < own))
    return _flipped(mesh, flip), np.unique(np.minimum(own, other), return_inverse=True)[1]


def _outwards(mesh: Mesh, patches: np.ndarray) -> Mesh:
    """Make the whole volume positive. Then flip each shell of negative volume that is no cavity."""
    normals, centres = mesh.area_normals, mesh.vertices[mesh.faces].mean(axis=1)
    areas = np.linalg.norm(normals, axis=1)

    def by_patch(values: np.ndarray) -> np.ndarray:
        return np.column_stack(
            [np.bincount(patches, column) for column in values.reshape(len(patches), -1).T]
        )

    sizes = np.maximum(by_patch(areas), 1e-300)
    sign = np.sign(np.vecdot(normals, centres - areas @ centres / areas.sum()).sum()) or 1.0
    volumes = (
        sign
        * by_patch(np.vecdot(normals, centres - (by_patch(areas[:, None] * centres) / sizes)[patches]))[:, 0]
    )
    inverted = (volumes < 0) & (np.linalg.norm(by_patch(normals), axis=1) < 0.5 * sizes[:, 0])
    mesh = _flipped(mesh, np.full(len(patches), sign < 0))
    if inverted.any() and not inverted.all():
        probes = centres[np.unique(patches, return_index=True)[1][inverted]]
        inverted[inverted] = Mesh(mesh.vertices, mesh.faces[~inverted[patches]]).winding(probes) < 0.5
    return _flipped(mesh, inverted[patches])
