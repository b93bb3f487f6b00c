"""Memory as vector loops like it, and the allocator's settings."""

import ctypes
import math

import numpy as np

_CACHE_LINE = 64  # Bytes.
_TRIM_THRESHOLD, _MMAP_THRESHOLD = -1, -3  # The numbers of the settings in glibc's malloc.h.
_LARGEST_KEPT, _MOST_KEPT = 2**25, 2**27  # Bytes: of one array, which is the most that glibc allows; in all.


def aligned_zeros(*shape: int, dtype: type = np.float64) -> np.ndarray:
    """They start at a cache line, so that no vector straddles two."""
    size = math.prod(shape) * np.dtype(dtype).itemsize
    memory = np.zeros(size + _CACHE_LINE, np.uint8)
    return memory[-memory.ctypes.data % _CACHE_LINE :][:size].view(dtype).reshape(shape)


def keep_freed_memory() -> None:
    """Let the process reuse the pages of temporary arrays, each of which would else be faulted in anew."""
    if mallopt := getattr(ctypes.CDLL(None), "mallopt", None):
        mallopt(_MMAP_THRESHOLD, _LARGEST_KEPT)
        mallopt(_TRIM_THRESHOLD, _MOST_KEPT)
