import bz2
import gzip
import lzma
from pathlib import Path

import h5py
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from support import launch, real_data

from hpcdual.config.data import Data
from hpcdual.errors import InputError
from hpcdual.io import blocks, delimited
from hpcdual.parallel.job import Job
from hpcdual.tasks.inputs import read_samples

NUMBERS = np.array([[1.5, -2.25, 1000.125], [3, 4.5, -6e-05], [5.75, 6, 7]])
CLEAN = "x,y,höhe\n1.5,-2.25,1000.125\n3,4.5,-6e-05\n5.75,6,7\n"
BODY = CLEAN.split("\n", 1)[1]
FORMS = {
    "clean": CLEAN,
    "semicolons": CLEAN.replace(",", ";").replace(".", ","),
    "semicolons and points": CLEAN.replace(",", ";"),
    "digit groups": CLEAN.replace(",", ";").replace(".", ",").replace("1000,", "1.000,"),
    "tabs": CLEAN.replace(",", "\t"),
    "spaces": "  " + CLEAN.replace(",", "  \t ").replace("\n", " \n "),
    "spaces and decimal commas": CLEAN.replace(",", " ").replace(".", ","),
    "spaces after commas": CLEAN.replace(",", ", "),
    "CRLF": CLEAN.replace("\n", "\r\n"),
    "CR": CLEAN.replace("\n", "\r"),
    "quotes": "".join('"' + line.replace(",", '","') + '"\n' for line in CLEAN.splitlines()),
    "comments": "# made by, hand\n" + CLEAN.replace("\n3", "\n# note\n\n3") + ",,\n",
    "commented header": "# " + CLEAN,
    "title": "Survey of 2019, sheet 3\n\n" + CLEAN,
    "units": "x,y,höhe\nm,m,[ft]\n" + BODY,
    "letter case": CLEAN.replace("x,y,höhe", "X, Y ,HÖHE"),
    "separator line": "sep=;\n" + CLEAN.replace(",", ";"),
    "trailing delimiter": "x,y,höhe\n" + BODY.replace("\n", ",\n"),
    "row names": "x,y,höhe\n" + "".join(f'"{k}",{line}\n' for k, line in enumerate(BODY.splitlines())),
    "Geo-EAS": "A title\n3\nx\ny\nhöhe\n" + BODY.replace(",", " "),
    "GMT segments": "> -Z10 first\n" + CLEAN.replace("\n3", "\n>\n> 2 of 3\n3"),
    "Geosoft lines": "/ x y höhe\n/=== ===\nLine 10\n"
    + BODY.replace(",", " ").replace("\n3", "\nTie T20.1\n3"),
    "Fortran": CLEAN.replace("e-05", "D-05").replace("-2", "\u22122"),
    **{name: CLEAN.encode(name) for name in ("utf-8-sig", "utf-16", "utf-16-be", "utf-32", "cp1252")},
    **{module.__name__: module.compress(CLEAN.encode()) for module in (gzip, lzma, bz2)},
}
NAMED = {"coordinates": ["x", "y"], "values": ["höhe"]}


@pytest.fixture(params=["line by line", "Arrow"])
def read(request, tmp_path, monkeypatch):
    monkeypatch.setattr(delimited, "_SMALL", 0 if request.param == "Arrow" else 2**40)

    def read(content, **keys):
        path = tmp_path / "table"
        if content is not None:
            path.write_bytes(content.encode() if isinstance(content, str) else content)
        samples, _ = read_samples(Job(), Data(file=path, **keys))
        read.rows = samples.rows.tolist()
        return np.hstack([samples.points, samples.values])

    return read


@pytest.mark.parametrize("form", FORMS)
@pytest.mark.parametrize("keys", [NAMED, {}], ids=["named", "unnamed"])
def test_every_form_reads_like_the_clean_file(read, form, keys):
    np.testing.assert_array_equal(read(FORMS[form], **keys), NUMBERS)


def test_a_named_encoding(read):
    for name, saved_as in (
        ("UTF16", "utf-16-le"),
        ("utf-16", "utf-16"),
        ("cp437", "cp437"),
        ("latin1", "latin1"),
    ):
        np.testing.assert_array_equal(read(CLEAN.encode(saved_as), encoding=name, **NAMED), NUMBERS)
    with pytest.raises(InputError, match=r"not text in the encoding utf-8 .*x,y,h\\xf6he"):
        read(CLEAN.encode("latin1"), encoding="utf-8")


def test_no_header(read):
    np.testing.assert_array_equal(read(BODY, coordinates=[2, 0], values=1), NUMBERS[:, [2, 0, 1]])
    with pytest.raises(InputError, match="no header.*positions"):
        read(BODY, **NAMED)


def test_missing_values_keep_their_row_numbers(read):
    table = read("x,y,h\n1,1,NA\n2,2,\n\n3,3,-999\n4,4,nan\n5,5,1\n", no_data=-999)
    assert np.isnan(table[:, 2]).tolist() == [True] * 4 + [False]
    assert read.rows == [2, 3, 5, 6, 7]


def test_nan_in_any_spelling_is_missing(read):
    spellings = ["-NaN", "Nan", "+nan", "-nan(ind)", "-1.#IND00", "*"]
    table = read("x y h\n> a\n0 0 1\n" + "".join(f"> b\n1 1 {text}\n" for text in spellings))
    assert np.isnan(table[:, 2]).tolist() == [False] + [True] * 6
    assert read.rows == list(range(3, 16, 2))


def test_markers_do_not_slow_a_large_file(read, monkeypatch):
    monkeypatch.setattr(delimited, "_SMALL", 0)
    monkeypatch.setattr(delimited.DelimitedTable, "_carefully", None)
    assert len(read("".join(f"Line {k}\n# note\n\n {k} 1 2\n{k} 2 -NaN\n" for k in range(50)))) == 100
    assert read.rows[-3:] == [245, 249, 250]


