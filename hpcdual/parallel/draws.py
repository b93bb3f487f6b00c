"""Random numbers for distributed items that are the same on any number of ranks."""

from collections.abc import Callable

import numpy as np

from hpcdual.parallel.runs import Runs

_CHUNK = 2**20  # Items from one generator. A rank draws about 10 ms' worth that it does not need.


def drawn(runs: Runs, seed: int, draw: Callable[[np.random.Generator, int], np.ndarray]) -> np.ndarray:
    """This rank's run of `draw(generator, size)` for each fixed chunk of the items. Not collective."""
    first_chunk = runs.first // _CHUNK
    chunks = [
        draw(np.random.default_rng([seed, k] if k else seed), min(_CHUNK, runs.n - k * _CHUNK))
        for k in range(first_chunk, max(-(-runs.stop // _CHUNK), first_chunk + 1))
    ]
    return np.concatenate(chunks)[runs.first - first_chunk * _CHUNK :][: runs.n_own]
