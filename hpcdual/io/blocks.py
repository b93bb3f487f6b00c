"""A text file as blocks of whole rows, of which each rank holds its share.

The cuts follow from the file alone, so what is read from the blocks is the same on any number of ranks.
"""

import itertools
import re
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import NamedTuple

import numpy as np

from hpcdual.errors import InputError
from hpcdual.io import text
from hpcdual.parallel.runs import Runs
from hpcdual.parallel.team import Team

LONGEST_LINE = 100_000
TOO_LONG = f"a line is longer than the limit of {LONGEST_LINE:,} characters"

_BLOCK = 2**20  # Bytes: some milliseconds of work, which dwarf the cost of a call to Arrow.
_LONGEST_SEARCH = 2**24  # Bytes without a line end, after which a file is refused rather than held whole.
_LINE_END = re.compile(rb"[\r\n]+(?=[^\r\n])")  # A whole run, since CR LF must not be parted.

Read = Callable[[int, int], bytes]  # The bytes from one offset to another, or to the end.


class Block(NamedTuple):
    """Text with plain line ends, and the number of its first line in the file, counted from 1."""

    line: int
    text: bytes


def _quoted_fields(window: bytes, delimiter: str) -> list[tuple[int, int]]:
    """The spans of the fields in quotes, if any of them may hold a line end.

    A quote counts only at the edge of a field, so inch marks do no harm and a window may start anywhere.
    """
    if b'"' not in window:
        return []
    codes = np.frombuffer(window, np.uint8)
    line_ends = np.flatnonzero((codes == ord("\n")) | (codes == ord("\r")))
    if not (np.searchsorted(np.flatnonzero(codes == ord('"')), line_ends) % 2).any():
        return []
    edge = rb"[\r\n" + re.escape(delimiter.encode()) + rb"]"
    field = re.compile(rb"(?<=" + edge + rb') *"(?:[^"]++|"")*+"(?= *' + edge + rb")")
    return [match.span() for match in field.finditer(window)]


def _row_start(read: Read, position: int, delimiter: str) -> int:
    """The offset of the first row that starts after `position`, or else that of the end."""
    for origin in range(position, position + _LONGEST_SEARCH, LONGEST_LINE):
        start, stop = max(origin - LONGEST_LINE, 0), origin + 2 * LONGEST_LINE
        window = read(start, stop)
        is_last = len(window) < stop - start
        cut = _LINE_END.search(window, origin - start)
        for opening, closing in _quoted_fields(window, delimiter):
            if cut and opening < cut.end() < closing:
                cut = _LINE_END.search(window, closing)
        if cut and (is_last or start + cut.start() <= origin + LONGEST_LINE):
            return start + cut.end()
        if is_last:
            return start + len(window)
    raise InputError(TOO_LONG)


class _Stream:
    """Text that comes in pieces, of which only the latest are kept."""

    def __init__(self, pieces: Iterator[bytes]) -> None:
        self._pieces, self._kept, self._offset = pieces, bytearray(), 0

    def read(self, start: int, stop: int) -> bytes:
        while self._offset + len(self._kept) < stop and (piece := next(self._pieces, None)) is not None:
            self._kept += piece
        return bytes(memoryview(self._kept)[start - self._offset : stop - self._offset])

    def blocks(self, delimiter: str) -> Iterator[bytes]:
        start = 0
        while self.read(start, start + 1):
            reached = start + len(self.read(start, start + _BLOCK))
            stop = _row_start(self.read, reached, delimiter)
            yield text.tidy(self.read(start, stop), first=start == 0, last=not self.read(stop, stop + 1))
            start = stop
            if (spent := start - LONGEST_LINE - self._offset) > 0:
                del self._kept[:spent]
                self._offset += spent


