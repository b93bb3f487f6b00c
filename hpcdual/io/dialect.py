"""How a text table is laid out and how it spells numbers, found from a sample of its lines."""

import csv
import math
import re
from collections import Counter
from collections.abc import Iterable, Sequence
from dataclasses import dataclass, replace

from hpcdual.errors import InputError
from hpcdual.geometry.dates import looks_like_date
from hpcdual.geometry.names import same_name

_ERROR_CELLS = ("#N/A", "#NV", "#DIV/0!", "#NAME?", "#NULL!", "#NUM!", "#REF!", "#VALUE!", "#WERT!")
MISSING = (
    "",
    "NA",
    "N/A",
    "n/a",
    "na",
    "NaN",
    "nan",
    "NAN",
    "-nan",
    "null",
    "NULL",
    "None",
    *_ERROR_CELLS,
    "<NA>",
    "NaT",
    "*",  # Geosoft's.
)
BLANKS = " "  # As a delimiter: any run of spaces and tabs.

_PLAIN = re.compile(r"[-+]?((\d+\.?\d*|\.\d+)([eEdD][-+]?\d+)?|(?i:inf|infinity))", re.ASCII)
_NAN = re.compile(r"[-+]?(nan(\(\w*\))?|1\.#(ind|qnan)0*)", re.IGNORECASE)  # As C libraries print it.
# GMT's `>` and Geosoft's `Line 10`. A row that starts with a value such as `>100` is none.
_SEGMENT = re.compile(
    r">(?![-+.]?\d\S*[ \t,;]+[-+.\d]| *[-+.]?\d[^ ,;]*[,;] *[-+.\d]).*"
    r"|(line|tie|trend|base|test|random|special)[ \t]+[a-z]{0,2}-?\d[\w.:]*[ \t,;]*",
    re.IGNORECASE,
)
_GROUPED = {
    mark: re.compile(rf"[-+]?[1-9]\d{{0,2}}([{other} '’]\d{{3}})+(\{mark}\d*)?", re.ASCII)
    for mark, other in (".,", ",.")
}
_SPELLING = str.maketrans({"\u2212": "-", "\u00a0": " ", "\u202f": " ", "\u2009": " "})
_SPELLING |= {ord(c) + 0xFEE0: c for c in "0123456789.-"}  # In full width, as East Asian keyboards type them.


def is_comment(line: str) -> bool:
    start = line.lstrip(' \t"')
    if start.startswith(_ERROR_CELLS):
        return False
    return start.startswith(("#", "%", "//", "!", "/ ", "/\t", "/=", "/-")) or start.strip() == "/"


def is_segment_marker(line: str) -> bool:
    return _SEGMENT.fullmatch(line.strip()) is not None


def is_missing(field: str) -> bool:
    return field in MISSING or _NAN.fullmatch(field) is not None


def split(line: str, delimiter: str) -> list[str]:
    if delimiter == BLANKS:
        return [field.strip('"') for field in re.findall(r'"[^"]*"|[^ \t]+', line)]
    return [
        field.strip() for field in next(csv.reader([line], delimiter=delimiter, skipinitialspace=True), [])
    ]


def parse_number(field: str, decimal: str | None) -> float | None:
    """NaN for a missing value and None for text. Digit groups count only if the decimal mark is known."""
    text = field.translate(_SPELLING).strip()
    if is_missing(text):
        return math.nan
    if decimal and _GROUPED[decimal].fullmatch(text):
        text = re.sub(rf"[^-+\d{decimal}]", "", text)
    if decimal == ",":
        text = text.replace(".", "?").replace(",", ".")
    return float(text.replace("d", "e").replace("D", "e")) if _PLAIN.fullmatch(text) else None


def _is_number(field: str) -> bool:
    return not is_missing(field) and any(parse_number(field, mark) is not None for mark in ".,")


def _is_text(field: str) -> bool:
    return not is_missing(field) and not _is_number(field)


@dataclass(frozen=True)
class TableLayout:
    """Data rows have `width` fields and start at line `start`, counted from 0. `sample` has the first."""

    delimiter: str
    width: int
    start: int
    names: tuple[str, ...] | None
    sample: tuple[list[str], ...] = ()
    is_whole: bool = False  # Whether the sample has all rows.


