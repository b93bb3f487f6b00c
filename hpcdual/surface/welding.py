"""One mesh from pieces that lie on many ranks."""

from collections.abc import Sequence

import numpy as np

from hpcdual.geometry.grid import Grid
from hpcdual.parallel.meeting import meeting_route
from hpcdual.parallel.runs import Route, Runs
from hpcdual.parallel.team import Team
from hpcdual.surface.mesh import Mesh, edges_pair_up, unit_vectors

_NO_MESH = Mesh(np.empty((0, 3)), np.empty((0, 3), np.int32))


def _rim(piece: Mesh) -> np.ndarray:
    """Which vertices lie on the faces of the piece's bounding box. Only those can be in another piece."""
    columns = piece.vertices.T.copy()
    return ((columns == columns.min(axis=1)[:, None]) | (columns == columns.max(axis=1)[:, None])).any(axis=0)


def _side_by_side(pieces: Sequence[Mesh]) -> Mesh:
    if not pieces:
        return _NO_MESH
    starts = np.cumsum([0, *(len(piece.vertices) for piece in pieces[:-1])]).tolist()
    faces = [piece.faces + start for piece, start in zip(pieces, starts, strict=True)]
    return Mesh(np.vstack([piece.vertices for piece in pieces]), np.vstack(faces))


def _first_equal(points: np.ndarray) -> np.ndarray:
    """For each point, the index of the first that equals it."""
    order = np.lexsort(points.T)
    is_new = np.ones(len(points), bool)
    is_new[1:] = (points[order[1:]] != points[order[:-1]]).any(axis=1)
    first = np.empty(len(points), np.int64)
    first[order] = order[is_new][np.cumsum(is_new) - 1]
    return first


class WeldedMesh:
    """Making it and all its methods are collective.

    Each rank gives a run of the pieces, in the grid's index coordinates, in which the vertices on a seam are
    equal to the last bit. Of equal vertices the first counts, so no number depends on the ranks.

    `part` has this rank's faces with all their vertices, copies too, in the user's units.
    """

    def __init__(self, team: Team, pieces: Sequence[Mesh], grid: Grid) -> None:
        self.team = team
        vertices, faces = _side_by_side(pieces)
        self._on_rim = np.concatenate([np.empty(0, bool), *map(_rim, pieces)])
        self._rim = np.flatnonzero(self._on_rim)
        self._meeting = meeting_route(team, vertices[self._rim])
        self._first = _first_equal(self._meeting.forward(vertices[self._rim]))

        self._is_own = np.ones(len(vertices), bool)
        self._is_own[self._rim] = self._meeting.back(self._first == np.arange(len(self._first)))
        runs = Runs.of(team, int(self._is_own.sum()))
        self._numbers = runs.first + np.cumsum(self._is_own) - 1
        self._numbers[self._rim] = self._meeting.back(
            self._meeting.forward(self._numbers[self._rim])[self._first]
        )

        self.part = Mesh(grid.points(vertices), faces)
        self.n_vertices, self.n_faces = runs.n, int(team.sum(len(faces), np.int64))
        self._centre = grid.points((np.array(grid.shape) - 1) / 2)

    def runs(self) -> Mesh:
        """This rank's run of the vertices, and of the faces, which count the vertices of all ranks."""
        return Mesh(
            np.compress(self._is_own, self.part.vertices, axis=0), np.take(self._numbers, self.part.faces)
        )

    def volume(self) -> float:
        return float(self.team.sum(self.part.volume_from(self._centre)))

    def area(self) -> float:
        return float(self.team.sum(np.linalg.norm(self.part.area_normals, axis=1).sum()))

    def is_watertight(self) -> bool:
        """An edge with both ends on a rim may have its other face elsewhere: such edges meet first."""
        team, (starts, ends) = self.team, self.part.edges
        travels = np.take(self._on_rim, starts) & np.take(self._on_rim, ends)
        seams = self._numbers[np.column_stack([starts[travels], ends[travels]])]
        seams = Route.to(team, seams.min(axis=1) % team.size).forward(seams)
        inner_pair_up = edges_pair_up(starts[~travels], ends[~travels], len(self._numbers))
        return not team.any(not (inner_pair_up and edges_pair_up(seams[:, 0], seams[:, 1], self.n_vertices)))

    def vertex_normals(self) -> np.ndarray:
        """At the vertices of `part`: of length 1, from all faces around each by their area."""
        sums = self.part.normal_sums
        arrived = self._meeting.forward(sums[self._rim])
        totals = np.column_stack([np.bincount(self._first, axis, len(arrived)) for axis in arrived.T])
        sums[self._rim] = self._meeting.back(totals[self._first].astype(float))
        return unit_vectors(sums)
