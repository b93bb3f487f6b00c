"""GeoTIFF and NetCDF as other libraries read them back, masks, rasters of covariates, and `init`."""

import json
from pathlib import Path

import h5py
import numpy as np
import pyogrio.raw
import pyproj
import pytest
import rasterio
import shapely
import xarray
import yaml
from formats import UTM, save_csv, save_geotiff, save_laz, save_netcdf, save_workbook, survey
from support import launch, uniform

import hpcdual
from hpcdual.config.loading import load_config
from hpcdual.geometry.grid import Grid
from hpcdual.io.maps import blocks, geotiff
from hpcdual.io.maps.netcdf import write_netcdf

SURVEY = survey()
KERNEL = {"nu": 1.5, "length_scale": 40}
BOTH = ["geotiff", "netcdf"]
TRIANGLE = shapely.Polygon([(500_010, 6_000_010), (500_091, 6_000_010), (500_010, 6_000_073)])


def cells(path):
    """The centres (m, 2) of a GeoTIFF's cells, and its bands (c, m)."""
    with rasterio.open(path) as file:
        row, column = np.indices(file.shape).reshape(2, -1)
        return np.column_stack(file.xy(row, column)), file.read().reshape(file.count, -1)


def model_of(project):
    return hpcdual.load(project.output / "model.h5")


@pytest.fixture
def lidar(project):
    save_laz(project.folder / "survey.laz", SURVEY, crs=UTM)
    project.settings |= {"data": {"file": "survey.laz"}, "kernel": KERNEL}
    return project


def check_written_maps(job, folder):
    """Also run on ranks. Sizes that are no multiple of a block, in several rounds."""
    for shape, east, north in (((700, 300), 0, 1), ((5, 520), 1, 0), ((60, 7, 55), 1, 2), ((70_000,), 0, 1)):
        dim = len(shape)
        grid = Grid((10.0, 20.0, 30.0)[:dim], (0.5, 2.0, 1.0)[:dim], shape)
        arrays = dict(zip(["values", "std"], np.random.default_rng(0).random((2, *shape)), strict=True))
        arrays["std"][:3] = np.nan

        def read(tile, arrays=arrays):
            return {key: array[tile.region] for key, array in arrays.items()}

        labels = {"values": "Höhe (m)", "std": "a/b"}
        source = blocks.Map(
            grid, grid.tiles(20_000 if dim == 1 else 90), read, labels, "abc"[:dim], UTM, east, north
        )
        write_netcdf(job, folder / f"{grid.size}.nc", source)
        with xarray.open_dataset(folder / f"{grid.size}.nc") as file:
            for name, array in zip(("Höhe_m", "a_b"), arrays.values(), strict=True):
                np.testing.assert_array_equal(file[name].transpose(*"abc"[:dim]), array)
            np.testing.assert_array_equal(file["a"], grid.axes[0])
        if dim == 2:
            geotiff.write_geotiff(job, folder / f"{grid.size}.tif", source)
            with rasterio.open(folder / f"{grid.size}.tif") as file:
                expected = [array.transpose(north, east)[::-1] for array in arrays.values()]
                np.testing.assert_array_equal(file.read(), expected)
                assert file.xy(file.height - 1, 0) == (grid.origin[east], grid.origin[north])
                assert file.descriptions == tuple(labels.values())


@pytest.mark.parametrize("is_big", [False, True])
def test_maps_hold_the_grid_exactly(job, tmp_path, monkeypatch, is_big):
    monkeypatch.setattr(geotiff, "_MOST_IN_PLAIN_TIFF", 0 if is_big else 4e9)
    monkeypatch.setattr(blocks, "_NUMBERS_AT_ONCE", 1 if is_big else 2**22)
    check_written_maps(job, tmp_path)


