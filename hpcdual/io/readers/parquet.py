"""Parquet tables, also GeoParquet with points as its geometry."""

import contextlib
import json
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import Any

import numpy as np

from hpcdual.errors import InputError
from hpcdual.geometry.crs import WGS84, crs_text, geo_module
from hpcdual.io.readers.sliced import ROWS_AT_ONCE, SAMPLED_ROWS, Extent, Piece, SlicedTable
from hpcdual.io.readers.table import ReadOptions
from hpcdual.io.text import require_unpacked_size
from hpcdual.parallel.team import Team

_BUFFER = 2**20  # Bytes. Without one, Arrow reads a row group's whole column at once.


def _as_array(column: Any) -> np.ndarray:
    import pyarrow

    if pyarrow.types.is_dictionary(column.type):
        column = column.dictionary_decode()
    if pyarrow.types.is_decimal(column.type):  # Through its digits, to the nearest double.
        column = column.cast(pyarrow.string()).cast(pyarrow.float64())
    elif pyarrow.types.is_boolean(column.type) or pyarrow.types.is_null(column.type):
        column = column.cast(pyarrow.int8())
    return np.asarray(column.to_numpy(zero_copy_only=False))


def _positions(column: Any) -> dict[str, np.ndarray]:
    """Of points as WKB, or as a structure with a field for each axis."""
    if column.type.num_fields:
        return {
            field.name: _as_array(part) for field, part in zip(column.type, column.flatten(), strict=True)
        }
    shapely = geo_module("shapely", "a GeoParquet file")
    points = shapely.from_wkb(column.to_numpy(zero_copy_only=False))
    if (shapely.get_type_id(points) > 0).any():
        raise InputError("its geometry must be points")
    points[shapely.is_empty(points)] = None
    return {"x": shapely.get_x(points), "y": shapely.get_y(points), "z": shapely.get_z(points)}


class ParquetTable(SlicedTable):
    """A rank unpacks the row groups that hold its rows, each from its start."""

    def __init__(self, team: Team, path: Path, options: ReadOptions, stack: contextlib.ExitStack) -> None:
        import pyarrow.parquet

        super().__init__(team, path, options)
        self._file = stack.enter_context(
            pyarrow.parquet.ParquetFile(
                stack.enter_context(path.open("rb")),
                buffer_size=_BUFFER,
                pre_buffer=False,
                page_checksum_verification=True,
            )
        )
        schema = self._file.schema_arrow
        fields = [field for field in schema if not field.type.num_fields]
        # For each column its field in the file, and its axis if it is a part of the geometry.
        self._sources: list[tuple[str, str | None]] = [(field.name, None) for field in fields]
        if geo := (schema.metadata or {}).get(b"geo"):
            self._add_geometry(json.loads(geo))
        self.names = tuple(axis or name for name, axis in self._sources)
        self.width = len(self.names)
        self.kinds = tuple(self._kind_of(k, self._sample(k)) for k in range(self.width))

    def _add_geometry(self, geo: dict[str, Any]) -> None:
        name = geo["primary_column"]
        described = geo["columns"][name]
        others = [source for source in self._sources if source[0] not in geo["columns"]]
        taken = {other.lower() for other, _ in others}
        axes = "xyz" if "Point Z" in described.get("geometry_types", ()) else "xy"
        self._sources = [(name, f"{name}_{axis}" if taken & set(axes) else axis) for axis in axes] + others
        self.own_coordinates = (0, 1)
        if "crs" not in described:
            self.crs = WGS84
        elif crs := described["crs"]:
            self.crs = crs_text(crs if isinstance(crs, str) else json.dumps(crs))

    def _sample(self, column: int) -> np.ndarray:
        import pyarrow

        name, axis = self._sources[column]
        if axis:
            return np.empty(0)
        field = next(field for field in self._file.schema_arrow if field.name == name)
        empty = _as_array(pyarrow.array([], field.type))
        if empty.dtype.kind != "O":
            return empty
        require_unpacked_size(self._path, self._unpacked({name}, groups=1), self._options.limit)
        first = next(self._file.iter_batches(SAMPLED_ROWS, columns=[name], use_threads=False), None)
        return empty if first is None else _as_array(first.column(0))

    def _unpacked(self, names: set[str], groups: int) -> int:
        """The bytes of these fields in the first row groups."""
        metadata, total = self._file.metadata, 0
        leaves = [k for k in range(metadata.num_columns) if metadata.schema.column(k).path in names]
        for group in map(metadata.row_group, range(min(groups, metadata.num_row_groups))):
            total += sum(group.column(k).total_uncompressed_size for k in leaves)
        return total

    def _extent(self, columns: Sequence[int]) -> Extent:
        metadata, names = self._file.metadata, {self._sources[k][0] for k in columns}
        if any(self._file.schema_arrow.names.count(name) > 1 for name in names):
            raise InputError("two of its columns have the same name; rename one")
        rows = sum(metadata.row_group(k).num_rows for k in range(metadata.num_row_groups))
        if rows != metadata.num_rows or rows < 0:
            raise ValueError("its counts of rows disagree")
        return Extent(rows, max(self._unpacked(names, metadata.num_row_groups), 8 * rows * len(columns)))

    def _batches(self, rows: slice, names: list[str]) -> Iterator[Any]:
        metadata = self._file.metadata
        bounds = np.cumsum([0, *(metadata.row_group(k).num_rows for k in range(metadata.num_row_groups))])
        groups = np.flatnonzero((bounds[1:] > rows.start) & (bounds[:-1] < rows.stop)).tolist()
        position = int(bounds[groups[0]])
        for batch in self._file.iter_batches(ROWS_AT_ONCE, groups, names, use_threads=False):
            if position + len(batch) > rows.start:
                yield batch[max(rows.start - position, 0) : rows.stop - position]
            position += len(batch)
            if position >= rows.stop:
                return

    def _pieces(self, rows: slice, columns: Sequence[int]) -> Iterator[Piece]:
        sources = [self._sources[k] for k in columns]
        for batch in self._batches(rows, sorted({name for name, _ in sources})):
            geometry = {name: _positions(batch[name]) for name in {name for name, axis in sources if axis}}
            yield Piece(
                [geometry[name][axis[-1]] if axis else _as_array(batch[name]) for name, axis in sources]
            )
