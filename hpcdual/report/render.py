"""Shaded pictures of meshes from a small depth-buffer renderer, so that no display or GPU is needed."""

import functools
import io
from collections.abc import Iterable
from pathlib import Path

import numpy as np
from PIL import Image

from hpcdual.io.files import write_bytes
from hpcdual.native.jit import jit
from hpcdual.report.charts import SEQUENTIAL, colours
from hpcdual.surface.mesh import Mesh

_SIZE = 1400  # Rendered at twice the final size, for smooth edges.
_STONE = np.array([222.0, 208.0, 184.0])
_LIGHTS = np.array([[-0.45, 0.55, 0.7], [0.75, 0.1, 0.65]]), np.array([0.72, 0.2])


class View:
    def __init__(self, axes: np.ndarray, corners: np.ndarray) -> None:
        self.axes, self._centre = axes, corners.mean(axis=0)
        extent = np.ptp((corners - self._centre) @ axes.T, axis=0)
        self._scale = 0.98 * _SIZE / max(np.ptp(corners, axis=0).max(), *extent[:2])
        shape = (_SIZE, int(min(extent[0] * self._scale + 40, _SIZE)))
        self._depth, self.pixels = np.full(shape, -np.inf), np.full((*shape, 3), 255, np.uint8)

    def draw(self, mesh: Mesh, normals: np.ndarray, colour: np.ndarray) -> None:
        height, width = self._depth.shape
        screen = (mesh.vertices - self._centre) @ self.axes.T * [self._scale, -self._scale, 1] + [
            width / 2,
            height / 2,
            0,
        ]
        facing = normals @ self.axes.T
        shades = 0.16 + np.maximum((facing * np.sign(facing[:, 2:])) @ _LIGHTS[0].T, 0) @ _LIGHTS[1]
        _rasterise(
            screen, np.ascontiguousarray(mesh.faces), np.minimum(shades, 1), colour, self._depth, self.pixels
        )

    def merge(self, other: "View") -> "View":
        """Take the pixels in which the other is nearer."""
        nearer = other._depth > self._depth
        self._depth[nearer], self.pixels[nearer] = other._depth[nearer], other.pixels[nearer]
        return self


class Picture:
    """Three views of the main surface, and with several levels one of their rear halves, nested.

    Up is y, or z if y is the shortest axis. The front looks along the shorter of the other two.
    """

    def __init__(self, low: np.ndarray, high: np.ndarray, *, nested: bool) -> None:
        extent = high - low
        vertical = 2 if extent.argmin() == 1 else 1
        depth = min((axis for axis in range(3) if axis != vertical), key=lambda axis: extent[axis])
        up, front = np.eye(3)[vertical], np.eye(3)[depth]
        corners = np.where(np.indices((2, 2, 2)).reshape(3, -1).T, high, low)
        self._middle, self._views = (low + high) / 2, []
        for angle in np.radians([0, 55, 180]):
            towards = np.cos(angle) * front + np.sin(angle) * np.cross(up, front)
            self._views.append(View(np.array([np.cross(up, towards), up, towards]), corners))
        self.nested = View(self._views[0].axes, corners) if nested else None

    def add(self, mesh: Mesh, *, main: bool, shade: float) -> None:
        """`shade` in [0, 1] picks the level's colour."""
        normals = mesh.vertex_normals
        for view in self._views if main else ():
            view.draw(mesh, normals, _STONE)
        if self.nested:
            view = self.nested
            behind = mesh.vertices @ view.axes[2] <= self._middle @ view.axes[2]
            faces = np.compress(behind[mesh.faces[:, 0]], mesh.faces, axis=0)
            colour = colours(np.array(0.15 + 0.85 * shade), SEQUENTIAL)[:3].astype(float)
            view.draw(Mesh(mesh.vertices, faces), normals, colour)

    def save(self, path: Path, layers: Iterable[View]) -> None:
        """`layers` are the nested views of pictures that hold the other levels."""
        nested = [functools.reduce(View.merge, layers, self.nested)] if self.nested else []
        pixels = np.hstack([view.pixels for view in self._views + nested])
        rows = np.flatnonzero((pixels < 255).any(axis=(1, 2)))
        content = io.BytesIO()
        Image.fromarray(
            pixels[max(rows.min(initial=_SIZE // 2) - 20, 0) : rows.max(initial=_SIZE // 2) + 20]
        ).reduce(2).save(content, "png")
        write_bytes(path, content.getvalue())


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
        xa, xb, xc, ya, yb, yc = (
            screen[a, 0],
            screen[b, 0],
            screen[c, 0],
            screen[a, 1],
            screen[b, 1],
            screen[c, 1],
        )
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
