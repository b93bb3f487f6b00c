"""Memory as vector loops like it."""

import math

import numpy as np

_CACHE_LINE = 64  # Bytes.


def aligned_zeros(*shape: int, dtype: type = np.float64) -> np.ndarray:
    """They start at a cache line, so that no vector straddles two."""
    size = math.prod(shape) * np.dtype(dtype).itemsize
    memory = np.zeros(size + _CACHE_LINE, np.uint8)
    return memory[-memory.ctypes.data % _CACHE_LINE :][:size].view(dtype).reshape(shape)
