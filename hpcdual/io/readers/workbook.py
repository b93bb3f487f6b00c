"""A sheet of an xlsx workbook as text, so that titles, headers, units and totals are found as in CSV."""

import contextlib
import csv
import datetime
import io
import itertools
import warnings
import zipfile
from collections.abc import Iterable, Iterator, Sequence
from pathlib import Path
from typing import Any

from hpcdual.errors import InputError
from hpcdual.io.dialect import is_comment, is_segment_marker, parse_number
from hpcdual.io.readers.table import ReadOptions, decoding
from hpcdual.io.text import require_unpacked_size

DELIMITER = "\t"

_MOST_ROWS = 2**20  # Of a sheet in Excel.
_HEAD_ROWS = 1200  # As many as the reader of text looks at.
_GLANCED_ROWS = 20_000

Row = Sequence[Any]


def _open(path: Path, limit: float, stack: contextlib.ExitStack) -> Any:
    import openpyxl

    with zipfile.ZipFile(path) as archive:  # It unpacks no more of a member than the size stated here.
        require_unpacked_size(path, sum(member.file_size for member in archive.infolist()), limit)
        if not any(name.startswith("xl/") and name.endswith(".xml") for name in archive.namelist()):
            raise InputError("this archive is no xlsx workbook; unpack it, or save it as xlsx or CSV")
    # Given a name, openpyxl would judge the file by its suffix.
    file = stack.enter_context(path.open("rb"))
    with warnings.catch_warnings(), contextlib.redirect_stdout(None):
        warnings.simplefilter("ignore")  # They are about styles and extensions.
        return openpyxl.load_workbook(file, read_only=True, data_only=True, keep_links=False)


def _rows(sheet: Any) -> Iterator[Row]:
    sheet.reset_dimensions()  # Some programs state them wrongly.
    for count, row in enumerate(sheet.iter_rows(values_only=True)):
        if count >= _MOST_ROWS:
            raise InputError(f"the sheet has more than the limit of {_MOST_ROWS:,} rows")
        yield row


def _is_datum(cell: Any) -> bool:
    if isinstance(cell, str):
        return any(map(str.isdigit, cell)) and any(parse_number(cell, mark) is not None for mark in ".,")
    return cell is not None


def _holds_table(sheet: Any, fewest_columns: int) -> bool:
    head = itertools.islice(_rows(sheet), _HEAD_ROWS)
    return any(sum(map(_is_datum, row)) >= fewest_columns for row in head)


def _choose_sheet(book: Any, options: ReadOptions) -> Any:
    sheets, key = list(book.worksheets), f"{options.section}.sheet"
    if (name := options.sheet) is not None:
        matches = [sheet for sheet in sheets if sheet.title.strip().casefold() == name.strip().casefold()]
        if not matches:
            raise InputError(f"{key}: there is no sheet {name!r}; the sheets are {book.sheetnames}")
        return matches[0]
    sheets = [sheet for sheet in sheets if sheet.sheet_state == "visible"] or sheets
    for fewest_columns in (2, 1):  # A page of notes may hold a number beside a label.
        tables = [sheet for sheet in sheets if len(sheets) == 1 or _holds_table(sheet, fewest_columns)]
        if len(tables) > 1:
            raise InputError(f"the sheets {[sheet.title for sheet in tables]} hold tables; name one in {key}")
        if tables:
            return tables[0]
    return sheets[0]


def _spell(cell: Any) -> str:
    if isinstance(cell, str):
        return " ".join(cell.split())
    if isinstance(cell, datetime.date | datetime.time):
        return cell.isoformat()
    if isinstance(cell, datetime.timedelta):
        return repr(cell / datetime.timedelta(days=1))
    if isinstance(cell, float):  # As 1.2340, 1.234 cannot pass for a number with digit groups.
        text = repr(cell)
        return text + "0" if text[-4:-3] == "." and "e" not in text else text
    return "" if cell is None else str(cell)


def _table_columns(head: Sequence[Row]) -> list[int]:
    """Those that are not empty in the rows with numbers, or in the header above them."""
    first = next((i for i, row in enumerate(head) if any(map(_is_datum, row))), 0)
    above = [row for row in head[:first] if sum(cell is not None for cell in row) > 1]
    return sorted({k for row in [*above, *head[first:]] for k, cell in enumerate(row) if cell is not None})


def _lines(rows: Iterable[Row], columns: Sequence[int]) -> bytes:
    text = io.StringIO()
    writer = csv.writer(text, delimiter=DELIMITER, lineterminator="\n")
    for row in rows:
        cells = [_spell(row[k]) if k < len(row) else "" for k in columns]
        is_label = bool(cells) and (is_comment(cells[0]) or is_segment_marker(cells[0]))
        if is_label and any(isinstance(cell, int | float) for cell in row):  # As the sample `#12`.
            cells[0] = f"\N{NO-BREAK SPACE}{cells[0]}"  # No comment starts so, and cells are stripped.
        writer.writerow(cells if any(cells) else ())
    return text.getvalue().encode()


def as_text(path: Path, options: ReadOptions, stack: contextlib.ExitStack) -> Iterator[bytes]:
    """One line for each row of the sheet, so that messages count rows as the sheet does."""
    with decoding(path):
        rows = _rows(_choose_sheet(_open(path, options.limit, stack), options))
        if options.glance:
            rows = itertools.islice(rows, _GLANCED_ROWS)
        batch = _next_rows(rows)
        columns, size = _table_columns(batch), 0
    while batch:
        with decoding(path):
            text = _lines(batch, columns)
            size += len(text)
            require_unpacked_size(path, size, options.limit)  # One shared string can fill many cells.
            batch = _next_rows(rows)
        yield text


def _next_rows(rows: Iterator[Row]) -> list[Row]:
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        return list(itertools.islice(rows, _HEAD_ROWS))