def _delimiter(lines: Sequence[str]) -> str:
    if lines and looks_like_date(lines[-1].strip()):  # One column, whose cells may hold spaces.
        return "|"
    for delimiter in "\t;|,":
        rows = [split(line, delimiter) for line in lines]
        rows = [row for row in rows if len(row) > 1 and any(map(_is_number, row))]
        fields = [field for row in rows for field in row]
        # "1,5 2,5" has a comma in every line too, but what lies between them is several numbers.
        several = sum(
            not _is_number(f) and len(f.split()) > 1 and all(map(_is_number, f.split())) for f in fields
        )
        numeric_lines = sum(
            any(_is_number(part.strip('"')) for part in re.split(r"[ \t;|,]", line)) for line in lines
        )
        if rows and len(rows) >= 0.5 * numeric_lines and several <= 0.02 * len(rows):
            return delimiter
    if not any(_is_number(field) for line in lines for field in split(line, BLANKS)):  # Only a header.
        return next((delimiter for delimiter in "\t;|," if lines and delimiter in lines[-1]), BLANKS)
    return BLANKS


def _geo_eas(lines: Sequence[str]) -> TableLayout | None:
    """A title, the number of columns, a name on each line, then the rows."""
    counts = lines[1].split() if len(lines) > 2 else []
    if not counts or not all(count.isdecimal() and len(count) < 10 for count in counts):
        return None
    width = int(counts[0])
    names = tuple(line.strip() for line in lines[2 : 2 + width])
    first = next((line.split() for line in lines[2 + width :] if line.strip()), [])
    named = all(name and not _is_number(name.split()[0]) for name in names)
    return (
        TableLayout(BLANKS, width, 2 + width, names)
        if named and len(first) == width > 0 and _is_number(first[0])
        else None
    )


class _Head:
    """The first lines of a file as rows of fields, and what the last rows with numbers have in common."""

    def __init__(self, lines: Sequence[str], delimiter: str | None) -> None:
        content = [line for line in lines if line.strip() and not is_comment(line)]
        self.delimiter = delimiter or _delimiter(content[-60:])
        self._comments = [is_comment(line) for line in lines]
        self.rows = [
            split(line.lstrip("#%/! ") if is_comment(line) else line, self.delimiter) for line in lines
        ]
        with_numbers = [
            i for i, row in enumerate(self.rows) if not self._comments[i] and any(map(_is_number, row))
        ]
        self._with_dates = [i for i, row in enumerate(self.rows) if any(map(looks_like_date, row))]
        self.data = with_numbers[-100:]
        if self.data:
            self.width = Counter(len(self.rows[i]) for i in reversed(self.data)).most_common(1)[0][0]
        else:
            self.width = len(split(content[-1], self.delimiter)) if content else 0
        self.body = [self.rows[i] for i in self.data if len(self.rows[i]) == self.width]

    def first_data_row(self) -> int:
        """The first that has numbers, and no more text than numbers, in the columns that mostly have them."""
        if not self.data:
            return next((i for i in self._with_dates if not self._comments[i]), len(self.rows))
        half = max(len(self.body), 1) / 2
        numeric = [k for k in range(self.width) if sum(_is_number(row[k]) for row in self.body) >= half]
        for i, row in enumerate(self.rows):
            fields = [row[k] for k in numeric if k < len(row)]
            needed = max(sum(map(_is_text, fields)), min(2, len(numeric)), 1)
            if not self._comments[i] and sum(map(_is_number, fields)) >= needed:
                return i
        return len(self.rows)

    def header_with(self, wanted: Iterable[str]) -> int | None:
        """The row that holds all these names; of several, one that is no comment and as wide as the data."""
        names = {same_name(name) for name in wanted}
        named = [i for i, row in enumerate(self.rows) if names and names <= set(map(same_name, row))]
        return min(
            named, key=lambda i: (self._comments[i], abs(len(self.rows[i]) - self.width) > 1), default=None
        )

    def _could_be_header(self, i: int) -> bool:
        row, width = self.rows[i], self.width
        lacks_one_name = len(row) == width - 1 and width > 2 and not self._comments[i]
        mostly_filled = 2 * sum(map(bool, row)) > width
        return (len(row) == width or lacks_one_name) and mostly_filled and any(map(_is_text, row))

    def header_before(self, start: int) -> int | None:
        """The last row that could be one and is no row of units, if possible complete and no comment."""
        fitting = [i for i in range(start) if self._could_be_header(i)]
        if not fitting:
            return None
        plain = [i for i in fitting if not self._comments[i]] or fitting[-1:]
        full = [i for i in plain if len(self.rows[i]) == self.width and all(self.rows[i][1:])] or plain
        if len(full) > 1 and full[-2] + 1 == full[-1] and _are_units(self.rows[full[-1]]):
            return full[-2]
        return full[-1]

    def layout_without_header(self, start: int) -> TableLayout:
        """Rows before `start` are data too if they fall short of numbers only by missing values."""
        with_gaps = [
            i
            for i in self.data
            if len(self.rows[i]) == self.width and any(field and is_missing(field) for field in self.rows[i])
        ]
        return TableLayout(self.delimiter, self.width, min([start, *with_gaps]), None)

    def layout_below(self, header: int) -> TableLayout:
        names, start = self.rows[header], header + 1
        if not self.data:
            return TableLayout(self.delimiter, len(names), start, tuple(names))
        if start < len(self.rows) and _are_units(self.rows[start]):
            start += 1
        return TableLayout(self.delimiter, self.width, start, _align(names, self.body, self.width))


