"""Which column is what: among the data, among the targets, and in Python's frames."""

import csv

import numpy as np
import pyproj
import pytest
from formats import UTM, save_csv, save_las, save_parquet, save_workbook

from hpcdual.config.data import Data
from hpcdual.config.evaluate import Evaluate
from hpcdual.errors import InputError
from hpcdual.geometry.sphere import survey_box
from hpcdual.io import delimited
from hpcdual.parallel.job import Job
from hpcdual.parallel.team import Team
from hpcdual.tasks.inputs import read_samples
from hpcdual.tasks.targets import Axes, read_target_table

CELLS = {"name": "ab", "when": ("2024-01-01", "2024-01-02"), "lead": ("<0.5", "<0.1")}
SITES = np.random.default_rng(0).random((50, 2))


@pytest.fixture(params=["line by line", "Arrow"])
def read(request, tmp_path, monkeypatch):
    monkeypatch.setattr(delimited, "_SMALL", 0 if request.param == "Arrow" else 2**40)

    def read(text, **keys):
        (tmp_path / "table").write_text(text)
        job = Job()
        samples, read.source = read_samples(job, Data(file=tmp_path / "table", **keys))
        read.warnings = " ".join(job.warnings)
        return samples

    return read


def with_header(header):
    names = header.split(",")
    rows = [[CELLS[name][i] if name in CELLS else str(k + i) for k, name in enumerate(names)] for i in (0, 1)]
    return "".join(",".join(row) + "\n" for row in [names, *rows])


@pytest.mark.parametrize(
    ("header", "keys", "coordinates", "value"),
    [
        ("a,b,c", {}, "a,b", "c"),
        ("x,y,z,v", {}, "x,y,z", "v"),
        ("y,x", {}, "y", "x"),
        ("lat,lon,v", {}, "lon,lat", "v"),
        ("Latitude (°),decimalLongitude,v", {"geographic": True}, "decimalLongitude,Latitude (°)", "v"),
        ("N,E,RL", {}, "E,N", "RL"),
        ("x,y,N", {}, "x,y", "N"),
        ("id,x,y,v", {}, "x,y", "v"),
        ("No.,X_UTM,Y_UTM,v,hole_id", {}, "X_UTM,Y_UTM", "v"),
        (
            "Identifier,Xlocation in meter,Ylocation in meter,v",
            {},
            "Xlocation in meter,Ylocation in meter",
            "v",
        ),
        ("x,y,z,NO", {}, "x,y,z", "NO"),
        ("x,y,id", {}, "x,y", "id"),
        ("a,b,id", {}, "a,b", "id"),
        ("name,x,y,v", {}, "x,y", "v"),
        ("wind,lon,lat,time", {}, "lon,lat,time", "wind"),
        ("wind,lon,lat,time", {"geographic": True}, "lon,lat", "wind"),
        ("x,y,v,when", {}, "x,y,when", "v"),
        ("x,y,z,intensity,r,g,b", {}, "x,y", "z"),
        ("x,y,lon,lat,v", {}, "x,y", "v"),
        ("x,y,lon,lat,v", {"crs": 4326}, "lon,lat", "v"),
        ("x,y,cu,zn,pb,cd", {"values": "zn"}, "x,y", "zn"),
        ("y,x,v", {"coordinates": ["y", "x"]}, "y,x", "v"),
    ],
)
def test_the_header_counts(read, header, keys, coordinates, value):
    samples, names = read(with_header(header), **keys), header.split(",")
    assert (",".join(samples.coordinate_names), samples.value_names) == (coordinates, (value,))
    assert (samples.points[0, 0], samples.values[0, 0]) == (
        names.index(coordinates.split(",")[0]),
        names.index(value),
    )
    assert not read.warnings


def test_doubtful_columns_get_a_message(read):
    assert read(with_header("lat,lon,v"), coordinates=["lat", "lon"], geographic=True).points[0, 0] == 1
    assert "names the latitude first" in read.warnings
    read(with_header("x,y,zinc,v"))
    assert "'zinc' is taken as a third coordinate" in read.warnings
    read("lon,lat,v\n179,1,1\n-179,2,2\n")
    assert "set data.geographic: true" in read.warnings
    read("date,v\n20240131,1\n20240201,2\n")
    assert "data.date_format" in read.warnings
    assert read("x,y,v,note\n1,２,3,\n#DIV/0!,5,6,\n").values.tolist() == [[3]]
    assert "'note' is empty, so the value is 'v'" in read.warnings
    assert "1 rows without a position" in read.warnings
    with pytest.raises(InputError, match="row 2, column 'lead'"):
        read(with_header("x,y,z,lead"))
    with pytest.raises(InputError, match="name the columns"):
        read(with_header("x,y,depth,cu,zn"), values="zn")


def test_rows_without_a_position_are_left_out(read):
    samples = read("x,y,v\n1,1,1\n,2,2\n3,NA,3\n-9999,4,4\n5,0,5\n6,-1,6\n", no_data=[-9999, 0])
    assert samples.rows.tolist() == [2, 6, 7]
    assert "left out 3 rows without a position (row 3, 4, 5)" in read.warnings


