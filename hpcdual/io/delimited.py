"""Text tables. Arrow reads them in blocks; a block that it cannot take is read line by line."""

import csv
import io
import re
from collections.abc import Iterator, Sequence

import numpy as np

from hpcdual.errors import InputError
from hpcdual.io.dialect import BLANKS, MISSING, find_decimal, find_layout, is_comment, parse_number, split
from hpcdual.io.text import decode

_BLOCK = 2**22
_SMALL = 2**14  # Below, importing Arrow takes longer than reading without it.
_HEAD_LINES = 1200
_LONGEST_LINE = 100_000
_TOTAL = re.compile(r"(grand )?(totals?|sum|summe|gesamt|mean|average):?", re.IGNORECASE)


def _squeeze(block: bytes) -> bytes:
    """Runs of blanks as single spaces, and none at either end of a line."""
    text = np.frombuffer(block.replace(b"\t", b" "), np.uint8)
    blank = text == 32
    squeezed = text[~blank | np.append(False, ~blank[:-1] & (text[:-1] != 10))].tobytes()
    return squeezed.replace(b" \n", b"\n").removesuffix(b" ")


class DelimitedTable:
    def __init__(
        self, content: bytes, wanted: Sequence[str], delimiter: str | None, decimal: str | None
    ) -> None:
        head = content[: 2**22].split(b"\n", _HEAD_LINES)
        head = head[:-1] if len(head) > _HEAD_LINES or len(content) > 2**22 else head
        if not head or max(map(len, head)) > _LONGEST_LINE:
            raise InputError(f"a line is longer than the limit of {_LONGEST_LINE:,} characters")
        self._content, self._decimal = content, decimal
        self._layout = find_layout([decode(line) for line in head], wanted, delimiter)
        self._offset = sum(len(line) + 1 for line in head[: self._layout.start])
        self.names, self.width = self._layout.names, self._layout.width

    def _blocks(self) -> Iterator[tuple[int, bytes]]:
        """The number of its first line, and a run of whole rows."""
        content, start, line = self._content, self._offset, self._layout.start + 1
        while start < len(content):
            stop = content.find(b"\n", start + _BLOCK) + 1 or len(content)
            quotes = content.count(b'"', start, stop)
            while quotes % 2 and stop < min(len(content), start + _BLOCK + _LONGEST_LINE):
                previous, stop = stop, content.find(b"\n", stop) + 1 or len(content)
                quotes += content.count(b'"', previous, stop)
            yield line, content[start:stop]
            start, line = stop, line + content.count(b"\n", start, stop)

    def _rows(self, first: int, block: bytes) -> Iterator[tuple[int, list[str]]]:
        delimiter = self._layout.delimiter
        lines = ("\n" if is_comment(line) else line for line in io.StringIO(decode(block)))
        if delimiter == BLANKS:
            rows = enumerate((split(line.rstrip(), BLANKS) for line in lines), first)
        else:
            reader = csv.reader(lines, delimiter=delimiter, skipinitialspace=True)
            rows = ((first + reader.line_num - 1, row) for row in reader)  # type: ignore[assignment]
        return ((number, row) for number, row in rows if any(map(str.strip, row)))

    def read(self, columns: Sequence[int]) -> tuple[np.ndarray, np.ndarray]:
        """The numbers (n, columns), NaN where missing, and the line of each row, counted from 1."""
        parts, decimal = [(np.empty((0, len(columns))), np.empty(0, np.int64))], self._decimal
        for first, block in self._blocks():
            decimal = decimal or self._find_decimal(
                first, block[: block.rfind(b"\n", 0, 2**13) + 1 or None], columns
            )
            part = self._quickly(first, block, columns, decimal) if len(self._content) > _SMALL else None
            if part is None:
                decimal = decimal or self._find_decimal(first, block, columns)
                part = self._carefully(first, block, columns, decimal)
            parts.append(part)
        last = decode(self._content[-_LONGEST_LINE:]).rstrip(" \t\n,;").rpartition("\n")[2]
        if len(parts[-1][1]) and any(map(_TOTAL.fullmatch, split(last, self._layout.delimiter))):
            raise InputError(
                f"row {parts[-1][1][-1]} looks like a spreadsheet's total, not a sample; remove it"
            )
        return np.concatenate([part[0] for part in parts]), np.concatenate([part[1] for part in parts])

    def _find_decimal(self, first: int, block: bytes, columns: Sequence[int]) -> str | None:
        fields = (
            (number, row[k]) for number, row in self._rows(first, block) for k in columns if k < len(row)
        )
        return find_decimal(fields, self._layout.delimiter)

    def _quickly(
        self, first: int, block: bytes, columns: Sequence[int], decimal: str | None
    ) -> tuple[np.ndarray, np.ndarray] | None:
        import pyarrow
        from pyarrow import csv as arrow

        delimiter, block = self._layout.delimiter, block.rstrip(b"\n")
        if any(
            mark in block and (block.startswith(mark) or b"\n" + mark in block)
            for mark in (b"#", b"%", b"/", b"!")
        ):
            return None
        names = [str(k) for k in range(self.width)]
        wanted = [names[k] for k in sorted(set(columns))]
        try:
            table = arrow.read_csv(
                pyarrow.py_buffer(_squeeze(block) if delimiter == BLANKS else block),
                arrow.ReadOptions(column_names=names),
                arrow.ParseOptions(delimiter=delimiter),
                arrow.ConvertOptions(
                    include_columns=wanted,
                    column_types=dict.fromkeys(wanted, pyarrow.float64()),
                    null_values=MISSING,
                    decimal_point=decimal or ".",
                ),
                memory_pool=pyarrow.system_memory_pool(),
            )
        except pyarrow.ArrowInvalid:
            return None
        numbers = np.column_stack([table[names[k]].to_numpy() for k in columns])
        regular = len(numbers) == block.count(b"\n") + 1
        if not regular or (np.isnan(numbers[:, 0]).any() and np.isnan(numbers).all(axis=1).any()):
            return None
        return numbers, first + np.arange(len(numbers))

    def _carefully(
        self, first: int, block: bytes, columns: Sequence[int], decimal: str | None
    ) -> tuple[np.ndarray, np.ndarray]:
        numbers, lines = [], []
        for number, row in self._rows(first, block):
            if len(row) != self.width and (
                len(row) <= max(columns) or any(row[self.width :]) or self._layout.delimiter == BLANKS
            ):
                raise InputError(
                    f"row {number} has {len(row)} fields and the others have {self.width}; correct or "
                    "remove it"
                )
            if any(
                "\n" in field and field.count(self._layout.delimiter) >= 2 * (self.width - 1) for field in row
            ):
                raise InputError(f"a quote that opens before row {number} swallows other rows; close it")
            for k in columns:
                if (value := parse_number(row[k], decimal)) is None:
                    name = repr(self.names[k]) if self.names else k
                    raise InputError(
                        f"row {number}, column {name}: {row[k]!r:.40} is not a number; correct it, or "
                        "leave the cell empty if the value is missing"
                    )
                numbers.append(value)
            lines.append(number)
        return np.array(numbers, float).reshape(-1, len(columns)), np.array(lines, np.int64)
