"""Meshes of a few shapes, for examples and tests."""

import numpy as np

from hpcdual.surface.mesh import Mesh


def _tube(curve: np.ndarray, radius: float, around: int) -> Mesh:
    tangents = np.roll(curve, -1, axis=0) - np.roll(curve, 1, axis=0)
    sideways = np.cross(tangents, [0, 0, 1])
    frame = [
        axis / np.linalg.norm(axis, axis=1, keepdims=True)
        for axis in (sideways, np.cross(tangents, sideways))
    ]
    angles = np.linspace(0, 2 * np.pi, around, endpoint=False)[:, None]
    vertices = curve[:, None] + radius * (
        np.cos(angles) * frame[0][:, None] + np.sin(angles) * frame[1][:, None]
    )
    a = np.arange(len(curve) * around).reshape(-1, around)
    b, c, d = np.roll(a, -1, 1), np.roll(a, (-1, -1), (0, 1)), np.roll(a, -1, 0)
    return Mesh(vertices.reshape(-1, 3), np.stack([a, b, c, a, c, d], axis=-1).reshape(-1, 3))


def make_shape(name: str) -> Mesh:
    """The unit sphere, the torus with radii 1 and 0.4, or a tube around a trefoil knot."""
    t = np.linspace(0, 2 * np.pi, 400, endpoint=False)
    if name == "torus":
        return _tube(np.column_stack([np.cos(t), np.sin(t), 0 * t]), 0.4, 128)
    if name == "trefoil":
        return _tube(
            np.column_stack([np.sin(t) + 2 * np.sin(2 * t), np.cos(t) - 2 * np.cos(2 * t), -np.sin(3 * t)]),
            0.45,
            48,
        )
    from trimesh.creation import icosphere

    sphere = icosphere(6)
    return Mesh(np.array(sphere.vertices), np.array(sphere.faces))