def find_layout(lines: Sequence[str], wanted: Iterable[str], delimiter: str | None) -> TableLayout:
    """From the first lines of a file. A line that holds all `wanted` names is the header."""
    lines = ["" if is_segment_marker(line) else line for line in lines]
    layout = _bare_layout(lines, wanted, delimiter)
    rows = (split(line, layout.delimiter) for line in lines[layout.start :] if not is_comment(line))
    return replace(layout, sample=tuple(row for row in rows if len(row) == layout.width))


def _bare_layout(lines: Sequence[str], wanted: Iterable[str], delimiter: str | None) -> TableLayout:
    if delimiter in (None, BLANKS) and (layout := _geo_eas(lines)):
        return layout
    if lines and (hint := re.fullmatch(r'"?sep=(.)"?\s*', lines[0])):
        delimiter = delimiter or hint[1]
        lines = ["", *lines[1:]]
    head = _Head(lines, delimiter)
    if (header := head.header_with(wanted)) is not None:
        return head.layout_below(header)
    start = head.first_data_row()
    if (header := head.header_before(start)) is not None:
        return head.layout_below(header)
    return head.layout_without_header(start)


def _are_units(row: Sequence[str]) -> bool:
    """A second header line, such as `m,m,[nT]`, or a rule of dashes."""
    pattern = r"[\[(].*[\])]|[-=]+|[kcm]?m|ft|deg(rees?)?|°[CF]?|%|ppm|nT|mGal|s|"
    return any(row) and all(re.fullmatch(pattern, field) for field in row)


def _align(names: list[str], body: Sequence[Sequence[str]], width: int) -> tuple[str, ...]:
    if len(names) == width - 1:  # Rows end with a delimiter, or start with a row name as R writes them.
        names = [*names, ""] if not any(row[-1] for row in body) else ["", *names]
    if len(names) < width or any(names[width:]):
        raise InputError(
            f"the header has {len(names)} names but the rows have {width} fields; set data.delimiter"
        )
    return tuple(names[:width])


def find_decimal(fields: Iterable[tuple[int, str]], delimiter: str) -> str | None:
    """The decimal mark of (row, field) samples, or None if they hold none."""
    only: dict[str, tuple[int, str]] = {}
    either: dict[str, tuple[int, str]] = {}
    for row, field in fields:
        marks = [mark for mark in ".," if mark in field]
        readable = [mark for mark in ".," if marks and parse_number(field, mark) is not None]
        if len(readable) == 1:
            only.setdefault(readable[0], (row, field))
        elif readable:
            either.setdefault(marks[0], (row, field))
    if len(only) == 1:
        return next(iter(only))
    if not only and ("," not in either or (delimiter == ";" and "." not in either)):
        return "," if "," in either else None
    examples = " and ".join(f"{field!r} in row {row}" for row, field in (only or either).values())
    raise InputError(f"cannot tell the decimal mark from {examples}; set data.decimal to '.' or ','")