class TextFile:
    """Ranks read their own byte ranges of plain text. Packed or wide text passes through rank 0.

    So does the text that `convert` makes there of another kind of file. Making one is collective.
    """

    def __init__(
        self,
        team: Team,
        path: Path,
        limit: float,
        encoding: str | None,
        convert: Callable[[], Iterator[bytes]] | None = None,
    ) -> None:
        self._team, self.path = team, path
        self._stream: _Stream | None = None
        self._size, self._encoding, self._streamed = team.from_root(
            lambda: self._open_converted(convert()) if convert else self._open(limit, encoding)
        )

    def _open_converted(self, pieces: Iterator[bytes]) -> tuple[int, None, bool]:
        self._stream = _Stream(pieces)
        return 0, None, True

    def _open(self, limit: float, given: str | None) -> tuple[int, str | None, bool]:
        path = self.path
        with text.reading(path):
            size = text.checked_size(path, limit)
            pieces = text.unpacked_pieces(path, limit)
            first = next(pieces, b"")
            encoding = text.find_encoding(path, first, given)
            self._stream = _Stream(text.as_utf8(path, itertools.chain([first], pieces), encoding))
            text.require_text(path, self._stream.read(0, text.TELLING_BYTES))
            packed = text.packer(self._read(0, text.TELLING_BYTES)) is not None
        return size, encoding, packed or not text.is_narrow(encoding)

    def _read(self, start: int, stop: int) -> bytes:
        return text.read_range(self.path, start, stop)

    def head(self, count: int, size: int) -> list[bytes]:
        """The first `count` lines, as far as they end within `size` bytes. On rank 0 alone."""
        assert self._stream is not None
        for attempt in (size // 16, size):  # The first is enough for all but very wide tables.
            content = self._stream.read(0, attempt)
            is_all = len(content) < attempt
            lines = text.tidy(content, first=True, last=is_all).split(b"\n", count)
            if is_all or len(lines) > count:
                return lines[:count]
        return lines[:-1]

    def blocks(self, delimiter: str) -> list[Block]:
        """This rank's, in the order of the file. It can be called once. Collective."""
        own = self._deal(delimiter) if self._streamed else self._read_ranges(delimiter)
        lines = np.zeros(int(self._team.sum(len(own))), np.int64)
        lines[list(own)] = [count_lines(content) for content in own.values()]
        lines = self._team.sum(lines, np.int64)
        first_lines = 1 + np.cumsum(lines) - lines
        return [Block(int(first_lines[number]), content) for number, content in own.items()]

    def _read_ranges(self, delimiter: str) -> dict[int, bytes]:
        self._stream = None
        team, own = self._team, {}
        runs = Runs.even(team, -(-self._size // _BLOCK))
        cuts = np.zeros(runs.n + 1, np.int64)
        with team.together(), text.reading(self.path):
            for number in runs.numbers.tolist():
                cuts[number + 1] = _row_start(self._read, min((number + 1) * _BLOCK, self._size), delimiter)
        cuts = np.maximum.accumulate(team.sum(cuts, np.int64))
        with team.together(), text.reading(self.path):
            for number in runs.numbers.tolist():
                start, stop = cuts[number : number + 2].tolist()
                content = b"".join(text.as_utf8(self.path, [self._read(start, stop)], self._encoding))
                own[number] = text.tidy(content, first=start == 0, last=stop == self._size)
        return own

    def _deal(self, delimiter: str) -> dict[int, bytes]:
        """Rank 0 hands the blocks round as it unpacks them, and ends with None, also after an error."""
        team, own = self._team, {}
        with team.together(), text.reading(self.path):
            if self._stream is None:
                own = dict(iter(lambda: team.receive(0), None))
            else:
                try:
                    for number, content in enumerate(self._stream.blocks(delimiter)):
                        if rank := number % team.size:
                            team.send((number, content), rank)
                        else:
                            own[number] = content
                finally:
                    for rank in range(1, team.size):
                        team.send(None, rank)
        return own


def count_lines(content: bytes) -> int:
    """The line ends in it. NumPy counts several times as fast as `bytes.count`."""
    return int(np.count_nonzero(np.frombuffer(content, np.uint8) == ord("\n")))
