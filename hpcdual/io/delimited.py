"""Text tables. Arrow reads them in blocks; a block that it cannot take is read line by line."""

import csv
import io
import re
from collections.abc import Callable, Iterator, Sequence
from dataclasses import replace
from typing import Any, NamedTuple, TypeVar

import numpy as np

from hpcdual.errors import InputError
from hpcdual.io.blocks import LONGEST_LINE, TOO_LONG, Block, TextFile
from hpcdual.io.dialect import (
    BLANKS,
    MISSING,
    TableLayout,
    find_decimal,
    find_layout,
    is_comment,
    is_segment_marker,
    parse_number,
    split,
)
from hpcdual.io.readers.cells import CellReader
from hpcdual.io.readers.table import ReadOptions, Rows, Table, move_text
from hpcdual.io.text import decode, reading
from hpcdual.parallel.job import Job
from hpcdual.parallel.runs import Route, Runs
from hpcdual.parallel.team import Team

T = TypeVar("T")

_SMALL = 2**14  # Below, importing Arrow takes longer than reading without it.
_HEAD_LINES, _HEAD_BYTES = 1200, 2**22
_SAMPLE_BYTES = 2**13  # The start of a block, which nearly always shows the decimal mark.
_TOTAL = re.compile(r"(grand )?(totals?|sum|summe|gesamt|mean|average):?", re.IGNORECASE)
_STARTS_A_NUMBER = np.isin(np.arange(256), list(b"0123456789+-."))
# Spares most rows a closer look. It must match all that `_is_no_row` takes.
_MAYBE_NO_ROW = re.compile(
    rb'[ \t"]*([#%/!>\n]|(line|tie|trend|base|test|random|special)[ \t])', re.IGNORECASE
)


class _Choice(NamedTuple):
    """The columns to read as numbers, and as text."""

    numbers: Sequence[int]
    texts: Sequence[int]


class _Part(NamedTuple):
    numbers: np.ndarray
    lines: np.ndarray
    texts: np.ndarray


def _is_no_row(line: str) -> bool:
    return not line.strip() or is_comment(line) or is_segment_marker(line)


def _only_rows(text: bytes) -> tuple[bytes, np.ndarray]:
    """Without empty lines, comments and segment markers; and the numbers, from 0, of the lines that stay."""
    codes = np.frombuffer(text, np.uint8)
    starts = np.append(0, np.flatnonzero(codes[:-1] == ord("\n")) + 1)
    bounds, stays = np.append(starts, len(text)), np.ones(len(starts), bool)
    doubtful = np.flatnonzero(~_STARTS_A_NUMBER[codes[starts]])
    for line, start in zip(doubtful.tolist(), starts[doubtful].tolist(), strict=True):
        if _MAYBE_NO_ROW.match(text, start):
            stays[line] = not _is_no_row(decode(text[start : bounds[line + 1]]))
    if not stays.all():
        text = codes[np.repeat(stays, np.diff(bounds))].tobytes()
    return text, np.flatnonzero(stays)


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


def _in_even_runs(team: Team, parts: list[_Part], choice: _Choice) -> _Part:
    """The rows of all ranks' blocks, in the order of the file. Collective."""
    parts = [part for part in parts if len(part.lines)]
    numbers = np.concatenate([np.empty((0, len(choice.numbers))), *(part.numbers for part in parts)])
    lines = np.concatenate([np.empty(0, np.int64), *(part.lines for part in parts)])
    texts = np.concatenate([np.empty((0, len(choice.texts)), object), *(part.texts for part in parts)])
    if team.size == 1:
        return _Part(numbers, lines, texts)
    own = np.array([(part.lines[0], len(part.lines)) for part in parts], np.int64).reshape(-1, 2)
    every = np.concatenate(team.all_gather(own))
    first_lines, counts = every[np.argsort(every[:, 0])].T
    starts = (np.cumsum(counts) - counts)[np.searchsorted(first_lines, own[:, 0])]
    bounds = Runs.even(team, int(counts.sum())).bounds
    route = Route(team, np.diff(np.clip(bounds[:, None] - starts, 0, own[:, 1]).sum(axis=1)))
    numbers, lines, texts = route.forward(numbers), route.forward(lines), move_text(team, route, texts)
    if (lines[1:] < lines[:-1]).any():  # The blocks of a stream were handed round.
        order = np.argsort(lines, kind="stable")
        return _Part(numbers[order], lines[order], texts[order])
    return _Part(numbers, lines, texts)