@pytest.mark.thorough
def test_ranks_read_every_format_and_write_the_same_maps(tmp_path):
    for ranks in (1, 3):
        (tmp_path / str(ranks)).mkdir()
        done = launch(ranks, Path(__file__).with_name("ranks_formats.py"), tmp_path / str(ranks))
        assert done.returncode == 0, done.stderr
    for name in ("210000.tif", "kept.csv"):
        assert (tmp_path / "1" / name).read_bytes() == (tmp_path / "3" / name).read_bytes()


def test_from_lidar_to_maps(lidar):
    assert lidar.run(evaluate={"spacing": 4, "formats": BOTH, "std": True}) == 0, lidar.messages
    model, (centres, (values, deviations)) = model_of(lidar), cells(lidar.output / "grid.tif")
    np.testing.assert_allclose(values, model(centres), atol=1e-6)
    np.testing.assert_allclose(deviations, model.std(centres), rtol=1e-3)
    with rasterio.open(lidar.output / "grid.tif") as file:
        assert tuple(file.transform)[:6] == (4, 0, 500_000, 0, -4, 6_000_100)
        assert (file.crs.to_epsg(), file.descriptions, file.shape) == (32632, ("z", "z_std"), (25, 25))
        assert np.isnan(file.nodata) and file.profile["tiled"] and file.profile["compress"] == "deflate"
    with xarray.open_dataset(lidar.output / "grid.nc") as file:
        x, y = (xarray.DataArray(axis) for axis in centres.T)
        np.testing.assert_array_equal(file["z"].sel(x=x, y=y), values)
        assert pyproj.CRS.from_cf(file[file["z"].grid_mapping].attrs).to_epsg() == 32632
    with h5py.File(lidar.output / "grid.h5") as file:
        assert file.attrs["crs"] == lidar.summary["crs"] == model.crs == UTM

    saved, again = lidar.output / "model.h5", lidar.folder / "again.tif"
    assert lidar.command("evaluate", saved, "--spacing", 4, "--std", "--output", again) == 0, lidar.messages
    np.testing.assert_allclose(cells(again)[1], [values, deviations], atol=1e-9)
    assert not list(lidar.folder.glob(".again*"))
    for flags, message in (
        (["--grid", 9, "--output", again], "exists"),
        (["--grid", 9, "--output", "a.csv"], "ends in .tif"),
        (["--output", "a.tif"], "either POINTS"),
        (["--spacing", 1, 2, 3, "--output", "a.tif"], "--spacing has 3 entries"),
        (["--spacing", 1e-6, "--output", "a.nc"], "raise --spacing"),
    ):
        assert lidar.command("evaluate", saved, *flags) == 2
        assert message in lidar.messages
    save_csv(lidar.folder / "at.csv", SURVEY)
    assert lidar.command("evaluate", saved, "--output", lidar.folder / "a.csv", lidar.folder / "at.csv") == 0


def test_a_map_that_the_user_made_is_not_lost(project):
    assert project.run(evaluate={"grid": 5}) == 0
    (mine := project.output / "grid.nc").write_text("mine")
    assert project.run("--fresh") == 0
    assert project.run(evaluate={"grid": 5, "formats": "netcdf"}) == 2
    assert mine.read_text() == "mine"
    assert project.run("--fresh") == 0
    assert project.run() == 0
    assert project.run(evaluate={"grid": 5}) == 0
    assert not mine.exists()


