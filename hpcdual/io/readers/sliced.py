"""Tables in which each rank can go straight to its own rows."""

import abc
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from hpcdual.errors import InputError
from hpcdual.geometry.dates import as_days, spell_dates
from hpcdual.io.files import format_bytes
from hpcdual.io.readers.cells import CellReader
from hpcdual.io.readers.table import Kind, ReadOptions, Rows, Table, decoding, move_text
from hpcdual.io.text import decode, require_unpacked_size
from hpcdual.parallel.runs import Runs
from hpcdual.parallel.team import Team

ROWS_AT_ONCE = 2**18
SAMPLED_ROWS = 1000  # They tell what a column of strings holds.


class Piece(NamedTuple):
    """The next rows of some columns, as numbers, dates or strings. Those not `kept` are no samples."""

    columns: list[np.ndarray]
    kept: np.ndarray | None = None


class Extent(NamedTuple):
    """The rows to read, and the bytes that they unpack to. A rank's rows are a multiple of `grain`."""

    rows: int
    unpacked: float
    grain: int = 1


def spans(rows: slice, grain: int = 1) -> Iterator[slice]:
    step = max(ROWS_AT_ONCE // grain, 1) * grain
    return (slice(start, min(start + step, rows.stop)) for start in range(rows.start, rows.stop, step))


def _spell(cell: Any) -> str:
    if isinstance(cell, bytes):
        return decode(cell).strip()
    return "" if cell is None or cell != cell else str(cell).strip()


def as_cells(column: np.ndarray) -> list[str]:
    return spell_dates(column) if column.dtype.kind == "M" else [_spell(cell) for cell in column.tolist()]


class SlicedTable(Table):
    """Its rows count from 0. Making one is not collective."""

    def __init__(self, team: Team, path: Path, options: ReadOptions) -> None:
        self._team, self._path, self._options = team, path, options
        self._cells: dict[int, CellReader] = {}

    @abc.abstractmethod
    def _extent(self, columns: Sequence[int]) -> Extent: ...

    @abc.abstractmethod
    def _pieces(self, rows: slice, columns: Sequence[int]) -> Iterator[Piece]:
        """All these rows, in order."""

    def _kind_of(self, column: int, sample: np.ndarray) -> Kind:
        """From its first rows."""
        if sample.dtype.kind not in "OSUT":
            return "date" if sample.dtype.kind == "M" else "number"
        label = self.names[column] if self.names else column
        self._cells[column] = CellReader(label, as_cells(sample.ravel()), self._options)
        return self._cells[column].kind

    def _numbers(self, column: int, array: np.ndarray, rows: np.ndarray) -> np.ndarray:
        if array.ndim == 1 and column in self._cells:
            return self._cells[column].read_all(as_cells(array), rows, self._options.decimal)
        if array.ndim != 1 or array.dtype.kind not in "biufMm":
            raise InputError("the chosen columns must hold real numbers")
        return as_days(array) if array.dtype.kind in "Mm" else array

    def _checked_extent(self, columns: Sequence[int]) -> Extent:
        extent, limit = self._extent(columns), self._options.limit
        require_unpacked_size(self._path, extent.unpacked, limit)
        if 8 * extent.rows * len(columns) > limit and not self._options.glance:
            raise InputError(f"the columns are larger than the limit of {format_bytes(limit)}")
        return extent

    def _read_own(
        self, own: slice, columns: Sequence[int], texts: Sequence[int]
    ) -> Iterator[tuple[np.ndarray, np.ndarray, np.ndarray]]:
        start = own.start
        for arrays, kept in self._pieces(own, [*columns, *texts]):
            rows = start + np.arange(len(arrays[0]))
            start += len(rows)
            if kept is not None:
                rows, arrays = rows[kept], [array[kept] for array in arrays]
            numbers, cells = np.empty((len(rows), len(columns))), np.empty((len(rows), len(texts)), object)
            with np.errstate(invalid="ignore"):  # A signalling NaN.
                for place, column in enumerate(columns):
                    numbers[:, place] = self._numbers(column, arrays[place], rows)
            for place, array in enumerate(arrays[len(columns) :]):
                cells[:, place] = as_cells(array)
            yield numbers, rows, cells
            if self._options.glance and len(rows):
                self.share = start / own.stop
                return
        if start != own.stop:
            raise InputError(f"{self._path} is cut short: it ends at row {start:,}; copy or export it again")

    def read_with_text(self, columns: Sequence[int], texts: Sequence[int]) -> tuple[Rows, np.ndarray]:
        team = self._team
        parts = [(np.empty((0, len(columns))), np.empty(0, np.int64), np.empty((0, len(texts)), object))]
        with team.together(), decoding(self._path):
            for column in set(columns) & set(self._cells):
                self._cells[column].require_clear()
            extent = self._checked_extent([*columns, *texts])
            share = Runs.even(team, extent.rows // extent.grain)
            if share.n_own:
                own = slice(share.first * extent.grain, share.stop * extent.grain)
                parts += self._read_own(own, columns, texts)
            numbers, rows, cells = (np.concatenate(arrays) for arrays in zip(*parts, strict=True))
        del parts
        found = Runs.of(team, len(rows))
        route = found.route_to(Runs.even(team, found.n))
        return Rows(route.forward(numbers), route.forward(rows)), move_text(team, route, cells)