def _as_doubles(column: Any) -> np.ndarray:
    """An Arrow column, with NaN for its nulls. Its own `to_numpy` takes 0.3 s to import pandas."""
    array = column.chunk(0) if column.num_chunks == 1 else column.combine_chunks()
    if not len(array):
        return np.empty(0)
    (validity, data), own = array.buffers(), slice(array.offset, array.offset + len(array))
    values = np.frombuffer(data, np.float64, own.stop)[own]
    if not array.null_count:
        return values
    return np.where(np.unpackbits(np.frombuffer(validity, np.uint8), bitorder="little")[own], values, np.nan)


class DelimitedTable(Table):
    """Its rows are numbered as the lines of the file, from 1."""

    def __init__(self, job: Job, file: TextFile, options: ReadOptions) -> None:
        def layout() -> TableLayout:
            with reading(file.path):
                head = file.head(_HEAD_LINES, _HEAD_BYTES)
                if not head or max(map(len, head)) > LONGEST_LINE:
                    raise InputError(TOO_LONG)
                found = find_layout([decode(line) for line in head], options.names, options.delimiter)
                return replace(
                    found, is_whole=len(head) < _HEAD_LINES and sum(map(len, head)) < _HEAD_BYTES / 2
                )

        self._job, self._file, self._decimal = job, file, options.decimal
        self._layout = job.team.from_root(layout)
        self.names, self.width = self._layout.names, self._layout.width
        self._cells = [
            CellReader(self.names[k] if self.names else k, [row[k] for row in self._layout.sample], options)
            for k in range(self.width)
        ]
        rows = self._layout.sample
        self.is_empty = not rows
        if rows and self._layout.is_whole:
            self.blanks = tuple(k for k in range(self.width) if not any(row[k] for row in rows))
        self.kinds = tuple(cells.kind for cells in self._cells)

    def is_readable(self, column: int) -> bool:
        if self.kinds[column] == "date":
            return True
        cells = (row[column] for row in self._layout.sample)
        return all(any(parse_number(cell, mark) is not None for mark in ".,") for cell in cells)

    def read_with_text(self, columns: Sequence[int], texts: Sequence[int]) -> tuple[Rows, np.ndarray]:
        for k in columns:
            self._cells[k].require_clear()
        choice = _Choice(columns, texts)
        run = _in_even_runs(self._job.team, self._parse(choice), choice)
        return Rows(run.numbers, run.lines), run.texts

    def _parse(self, choice: _Choice) -> list[_Part]:
        columns = [k for k in choice.numbers if self.kinds[k] != "date"]
        team, first_line = self._job.team, self._layout.start + 1
        blocks = self._file.blocks(self._layout.delimiter)
        is_large = team.sum(sum(len(block.text) for block in blocks)) > _SMALL
        blocks = [rest for block in blocks if (rest := _from_line(block, first_line)).text]
        parts: dict[int, _Part] = {}  # By the first line of the block.

        def read_quickly(decimal: str | None) -> None:
            parts.clear()
            if is_large:
                tried = self._job.map(lambda block: self._quickly(block, choice, decimal), blocks)
                parts.update({block.line: part for block, part in zip(blocks, tried, strict=True) if part})

        def read_carefully(block: Block) -> None:
            if block.line not in parts:
                parts[block.line] = self._carefully(block, choice, decimal)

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

    def _refuse_total(self, blocks: list[Block], parts: dict[int, _Part]) -> None:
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
        lines = ("\n" if _is_no_row(line) else line for line in io.StringIO(decode(block.text)))
        if delimiter == BLANKS:
            rows = enumerate((split(line.rstrip(), BLANKS) for line in lines), first)
        else:
            reader = csv.reader(lines, delimiter=delimiter, skipinitialspace=True)
            rows = ((first + reader.line_num - 1, row) for row in reader)  # type: ignore[assignment]
        return ((number, row) for number, row in rows if any(map(str.strip, row)))

    def _find_decimal(self, block: Block, columns: Sequence[int]) -> str | None:
        fields = ((number, row[k]) for number, row in self._rows(block) for k in columns if k < len(row))
        return find_decimal(fields, self._layout.delimiter)

    def _quickly(self, block: Block, choice: _Choice, decimal: str | None) -> _Part | None:
        """On the calling thread alone: left to itself, Arrow starts one for each core of the host."""
        import pyarrow
        from pyarrow import csv as arrow

        delimiter, (text, lines) = self._layout.delimiter, _only_rows(block.text)
        spelled = {k for k in choice.numbers if self.kinds[k] == "date"} | set(choice.texts)
        types = {
            str(k): pyarrow.binary() if k in spelled else pyarrow.float64()
            for k in {*choice.numbers, *spelled}
        }
        if spelled and delimiter == BLANKS and b'"' in text:  # Squeezing would change the text in quotes.
            return None
        try:
            table = arrow.read_csv(
                pyarrow.py_buffer(_squeeze(text) if delimiter == BLANKS else text),
                arrow.ReadOptions(
                    column_names=[str(k) for k in range(self.width)],
                    use_threads=False,
                    block_size=len(text) + 1,
                ),
                arrow.ParseOptions(delimiter=delimiter),
                arrow.ConvertOptions(
                    include_columns=list(types),
                    column_types=types,
                    null_values=MISSING,
                    decimal_point=decimal or ".",
                ),
                memory_pool=pyarrow.system_memory_pool(),
            )
        except pyarrow.ArrowInvalid:
            return None
        return self._from_arrow(table, choice, spelled, block.line + lines, decimal)

    def _from_arrow(
        self, table: Any, choice: _Choice, spelled: set[int], lines: np.ndarray, decimal: str | None
    ) -> _Part | None:
        """None if the block needs a closer look."""
        if len(table) != len(lines):
            return None
        cells = {k: [decode(cell).strip() for cell in table[str(k)].to_pylist()] for k in spelled}
        if any(cell.startswith('"') for k in choice.texts for cell in cells[k]):  # A quote after a space.
            return None
        numbers = np.empty((len(lines), len(choice.numbers)))
        for place, k in enumerate(choice.numbers):
            if k not in spelled:
                numbers[:, place] = _as_doubles(table[str(k)])
                continue
            try:
                numbers[:, place] = self._cells[k].read_all(cells[k], lines, decimal)
            except InputError:
                return None
        if np.isnan(numbers[:, 0]).any() and np.isnan(numbers).all(axis=1).any():
            return None
        texts = np.array([cells[k] for k in choice.texts], object).reshape(len(choice.texts), len(lines))
        return _Part(numbers, lines, texts.T)

    def _carefully(self, block: Block, choice: _Choice, decimal: str | None) -> _Part:
        numbers, lines, texts = [], [], []
        last_needed = max([*choice.numbers, *choice.texts])
        for number, row in self._rows(block):
            if len(row) != self.width and (
                len(row) <= last_needed or any(row[self.width :]) or self._layout.delimiter == BLANKS
            ):
                raise InputError(
                    f"row {number} has {len(row)} fields and the others have {self.width}; correct or "
                    "remove it"
                )
            if any(
                "\n" in field and field.count(self._layout.delimiter) >= 2 * (self.width - 1) for field in row
            ):
                raise InputError(f"a quote that opens before row {number} swallows other rows; close it")
            numbers += [self._cells[k].read(row[k], number, decimal) for k in choice.numbers]
            texts += [row[k].strip() for k in choice.texts]
            lines.append(number)
        return _Part(
            np.array(numbers, float).reshape(len(lines), len(choice.numbers)),
            np.array(lines, np.int64),
            np.array(texts, object).reshape(len(lines), len(choice.texts)),
        )