def test_a_map_across_the_180th_meridian(project):
    lon, lat = (uniform(200, 2) * [20, 10] + [170, -20]).T
    save_csv(
        project.folder / "data.csv",
        {"lat": lat, "lon": (lon + 180) % 360 - 180, "h": np.sin(lon / 5) + lat / 9},
    )
    ring = [[175, -18], [-176, -18], [-176, -12], [175, -12], [175, -18]]
    (project.folder / "mask").write_text(json.dumps({"type": "Polygon", "coordinates": [ring]}))
    wanted = {"spacing": 1, "formats": BOTH, "mask": "mask"}
    data, kernel = {"file": "data.csv", "crs": 4326}, {"nu": 1.5, "length_scale": 2000}
    assert project.run(data=data, kernel=kernel, evaluate=wanted) == 0, project.messages
    centres, (values,) = cells(project.output / "grid.tif")
    assert (centres[0].tolist(), centres[-1].tolist()) == ([170.5, -10.5], [189.5, -19.5])
    inside = ((centres > [175, -18]) & (centres < [184, -12])).all(axis=1)
    np.testing.assert_allclose(values, np.where(inside, model_of(project)(centres), np.nan), atol=1e-6)
    np.testing.assert_allclose(
        values[inside], np.sin(centres[inside, 0] / 5) + centres[inside, 1] / 9, atol=0.02
    )
    with xarray.open_dataset(project.output / "grid.nc") as file:
        assert (file["h"].dims, file["lon"].units, file["lon"].max()) == (
            ("lat", "lon"),
            "degrees_east",
            189.5,
        )


@pytest.mark.parametrize("form", ["degrees", "as the data", "stated", "ESRI Shapefile", "GPKG"])
def test_a_mask_in_any_crs(lidar, form):
    crs = {"degrees": "EPSG:4326", "as the data": UTM}.get(form, "EPSG:32633")
    move = pyproj.Transformer.from_crs(UTM, crs, always_xy=True).transform
    area = TRIANGLE.difference(shapely.box(500_020, 6_000_020, 500_035, 6_000_030))
    polygon = shapely.transform(area, lambda points: np.column_stack(move(*points.T)))
    name = {"ESRI Shapefile": "mask.shp", "GPKG": "mask.gpkg"}.get(form, "mask.geojson")
    if name == "mask.geojson":
        document = {
            "type": "FeatureCollection",
            "features": [{"type": "Feature", "geometry": polygon.__geo_interface__}],
        }
        if form == "stated":
            document["crs"] = {"type": "name", "properties": {"name": "urn:ogc:def:crs:EPSG::32633"}}
        (lidar.folder / name).write_text(json.dumps(document))
    else:
        shapes = shapely.to_wkb([polygon])
        pyogrio.raw.write(
            str(lidar.folder / name), shapes, [], [], driver=form, geometry_type="Polygon", crs=crs
        )
    assert lidar.run(evaluate={"spacing": 5, "formats": "geotiff", "mask": name}) == 0, lidar.messages
    centres, (values,) = cells(lidar.output / "grid.tif")
    np.testing.assert_array_equal(np.isfinite(values), shapely.contains_xy(area, *centres.T))


@pytest.mark.parametrize(
    ("mask", "wanted", "message"),
    [
        (shapely.to_geojson(shapely.box(1, 1, 2, 2)), {}, "misses the grid"),
        (shapely.to_geojson(TRIANGLE.boundary), {}, "holds no polygons"),
        ('{"type": "Polygon", "coordinates": [[[1', {}, "is no GeoJSON"),
        ("", {"spacing": None}, "needs evaluate.grid or evaluate.spacing"),
        ("", {"grid": 5}, "not both"),
        ("", {"covariates": {"a": "mask"}}, "none of the covariates"),
    ],
)
def test_bad_maps_are_refused_before_the_work(lidar, mask, wanted, message):
    (lidar.folder / "mask").write_text(mask)
    assert lidar.run(evaluate={"spacing": 5, "mask": "mask"} | wanted) == 2
    assert message in lidar.messages
    assert not lidar.output.exists()