@pytest.mark.parametrize(
    ("content", "message"),
    [
        ("x,y,höhe\n1,2,abc\n" + BODY, "row 2, column 'höhe': 'abc' is not a number"),
        (CLEAN + ">100,2,3\n", "row 5, column 'x': '>100' is not a number"),
        (CLEAN + "1,2\n", "row 5 has 2 fields"),
        (CLEAN + "1,2,3,4\n", "row 5 has 4 fields"),
        (CLEAN + "inf,2,3\n", "row 5 has a coordinate"),
        ("x,y,höhe\n,2,3\n", "column 'x' is empty"),
        ("x,y,höhe\nNA,2,3\n", "no row has all its coordinates"),
        ("x\ty\thöhe\n1\t2\t1,234\n3\t4\t5,678\n", "data.decimal"),
        ("x;y;höhe\n1.5;2;1,25\n", "data.decimal"),
        (CLEAN.replace("höhe", "hoehe"), "did you mean 'hoehe'"),
        ("x,y,höhe,y\n1,2,3,4\n", "all called 'y'"),
        ("x,y,höhe\n", "no data"),
        ("id,x,y,höhe\na,1,2,3\nb,4,5,6\nTotal,5,7,9\n", "row 4 looks like a spreadsheet's total"),
        ("", "no data"),
        ("x" * 200_000, "longer than the limit"),
        (gzip.compress(CLEAN.encode())[:30], "cut short"),
        (b"\xd0\xcf\x11\xe0" + bytes(9), "xlsx or CSV"),
    ],
    ids=range(17),
)
def test_refusals_name_the_place_and_the_cure(read, content, message):
    with pytest.raises(InputError, match=f"table.*{message}"):
        read(content, **NAMED)


def test_a_packed_bomb_is_refused(read, monkeypatch):
    monkeypatch.setattr("hpcdual.tasks.inputs.size_limit", lambda job: 10**6)
    with pytest.raises(InputError, match="unpacks to more than the limit"):
        read(gzip.compress(bytes(10**7)))


def test_rows_keep_their_numbers_across_blocks(read, monkeypatch):
    monkeypatch.setattr(blocks, "_BLOCK", 50)
    lines = [f'{k},1,2.5,"a\nb"' if k == 17 else f"{k},1,2.5,c" for k in range(60)]
    assert read("x,y,höhe,note\n" + "\n".join(lines), **NAMED)[:, 0].tolist() == list(range(60))
    assert read.rows[-1] == 62


def test_arrays_in_npy_and_hdf5(read, tmp_path):
    records = np.rec.fromarrays(NUMBERS.T, names="x,y,höhe")
    for array, keys in ((NUMBERS, {}), (records, NAMED)):
        with open(tmp_path / "table", "wb") as file:
            np.save(file, array)
        np.testing.assert_array_equal(read(None, **keys), NUMBERS)
    with h5py.File(tmp_path / "table", "w") as file:
        file.update(
            {"x": NUMBERS[:, 0], "y": NUMBERS[:, 1], "höhe": NUMBERS[:, 2], "a/b": NUMBERS, "a/c": records}
        )
    for keys in (NAMED, {"dataset": "a/b"}, {"dataset": "a/c", **NAMED}):
        np.testing.assert_array_equal(read(None, **keys), NUMBERS)


@given(
    rows=st.lists(st.tuples(*[st.floats(-1e12, 1e12)] * 3), min_size=1, max_size=30),
    style=st.sampled_from([(",", "."), (";", ","), (";", "."), ("\t", "."), ("   ", "."), ("|", ".")]),
    end=st.sampled_from(["\n", "\r\n"]),
    encoding=st.sampled_from(["utf-8", "utf-8-sig", "utf-16", "cp1252"]),
    head=st.sampled_from([[], ["header"], ["A title", "", "header"], ["# 1 2 3", "header"]]),
)
def test_any_numbers_in_any_dialect_come_back_exactly(read, rows, style, end, encoding, head):
    lines = [style[0].join(["x", "y", "höhe"]) if line == "header" else line for line in head]
    lines += [style[0].join(repr(number).replace(".", style[1]) for number in row) for row in rows]
    np.testing.assert_array_equal(read(end.join(lines).encode(encoding)), rows)


@given(content=st.one_of(st.binary(max_size=60), st.text('xy12.,; \t"\n#-e', max_size=60)))
def test_any_bytes_are_read_or_refused(read, content):
    try:
        assert np.isfinite(read(content)[:, :-1]).all()
    except InputError as error:
        assert "table" in str(error)


@pytest.mark.parametrize(
    ("name", "keys", "rows", "missing"),
    [
        ("walker.dat", {"coordinates": [1, 2], "values": 4, "no_data": 1e31}, 470, 195),
        ("meuse.txt", {"coordinates": ["x", "y"], "values": "om"}, 155, 2),
        ("south-africa-gravity.ast.xz", {"coordinates": [1, 0], "values": 3}, 14_559, 0),
        ("albatite_SD_points.csv", {}, 35_801, 0),
    ],
)
def test_real_files(name, keys, rows, missing):
    samples, _ = read_samples(Job(), Data(file=real_data(name), **keys))
    assert (len(samples), np.isnan(samples.values).sum()) == (rows, missing)


@pytest.mark.thorough
@pytest.mark.parametrize("ranks", [1, 2, 3])
def test_ranks_read_check_and_write_their_shares(ranks, tmp_path):
    done = launch(ranks, Path(__file__).with_name("ranks_files.py"), tmp_path)
    assert done.returncode == 0, done.stderr
