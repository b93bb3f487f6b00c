"""OBJ, OFF and STL files. Their names and comments are never decoded, so any encoding will do."""

import io
import re
from array import array
from collections.abc import Iterator
from pathlib import Path
from typing import NamedTuple

import numpy as np

from hpcdual.errors import InputError
from hpcdual.io.scans.polygons import Polygons
from hpcdual.io.scans.words import numbers, truncated
from hpcdual.io.text import normalise

_STL_HEADER = 84
_STL_RECORD = np.dtype([("normal", "<f4", 3), ("corners", "<f4", (3, 3)), ("attribute", "<u2")])


class Content(NamedTuple):
    """`normals` are those of the vertices, and matter only where there are no polygons."""

    vertices: np.ndarray
    polygons: Polygons
    normals: np.ndarray | None = None


class _Lines:
    """The words of each line that has any, and the error for the line at which reading has stopped."""

    def __init__(self, text: bytes) -> None:
        self._text, self._stream, self._number, self._line = text, io.BytesIO(text), 0, b""

    def __iter__(self) -> Iterator[list[bytes]]:
        begun: list[bytes] = []
        for line in self._stream:
            self._number += 1
            self._line = line
            words = line.partition(b"#")[0].split()
            if words and words[-1].endswith(b"\\") and (begun or words[0] in (b"v", b"vn", b"f")):
                begun += b" ".join(words)[:-1].split()
            elif words:
                yield begun + words
                begun = []

    def error(self) -> InputError:
        shown = f"line {self._number}, {self._line.decode('latin-1').strip()!r:.80},"
        if not self._text[self._stream.tell() :].strip():
            return truncated(f"{shown} is its last and is incomplete")
        return InputError(f"{shown} cannot be read; correct or remove it")


def _triples(flat: array) -> np.ndarray:
    return np.array(flat, float).reshape(-1, 3)


def read_obj(path: Path, content: bytes) -> Content:
    """Indices count from 1, and negative ones back from the last vertex so far."""
    lines, sizes, corners = _Lines(normalise(path, content)), array("q"), array("q")
    vectors = {b"v": array("d"), b"vn": array("d")}
    try:
        for key, *words in lines:
            if key in vectors:
                x, y, z = map(float, words[:3])
                vectors[key].extend((x, y, z))
            elif key == b"f":
                if len(words) < 3:
                    raise lines.error()
                so_far = len(vectors[b"v"]) // 3
                indices = (int(word.partition(b"/")[0]) for word in words)
                corners.extend(so_far + index if index < 0 else index - 1 for index in indices)
                sizes.append(len(words))
    except InputError:
        raise
    except (ValueError, OverflowError):
        raise lines.error() from None
    vertices, normals = _triples(vectors[b"v"]), _triples(vectors[b"vn"])
    polygons = Polygons(np.array(sizes, np.int64), np.array(corners, np.int64))
    return Content(vertices, polygons, normals if len(normals) == len(vertices) else None)


def read_off(path: Path, content: bytes) -> Content:
    """Also its variants with normals, colours and texture coordinates after a vertex or a face."""
    text = normalise(path, content)
    keyword = re.match(rb"(?:\s|#.*\n)*(?:ST)?C?(N?)OFF", text)
    lines = _Lines(b"\n" * keyword[0].count(b"\n") + text[keyword.end() :] if keyword else text)
    width = 6 if keyword and keyword[1] else 3
    rows, flat, sizes, corners = iter(lines), array("d"), array("q"), array("q")
    try:
        n_vertices, n_faces = map(int, next(rows)[:2])
        for _ in range(n_vertices):
            words = next(rows)
            flat.extend([float(words[k]) for k in range(width)])
        for _ in range(n_faces):
            words = next(rows)
            sizes.append(max(int(words[0]), 0))
            corners.extend([int(words[k + 1]) for k in range(sizes[-1])])
    except StopIteration:
        raise truncated("it holds fewer vertices or faces than its first line promises") from None
    except (ValueError, IndexError, OverflowError):
        raise lines.error() from None
    table = np.array(flat, float).reshape(-1, width)
    polygons = Polygons(np.array(sizes, np.int64), np.array(corners, np.int64))
    return Content(table[:, :3].copy(), polygons, table[:, 3:] if width == 6 else None)


def read_stl(path: Path, content: bytes) -> Content:
    """A binary file may start with `solid` too, so its length and its zero bytes decide."""
    count = int.from_bytes(content[_STL_HEADER - 4 : _STL_HEADER], "little")
    size = _STL_HEADER + count * _STL_RECORD.itemsize
    is_wide_text = content.startswith((b"\xff\xfes\0", b"\xfe\xff\0s"))
    if len(content) == size or (0 in content[: 2 * _STL_HEADER] and not is_wide_text):
        if len(content) < size:
            raise truncated(f"its header promises {count:,} triangles")
        vertices = np.frombuffer(content, _STL_RECORD, count, _STL_HEADER)["corners"].astype(float)
    else:
        text = normalise(path, content).lower()
        vertices = numbers(b" ".join(re.findall(rb"(?:loop|\n)\s*vertex\s([^\n]*)", text)))
        last_facet = text.rpartition(b"endfacet")[2]
        if len(vertices) % 9 or (len(vertices) and not re.search(rb"end\s?solid", last_facet)):
            raise truncated("it does not end with a whole facet and endsolid")
    vertices = vertices.reshape(-1, 3)
    return Content(vertices, Polygons(np.full(len(vertices) // 3, 3), np.arange(len(vertices))))
