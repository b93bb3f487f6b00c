"""Longitude and latitude in degrees as points in space, so that distances are chords in kilometres."""

import numpy as np

from hpcdual.errors import InputError
from hpcdual.geometry.points import Box
from hpcdual.parallel.team import Team

EARTH_RADIUS = 6371.0088
_LEAST_GAIN = 30.0  # Degrees. A smaller gap may be chance in global data, whose map stays as it is given.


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


def wrapped(longitudes: np.ndarray, west: float) -> np.ndarray:
    """Moved by whole turns to [west, west + 360). One that rounding puts just west of it stays there."""
    return longitudes - 360 * np.floor((longitudes - west + 1e-9) / 360)


def survey_box(team: Team, points: np.ndarray) -> Box:
    """Around the longitudes and latitudes (n, 2) of all ranks, leaving out the widest gap in longitude.

    Its west lies in [-180, 180) if it differs from the plain box, and its east may pass 180. Collective.
    """
    low, high = team.bounding_box(points)
    longitudes = wrapped(points[:, 0], -180)
    degree = np.clip(np.floor(longitudes + 180).astype(int), 0, 359)
    first, last = np.full(360, np.inf), np.full(360, -np.inf)
    np.minimum.at(first, degree, longitudes)
    np.maximum.at(last, degree, longitudes)
    first, last = team.min(first), team.max(last)
    first, last = first[np.isfinite(first)], last[np.isfinite(last)]
    if not len(first):
        return Box(low, high)
    ends = np.append(last[-1], last[:-1] + 360)  # Of the arc that starts at each of `first`.
    best, span = np.argmin(ends - first), high[0] - low[0]
    if span > 360 or ends[best] - first[best] < span - _LEAST_GAIN:
        low[0], high[0] = first[best], ends[best]
    return Box(low, high)
