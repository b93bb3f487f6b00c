"""How a text table is laid out and how it spells numbers, found from a sample of its lines."""

import csv
import math
import re
import unicodedata
from collections import Counter
from collections.abc import Iterable, Sequence
from dataclasses import dataclass

from hpcdual.errors import InputError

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
    "#N/A",
    "#NV",
    "<NA>",
)
BLANKS = " "  # As a delimiter: any run of spaces and tabs.

_PLAIN = re.compile(r"[-+]?((\d+\.?\d*|\.\d+)([eEdD][-+]?\d+)?|(?i:inf|infinity))", re.ASCII)
_GROUPED = {
    mark: re.compile(rf"[-+]?[1-9]\d{{0,2}}([{other} '’]\d{{3}})+(\{mark}\d*)?", re.ASCII)
    for mark, other in (".,", ",.")
}
_SPELLING = str.maketrans({"\u2212": "-", "\u00a0": " ", "\u202f": " ", "\u2009": " "})


def is_comment(line: str) -> bool:
    return line.lstrip(' \t"').startswith(("#", "%", "//", "!")) and not line.lstrip(' \t"').startswith(
        ("#N/A", "#NV")
    )


def split(line: str, delimiter: str) -> list[str]:
    if delimiter == BLANKS:
        return [field.strip('"') for field in re.findall(r'"[^"]*"|[^ \t]+', line)]
    return [
        field.strip() for field in next(csv.reader([line], delimiter=delimiter, skipinitialspace=True), [])
    ]


def parse_number(field: str, decimal: str | None) -> float | None:
    """NaN for a missing value and None for text. Digit groups count only if the decimal mark is known."""
    text = field.translate(_SPELLING).strip()
    if text in MISSING:
        return math.nan
    if decimal and _GROUPED[decimal].fullmatch(text):
        text = re.sub(rf"[^-+\d{decimal}]", "", text)
    if decimal == ",":
        text = text.replace(".", "?").replace(",", ".")
    return float(text.replace("d", "e").replace("D", "e")) if _PLAIN.fullmatch(text) else None


def _is_number(field: str) -> bool:
    return field not in MISSING and any(parse_number(field, mark) is not None for mark in ".,")


def same_name(name: str) -> str:
    """What is left of a column's name when case, spacing and a spreadsheet's text mark are ignored."""
    return " ".join(unicodedata.normalize("NFKC", name).removeprefix("'").casefold().split())


@dataclass(frozen=True)
class TableLayout:
    """Data rows have `width` fields and start at line `start`, counted from 0."""

    delimiter: str
    width: int
    start: int
    names: tuple[str, ...] | None


def _delimiter(lines: Sequence[str]) -> str:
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


def find_layout(lines: Sequence[str], wanted: Iterable[str], delimiter: str | None) -> TableLayout:
    """From the first lines of a file. A line that holds all `wanted` names is the header."""
    if delimiter in (None, BLANKS) and (layout := _geo_eas(lines)):
        return layout
    if lines and (hint := re.fullmatch(r'"?sep=(.)"?\s*', lines[0])):
        delimiter, lines = delimiter or hint[1], ["", *lines[1:]]
    content = [line for line in lines if line.strip() and not is_comment(line)]
    delimiter = delimiter or _delimiter(content[-60:])
    rows = [split(line.lstrip("#%/! ") if is_comment(line) else line, delimiter) for line in lines]
    data = [i for i, row in enumerate(rows) if not is_comment(lines[i]) and any(map(_is_number, row))][-100:]
    widths = Counter(len(rows[i]) for i in reversed(data))
    width = widths.most_common(1)[0][0] if data else len(split(content[-1], delimiter)) if content else 0
    body = [rows[i] for i in data if len(rows[i]) == width]
    numeric = [k for k in range(width) if 2 * sum(_is_number(row[k]) for row in body) >= max(len(body), 1)]

    def is_data(i: int) -> bool:
        found = sum(k < len(rows[i]) and _is_number(rows[i][k]) for k in numeric)
        text = sum(
            k < len(rows[i]) and not _is_number(rows[i][k]) and rows[i][k] not in MISSING for k in numeric
        )
        return not is_comment(lines[i]) and found >= max(text, min(2, len(numeric)), 1)

    names = {same_name(name) for name in wanted}
    named = [i for i, row in enumerate(rows) if names and names <= set(map(same_name, row))]
    header = min(named, key=lambda i: (is_comment(lines[i]), abs(len(rows[i]) - width) > 1), default=None)
    if header is None:
        start = next((i for i in range(len(rows)) if is_data(i)), len(rows))
        fitting = [
            i for i in range(start) if len(rows[i]) - width in (0, -1) and 2 * sum(map(bool, rows[i])) > width
        ]
        fitting = [i for i in fitting if len(rows[i]) == width or (width > 2 and not is_comment(lines[i]))]
        fitting = [
            i for i in fitting if any(field not in MISSING and not _is_number(field) for field in rows[i])
        ]
        if not fitting:
            lone = [
                i for i in data if i < start and len(rows[i]) == width and set(rows[i]) & set(MISSING[1:])
            ]
            return TableLayout(delimiter, width, min([start, *lone]), None)
        plain = [i for i in fitting if not is_comment(lines[i])] or fitting[-1:]
        full = [i for i in plain if len(rows[i]) == width and all(rows[i][1:])] or plain
        header = (
            full[-2]
            if len(full) > 1 and full[-2] + 1 == full[-1] and _are_units(rows[full[-1]])
            else full[-1]
        )
    start = header + 1 + (header + 1 < len(rows) and _are_units(rows[header + 1]) and bool(data))
    return TableLayout(
        delimiter,
        width if data else len(rows[header]),
        start,
        _align(rows[header], body, width if data else 0),
    )


def _are_units(row: Sequence[str]) -> bool:
    """A second header line, such as `m,m,[nT]`, or a rule of dashes."""
    pattern = r"[\[(].*[\])]|[-=]+|[kcm]?m|ft|deg(rees?)?|°[CF]?|%|ppm|nT|mGal|s|"
    return any(row) and all(re.fullmatch(pattern, field) for field in row)


def _align(names: list[str], body: Sequence[Sequence[str]], width: int) -> tuple[str, ...]:
    if len(names) == width - 1:  # Rows end with a delimiter, or start with a row name as R writes them.
        names = [*names, ""] if not any(row[-1] for row in body) else ["", *names]
    if width and len(names) != width and (len(names) < width or any(names[width:])):
        raise InputError(
            f"the header has {len(names)} names but the rows have {width} fields; set data.delimiter"
        )
    return tuple(names[: width or None])


def find_decimal(fields: Iterable[tuple[int, str]], delimiter: str) -> str | None:
    """The decimal mark of (row, field) samples, or None if they hold none."""
    only: dict[str, tuple[int, str]] = {}
    either: dict[str, tuple[int, str]] = {}
    for row, field in fields:
        marks = [mark for mark in ".," if mark in field]
        readable = [mark for mark in ".," if marks and parse_number(field, mark) is not None]
        if readable:
            (only if len(readable) == 1 else either).setdefault(
                readable[0] if len(readable) == 1 else marks[0], (row, field)
            )
    if len(only) == 1:
        return next(iter(only))
    if not only and ("," not in either or (delimiter == ";" and "." not in either)):
        return "," if "," in either else None
    examples = " and ".join(f"{field!r} in row {row}" for row, field in (only or either).values())
    raise InputError(f"cannot tell the decimal mark from {examples}; set data.decimal to '.' or ','")
