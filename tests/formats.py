"""One table in every format, written by the libraries that users write them with."""

import h5py
import laspy
import netCDF4
import numpy as np
import openpyxl
import pyarrow
import pyarrow.parquet
import pyproj
import rasterio

UTM = "EPSG:32632"


def save_csv(path, columns):
    rows = zip(*(np.asarray(column).tolist() for column in columns.values()), strict=True)
    path.write_text("".join(",".join(map(str, row)) + "\n" for row in [columns, *rows]))


def save_workbook(path, columns, above=(), **other_sheets):
    book = openpyxl.Workbook()
    book.active.title = "Readings"
    rows = zip(*(np.asarray(column).tolist() for column in columns.values()), strict=True)
    for row in [*above, list(columns), *rows]:
        book.active.append(row)
    for cell in book.active["A"]:
        if cell.data_type == "f":  # Text that only looks like a formula.
            cell.data_type = "s"
    for title, rows in other_sheets.items():
        sheet = book.create_sheet(title, 0)
        for row in rows:
            sheet.append(row)
    book.save(path)


def save_parquet(path, columns):
    pyarrow.parquet.write_table(pyarrow.table(columns), path, row_group_size=70)


def save_hdf5(path, columns):
    with h5py.File(path, "w", track_order=True) as file:
        file.update(columns)


def save_netcdf(path, variables, form="NETCDF4"):
    """Each variable is an array along `obs`, or (dimensions, array as stored, attributes)."""
    with netCDF4.Dataset(path, "w", format=form) as file:
        for name, variable in variables.items():
            dims, array, attributes = variable if isinstance(variable, tuple) else (["obs"], variable, {})
            array, attributes = np.asarray(array), dict(attributes)
            if array.dtype.kind == "M":
                array = (array - np.datetime64("2000-01-01T06")) / np.timedelta64(1, "h")
                attributes["units"] = "hours since 2000-1-1 06:00:00"
            for dim, length in zip(dims, array.shape, strict=True):
                if dim not in file.dimensions:
                    file.createDimension(dim, length)
            fill = attributes.pop("_FillValue", None)
            stored = file.createVariable(name, array.dtype, dims, fill_value=fill, zlib=form == "NETCDF4")
            stored.set_auto_maskandscale(False)
            stored.setncatts(attributes)
            stored[...] = array


def save_classic(path, variables):
    save_netcdf(path, variables, "NETCDF3_CLASSIC")


def save_las(path, columns, crs=None, compress=False, version="1.4"):
    header = laspy.LasHeader(point_format=6 if version == "1.4" else 1, version=version)
    header.scales, header.offsets = [2**-10] * 3, [np.floor(np.min(columns[name])) for name in "xyz"]
    if crs:
        header.add_crs(pyproj.CRS(crs))
    cloud = laspy.LasData(header)
    for name, column in columns.items():
        setattr(cloud, name, column)
    with open(path, "wb+") as file:
        cloud.write(file, do_compress=compress)


def save_laz(path, columns, **options):
    save_las(path, columns, compress=True, **options)


def save_geotiff(path, image, transform, crs=UTM, scale=None, **options):
    """`image` has its first row at the top."""
    bands = image.reshape(-1, *image.shape[-2:])
    count, height, width = bands.shape
    placement = {"crs": crs, "transform": rasterio.Affine(*transform)}
    with rasterio.open(
        path, "w", "GTiff", width, height, count, dtype=image.dtype, **placement, **options
    ) as file:
        file.write(bands)
        if scale:
            file.scales, file.offsets = zip(*[scale] * count, strict=True)


TABLE_FORMATS = [
    save_csv,
    save_workbook,
    save_parquet,
    save_hdf5,
    save_netcdf,
    save_classic,
    save_las,
    save_laz,
]


def survey(n=200, seed=0):
    """With numbers that every format holds exactly."""
    x, y = np.round(np.random.default_rng(seed).random((2, n)) * 100 * 64) / 64
    return {"x": x + 5e5, "y": y + 6e6, "z": np.round((np.sin(x / 20) + np.cos(y / 30)) * 1024) / 1024}