def test_the_gaps_of_a_raster_are_filled_on_its_own_grid(project):
    row, column = np.indices((12, 16))
    truth = np.sin(column / 6) + np.cos(row / 5)
    placement = (3, 0, 500_001, 0, -2, 6_000_007)
    save_geotiff(
        project.folder / "image.tif",
        np.where((row // 2 == 2) & (column // 3 == 2), -9, truth),
        placement,
        nodata=-9,
    )
    assert project.run(data={"file": "image.tif"}, kernel=KERNEL, evaluate={"formats": "geotiff"}) == 0
    assert project.summary["n_sites"] == 12 * 16 - 6
    with rasterio.open(project.output / "grid.tif") as file:
        assert tuple(file.transform)[:6] == placement
        np.testing.assert_allclose(file.read(1), truth, atol=0.03)


@pytest.mark.parametrize("form", ["geotiff", "netcdf"])
def test_a_raster_in_another_crs_supplies_a_covariate(project, form):
    def height(x, y):
        lon, lat = pyproj.Transformer.from_crs(UTM, 4326, always_xy=True).transform(x, y)
        return 1e6 * (lon - 9) * (lat - 54.148)

    lon, lat = 8.999 + 1e-4 * (np.arange(40) + 0.5), 54.150 - 1e-4 * (np.arange(30) + 0.5)
    image = 1e6 * np.outer(lat - 54.148, lon - 9)
    if form == "geotiff":
        save_geotiff(project.folder / "dem", image, (1e-4, 0, 8.999, 0, -1e-4, 54.150), "EPSG:4326")
    else:
        axes = {"lon": (["lon"], lon, {}), "lat": (["lat"], lat, {})}
        save_netcdf(project.folder / "dem", axes | {"dem": (["lon", "lat"], image.T, {})})
    x, y = SURVEY["x"], SURVEY["y"]
    save_csv(project.folder / "data.csv", {"x": x, "y": y, "c": height(x, y), "h": 5 + 2 * height(x, y)})
    save_csv(project.folder / "targets.csv", {"x": x[:3], "y": y[:3]})
    data = {"file": "data.csv", "covariates": "c", "crs": UTM}
    wanted = {"spacing": 10, "formats": "geotiff", "points": "targets.csv", "std": True}
    assert project.run(data=data, kernel=KERNEL, evaluate=wanted) == 2
    assert "name a raster in evaluate.covariates" in project.messages
    assert project.run(evaluate=wanted | {"covariates": {"c": "dem"}}) == 0, project.messages
    centres, (values, deviations) = cells(project.output / "grid.tif")
    np.testing.assert_allclose(values, 5 + 2 * height(*centres.T), atol=1e-6)
    np.testing.assert_allclose(project.predictions[:, 2], 5 + 2 * height(x[:3], y[:3]), atol=1e-6)
    assert np.isfinite(deviations).all()


def test_init_prints_a_config_that_suits_the_file(project):
    def starter(save, columns):
        save(project.folder / "a file: #1", columns)
        assert project.command("init", project.folder / "a file: #1") == 0, project.messages
        assert len(project.printed.splitlines()) < 16
        project.path.write_text(project.printed)
        load_config(project.path)
        return yaml.safe_load(project.printed)

    x, y = project.points.T
    columns = {"id": np.arange(300), "lat": y, "lon": x, "no": x * y, "Zn: %": np.where(x < 0.1, -9999, x)}
    data = starter(save_workbook, columns)["data"]
    assert (data["coordinates"], data["values"]) == (["lon", "lat"], ["Zn: %"])
    assert (data["no_data"], data["geographic"]) == ([-9999], True)
    config = starter(
        lambda *given: save_laz(*given, crs=UTM), SURVEY | {"classification": 1 + np.arange(200) % 2}
    )
    assert (config["data"]["classes"], config["evaluate"]) == ([2], {"spacing": 0.1, "formats": ["geotiff"]})
    assert starter(save_csv, {"x": [1, 2], "y": [3, 4], "lead": [5, "<0.5"]})["data"]["values"] == ["lead"]
    ball = np.random.default_rng(0).standard_normal((3, 1000))
    assert (
        starter(save_csv, dict(zip("xyz", ball / np.linalg.norm(ball, axis=0), strict=True)))["task"]
        == "surface"
    )
    assert "task" not in starter(save_csv, dict(zip("xyz", ball, strict=True)))
    assert project.command("run", project.path, "--dry-run") == 0, project.messages
    assert project.command("init", project.folder / "none.csv") == 2
