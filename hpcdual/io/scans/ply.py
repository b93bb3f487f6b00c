"""PLY files, as text or binary. Text is read in double precision, whatever type the header declares."""

import re
from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np

from hpcdual.errors import InputError
from hpcdual.io.scans.polygons import Polygons
from hpcdual.io.scans.words import numbers, truncated
from hpcdual.native.jit import jit

_TYPES = {"char": "i1", "uchar": "u1", "short": "i2", "ushort": "u2", "int": "i4", "uint": "u4"}
_TYPES |= {"float": "f4", "double": "f8"}
_TYPES |= {np.dtype(code).name: code for code in (*_TYPES.values(), "i8", "u8", "f2")}
_BYTE_ORDERS = {"ascii": "", "binary_little_endian": "<", "binary_big_endian": ">"}
_WANTED = ("vertex", "face", "tristrips")


class Property(NamedTuple):
    name: str
    kind: np.dtype
    count_kind: np.dtype | None  # Of a list's length.


@dataclass(frozen=True)
class Element:
    name: str
    count: int
    properties: list[Property] = field(default_factory=list)

    @property
    def record(self) -> np.dtype | None:
        """None if it has lists."""
        if any(item.count_kind for item in self.properties):
            return None
        return np.dtype([(item.name, item.kind) for item in self.properties])


class Header(NamedTuple):
    """`size` is in bytes. In a text file, every property has the kind of a double."""

    byte_order: str
    elements: list[Element]
    size: int

    @property
    def has_faces(self) -> bool:
        return any(element.count for element in self.elements if element.name in _WANTED[1:])


def read_header(content: bytes) -> Header:
    if not re.match(rb"(\xef\xbb\xbf)?\s*ply\b", content, re.IGNORECASE):
        raise InputError("it is no PLY file, which starts with the word ply; correct its ending")
    start = re.search(rb"[\r\n]\s*format\s+(\w+)", content)
    end = re.search(rb"[\r\n][ \t]*end_header[ \t]*(\r\n|\n|\r)", content)
    if not start or not end:
        raise truncated("the PLY header has no end")
    if (order := _BYTE_ORDERS.get(start[1].decode().lower())) is None:
        raise InputError(f"the PLY format {start[1].decode()!r} is none of {', '.join(_BYTE_ORDERS)}")

    def kind(name: str) -> np.dtype:
        return np.dtype(order + _TYPES[name] if order else float)

    elements: list[Element] = []
    for line in content[: end.start()].splitlines():
        try:
            match line.decode("latin-1").lower().split():
                case ["element", name, count] if count.isdecimal():
                    elements.append(Element(name, int(count)))
                case ["property", "list", count, item, name]:
                    elements[-1].properties.append(Property(name, kind(item), kind(count)))
                case ["property", item, name, *_] if name not in (p.name for p in elements[-1].properties):
                    elements[-1].properties.append(Property(name, kind(item), None))
                case ["element" | "property", *_]:
                    raise LookupError
        except LookupError:
            raise InputError(
                f"cannot read the line {line.decode('latin-1')!r:.80} of the PLY header"
            ) from None
    return Header(order, elements, end.end())


@jit
def _walk(
    units: np.ndarray,
    position: int,
    sizes: np.ndarray,
    count_sizes: np.ndarray,
    big: bool,
    starts: np.ndarray,
) -> int:
    """Fill `starts` (records, properties), in bytes or numbers. Returns the end, or -1 beyond the units."""
    for record in range(starts.shape[0]):
        for k in range(len(sizes)):
            starts[record, k] = position
            if position + count_sizes[k] > len(units):
                return -1
            count = 0.0 if count_sizes[k] else 1.0
            for digit in range(count_sizes[k]):
                count = 256 * count + units[position + (digit if big else count_sizes[k] - 1 - digit)]
            if not 0 <= count <= len(units):
                return -1
            position += count_sizes[k] + int(count) * sizes[k]
    return position if position <= len(units) else -1


class _Body:
    """What follows the header, in units: the bytes of a binary file, or the numbers of a text."""

    def __init__(self, header: Header, content: bytes) -> None:
        self._big, self._position = header.byte_order == ">", 0
        if header.byte_order:
            self._units = np.frombuffer(content, np.uint8, offset=header.size)
        else:
            self._units = numbers(re.sub(rb"(#|comment|\{).*|\x1a", b"", content[header.size :]))

    def _size(self, kind: np.dtype | None) -> int:
        return 0 if kind is None else kind.itemsize // self._units.itemsize

    def _values(self, starts: np.ndarray, kind: np.dtype) -> np.ndarray:
        if not len(starts):
            return np.empty(0, kind)
        windows = np.lib.stride_tricks.sliding_window_view(self._units, self._size(kind))
        return windows[starts].view(kind)[:, 0]

    def _list(self, starts: np.ndarray, item: Property) -> Polygons:
        assert item.count_kind is not None
        sizes, step = self._values(starts, item.count_kind).astype(np.int64), self._size(item.kind)
        before = starts + self._size(item.count_kind) - step * (np.cumsum(sizes) - sizes)
        corners = self._values(np.repeat(before, sizes) + step * np.arange(sizes.sum()), item.kind)
        return Polygons(sizes, np.nan_to_num(corners, nan=-2, posinf=-2, neginf=-2).astype(np.int64))

    def read(self, element: Element) -> tuple[dict[str, np.ndarray], dict[str, Polygons]]:
        """The single properties and the lists of the next element."""
        items, first = element.properties, self._position
        cut_short = truncated(f"the PLY header promises {element.count:,} of {element.name!r}")
        least = sum(self._size(item.count_kind or item.kind) for item in items) * element.count
        if first + least > len(self._units):
            raise cut_short
        if not items:
            return {}, {}
        if element.record is not None:
            self._position += least
            records = self._units[first : self._position].view(element.record)
            return {item.name: records[item.name] for item in items}, {}
        starts = np.empty((element.count, len(items)), np.int64)
        sizes = np.array([self._size(item.kind) for item in items])
        count_sizes = np.array([self._size(item.count_kind) for item in items])
        self._position = _walk(self._units, first, sizes, count_sizes, self._big, starts)
        if self._position < 0:
            raise cut_short
        columns = list(zip(items, starts.T, strict=True))
        return (
            {item.name: self._values(at, item.kind) for item, at in columns if not item.count_kind},
            {item.name: self._list(at, item) for item, at in columns if item.count_kind},
        )


def read_ply(content: bytes) -> tuple[dict[str, np.ndarray], dict[str, Polygons]]:
    """The properties of the vertices, and the corners of the elements `face` and `tristrips`."""
    header = read_header(content)
    body, columns, polygons = _Body(header, content), {}, {}
    for element in header.elements:
        singles, lists = body.read(element)
        if element.name == "vertex":
            columns = singles
        elif element.name in _WANTED and element.count:
            if not lists:
                raise InputError(f"the PLY element {element.name!r} has no list of vertices")
            polygons[element.name] = lists[min(lists, key=lambda name: not name.startswith("vertex_ind"))]
    return columns, polygons
