"""Workbooks, Parquet, NetCDF, lidar and rasters as input."""

import json
import struct
import sys
import zipfile

import h5py
import numpy as np
import pyarrow.parquet
import pyproj
import pytest
import shapely
from formats import (
    TABLE_FORMATS,
    UTM,
    save_classic,
    save_csv,
    save_geotiff,
    save_las,
    save_laz,
    save_netcdf,
    save_parquet,
    save_workbook,
    survey,
)
from support import real_data

from hpcdual.config.data import Data
from hpcdual.errors import InputError
from hpcdual.geometry.grid import Grid
from hpcdual.io.readers import las, sliced
from hpcdual.parallel.job import Job
from hpcdual.tasks import preflight
from hpcdual.tasks.inputs import read_samples

SURVEY = survey()
NUMBERS = np.column_stack(list(SURVEY.values()))
PLACEMENT = (10, 0, 5e5, 0, -20, 6e6)


def save_raster(path, columns):
    save_geotiff(path, np.tile(columns["z"], (30, 1)), PLACEMENT, compress="deflate")


@pytest.fixture
def path(tmp_path):
    return tmp_path / "input"


@pytest.fixture
def read(path, monkeypatch):
    monkeypatch.setattr(sliced, "ROWS_AT_ONCE", 64)

    def read(**keys):
        read.job = Job()
        read.samples, read.source = read_samples(read.job, Data(file=path, **keys))
        return np.hstack([read.samples.points, read.samples.values])

    return read


@pytest.mark.parametrize("save", TABLE_FORMATS)
def test_one_table_reads_the_same_in_every_format(save, path, read):
    save(path, SURVEY)
    np.testing.assert_array_equal(read(), NUMBERS)
    np.testing.assert_array_equal(read(coordinates=["Y", "z"], values="x"), NUMBERS[:, [1, 2, 0]])
    assert read.job.warnings == []
    glance = preflight._glance(Job(), Data(file=path))
    np.testing.assert_array_equal(glance.samples.points, NUMBERS[: len(glance.samples), :2])
    assert 100 < glance.rows <= 200


@pytest.mark.parametrize("save", [save_csv, save_workbook, save_parquet, save_netcdf, save_classic])
def test_dates_have_one_scale_in_every_format(save, path, read):
    hours = np.arange(0, 1000, 7)
    save(path, {"when": np.datetime64("1971-01-01T00:00:00") + 3600 * hours, "level": hours / 8})
    np.testing.assert_array_equal(read(), np.column_stack([(365 * 24 + hours) / 24, hours / 8]))
    assert read.source.axes.facts == {"dates": [0]}


def test_a_workbook_as_people_keep_it(path, read):
    columns = {
        "Sample": ["#1", "Line 2", "c"],
        "x": [1.234, 2, 3],
        "y": [4, "5.5", 6],
        "h": [7, 8, "#DIV/0!"],
    }
    save_workbook(
        path, columns, above=[["Survey", None, None, None, None, None, "draft"], []], Notes=[["year", 2020]]
    )
    np.testing.assert_array_equal(read(), [[1.234, 4, 7], [2, 5.5, 8], [3, 6, np.nan]])
    assert read.samples.rows.tolist() == [4, 5, 6]
    save_workbook(path, columns, **{"2024": [["x", "h"], [1, 2]]})
    np.testing.assert_array_equal(read(sheet=2024), [[1, 2]])
    with pytest.raises(InputError, match=r"\['2024', 'Readings'\] hold tables; name one in data.sheet"):
        read()
    with pytest.raises(InputError, match="data.sheet: there is no sheet 'a'"):
        read(sheet="a")
    with pytest.raises(InputError, match="data.classes is for LAS"):
        read(classes=2)


def test_parquet_of_every_type(path, read):
    decimals = pyarrow.array(["1.10", "2.25"]).cast(pyarrow.decimal128(6, 2))
    names = pyarrow.array(["a", "b"]).dictionary_encode()
    save_parquet(path, {"site": names, "x": decimals, "y": ["3", "4.5"], "h": [5, None], "tags": [[1], [2]]})
    np.testing.assert_array_equal(read(), [[1.1, 3, 5], [2.25, 4.5, np.nan]])
    geo = {"primary_column": "geometry", "columns": {"geometry": {"crs": pyproj.CRS(UTM).to_json_dict()}}}
    table = pyarrow.table({"z": SURVEY["z"], "geometry": shapely.to_wkb(shapely.points(NUMBERS[:, :2]))})
    pyarrow.parquet.write_table(table.replace_schema_metadata({"geo": json.dumps(geo)}), path)
    np.testing.assert_array_equal(read(), NUMBERS)
    assert read.source.axes.crs == UTM


