"""From a file to UTF-8 compatible bytes with plain line ends, whatever it was saved as."""

import codecs
import importlib
import io
import zlib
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


def read_unpacked(path: Path, limit: float) -> bytes:
    """The content of a plain, gzip, xz or bzip2 file of at most `limit` bytes."""
    try:
        if path.is_dir() or not path.exists():
            raise InputError(f"{path}: no such file")
        if not path.is_file():
            raise InputError(f"{path} is not a regular file")
        if path.stat().st_size > limit:
            raise InputError(f"{path} is larger than the limit of {format_bytes(limit)}")
        content = path.read_bytes()
    except OSError as error:
        raise InputError(f"{path}: {error.strerror}") from None
    return _unpack(path, content, limit)


def _unpack(path: Path, content: bytes, limit: float) -> bytes:
    module = next((name for magic, name in _PACKED.items() if content.startswith(magic)), None)
    if module is None:
        return content
    import lzma

    limit, parts = min(limit, max(_MOST_EXPANSION * len(content), 2**28)), []
    try:
        with importlib.import_module(module).open(io.BytesIO(content)) as file:
            while part := file.read(2**24):
                parts.append(part)
                if len(parts) * 2**24 - 2**24 + len(part) > limit:
                    raise InputError(f"{path} unpacks to more than the limit of {format_bytes(limit)}")
    except (OSError, EOFError, lzma.LZMAError, zlib.error) as error:
        raise InputError(f"{path} is damaged or cut short ({error})") from None
    return b"".join(parts)


def normalise(path: Path, content: bytes, encoding: str | None = None) -> bytes:
    """Wide and named encodings become UTF-8. Others stay, since digits are the same in all of them."""
    encoding = encoding or next((name for mark, name in _MARKS.items() if content.startswith(mark)), None)
    head, not_text = content[:4096], f"{path} is not a text file; save spreadsheets and archives as CSV"
    if head.startswith((b"PK\x03\x04", b"\xd0\xcf\x11\xe0")):
        raise InputError(not_text)
    if encoding is None and head.count(0) > len(head) / 4:
        encoding = "utf-16-le" if head[1::2].count(0) > head[::2].count(0) else "utf-16-be"
    try:
        content = content.decode(encoding).encode() if encoding else content
    except (UnicodeError, LookupError) as error:
        raise InputError(f"{path} is not text in the encoding {encoding} ({error})") from None
    if 0 in content[:4096]:
        raise InputError(not_text)
    content = content.removeprefix(codecs.BOM_UTF8).removesuffix(b"\x1a")
    if b"\r" in content:
        content = content.replace(b"\r\r\n", b"\n").replace(b"\r\n", b"\n").replace(b"\r", b"\n")
    return content


def decode(content: bytes) -> str:
    try:
        return content.decode()
    except UnicodeError:
        return content.decode("cp1252", errors="replace")
