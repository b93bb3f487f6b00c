"""Lidar returns in LAS and LAZ files."""

import contextlib
import io
import logging
import struct
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import Any

import numpy as np

from hpcdual.errors import InputError
from hpcdual.geometry.crs import crs_text, geo_module
from hpcdual.io.readers.sliced import Extent, Piece, SlicedTable, spans
from hpcdual.io.readers.table import NUMBER, ReadOptions, Rows
from hpcdual.io.text import read_range, require_unpacked_size
from hpcdual.parallel.team import Team

_RECORD_HEADER, _EXTENDED_RECORD_HEADER = 54, 60  # Bytes before the content of a variable-length record.
_WKT_RECORD = 2112
_KEYS = 34735
_GEOTIFF_RECORDS = {_KEYS: "H", 34736: "d", 34737: "s"}  # The GeoTIFF tags of these numbers, and their types.
_CLASSES = 256


def _unpack(path: Path, layout: str, offset: int) -> tuple[int, ...]:
    return struct.unpack(layout, read_range(path, offset, offset + struct.calcsize(layout)))


def _require_possible_counts(path: Path) -> None:
    """The libraries trust these counts: they would loop for hours, or end the process for lack of memory."""
    size = path.stat().st_size
    (minor_version,) = _unpack(path, "<B", 25)
    points_start, records, point_format = _unpack(path, "<IIB", 96)
    if points_start > size or records * _RECORD_HEADER > points_start:
        raise EOFError("its header is longer than the file")
    position, extended_records = _unpack(path, "<QI", 235) if minor_version >= 4 else (0, 0)
    for _ in range(extended_records):
        if position + _EXTENDED_RECORD_HEADER <= size:
            position += _unpack(path, "<Q", position + 20)[0]
        position += _EXTENDED_RECORD_HEADER
        if position > size:
            raise EOFError("its last records are missing")
    if point_format >= 128:  # Compressed.
        (table,) = _unpack(path, "<q", points_start)
        if table == -1:  # Written to a stream, with the offset at the end.
            (table,) = _unpack(path, "<q", size - 8)
        if not points_start < table <= size - 8 or _unpack(path, "<I", table + 4)[0] > size // 20:
            raise EOFError("its table of chunks is missing")


def _crs_of_geotiff_keys(records: dict[int, bytes]) -> str | None:
    """GDAL reads even a projection spelled out key by key, but only from a TIFF, so it gets a tiny one."""
    import tifffile

    directory = np.frombuffer(records[_KEYS], "<u2").reshape(-1, 4)
    directory = directory[directory[:, 0] > 0]  # Some writers count a key of zeros at the end.
    directory[0, 3] = len(directory) - 1
    records = records | {_KEYS: directory.tobytes()}
    tags: list[Any] = []
    for code in sorted(records.keys() & _GEOTIFF_RECORDS.keys()):
        kind, content = _GEOTIFF_RECORDS[code], records[code]
        values = (
            content.rstrip(b"\0").replace(b"\0", b"|") if kind == "s" else np.frombuffer(content, f"<{kind}")
        )
        if len(values):
            tags.append((code, kind, len(values), values))
    tags += [(33550, "d", 3, (1.0, 1.0, 0.0)), (33922, "d", 6, (0, 0, 0, 1.0, 1.0, 0))]  # Any placement.
    image = io.BytesIO()
    tifffile.imwrite(image, np.zeros((1, 1), np.uint8), extratags=tags)
    with geo_module("rasterio", "a LAS file").MemoryFile(image.getvalue()) as file, file.open() as raster:
        is_placed = raster.crs and (raster.crs.is_projected or raster.crs.is_geographic)
        return str(raster.crs.to_wkt()) if is_placed else None


def _crs(header: Any) -> str | None:
    records = {
        record.record_id: bytes(record.record_data_bytes())
        for record in [*header.vlrs, *(header.evlrs or ())]
        if record.user_id == "LASF_Projection"
    }
    text: str | None = records.get(_WKT_RECORD, b"").decode(errors="replace").strip("\0 '")
    if not text and _KEYS in records:
        text = _crs_of_geotiff_keys(records)
        if not text and len(records[_KEYS]) > 32:  # More than the keys that say that there is none.
            raise InputError("its GeoTIFF keys cannot be read")
    return crs_text(text) if text else None


class LasTable(SlicedTable):
    """The columns are x, y and z, then the other dimensions. Withheld points count as deleted."""

    def __init__(self, team: Team, path: Path, options: ReadOptions, stack: contextlib.ExitStack) -> None:
        super().__init__(team, path, options)
        laspy = geo_module("laspy", "a LAS file")
        geo_module("lazrs", "a LAS file")
        logging.getLogger("laspy").addHandler(logging.NullHandler())
        _require_possible_counts(path)
        self._reader = stack.enter_context(laspy.open(path, laz_backend=laspy.LazBackend.Lazrs))
        header = self._reader.header
        self._extent_of_all = Extent(header.point_count, header.point_count * header.point_format.size)
        end = header.offset_to_point_data + self._extent_of_all.unpacked
        if not header.are_points_compressed and end > path.stat().st_size:
            raise EOFError(f"it has fewer than the {header.point_count:,} points that its header promises")
        require_unpacked_size(path, self._extent_of_all.unpacked, options.limit)
        others = [d.name for d in header.point_format.dimensions if d.num_elements == 1][3:]
        self.names = ("x", "y", "z", *others)
        self.width = len(self.names)
        self.kinds = (NUMBER,) * self.width
        self.own_coordinates, self.own_values = (0, 1), (2,)
        self.extent = float(np.nan_to_num(header.maxs - header.mins, posinf=0)[:2].max(initial=0)) or None
        self._class_counts = np.zeros(_CLASSES, np.int64)
        try:
            self.crs = _crs(header)
        except InputError as error:
            self.remarks = (f"its CRS is left out, and data.crs can give it: {error}",)

    def _extent(self, columns: Sequence[int]) -> Extent:
        return self._extent_of_all

    def _pieces(self, rows: slice, columns: Sequence[int]) -> Iterator[Piece]:
        assert self.names is not None
        if rows.start:
            self._reader.seek(rows.start)
        for span in spans(rows):
            points = self._reader.read_points(span.stop - span.start)
            classes, kept = np.asarray(points.classification), ~np.asarray(points.withheld, bool)
            self._class_counts += np.bincount(classes[kept], minlength=_CLASSES)
            if self._options.classes is not None:
                kept &= np.isin(classes, self._options.classes)
            yield Piece([np.asarray(points[self.names[k]]) for k in columns], kept)

    def read_with_text(self, columns: Sequence[int], texts: Sequence[int]) -> tuple[Rows, np.ndarray]:
        rows = super().read_with_text(columns, texts)
        counts, wanted = self._team.sum(self._class_counts, np.int64), self._options.classes
        classes = {int(k): int(counts[k]) for k in np.flatnonzero(counts)}
        if wanted is not None and classes and not counts[list(wanted)].any():
            found = ", ".join(f"{count:,} of class {k}" for k, count in classes.items())
            raise InputError(f"data.classes: no point has class {list(wanted)}; there are {found}")
        return rows
