"""Triangle meshes: repair, orientation and signed distances."""

import os
from typing import NamedTuple

import numpy as np
from scipy.sparse import coo_array
from scipy.sparse.csgraph import connected_components

from hpcdual.errors import InputError
from hpcdual.native.jit import jit
from hpcdual.surface.openness import Form, form_of

CLEAR_SIDE = 0.6  # The cosine between a normal and the way to a point.
_PROBES = 2000
_THINNEST_WEDGE = 0.1  # The winding number at a rim that meets its lid at 36°. A grid loses thinner wedges.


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

    def sided_distance(self, points: np.ndarray) -> np.ndarray:
        """Negative behind the nearest face, and NaN where that tells no side, as beyond a rim."""
        import igl

        if not len(points):
            return np.empty(0)
        squares, faces, feet = igl.point_mesh_squared_distance(np.ascontiguousarray(points), *self)
        cosines = np.vecdot(unit_vectors(points - feet), unit_vectors(self.area_normals[faces]))
        return np.where(np.abs(cosines) > CLEAR_SIDE, np.sign(cosines) * np.sqrt(squares), np.nan)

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


class Repaired(NamedTuple):
    """A sheet has no inside, but two sides."""

    mesh: Mesh
    is_sheet: bool


def repaired(mesh: Mesh, normals: str = "auto", close_holes: bool = True) -> Repaired:
    """With equal vertices merged, without empty or repeated faces and unused vertices, wound consistently.

    A body is wound outwards, and a sheet as most of it is. With `normals` 'given' nothing is turned as a
    whole, and with 'estimate' a sheet is wound outwards too.
    """
    mesh = mesh.compact()
    vertices, numbers = np.unique(mesh.vertices + 0.0, axis=0, return_inverse=True)
    faces = numbers.ravel()[mesh.faces]
    faces = faces[np.sort(np.unique(np.sort(faces, axis=1), axis=0, return_index=True)[1])]
    faces = faces[(faces != np.roll(faces, 1, axis=1)).all(axis=1)]
    if not Mesh(vertices, faces).area_normals.any():
        raise InputError("the mesh has no face with an area")
    mesh, is_sheet = _facing(*_consistent(Mesh(vertices, faces)), normals, close_holes)
    return Repaired(Mesh(mesh.vertices, mesh.faces[mesh.area_normals.any(axis=1)]).compact(), is_sheet)


def _facing(given: Mesh, patches: np.ndarray, normals: str, close_holes: bool) -> Repaired:
    if normals == "given":
        return Repaired(given, _form(given, close_holes) != "body")
    outward = _outwards(given, patches)
    if outward.is_watertight:
        return Repaired(outward, False)
    is_sheet = _form(outward, close_holes) != "body"
    turned = (outward.faces != given.faces).any(axis=1)
    if normals == "estimate" or not turned.any():
        return Repaired(outward, is_sheet)
    areas = np.linalg.norm(given.area_normals, axis=1)
    if not is_sheet and areas[turned].sum() > areas.sum() / 2:  # A bowl or a tunnel, turned into a body?
        is_sheet = _form(Mesh(given.vertices, given.faces[turned]), close_holes) == "sheet"
    return Repaired(given if is_sheet else outward, is_sheet)


def _form(mesh: Mesh, close_holes: bool) -> Form:
    """Judged just outside the faces, where the winding number is less by ½ than on them."""
    normals = mesh.area_normals
    ends = np.cumsum(np.linalg.norm(normals, axis=1))
    faces = np.searchsorted(ends, (np.arange(_PROBES) + 0.5) * ends[-1] / _PROBES)
    weights = np.random.default_rng(0).dirichlet(np.ones(3), _PROBES)
    probes = np.einsum("nk,nkd->nd", weights, mesh.vertices[mesh.faces[faces]])
    step = 1e-4 * np.ptp(mesh.vertices, axis=0).max()
    values = mesh.winding(probes + step * unit_vectors(normals[faces])) + 0.5
    is_rounded = close_holes and np.quantile(values, 0.02) > _THINNEST_WEDGE
    return form_of(probes, values.mean(), mesh.winding, bool(is_rounded))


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
