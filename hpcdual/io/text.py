"""From a file to UTF-8 compatible bytes with plain line ends, whatever it was saved as."""

import codecs
import contextlib
import csv
import importlib
import zlib
from collections.abc import Iterable, Iterator
from pathlib import Path

from hpcdual.errors import InputError
from hpcdual.io.files import format_bytes

_PACKED = {b"\x1f\x8b": "gzip", b"\xfd7zXZ": "lzma", b"BZh": "bz2"}
_MARKS = {
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
}
_MOST_EXPANSION = 200  # Tables of numbers pack 3 to 30 times.
_ANY_EXPANSION_UP_TO = 2**28  # Bytes that do no harm, however well they were packed.
_PIECE = 2**21
TELLING_BYTES = 4096  # So many at the start of a file tell its encoding, and whether it is text.


@contextlib.contextmanager
def reading(path: Path) -> Iterator[None]:
    """Whatever goes wrong with the file inside is an `InputError` that names it."""
    try:
        yield
    except (InputError, OSError, csv.Error) as error:
        reason = getattr(error, "strerror", None) or str(error)
        raise InputError(reason if reason.startswith(str(path)) else f"{path}: {reason}") from None


def checked_size(path: Path, limit: float) -> int:
    if path.is_dir() or not path.exists():
        raise InputError(f"{path}: no such file")
    if not path.is_file():
        raise InputError(f"{path} is not a regular file")
    if (size := path.stat().st_size) > limit:
        raise InputError(f"{path} is larger than the limit of {format_bytes(limit)}")
    return size


def unpacked_limit(path: Path, limit: float) -> float:
    """The most bytes that a file of any format may unpack to."""
    return min(limit, max(_MOST_EXPANSION * checked_size(path, limit), _ANY_EXPANSION_UP_TO))


def require_unpacked_size(path: Path, size: float, limit: float) -> None:
    """For a file that states its `size` before it is unpacked."""
    if size > (most := unpacked_limit(path, limit)):
        raise InputError(
            f"{path} unpacks to {format_bytes(size)}, more than the limit of {format_bytes(most)}"
        )


def read_range(path: Path, start: int, stop: int) -> bytes:
    with open(path, "rb") as file:
        file.seek(start)
        return file.read(stop - start)


def packer(start: bytes) -> str | None:
    """The module that unpacks a file which starts so."""
    return next((name for magic, name in _PACKED.items() if start.startswith(magic)), None)


def unpacked_pieces(path: Path, limit: float) -> Iterator[bytes]:
    """The content of a plain, gzip, xz or bzip2 file of at most `limit` bytes."""
    size, module = checked_size(path, limit), packer(read_range(path, 0, TELLING_BYTES))
    if module is None:
        yield from (read_range(path, start, start + _PIECE) for start in range(0, size, _PIECE))
        return
    import lzma

    limit, unpacked = unpacked_limit(path, limit), 0
    try:
        with importlib.import_module(module).open(path) as file:
            while piece := file.read(_PIECE):
                unpacked += len(piece)
                if unpacked > limit:
                    raise InputError(f"{path} unpacks to more than the limit of {format_bytes(limit)}")
                yield piece
    except (OSError, EOFError, lzma.LZMAError, zlib.error) as error:
        raise InputError(f"{path} is damaged or cut short ({error})") from None


def read_unpacked(path: Path, limit: float) -> bytes:
    with reading(path):
        return b"".join(unpacked_pieces(path, limit))


def _not_text(path: Path) -> InputError:
    return InputError(f"{path} is not a text file; unpack an archive, and save a spreadsheet as xlsx or CSV")


def find_encoding(path: Path, start: bytes, given: str | None) -> str | None:
    """A named or wide encoding. Others need no name, since digits are the same in all of them."""
    head = start[:TELLING_BYTES]
    if head.startswith((b"PK\x03\x04", b"\xd0\xcf\x11\xe0")):
        raise _not_text(path)
    marked = next((name for mark, name in _MARKS.items() if head.startswith(mark)), None)
    encoding = given or marked
    if not marked and _codec_name(given) in _MARKS.values():
        return f"{_codec_name(given)}-le"  # Without a mark, the byte order is that of Windows.
    if encoding is None and head.count(0) > len(head) / 4:
        return "utf-16-le" if head[1::2].count(0) > head[::2].count(0) else "utf-16-be"
    return encoding


def _codec_name(encoding: str | None) -> str:
    try:
        return codecs.lookup(encoding or "").name
    except LookupError:
        return ""


def is_narrow(encoding: str | None) -> bool:
    """Whether text in this encoding can be cut at the bytes of ASCII's line ends and decoded in parts."""
    families = ("utf-8", "ascii", "iso8859", "cp125", "mac-", "koi8")
    return encoding is None or _codec_name(encoding).startswith(families)


def as_utf8(path: Path, pieces: Iterable[bytes], encoding: str | None) -> Iterator[bytes]:
    if encoding is None:
        yield from pieces
        return
    try:
        " ".encode(encoding)  # Unlike a decoder, this refuses codecs that are not for text.
        yield from (text.encode() for text in codecs.iterdecode(pieces, encoding))
    except (UnicodeError, LookupError) as error:
        reason = str(error)
        if isinstance(error, UnicodeDecodeError):  # Its own text counts from the start of a piece.
            reason = f"{error.reason} in {error.object[max(error.start - 20, 0) : error.end + 20]!r}"
        raise InputError(f"{path} is not text in the encoding {encoding} ({reason})") from None


def require_text(path: Path, start: bytes) -> None:
    if 0 in start[:TELLING_BYTES]:
        raise _not_text(path)


def tidy(content: bytes, *, first: bool, last: bool) -> bytes:
    """With plain line ends, and without the marks that open and close a file if it has those parts."""
    if first:
        content = content.removeprefix(codecs.BOM_UTF8)
    if last:
        content = content.removesuffix(b"\x1a")
    if b"\r" in content:
        content = content.replace(b"\r\r\n", b"\n").replace(b"\r\n", b"\n").replace(b"\r", b"\n")
    return content


def normalise(path: Path, content: bytes) -> bytes:
    """Of a whole file."""
    content = b"".join(as_utf8(path, [content], find_encoding(path, content, None)))
    require_text(path, content)
    return tidy(content, first=True, last=True)


def decode(content: bytes) -> str:
    try:
        return content.decode()
    except UnicodeError:
        return content.decode("cp1252", errors="replace")