@pytest.mark.parametrize(
    ("first", "second", "keys"),
    [
        ("1970-01-02", "1970-01-13 12:00", {}),
        ("1970-01-02T00:00:00Z", "1970-01-13T14:00:00.000+02:00", {}),
        ("1970/1/2", "1970/01/13 12:00:00", {}),
        ("02.01.1970", "13.01.1970 12:00", {}),
        ("02/01/1970", "13/01/1970 12:00", {}),
        ("1/2/1970 12:00 AM", "1/13/1970 12:00 PM", {}),
        ("2-Jan-1970", '"January 13, 1970 12:00"', {}),
        ("02/01/70 00", "13/01/70 12", {"date_format": "%d/%m/%y %H"}),
        ("1970010200", "1970011312", {"date_format": "%Y%m%d%H"}),
    ],
)
def test_dates_are_days_however_they_are_spelled(read, first, second, keys):
    samples = read(f"time;v\n{first};1,5\n{second};2\n", **keys)
    assert np.hstack([samples.points, samples.values]).tolist() == [[1, 1.5], [12.5, 2]]


@pytest.mark.parametrize(
    ("cells", "message"),
    [
        (["01/02/2024", "02/03/2024"], "cannot tell which date '01/02/2024' is; set data.date_format"),
        (["12:30", "12:40"], "data.date_format"),
        (["2024-02-28", "2024-02-29", "2024-02-30"], "row 4, column 't': '2024-02-30' is not a date"),
    ],
)
def test_unclear_dates_are_refused(read, cells, message):
    with pytest.raises(InputError, match=message):
        read("t,v\n" + "".join(f"{cell},1\n" for cell in cells))


@pytest.fixture
def targets(tmp_path):
    def targets(text, names=("x", "y"), positions=(0, 1), wanted=None, **axes):
        if text is not None:
            (tmp_path / "targets").write_text(text)
        job, wanted = Job(), Evaluate(points=tmp_path / "targets", **(wanted or {}))
        found = read_target_table(job, wanted, Axes(names, positions, **{"sites": SITES} | axes))
        targets.warnings = " ".join(job.warnings)
        return found.points.tolist()

    return targets


@pytest.mark.parametrize(
    ("text", "axes", "warning"),
    [
        ("northing,easting\n0.6,0.3", {}, ""),
        ("ID,Y,v,X\n9,0.6,5,0.3", {}, ""),
        ("y,x\n0.6,0.3", {"names": ("lon", "lat"), "geographic": True}, ""),
        ("lat,lon\n0.6,0.3", {"names": ("a", "b"), "geographic": True}, ""),
        ("lat,lon,x,y\n5,5,0.3,0.6", {"names": ("East", "North")}, ""),
        ("a,b\n0.3,0.6", {}, "'a', 'b' are taken as ['x', 'y']"),
        ("0.3,0.6,7", {}, ""),
        ("0.3,0.6,<0.5", {}, ""),
        ("7,0.3,0.6", {"positions": (1, 2)}, ""),
        ("0.5,0.3,0.6", {"positions": (1, 2)}, "its columns [1, 2] are taken as"),
        ("0.6,0.3", {"positions": (1, 0), "facts": {"reordered": True}}, "north before east"),
        ("x,y\n0.3,0.6\n,1", {}, "1 rows without a position (row 3)"),
        (
            "x,y\n0.3,0.6",
            {"sites": SITES + 50},
            "far outside the data: they span [0.3, 0.3] × [0.6, 0.6] and",
        ),
        ("x,y\n0.3,0.6", {"sites": SITES / 4 + [0.5, 0.2]}, "with east and north swapped"),
    ],
)
def test_targets_are_matched_or_get_a_message(targets, text, axes, warning):
    assert targets(text, **axes) == [[0.3, 0.6]]
    assert warning in targets.warnings
    assert bool(warning) == bool(targets.warnings)


@pytest.mark.parametrize(
    ("text", "axes", "message"),
    [
        ("y,b\n0.6,0.3", {}, "there is no column 'x'.*evaluate.coordinates"),
        ("x,y\n0.3,0.6", {"names": ("u", "w")}, "there is no column 'u'"),
        ("x,y,depth\n0,0,1", {"names": ("x", "y", "elevation"), "positions": (0, 1, 2)}, "no column 'elev"),
        ("x,y,x\n0.3,0.6,1", {}, "all called 'x'"),
        ("0.3,0.6,7", {"positions": (1, 2)}, r"columns \[0, 1\] fit the data's box better"),
        ("7,0.3,0.6", {}, r"columns \[1, 2\] fit the data's box better"),
        ("x,y\n2024-01-01,1", {}, "'x' holds numbers, and column 'x' holds dates"),
        ("x,y\n2024,1", {"facts": {"dates": [0]}}, "'x' holds dates"),
        ("x,y\n1,1", {"wanted": {"crs": 4326}}, "set data.crs"),
        ("x,y\n9,54\n9,540", {"wanted": {"crs": 4326}, "crs": UTM}, "row 3 cannot be transformed"),
    ],
)
def test_targets_that_cannot_be_matched_are_refused(targets, text, axes, message):
    with pytest.raises(InputError, match=message):
        targets(text, **axes)


