"""Run by test_tables.py on real ranks: what they read and write together, against the known content."""

import errno
import gzip
import os
import sys
from pathlib import Path
from unittest import mock

import h5py
import numpy as np
import pytest

from hpcdual.config.data import Data
from hpcdual.errors import InputError, StorageError
from hpcdual.fitting.samples import Samples
from hpcdual.geometry.grid import Grid
from hpcdual.io import blocks, grids
from hpcdual.io.shared_file import write_hdf5
from hpcdual.io.tables import write_table
from hpcdual.parallel.job import Job
from hpcdual.parallel.launch import world
from hpcdual.parallel.runs import Runs, whole
from hpcdual.parallel.team import Team
from hpcdual.tasks.inputs import read_samples, read_targets

NAMED = {"coordinates": ["x", "y"], "values": ["h"]}
TABLE = np.random.default_rng(0).random((500, 3))
LINES = [",".join(map(repr, row)) for row in TABLE.tolist()]


def read(job, folder, content, **keys):
    if content is not None:
        encoded = content.encode() if isinstance(content, str) else content
        job.team.on_root(lambda: (folder / "table").write_bytes(encoded))
    samples, _ = read_samples(job, Data(file=folder / "table", **keys))
    numbers = whole(job.team, np.hstack([samples.points, samples.values]))
    assert len(samples) == Runs.even(job.team, len(numbers)).n_own
    return numbers, whole(job.team, samples.rows)


def text_in_every_form(job, folder):
    notes = ['"a, ""b""\n1,2\n"', '5" pipe', "c", '"\nd"', "e"]
    lines, rows, line = ["# title", "x,y,h,note"], [], 2
    for k, numbers in enumerate(LINES):
        before = ["# note", ""] if k % 97 == 96 else []
        lines += [*before, f"{numbers},{notes[k % 5] if k > 150 else 'f'}"]
        line += len(before) + 1 + lines[-1].count("\n")
        rows.append(line)
    for end in ("\n", "\r\n", "\r", "\r\r\n"):
        text = "\n".join(lines).replace("\n", end)
        forms = [
            text,
            (text + end + "\x1a").encode("utf-8-sig"),
            text.encode("utf-16"),
            gzip.compress(text.encode()),
        ]
        for content in forms:
            numbers, found = read(job, folder, content, **NAMED)
            np.testing.assert_array_equal(numbers, TABLE)
            np.testing.assert_array_equal(found, rows)


def one_decimal_mark(job, folder):
    text = "x;y;h\n" + "1;2;3\n" * 4000 + "1;2;1.234,5\n" + "1;2;3\n" * 2000 + "1;2;1.234\n"
    assert read(job, folder, text)[0][[4000, -1], 2].tolist() == [1234.5, 1234]


def first_error_everywhere(job, folder):
    def with_rows(changes):
        return "\n".join(["x,y,h", *(changes.get(k + 2, line) for k, line in enumerate(LINES))])

    cases = {
        "row 260, column 'h'": with_rows({260: "1,2,a", **dict.fromkeys(range(270, 500, 7), "1,2")}),
        "row 501 looks like": "id,x,y,h\n" + "".join(f"a,{line}\n" for line in LINES[1:]) + "Total,1,2,3\n\n",
        r"row 9, 200, 300, 400, 499, \.\.\. has": with_rows(
            dict.fromkeys([9, 200, 300, 400, 499, 500], "inf,1,2")
        ),
        "no data": "x,y,h\n",
    }
    for message, text in cases.items():
        for content in (text, gzip.compress(text.encode())):
            with pytest.raises(InputError, match=f"table.*{message}"):
                read(job, folder, content, **NAMED)
    with pytest.raises(InputError, match="cut short"):
        read(job, folder, gzip.compress(with_rows({}).encode() * 200, 1)[:-9])


def arrays(job, folder):
    def save(array):
        with open(folder / "table", "wb") as file:
            np.save(file, array)

    def save_hdf5(array):
        with h5py.File(folder / "table", "w") as file:
            file["a"] = array

    for n in (500, 1):
        for array in (TABLE[:n], np.rec.fromarrays(TABLE[:n].T, names="x,y,h")):
            for store in (save, save_hdf5):
                job.team.on_root(lambda store=store, array=array: store(array))
                np.testing.assert_array_equal(read(job, folder, None)[0], TABLE[:n])
                targets = read_targets(job, folder / "table", "xy", [0, 1], [1, 0])
                np.testing.assert_array_equal(whole(job.team, targets), TABLE[:n, 1::-1])


