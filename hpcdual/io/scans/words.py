"""Numbers in the text of mesh files, and what to say when there are too few."""

import re

import numpy as np

from hpcdual.errors import InputError

_AT_ONCE = 2**22  # Bytes. As Python objects, words take ten times their size.
_BLANK = re.compile(rb"\s|\Z")


def truncated(reason: str) -> InputError:
    return InputError(f"the file is truncated: {reason}; copy or export it again")


def as_numbers(words: list[bytes]) -> np.ndarray:
    try:
        return np.fromiter(map(float, words), float, len(words))
    except ValueError as error:
        word = str(error).partition(": b")[2]
        raise InputError(f"the file is damaged or truncated: {word:.40} is no number") from None


def numbers(text: bytes) -> np.ndarray:
    """Of all words."""
    parts, start = [np.empty(0)], 0
    while start < len(text):
        blank = _BLANK.search(text, min(start + _AT_ONCE, len(text)))
        assert blank is not None
        parts.append(as_numbers(text[start : blank.end()].split()))
        start = blank.end()
    return np.concatenate(parts)