def save_packed_hdf5(path, variables):
    with h5py.File(path, "w", track_order=True) as file:
        for name, (_, array, attributes) in variables.items():
            file.create_dataset(name, data=array).attrs.update(attributes)


@pytest.mark.parametrize("save", [save_netcdf, save_classic, save_packed_hdf5])
def test_packed_values_are_unpacked_without_their_fill(save, path, read):
    packing = {
        "scale_factor": 0.5,
        "add_offset": 100.0,
        "_FillValue": np.int16(-1),
        "valid_max": np.int16(50),
    }
    x = ["obs"], np.array([1, 2, -1, -2, 5], "i1"), {"_Unsigned": "true", "scale_factor": 2.0}
    save(path, {"x": x, "h": (["obs"], np.array([2, -1, 4, 60, -99], "i2"), packing)})
    expected = [[2, 101], [4, np.nan], [510, 102], [508, np.nan], [10, np.nan]]
    np.testing.assert_array_equal(read(no_data=-99), expected)
    assert preflight._glance(Job(), Data(file=path)).rows == 3


@pytest.mark.parametrize("save", [save_netcdf, save_classic])
@pytest.mark.parametrize("dims", [["time", "lat", "lon"], ["lon", "time", "lat"]])
def test_the_valid_cells_of_a_netcdf_grid_are_samples(save, dims, path, read):
    axes = {"time": np.array([5.0]), "lat": np.arange(40.0, 10, -2), "lon": np.arange(170.0, 190)}
    cells = dict(zip(dims, np.meshgrid(*(axes[dim] for dim in dims), indexing="ij"), strict=True))
    field = np.where(cells["lon"] == 175, -9.0, cells["lon"] + 1000 * cells["lat"])
    variables = {name: ([name], axis, {}) for name, axis in axes.items()}
    save(path, variables | {"sst": (dims, field, {"_FillValue": -9.0})})
    lon, lat, sst = read().T
    np.testing.assert_array_equal(sst, lon + 1000 * lat)
    assert len(set(sst)) == 15 * 19
    assert (read.samples.geographic, read.source.axes.crs) == (True, "EPSG:4326")
    assert read.source.grid == Grid((170, 12), (1, 2), (20, 15))
    save(path, variables | {"sst": (dims, field, {}), "ice": (dims, -field, {})})
    with pytest.raises(InputError, match="name the columns.*'sst', 'ice'"):
        read()
    assert read(values="ice")[:, 2].min() == -40_189


def test_netcdf_stations_with_a_grid_mapping_in_kilometres(path, read):
    described = {"coordinates": "a b", "grid_mapping": "utm"}
    mapping = {key: value for key, value in pyproj.CRS(UTM).to_cf().items() if key != "crs_wkt"}
    variables = {
        "a": (["station"], [6000.0, 6001], {"standard_name": "projection_y_coordinate", "units": "km"}),
        "b": (["station"], [500.0, 502], {"standard_name": "projection_x_coordinate", "units": "km"}),
        "time": (["time"], [719164.0, 719165], {"units": "days since 1-1-1 00:00:0.0"}),
        "rain": (["station", "time"], [[1.0, 2], [3, 4]], described),
        "utm": ([], 0, mapping),
    }
    save_netcdf(path, variables)
    expected = [[5e5, 6e6, 0, 1], [5e5, 6e6, 1, 2], [502e3, 6001e3, 0, 3], [502e3, 6001e3, 1, 4]]
    np.testing.assert_array_equal(read(), expected)
    assert pyproj.CRS(read.source.axes.crs).to_epsg() == 32632


@pytest.mark.parametrize("placement", [PLACEMENT, (10, 0, 5e5, 0, 20, 6e6), (8, 6, 5e5, 6, -8, 6e6)])
def test_the_valid_cells_of_a_geotiff_are_samples_at_their_centres(placement, path, read):
    image = np.arange(200, dtype="i2").reshape(10, 20)
    save_geotiff(path, image, placement, nodata=7, scale=(0.5, 100))
    row, column = np.divmod(np.delete(np.arange(200), 7), 20)
    centres = np.reshape(placement, (2, 3)) @ [column + 0.5, row + 0.5, np.ones(199)]
    np.testing.assert_array_equal(read(), np.column_stack([*centres, 100 + image[row, column] / 2]))
    assert (read.source.axes.crs, read.job.warnings) == (UTM, [])
    if placement == PLACEMENT:
        assert read.source.grid == Grid((500_005, 5_999_810), (10, 20), (20, 10))