def made_points(job, folder):
    def points(**keys):
        return whole(job.team, read_samples(job, Data(uniform={"bounds": [-0.3, 0.9], **keys}))[0].points)

    expected = -0.3 + (0.9 + 0.3) * np.random.default_rng(5).random((100, 3))
    np.testing.assert_array_equal(points(n=100, dim=3, seed=5), expected)
    for side in (1, 7):
        lattice = np.stack(np.meshgrid(*[np.linspace(-0.3, 0.9, side)] * 2, indexing="ij"), -1).reshape(-1, 2)
        np.testing.assert_array_equal(points(n=side**2, dim=2, lattice=True), lattice)


def repeats_and_gaps(job, folder):
    def merged(table):
        own = Runs.even(job.team, len(table)).own
        samples = Samples(table[own, :2], table[own, 2:], np.arange(len(table))[own]).cleaned(job)
        return whole(job.team, samples.merged(job, samples.rows != 499).rows)

    job.warnings.clear()
    table = TABLE.copy()
    table[10, 0], table[:3, 2] = 0.0, np.nan
    table[[200, 400, 499]], table[450] = table[10], table[300]
    table[400, 0] = -0.0
    np.testing.assert_array_equal(merged(table), np.delete(np.arange(500), [0, 1, 2, 200, 400, 450]))
    assert job.warnings == [
        "values: left out 3 rows without a value (row 0, 1, 2)",
        "values: merged 3 repeated rows (row 200, 400, 450)",
    ]
    table[[10, 200, 400], 1], table[[300, 450], 1], table[[200, 450], 2] = 0.7, 0.6, 9
    with pytest.raises(InputError, match=r"rows 300 and 450; 10 and 200; 200 and 400 have .*\(3 such"):
        merged(table)


def written_files(job, folder):
    team = job.team
    for n in (0, 2, 7000):
        numbers, own = np.random.default_rng(n).random((n, 3)) ** 20, Runs.even(team, n).own
        write_table(team, folder / "shared.csv", "xyh", numbers[own])
        team.on_root(lambda numbers=numbers: write_table(Team(), folder / "alone.csv", "xyh", numbers))
        lines = (folder / "shared.csv").read_text().splitlines()
        assert lines == (folder / "alone.csv").read_text().splitlines()
        assert [list(map(float, line.split(","))) for line in lines[1:]] == numbers.tolist()
        spread = {"table": numbers[own], "column": numbers[own, 1].astype(np.float32)}
        write_hdf5(team, folder / f"{n}.h5", lambda file: file.update(small=[1, 2]), spread)
        with h5py.File(folder / f"{n}.h5", locking=False) as file:
            np.testing.assert_array_equal(file["table"], numbers)
            np.testing.assert_array_equal(file["column"], numbers[:, 1].astype(np.float32))
            assert file["small"][:].tolist() == [1, 2]


def written_grids(job, folder):
    for shape, edge in (((50,), 7), ((23, 9), 4), ((11, 7, 9), 4), ((2, 1, 2), 9)):
        grid = Grid((0.0,) * len(shape), (1.0,) * len(shape), shape)
        arrays = dict(zip("ab", np.random.default_rng(1).random((2, *shape)), strict=True))

        def tile_of(tile, arrays=arrays):
            return {key: array[tile.region] for key, array in arrays.items()}

        for grids._NUMBERS_AT_ONCE in (1, 150, 10**6):
            path = folder / f"grid-{grid.size}-{grids._NUMBERS_AT_ONCE}.h5"
            grids.write_grid(job.team, path, grid, "xyz", {"a": "A", "b": "B"}, grid.tiles(edge), tile_of)
            with h5py.File(path, locking=False) as file:
                for key, array in arrays.items():
                    np.testing.assert_array_equal(file[key], array.T)


def full_disk_and_late_file(job, folder):
    team, path, real_open = job.team, folder / "kept.csv", os.open
    absences = [FileNotFoundError(errno.ENOENT, "not yet")] * 2

    def late_open(name, flags, *rest):
        if flags == os.O_WRONLY and absences:
            raise absences.pop()
        return real_open(name, flags, *rest)

    with mock.patch("os.open", late_open):
        write_table(team, path, "x", np.ones((1, 1)))
    full = mock.Mock(side_effect=OSError(errno.ENOSPC, "full")) if team.rank == team.size - 1 else os.pwrite
    with mock.patch("os.pwrite", full), pytest.raises(StorageError, match="kept.csv.*disk or quota is full"):
        write_table(team, path, "x", np.zeros((1, 1)))
    team.on_root(lambda: None)
    assert path.read_text().split() == ["x", *["1.0"] * team.size]
    assert not absences
    assert not list(folder.glob(".*"))


if __name__ == "__main__":
    blocks._BLOCK, blocks.LONGEST_LINE = 4000, 300
    with Job(world()).running() as job:
        for check in (
            text_in_every_form,
            one_decimal_mark,
            first_error_everywhere,
            arrays,
            made_points,
            repeats_and_gaps,
            written_files,
            written_grids,
            full_disk_and_late_file,
        ):
            check(job, Path(sys.argv[1]))
