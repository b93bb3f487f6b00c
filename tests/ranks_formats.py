"""Run by test_maps.py on real ranks: each reads its share of every format, and they write maps together."""

import sys
from pathlib import Path

import numpy as np
import pytest
from formats import TABLE_FORMATS, save_csv, save_geotiff, save_laz, save_netcdf, save_parquet, survey
from test_maps import check_written_maps

from hpcdual.config.data import Data
from hpcdual.config.evaluate import Evaluate
from hpcdual.errors import InputError
from hpcdual.io import blocks as text_blocks
from hpcdual.io.maps import blocks
from hpcdual.io.tables import write_table
from hpcdual.parallel.job import Job
from hpcdual.parallel.launch import world
from hpcdual.parallel.runs import Runs, whole
from hpcdual.tasks.inputs import read_samples
from hpcdual.tasks.targets import Axes, read_target_table


def read(job, path, save, *content, **keys):
    job.team.on_root(lambda: save(path, *content))
    samples, _ = read_samples(job, Data(file=path, **keys))
    numbers = whole(job.team, np.hstack([samples.points, samples.values]))
    assert len(samples) == Runs.even(job.team, len(numbers)).n_own
    return numbers


def tables(job, folder):
    for n in (2, 500):
        for number, save in enumerate(TABLE_FORMATS):
            numbers = read(job, folder / f"table-{n}-{number}", save, survey(n))
            np.testing.assert_array_equal(numbers.T, list(survey(n).values()))
    cloud, classes = survey(120_000), np.arange(120_000) // 7000  # Three chunks of a LAZ file.
    numbers = read(job, folder / "cloud", save_laz, cloud | {"classification": classes}, classes=[2, 15])
    np.testing.assert_array_equal(numbers[:, 2], cloud["z"][np.isin(classes, [2, 15])])
    with pytest.raises(InputError, match="bad: row 99, column 'h'"):
        read(job, folder / "bad", save_parquet, {"x": np.arange(100), "h": ["1"] * 99 + ["a"]})


def rasters(job, folder):
    image = np.random.default_rng(0).random((2, 7, 5))
    image[0, :4] = np.nan
    numbers = read(job, folder / "tif", save_geotiff, image[0], (1, 0, 5, 0, -1, 9))
    np.testing.assert_array_equal(numbers[:, 2], image[0, 4:].ravel())
    axes = {name: ([name], np.arange(n), {}) for name, n in zip("zyx", image.shape, strict=True)}
    numbers = read(job, folder / "nc", save_netcdf, axes | {"h": (list("zyx"), image, {})})
    np.testing.assert_array_equal(numbers[:, 3], image[tuple(numbers[:, 2::-1].T.astype(int))])
    assert len(numbers) == 50


def kept_columns(job, folder):
    labels = [f"p{k}" for k in range(900)]
    job.team.on_root(lambda: save_csv(folder / "at", {"id": labels} | survey(900)))
    targets = read_target_table(job, Evaluate(points=folder / "at", keep=["id"]), Axes(("x", "y"), (0, 1)))
    write_table(job.team, folder / "kept.csv", ["id", "x", "y"], targets.points, {0: targets.kept[:, 0]})
    written, given = ((folder / name).read_text().splitlines() for name in ("kept.csv", "at"))
    assert written == [line.rpartition(",")[0] for line in given]


if __name__ == "__main__":
    text_blocks._BLOCK, blocks._NUMBERS_AT_ONCE = 4000, 1
    with Job(world()).running() as job:
        for check in (tables, rasters, kept_columns, check_written_maps):
            check(job, Path(sys.argv[1]))
