"""Text tables. Arrow reads them in blocks; a block that it cannot take is read line by line."""

import csv
import io
import re
from collections.abc import Callable, Iterator, Sequence
from typing import NamedTuple, TypeVar

import numpy as np

from hpcdual.errors import InputError
from hpcdual.io.blocks import LONGEST_LINE, TOO_LONG, Block, TextFile, count_lines
from hpcdual.io.dialect import (
    BLANKS,
    MISSING,
    TableLayout,
    find_decimal,
    find_layout,
    is_comment,
    parse_number,
    split,
)
from hpcdual.io.text import decode, reading
from hpcdual.parallel.job import Job
from hpcdual.parallel.runs import Route, Runs
from hpcdual.parallel.team import Team

T = TypeVar("T")

_SMALL = 2**14  # Below, importing Arrow takes longer than reading without it.
_HEAD_LINES, _HEAD_BYTES = 1200, 2**22
_SAMPLE_BYTES = 2**13  # The start of a block, which nearly always shows the decimal mark.
_TOTAL = re.compile(r"(grand )?(totals?|sum|summe|gesamt|mean|average):?", re.IGNORECASE)


class Rows(NamedTuple):
    """Numbers (n, columns), NaN where missing, and the number of each row for messages."""

    numbers: np.ndarray
    lines: np.ndarray


def _squeeze(block: bytes) -> bytes:
    """Runs of blanks as single spaces, and none at either end of a line."""
    text = np.frombuffer(block.replace(b"\t", b" "), np.uint8)
    blank = text == 32
    squeezed = text[~blank | np.append(False, ~blank[:-1] & (text[:-1] != 10))].tobytes()
    return squeezed.replace(b" \n", b"\n").removesuffix(b" ")


def _from_line(block: Block, line: int) -> Block:
    if block.line >= line:
        return block
    lines = block.text.split(b"\n", line - block.line)
    return Block(line, lines[-1] if len(lines) > line - block.line else b"")


def _sample(block: Block) -> Block:
    return Block(block.line, block.text[: block.text.rfind(b"\n", 0, _SAMPLE_BYTES) + 1 or None])


def _in_even_runs(team: Team, parts: list[Rows], width: int) -> Rows:
    """The rows of all ranks' blocks, in the order of the file. Collective."""
    parts = [part for part in parts if len(part.lines)]
    numbers = np.concatenate([np.empty((0, width)), *(part.numbers for part in parts)])
    lines = np.concatenate([np.empty(0, np.int64), *(part.lines for part in parts)])
    if team.size == 1:
        return Rows(numbers, lines)
    own = np.array([(part.lines[0], len(part.lines)) for part in parts], np.int64).reshape(-1, 2)
    every = np.concatenate(team.all_gather(own))
    first_lines, counts = every[np.argsort(every[:, 0])].T
    starts = (np.cumsum(counts) - counts)[np.searchsorted(first_lines, own[:, 0])]
    bounds = Runs.even(team, int(counts.sum())).bounds
    route = Route(team, np.diff(np.clip(bounds[:, None] - starts, 0, own[:, 1]).sum(axis=1)))
    numbers, lines = route.forward(numbers), route.forward(lines)
    if (lines[1:] < lines[:-1]).any():  # The blocks of a stream were handed round.
        order = np.argsort(lines, kind="stable")
        return Rows(numbers[order], lines[order])
    return Rows(numbers, lines)


