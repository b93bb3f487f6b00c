"""From the polygons and strips of mesh files to triangles."""

from typing import NamedTuple

import numpy as np

NO_FACES = np.empty((0, 3), np.int64)


class Polygons(NamedTuple):
    """Polygon k has the next `sizes[k]` of the `corners`, which number vertices from 0."""

    sizes: np.ndarray
    corners: np.ndarray


def triangles(vertices: np.ndarray, polygons: Polygons) -> np.ndarray:
    """By the number of corners, and then in the given order. A convex polygon becomes a fan."""
    starts, parts = np.cumsum(polygons.sizes) - polygons.sizes, [NO_FACES]
    for size in np.unique(polygons.sizes[polygons.sizes >= 3]).tolist():
        rings = polygons.corners[starts[polygons.sizes == size, None] + np.arange(size)]
        if size == 3:
            parts.append(rings)
            continue
        fans = np.stack(np.broadcast_arrays(rings[:, :1], rings[:, 1:-1], rings[:, 2:]), axis=2)
        spokes = vertices[rings[:, 1:]] - vertices[rings[:, :1]]
        normals = np.cross(spokes[:, :-1], spokes[:, 1:])
        whole = normals.sum(axis=1)
        for index in np.flatnonzero((np.vecdot(normals, whole[:, None]) < 0).any(axis=1)).tolist():
            fans[index] = rings[index][_clip_ears(vertices[rings[index]], whole[index])]
        parts.append(fans.reshape(-1, 3))
    return np.vstack(parts)


def _clip_ears(corners: np.ndarray, normal: np.ndarray) -> np.ndarray:
    """The triangles of a polygon that a fan would overlap: cut off convex corners that hold no other."""

    def left_of(start: int, end: int, points: np.ndarray) -> np.ndarray:
        return np.cross(corners[end] - corners[start], points - corners[start]) @ normal

    def is_ear(a: int, b: int, c: int) -> bool:
        others = corners[ring]
        others = others[(others[:, None] != corners[[a, b, c]]).any(axis=2).all(axis=1)]
        inside = (left_of(a, b, others) >= 0) & (left_of(b, c, others) >= 0) & (left_of(c, a, others) >= 0)
        return bool(left_of(a, b, corners[c]) > 0 and not inside.any())

    ring, found, misses = list(range(len(corners))), [], 0
    while len(ring) >= 3:
        if misses == len(ring) or is_ear(*ring[:3]):  # A polygon that crosses itself may have no ear.
            found.append(ring[:3])
            del ring[1]
            misses = 0
        else:
            misses += 1
        ring.append(ring.pop(0))
    return np.array(found)


def from_strips(strips: Polygons) -> np.ndarray:
    """-1 ends a strip too, and every second triangle of a strip is wound the other way."""
    indices = np.insert(strips.corners, np.cumsum(strips.sizes), -1)
    positions = np.arange(len(indices))
    odd = (positions - np.maximum.accumulate(np.where(indices < 0, positions, -1)))[:-2] % 2 == 0
    faces = np.column_stack([indices[:-2], indices[1:-1], indices[2:]])
    faces[odd] = faces[odd, ::-1]
    return faces[(faces >= 0).all(axis=1)]