def test_targets_in_another_crs_are_transformed(targets, tmp_path):
    axes = {"crs": UTM, "sites": SITES + [5e5, 0]}
    assert targets("lat,lon\n0,9", **axes) == [[pytest.approx(5e5), 0]]
    assert targets("x,y\n9,0", ("y", "x"), wanted={"crs": 4326}, crs=UTM, sites=None) == [
        [0, pytest.approx(5e5)]
    ]
    x, y = pyproj.Transformer.from_crs(UTM, 32633).transform(5e5, 0.5)
    save_las(tmp_path / "targets", {"x": [x], "y": [y], "z": [0.0]}, crs="EPSG:32633")
    np.testing.assert_allclose(targets(None, **axes), [[5e5, 0.5]], atol=1e-3)
    assert not targets.warnings


def predictions(project):
    with open(project.output / "predictions.csv", newline="") as file:
        return list(csv.DictReader(file))


@pytest.mark.parametrize("save", [save_csv, save_workbook, save_parquet])
def test_predictions_keep_the_targets_own_columns(project, save):
    x, y = project.targets[:3].T
    labels = ["007", "=1+1", "Höhe 3"]
    save(project.folder / "targets.csv", {"label": labels, "y": y, "x": x, "h": [-5, 6, 2**40 + 1]})
    assert project.run(evaluate={"points": "targets.csv", "keep": True}) == 0, project.messages
    rows = predictions(project)
    assert list(rows[0]) == ["label", "h_given", "x", "y", "h"]
    assert [row["label"] for row in rows] == ["007", "'=1+1", "Höhe 3"]
    assert [row["h_given"] for row in rows] == ["-5", "6", str(2**40 + 1)]
    np.testing.assert_allclose([float(row["h"]) for row in rows], project.expected[:3], atol=1e-6)


def test_dates_from_the_data_to_a_saved_model_and_back(project):
    days = np.datetime64("2024-01-01") + np.arange(60)
    save_csv(project.folder / "data.csv", {"day": days, "h": np.sin(np.arange(60) / 10)})
    (project.folder / "targets.csv").write_text("timestamp\n11.01.2024 12:00\n")
    assert (
        project.run(data={"file": "data.csv"}, kernel={"nu": 2.5, "length_scale": 30}, regularization=1e-9)
        == 0
    )
    (row,) = predictions(project)
    assert (row["day"], float(row["h"])) == ("2024-01-11T12:00:00", pytest.approx(np.sin(1.05), abs=1e-4))
    again = project.folder / "again.csv"
    assert (
        project.command(
            "evaluate", project.output / "model.h5", project.output / "predictions.csv", "--output", again
        )
        == 0
    )
    assert again.read_text() == (project.output / "predictions.csv").read_text()


def test_the_written_config_repeats_a_run_with_north_first(project):
    save_csv(
        project.folder / "data.csv",
        {"y": project.points[:, 1], "x": project.points[:, 0], "h": project.values},
    )
    np.savetxt(project.folder / "targets.csv", project.targets[:, ::-1])
    assert project.run(data={"file": "data.csv"}) == 0
    assert "coordinates 'x', 'y'; values 'h'" in project.messages
    first = project.predictions
    np.testing.assert_allclose(first, np.column_stack([project.targets, project.expected]), atol=1e-6)
    assert project.command("run", project.output / "config.yaml") == 0, project.messages
    np.testing.assert_allclose(project.predictions, first, atol=1e-9)
    assert project.run("--fresh", kernel={"nu": 1.5, "length_scale": [0.2, 0.2]}) == 0
    np.testing.assert_allclose(project.predictions, first[:, [1, 0, 2]], atol=1e-6)


@pytest.mark.parametrize(
    ("longitudes", "west", "east"),
    [
        ([170, -175, 179.5], 170, 185),
        ([350, 359, 5], -10, 5),
        ([530, 550], 530, 550),
        ([10, 380, 750], 10, 30),
        ([-100, 0, 60], -100, 60),
        ([*range(0, 100, 10), *range(115, 360, 10)], 0, 355),
    ],
)
def test_the_box_of_a_survey_leaves_out_the_rest_of_the_globe(longitudes, west, east):
    low, high = survey_box(Team(), np.column_stack([longitudes, np.zeros(len(longitudes))]))
    assert (low[0], high[0]) == (west, east)


def test_targets_bring_their_covariates_by_name(project):
    (x, y), (u, v) = project.points.T, project.targets.T
    save_csv(project.folder / "data.csv", {"x": x, "y": y, "h": np.exp(3 * x * y), "c": x * y})
    data = {"file": "data.csv", "covariates": "c", "transform": "log"}
    assert project.run(data=data) == 2
    assert "need the covariate 'c'" in project.messages
    save_csv(project.folder / "targets.csv", {"C": u * v, "x": u, "y": v})
    assert project.run() == 0, project.messages
    np.testing.assert_allclose(project.predictions[:, 2], np.exp(3 * u * v), rtol=1e-6)