@pytest.mark.parametrize("version", ["1.2", "1.4"])
def test_lidar_by_class_with_its_crs(version, path, read):
    classes, withheld = np.arange(200) % 3, np.arange(200) == 2
    save_laz(path, SURVEY | {"classification": classes, "withheld": withheld}, crs=UTM, version=version)
    np.testing.assert_array_equal(read(classes=2), NUMBERS[5::3])
    assert (read.source.axes.crs, read.samples.rows[0]) == (UTM, 5)
    with pytest.raises(InputError, match=r"no point has class \[9\]; there are 67 of class 0"):
        read(classes=9)
    with pytest.raises(InputError, match="EPSG:32632 is projected"):
        read(geographic=True)
    read(crs=25832)
    assert read.source.axes.crs == "EPSG:25832"
    assert "the file says EPSG:32632" in read.job.warnings[0]


def test_real_lidar_has_a_crs_without_a_code(monkeypatch):
    def crs():
        samples, source = read_samples(Job(), Data(file=real_data("autzen_trim.laz"), classes=2))
        assert len(samples) == 26_107
        to_degrees = pyproj.Transformer.from_crs(source.axes.crs, 4326, always_xy=True)
        return to_degrees.transform(*samples.points.mean(axis=0))

    np.testing.assert_allclose(crs(), (-123.071, 44.050), atol=2e-3)
    monkeypatch.setattr(las, "_WKT_RECORD", -1)
    np.testing.assert_allclose(crs(), (-123.071, 44.050), atol=2e-3)


@pytest.mark.parametrize("save", [*TABLE_FORMATS[1:], save_raster])
@pytest.mark.parametrize("share", [0.02, 0.5, 0.97])
def test_a_file_that_is_cut_short_is_refused_by_name(save, share, path, read):
    save(path, SURVEY)
    path.write_bytes(path.read_bytes()[: int(share * path.stat().st_size)])
    with pytest.raises(InputError, match="input is (damaged or )?cut short"):
        read()


@pytest.mark.parametrize("save", [save_las, save_laz])
@pytest.mark.parametrize(("offset", "layout"), [(96, "<I"), (100, "<I"), (243, "<I"), (247, "<Q")])
def test_lidar_with_impossible_counts_is_refused(save, offset, layout, path, read):
    save(path, SURVEY)
    content = bytearray(path.read_bytes())
    struct.pack_into(layout, content, offset, 2**32 - 2)
    path.write_bytes(content)
    with pytest.raises(InputError, match="input (is damaged|unpacks to)"):
        read()


def test_files_that_unpack_to_too_much_are_refused(path, read, monkeypatch):
    monkeypatch.setattr("hpcdual.io.text._ANY_EXPANSION_UP_TO", 0)
    zeros = np.zeros(10**6)

    def workbook():
        save_workbook(path, SURVEY)
        with zipfile.ZipFile(path, "a", zipfile.ZIP_DEFLATED) as archive:
            archive.writestr("xl/more.xml", zeros.tobytes())

    def hdf5():
        with h5py.File(path, "w") as file:
            file.create_dataset("a", (10**7, 3), float, chunks=(100, 3))

    for save in (
        workbook,
        hdf5,
        lambda: pyarrow.parquet.write_table(pyarrow.table({"x": zeros, "h": zeros}), path),
        lambda: save_netcdf(path, {"x": zeros, "h": zeros}),
        lambda: save_laz(path, dict.fromkeys("xyz", zeros[: 10**5])),
        lambda: save_geotiff(path, zeros.reshape(1000, -1), PLACEMENT, compress="deflate", blockysize=500),
    ):
        save()
        with pytest.raises(InputError, match="input unpacks to .* more than the limit"):
            read()


@pytest.mark.parametrize(("save", "keys"), [(save_laz, {}), (save_raster, {}), (save_csv, {"crs": UTM})])
def test_without_the_extra_the_message_says_how_to_install_it(save, keys, path, read, monkeypatch):
    from hpcdual.geometry.crs import parse_crs

    save(path, SURVEY)
    parse_crs.cache_clear()
    for name in ("laspy", "rasterio", "pyproj"):
        monkeypatch.setitem(sys.modules, name, None)
    with pytest.raises(InputError, match=r"pip install '\.\[geo\]'"):
        read(**keys)
