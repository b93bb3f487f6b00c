"""Columns whose cells are text: what they hold, and their numbers."""

import re
from collections.abc import Sequence

import numpy as np

from hpcdual.errors import InputError
from hpcdual.geometry.dates import DateReader, looks_like_date
from hpcdual.geometry.names import role
from hpcdual.io.dialect import is_missing, parse_number
from hpcdual.io.readers.table import Column, Kind, ReadOptions

# Also `<0.5` and `12 m`: a column of such cells must be refused with a row, not passed over as a label.
_MEANT_AS_NUMBER = re.compile(r"[-+−<>~≈≤≥=$€£('. ,]*(\d|inf)", re.IGNORECASE)
_CELLS_TO_JUDGE = 50


class CellReader:
    """For the column with this name or position, whose first cells are `sample`."""

    def __init__(self, column: Column, sample: Sequence[str], options: ReadOptions) -> None:
        self._label, cells = repr(column), [cell for cell in sample if not is_missing(cell)]
        self._dates: DateReader | None = None
        self.kind: Kind = "number"
        first = cells[:_CELLS_TO_JUDGE]
        if first and self._are_dates(column, first, options.date_format):
            self.kind = "date"
            self._dates = DateReader(cells, options.date_format)
        elif first and not any(map(_MEANT_AS_NUMBER.match, cells)):
            self.kind = "text"

    @staticmethod
    def _are_dates(column: Column, cells: Sequence[str], pattern: str | None) -> bool:
        """Numbers such as 20240131 fit a pattern by chance, so their column must be named as a time."""
        count = sum(map(looks_like_date, cells))
        if pattern and (parse_number(cells[0], ".") is None or role(str(column)) == "time"):
            reader = DateReader((), pattern)
            count = max(count, sum(reader.days(cell) is not None for cell in cells))
        return 2 * count > len(cells)

    def require_clear(self) -> None:
        if self._dates:
            self._dates.require_clear(self._label)

    def read(self, cell: str, row: int, decimal: str | None) -> float:
        if self._dates is None:
            number = parse_number(cell, decimal)
        else:
            number = np.nan if is_missing(cell.strip()) else self._dates.days(cell.strip())
        if number is None:
            raise InputError(
                f"row {row}, column {self._label}: {cell!r:.40} is not a "
                f"{'date like the others' if self._dates else 'number'}; correct it, or leave the cell empty "
                "if the value is missing"
            )
        return number

    def read_all(self, cells: Sequence[str], rows: np.ndarray, decimal: str | None) -> np.ndarray:
        return np.array(
            [self.read(cell, row, decimal) for cell, row in zip(cells, rows.tolist(), strict=True)]
        )
