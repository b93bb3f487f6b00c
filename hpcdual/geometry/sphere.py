"""Longitude and latitude in degrees as points in space, so that distances are chords in kilometres."""

import numpy as np

from hpcdual.errors import InputError

EARTH_RADIUS = 6371.0088


def to_space(points: np.ndarray) -> np.ndarray:
    """(n, 2) to (n, 3). The poles, and longitudes a whole turn apart, give exactly one point."""
    if points.shape[1] != 2:
        raise InputError("geographic data have two coordinates: longitude, then latitude")
    if len(bad := np.flatnonzero(np.abs(points[:, 1]) > 90)):
        raise InputError(f"{points[bad[0], 1]} is no latitude; the coordinates are longitude, then latitude")
    longitude, latitude = np.radians((points[:, 0] + 180) % 360 - 180), np.radians(points[:, 1])
    ring = np.cos(latitude) * (np.abs(points[:, 1]) < 90)
    return EARTH_RADIUS * np.column_stack(
        [ring * np.cos(longitude), ring * np.sin(longitude), np.sin(latitude)]
    )


def jacobian(points: np.ndarray) -> np.ndarray:
    """The derivatives of `to_space`, with shape (n, 3, 2)."""
    (sin_lon, sin_lat), (cos_lon, cos_lat) = np.sin(np.radians(points.T)), np.cos(np.radians(points.T))
    east = np.column_stack([-cos_lat * sin_lon, cos_lat * cos_lon, np.zeros(len(points))])
    north = np.column_stack([-sin_lat * cos_lon, -sin_lat * sin_lon, cos_lat])
    return np.radians(EARTH_RADIUS) * np.stack([east, north], axis=2)