class DelimitedTable:
    """Making one and reading it, which can be done once, are collective."""

    def __init__(
        self, job: Job, file: TextFile, wanted: Sequence[str], delimiter: str | None, decimal: str | None
    ) -> None:
        def layout() -> TableLayout:
            with reading(file.path):
                head = file.head(_HEAD_LINES, _HEAD_BYTES)
                if not head or max(map(len, head)) > LONGEST_LINE:
                    raise InputError(TOO_LONG)
                return find_layout([decode(line) for line in head], wanted, delimiter)

        self._job, self._file, self._decimal = job, file, decimal
        self._layout = job.team.from_root(layout)
        self.names, self.width = self._layout.names, self._layout.width

    def read(self, columns: Sequence[int]) -> Rows:
        """This rank's even run of the rows, with their lines counted from 1."""
        return _in_even_runs(self._job.team, self._parse(columns), len(columns))

    def _parse(self, columns: Sequence[int]) -> list[Rows]:
        team, first_line = self._job.team, self._layout.start + 1
        blocks = self._file.blocks(self._layout.delimiter)
        is_large = team.sum(sum(len(block.text) for block in blocks)) > _SMALL
        blocks = [rest for block in blocks if (rest := _from_line(block, first_line)).text]
        parts: dict[int, Rows] = {}  # By the first line of the block.

        def read_quickly(decimal: str | None) -> None:
            parts.clear()
            if is_large:
                tried = self._job.map(lambda block: self._quickly(block, columns, decimal), blocks)
                parts.update({block.line: part for block, part in zip(blocks, tried, strict=True) if part})

        def read_carefully(block: Block) -> None:
            if block.line not in parts:
                parts[block.line] = self._carefully(block, columns, decimal)

        def mark_in_sample(block: Block) -> str | None:
            return self._find_decimal(_sample(block), columns)

        def mark_anywhere(block: Block) -> str | None:
            mark = mark_in_sample(block)
            return mark if mark or block.line in parts else self._find_decimal(block, columns)

        top = [block for block in blocks if block.line == first_line]
        decimal = self._decimal or self._first_result(mark_in_sample, top)
        read_quickly(decimal)
        if decimal is None and team.any(len(parts) < len(blocks)):
            decimal = self._first_result(mark_anywhere, blocks)
            if decimal == ",":
                read_quickly(decimal)
        self._first_result(read_carefully, blocks)
        self._refuse_total(blocks, parts)
        return [parts[block.line] for block in blocks]

    def _first_result(self, function: Callable[[Block], T | None], blocks: list[Block]) -> T | None:
        """The first result other than None in the order of the file, or the first error. Collective."""
        found: list[tuple[int, T | InputError]] = []
        for block in blocks:
            try:
                with reading(self._file.path):
                    result: T | InputError | None = function(block)
            except InputError as error:
                result = error
            if result is not None:
                found.append((block.line, result))
                break
        found = [entry for entries in self._job.team.all_gather(found) for entry in entries]
        first = min(found, key=lambda entry: entry[0])[1] if found else None
        if isinstance(first, InputError):
            raise first
        return first

    def _refuse_total(self, blocks: list[Block], parts: dict[int, Rows]) -> None:
        """Collective."""
        team = self._job.team
        filled = [block for block in blocks if len(parts[block.line].lines)]
        own_last = int(parts[filled[-1].line].lines[-1]) if filled else 0
        last = int(team.max(own_last))
        with team.together(), reading(self._file.path):
            if filled and own_last == last:
                line = decode(filled[-1].text[-LONGEST_LINE:]).rstrip(" \t\n,;").rpartition("\n")[2]
                if any(map(_TOTAL.fullmatch, split(line, self._layout.delimiter))):
                    raise InputError(f"row {last} looks like a spreadsheet's total, not a sample; remove it")

    def _rows(self, block: Block) -> Iterator[tuple[int, list[str]]]:
        delimiter, first = self._layout.delimiter, block.line
        lines = ("\n" if is_comment(line) else line for line in io.StringIO(decode(block.text)))
        if delimiter == BLANKS:
            rows = enumerate((split(line.rstrip(), BLANKS) for line in lines), first)
        else:
            reader = csv.reader(lines, delimiter=delimiter, skipinitialspace=True)
            rows = ((first + reader.line_num - 1, row) for row in reader)  # type: ignore[assignment]
        return ((number, row) for number, row in rows if any(map(str.strip, row)))

    def _find_decimal(self, block: Block, columns: Sequence[int]) -> str | None:
        fields = ((number, row[k]) for number, row in self._rows(block) for k in columns if k < len(row))
        return find_decimal(fields, self._layout.delimiter)

    def _quickly(self, block: Block, columns: Sequence[int], decimal: str | None) -> Rows | None:
        """On the calling thread alone: left to itself, Arrow starts one for each core of the host."""
        import pyarrow
        from pyarrow import csv as arrow

        delimiter, text = self._layout.delimiter, block.text.rstrip(b"\n")
        comment_marks = (b"#", b"%", b"/", b"!")
        if any(mark in text and (text.startswith(mark) or b"\n" + mark in text) for mark in comment_marks):
            return None
        names = [str(k) for k in range(self.width)]
        wanted = [names[k] for k in sorted(set(columns))]
        try:
            table = arrow.read_csv(
                pyarrow.py_buffer(_squeeze(text) if delimiter == BLANKS else text),
                arrow.ReadOptions(column_names=names, use_threads=False, block_size=len(text) + 1),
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
        regular = len(numbers) == count_lines(text) + 1
        if not regular or (np.isnan(numbers[:, 0]).any() and np.isnan(numbers).all(axis=1).any()):
            return None
        return Rows(numbers, block.line + np.arange(len(numbers)))

    def _carefully(self, block: Block, columns: Sequence[int], decimal: str | None) -> Rows:
        numbers, lines = [], []
        for number, row in self._rows(block):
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
        return Rows(np.array(numbers, float).reshape(-1, len(columns)), np.array(lines, np.int64))
