"""Shaded pictures of meshes from a small depth-buffer renderer, so that no display or GPU is needed."""

import io
from pathlib import Path

import numpy as np
from PIL import Image

from hpcdual.io.files import write_bytes
from hpcdual.native.jit import jit
from hpcdual.parallel.runs import Route
from hpcdual.parallel.team import Team
from hpcdual.report.charts import SEQUENTIAL, colours
from hpcdual.surface.mesh import Mesh

_SIZE = 1400  # Rendered at twice the final size, for smooth edges.
_MARGIN = 20  # Pixels around what is drawn.
_STONE = np.array([222.0, 208.0, 184.0])
_AMBIENT = 0.16
_LIGHT_DIRECTIONS = np.array([[-0.45, 0.55, 0.7], [0.75, 0.1, 0.65]])  # Upper left, and a weak one right.
_LIGHT_STRENGTHS = np.array([0.72, 0.2])


class View:
    """A parallel projection of a box. The rows of `axes` point right, up and at the viewer."""

    def __init__(self, axes: np.ndarray, corners: np.ndarray) -> None:
        self.axes, self._centre = axes, corners.mean(axis=0)
        extent = np.ptp((corners - self._centre) @ axes.T, axis=0)
        self._scale = 0.98 * _SIZE / max(np.ptp(corners, axis=0).max(), *extent[:2])
        shape = (_SIZE, int(min(extent[0] * self._scale + 2 * _MARGIN, _SIZE)))
        self._depth, self._pixels = np.full(shape, -np.inf), np.full((*shape, 3), 255, np.uint8)

    def draw(self, mesh: Mesh, normals: np.ndarray, colour: np.ndarray) -> None:
        height, width = self._depth.shape
        screen = (mesh.vertices - self._centre) @ self.axes.T * [self._scale, -self._scale, 1]
        screen += [width / 2, height / 2, 0]
        facing = normals @ self.axes.T
        facing *= np.sign(facing[:, 2:])  # Both sides of a face are lit.
        shades = np.minimum(_AMBIENT + np.maximum(facing @ _LIGHT_DIRECTIONS.T, 0) @ _LIGHT_STRENGTHS, 1)
        _rasterise(screen, np.ascontiguousarray(mesh.faces), shades, colour, self._depth, self._pixels)

    def compose(self, team: Team) -> np.ndarray:
        """On rank 0, the nearest of what all ranks have drawn. It ends the drawing. Collective.

        The ranks take the rows in turn, and get the drawn pixels of their rows from the others.
        """
        if team.size > 1:
            depth, pixels = self._depth.reshape(-1), self._pixels.reshape(-1, 3)
            drawn = np.flatnonzero(depth > -np.inf)
            route = Route.to(team, drawn // self._depth.shape[1] % team.size)
            arrived = [
                route.forward(array) for array in (drawn, depth[drawn], np.take(pixels, drawn, axis=0))
            ]
            depth[drawn] = -np.inf
            _keep_nearest(*arrived, depth, pixels)
            for rank, rows in enumerate(team.gather(self._pixels[team.rank :: team.size].copy())):
                self._pixels[rank :: team.size] = rows
        return self._pixels


class Picture:
    """Three views of the main surface, and with several levels one of their rear halves, nested.

    Up is y, or z if y is the shortest axis. The front looks along the shorter of the other two.
    Each rank draws its part of a mesh, and the methods are collective.
    """

    def __init__(self, team: Team, low: np.ndarray, high: np.ndarray, *, nested: bool) -> None:
        extent = high - low
        vertical = 2 if extent.argmin() == 1 else 1
        depth = min((axis for axis in range(3) if axis != vertical), key=lambda axis: extent[axis])
        up, front = np.eye(3)[vertical], np.eye(3)[depth]
        self._team, self._middle = team, (low + high) / 2
        self._corners = np.where(np.indices((2, 2, 2)).reshape(3, -1).T, high, low)
        self._cameras = []
        for angle in np.radians([0, 55, 180]):
            towards = np.cos(angle) * front + np.sin(angle) * np.cross(up, front)
            self._cameras.append(np.array([np.cross(up, towards), up, towards]))
        self._nested = View(self._cameras[0], self._corners) if nested else None
        self._panels: list[np.ndarray] = []

    def add(self, mesh: Mesh, normals: np.ndarray, *, main: bool, shade: float) -> None:
        """`shade` in [0, 1] picks the level's colour."""
        if main:
            for axes in self._cameras:
                view = View(axes, self._corners)
                view.draw(mesh, normals, _STONE)
                self._panels.append(view.compose(self._team))
        if self._nested:
            towards = self._nested.axes[2]
            behind = mesh.vertices @ towards <= self._middle @ towards
            faces = np.compress(behind[mesh.faces[:, 0]], mesh.faces, axis=0)
            colour = colours(np.array(0.15 + 0.85 * shade), SEQUENTIAL).astype(float)
            self._nested.draw(Mesh(mesh.vertices, faces), normals, colour)

    def save(self, path: Path) -> None:
        if self._nested:
            self._panels.append(self._nested.compose(self._team))
            self._nested = None
        self._team.on_root(lambda: write_bytes(path, _png(self._panels)))


def _png(panels: list[np.ndarray]) -> bytes:
    """Side by side, without the blank rows, at half the size."""
    rows = np.flatnonzero(np.min([panel.min(axis=(1, 2)) for panel in panels], axis=0) < 255)
    shown = slice(max(rows.min(initial=_SIZE // 2) - _MARGIN, 0), rows.max(initial=_SIZE // 2) + _MARGIN)
    content = io.BytesIO()
    Image.fromarray(np.hstack([panel[shown] for panel in panels])).reduce(2).save(content, "png")
    return content.getvalue()


@jit
def _keep_nearest(
    places: np.ndarray, new_depth: np.ndarray, new_pixels: np.ndarray, depth: np.ndarray, pixels: np.ndarray
) -> None:
    for k, place in enumerate(places):
        if new_depth[k] > depth[place]:
            depth[place] = new_depth[k]
            for channel in range(3):
                pixels[place, channel] = new_pixels[k, channel]


@jit
def _rasterise(
    screen: np.ndarray,
    faces: np.ndarray,
    shades: np.ndarray,
    colour: np.ndarray,
    depth: np.ndarray,
    pixels: np.ndarray,
) -> None:
    for face in range(len(faces)):
        a, b, c = faces[face, 0], faces[face, 1], faces[face, 2]
        xa, xb, xc = screen[a, 0], screen[b, 0], screen[c, 0]
        ya, yb, yc = screen[a, 1], screen[b, 1], screen[c, 1]
        area = (xb - xa) * (yc - ya) - (xc - xa) * (yb - ya)
        for y in range(max(int(min(ya, yb, yc)), 0), min(int(max(ya, yb, yc)) + 1, depth.shape[0])):
            for x in range(max(int(min(xa, xb, xc)), 0), min(int(max(xa, xb, xc)) + 1, depth.shape[1])):
                u = ((x - xa) * (yc - ya) - (xc - xa) * (y - ya)) / area
                v = ((xb - xa) * (y - ya) - (x - xa) * (yb - ya)) / area
                z = (1 - u - v) * screen[a, 2] + u * screen[b, 2] + v * screen[c, 2]
                if u >= -1e-9 and v >= -1e-9 and u + v <= 1 + 1e-9 and z > depth[y, x]:
                    depth[y, x] = z
                    for channel in range(3):
                        pixels[y, x, channel] = colour[channel] * (
                            (1 - u - v) * shades[a] + u * shades[b] + v * shades[c]
                        )
