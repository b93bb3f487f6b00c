"""Covariates from rasters, at any points."""

import contextlib
from collections.abc import Callable, Iterator, Mapping, Sequence
from pathlib import Path

import numpy as np

from hpcdual.errors import InputError
from hpcdual.geometry.crs import Transform, is_geographic
from hpcdual.geometry.sphere import wrapped
from hpcdual.io.readers.raster import Band, sample
from hpcdual.io.readers.table import decoding
from hpcdual.io.tables import open_band
from hpcdual.parallel.job import Job
from hpcdual.tasks.rows import size_limit

Sampler = Callable[[np.ndarray], np.ndarray]


def _sampler(path: Path, band: Band, crs: str | None) -> Sampler:
    transform = Transform(crs, band.crs)
    has_turns = crs is not None and is_geographic(band.crs or crs)

    def values(positions: np.ndarray) -> np.ndarray:
        positions = transform(positions)
        if has_turns:
            with np.errstate(invalid="ignore"):
                positions = np.column_stack([wrapped(positions[:, 0], band.west), positions[:, 1]])
        with decoding(path):
            return sample(band, positions)

    return values


@contextlib.contextmanager
def open_rasters(
    job: Job, files: Mapping[str, Path], crs: str | None, horizontal: Sequence[int]
) -> Iterator[Sampler]:
    """What gives a column for each file at points (m, d), NaN where it has no data. Opening is collective."""
    limit = size_limit(job)
    with contextlib.ExitStack() as stack:
        with job.team.together():
            bands = [(path, open_band(job.team, path, name, limit, stack)) for name, path in files.items()]
            samplers = [_sampler(path, band, crs) for path, band in bands]

        def covariates(points: np.ndarray) -> np.ndarray:
            if points.shape[1] < 2:
                raise InputError("evaluate.covariates: a raster needs data with two axes or more")
            return np.column_stack([sampler(points[:, horizontal]) for sampler in samplers])

        yield covariates
