"""Polygons from GeoJSON, a shapefile or a GeoPackage, and which positions lie in them."""

import json
import threading
import warnings
from collections.abc import Iterator
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from hpcdual.errors import InputError
from hpcdual.geometry.crs import WGS84, Transform, crs_text, geo_module, is_geographic
from hpcdual.io.readers.table import decoding
from hpcdual.io.text import checked_size, decode, normalise, read_range, read_unpacked

MOST_BYTES = 2**27  # Every rank holds all polygons, and JSON takes ten times its size to read.
_MAGIC = (b"\x00\x00\x27\x0a", b"SQLite format 3\0")
_POLYGON = 3  # Shapely's number for the type.


class Polygons(NamedTuple):
    """Each as WKB. With `is_assumed`, the CRS is only GeoJSON's default."""

    shapes: list[bytes]
    crs: str | None
    is_assumed: bool = False


def _geometries(item: Any) -> Iterator[Any]:
    if item is None:
        return
    if item["type"] == "FeatureCollection":
        for feature in item["features"]:
            yield from _geometries(feature)
    elif item["type"] == "Feature":
        yield from _geometries(item["geometry"])
    else:
        yield item


def _from_geojson(path: Path, shapely: Any) -> tuple[Any, str | None]:
    try:
        document = json.loads(decode(normalise(path, read_unpacked(path, MOST_BYTES))))
        shapes = [shapely.geometry.shape(geometry) for geometry in _geometries(document)]
    except InputError:
        raise
    except (ValueError, KeyError, TypeError, RecursionError) as error:
        raise InputError(f"it is no GeoJSON, shapefile or GeoPackage ({error!r:.100})") from None
    stated = (document.get("crs") or {}).get("properties") or {}
    return shapes, stated.get("name") or (f"EPSG:{stated['code']}" if "code" in stated else None)


def _from_layer(path: Path, shapely: Any) -> tuple[Any, str | None]:
    pyogrio = geo_module("pyogrio", "a shapefile or GeoPackage")
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        layers = [name for name, kind in pyogrio.list_layers(path) if kind and "Point" not in kind]
        if len(layers) > 1:
            raise InputError(f"it has the layers {layers}; export the one with the mask")
        if not layers:
            return [], None
        about, _, shapes, _ = pyogrio.raw.read(path, layer=layers[0], columns=[], force_2d=True)
    return shapely.from_wkb(shapes), about["crs"]


def read_polygons(path: Path) -> Polygons:
    shapely = geo_module("shapely", "evaluate.mask")
    with decoding(path):
        checked_size(path, MOST_BYTES)
        is_layer = read_range(path, 0, 16).startswith(_MAGIC)
        shapes, crs = _from_layer(path, shapely) if is_layer else _from_geojson(path, shapely)
        parts = shapely.get_parts(shapely.get_parts(np.array(shapes, object)))  # Collections hold multiples.
        parts = parts[(shapely.get_type_id(parts) == _POLYGON) & ~shapely.is_empty(parts)]
        if not len(parts) or not np.isfinite(shapely.bounds(parts)).all():
            raise InputError("it holds no polygons; a mask cannot be made of lines or points")
        west, south, east, north = shapely.total_bounds(parts)
        is_assumed = not (crs or is_layer) and max(-south, north) <= 90 and max(-west, east) <= 360
        crs = WGS84 if is_assumed else crs_text(crs) if crs else None
        return Polygons(shapely.to_wkb(parts).tolist(), crs, is_assumed)


def _unwrapped(shapely: Any, polygon: Any) -> Any:
    """An edge from 175° to -175° takes the short way, unless it goes all the way round."""
    if (np.abs(shapely.get_coordinates(polygon)[:, 0]) >= 180).any():
        return polygon
    west = shapely.get_coordinates(polygon.exterior)[:, 0]
    if np.unwrap(west, period=360)[-1] != west[0]:  # Around a pole.
        return polygon

    def unwrap(vertices: np.ndarray) -> np.ndarray:
        return np.column_stack([np.unwrap(vertices[:, 0], period=360), vertices[:, 1]])

    return shapely.transform(polygon, unwrap)


class Mask:
    """For positions (m, 2) in `crs`, east first. They go to the polygons' CRS, in which edges are straight.

    `outline` has some positions that span the map. A position on an edge counts as inside.
    """

    def __init__(self, polygons: Polygons, crs: str | None, outline: np.ndarray) -> None:
        self._shapely = shapely = geo_module("shapely", "evaluate.mask")
        self._transform, self._lock = Transform(crs, polygons.crs), threading.Lock()
        self._has_turns = crs is not None and is_geographic(polygons.crs or crs)
        shapes, self._outline = shapely.from_wkb(polygons.shapes), self._transform(outline)
        self._outline = self._outline[np.isfinite(self._outline).all(axis=1)]
        if self._has_turns and len(self._outline) and self._is_across_meridian():
            shapes = [_unwrapped(shapely, shape) for shape in shapes]
        self._area = shapely.union_all(shapely.make_valid(shapes))
        shapely.prepare(self._area)

    def _is_across_meridian(self) -> bool:
        from_greenwich = self._outline[:, 0] % 360
        return bool(from_greenwich.min() < 180 < from_greenwich.max() and np.ptp(from_greenwich) < 300)

    @property
    def bounds(self) -> np.ndarray:
        """The lowest and the highest corner, in the polygons' CRS."""
        return np.reshape(self._area.bounds, (2, 2))

    def _turns(self, east: np.ndarray) -> Iterator[np.ndarray]:
        """The same meridians, as the polygons may count them."""
        if not self._has_turns:
            yield east
            return
        west, last = self.bounds[:, 0]
        with np.errstate(invalid="ignore"):
            first = east - 360 * np.floor((east - west) / 360)
        yield from (first + turn for turn in np.arange(0, last - west + 1e-9, 360))

    def meets_map(self) -> bool:
        """False only if no polygon touches the box around the map."""
        if not len(self._outline):
            return False
        south, north = self._outline[:, 1].min(), self._outline[:, 1].max()
        west, east = self._outline[:, 0].min(), self._outline[:, 0].max()
        turns = (-720, -360, 0, 360, 720) if self._has_turns else (0,)
        boxes = [self._shapely.box(west + turn, south, east + turn, north) for turn in turns]
        return bool(self._shapely.intersects(self._area, boxes).any())

    def __call__(self, positions: np.ndarray) -> np.ndarray:
        east, north = self._transform(positions).T
        inside = np.zeros(len(positions), bool)
        with self._lock:  # A prepared geometry builds its index on first use.
            for turned in self._turns(east):
                inside |= self._shapely.intersects_xy(self._area, turned, north)
        return inside
