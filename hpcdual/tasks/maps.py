"""A fit on a grid: where it lies, what blanks it, and its files. Functions that take a job are collective."""

import contextlib
from collections.abc import Callable, Mapping, Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from hpcdual.config.evaluate import Evaluate
from hpcdual.errors import InputError
from hpcdual.geometry.crs import geo_module
from hpcdual.geometry.grid import Grid, Tile, tensor_points
from hpcdual.geometry.points import Box
from hpcdual.io.grids import write_grid
from hpcdual.io.identity import Identity, file_checksum
from hpcdual.io.maps.blocks import Map
from hpcdual.io.maps.geotiff import write_geotiff
from hpcdual.io.maps.netcdf import write_netcdf
from hpcdual.io.masks import Mask, read_polygons
from hpcdual.model.function import Function
from hpcdual.model.grids.stored import GridOptions, StoredGrid
from hpcdual.parallel.job import Job
from hpcdual.parallel.runs import Runs
from hpcdual.tasks.rasters import open_rasters
from hpcdual.tasks.targets import Axes, warn_if_far

MAP_FILES = {"geotiff": "grid.tif", "netcdf": "grid.nc"}
_OUTLINE_POINTS = 33  # On each axis, for a first look at what the grid covers.


class MapPlan(NamedTuple):
    """`contents` identify the mask and the rasters. With `is_plain`, the settings alone fix the grid."""

    grid: Grid
    axes: Axes
    mask: Callable[[np.ndarray], np.ndarray] | None
    rasters: dict[str, Path]
    contents: list[str]
    is_plain: bool


def _bounded(wanted: Evaluate, box: Box, geographic: bool) -> Box:
    if wanted.bounds is None:
        return box
    low, high = np.array(wanted.bounds).reshape(-1, 2).T
    if geographic and len(low) and low[0] > 0 > high[0]:  # Across the 180th meridian.
        high[0] += 360
    if len(low) != len(box.low) or (low > high).any():
        raise InputError(f"evaluate.bounds needs {len(box.low)} pairs [lowest, highest]")
    if geographic and max(-low[1], high[1]) > 90:
        raise InputError("evaluate.bounds: latitudes lie between -90 and 90")
    return Box(low, high)


def _on_the_globe(grid: Grid) -> Grid:
    """Without the cells whose centres lie beyond a pole, or a second time round."""
    (west, south), (width, height), (columns, rows) = grid.origin, grid.spacing, grid.shape
    below = int(south < -90)
    rows -= below + int(south + height * (rows - 1) > 90)
    if rows < 1:
        raise InputError("evaluate.spacing: the cells are too large for the globe; they are in degrees")
    return Grid((west, south + below * height), grid.spacing, (min(columns, int(np.ceil(360 / width))), rows))


def lay_grid(wanted: Evaluate, box: Box, geographic: bool) -> Grid:
    """By `grid` or `spacing`, over `bounds` or else the box."""
    key, dim = "spacing" if wanted.spacing else "grid", len(box.low)
    setting = getattr(wanted, key)
    if dim > 3:
        raise InputError(f"evaluate.{key} is for up to 3 dimensions, not {dim}; use evaluate.points")
    if isinstance(setting, tuple) and len(setting) != dim:
        raise InputError(f"evaluate.{key} has {len(setting)} entries, but the data have {dim} axes")
    low, high = _bounded(wanted, box, geographic)
    if wanted.spacing:
        with np.errstate(over="ignore"):
            if (np.abs([low, high]) / setting).max() > 2**50:
                raise InputError("evaluate.spacing is too small for these coordinates; raise it")
        grid = Grid.aligned(low, high, setting)
        return _on_the_globe(grid) if geographic else grid
    grid = Grid.over(low, high, setting)
    if geographic:  # Cubic cells may reach past the data, but not past a pole.
        south, north = grid.origin[1], grid.origin[1] + grid.spacing[1] * (grid.shape[1] - 1)
        if max(-south, north) > 90:
            grid = Grid.over(low + 1e-12, high - 1e-12, grid.shape)
    return grid


def check_map_keys(wanted: Evaluate, axes: Axes, own_grid: Grid | None) -> None:
    """What can be refused without the data's box."""
    dim = len(axes.names)
    wanted.check_complete(has_own_grid=own_grid is not None)
    if "geotiff" in (wanted.formats or ()):
        geo_module("rasterio", "a GeoTIFF")
        if dim != 2:
            raise InputError(f"a GeoTIFF has two axes, and the data have {dim}; write NetCDF instead")
    if wanted.mask and dim < 2:
        raise InputError("evaluate.mask needs data with two axes or more")
    if unknown := [name for name in wanted.covariates or () if name not in axes.covariates]:
        raise InputError(
            f"evaluate.covariates: {unknown[0]!r} is none of the covariates {list(axes.covariates)}"
        )


def _outline(grid: Grid) -> np.ndarray:
    counts = zip(grid.origin, grid.spacing, grid.shape, strict=True)
    return tensor_points(
        [x + step * np.linspace(0, n - 1, min(n, _OUTLINE_POINTS)) for x, step, n in counts]
    ).T


def _read_mask(job: Job, path: Path, axes: Axes, grid: Grid) -> Callable[[np.ndarray], np.ndarray]:
    polygons = job.team.from_root(lambda: read_polygons(path))
    mask = Mask(polygons, axes.map_crs, _outline(grid)[:, axes.horizontal])
    if not mask.meets_map():
        cure = "is its CRS the right one?" if axes.map_crs else "if it has another CRS, set data.crs"
        box = Box(*job.team.bounding_box(_outline(grid)))
        raise InputError(f"{path}: the mask spans {Box(*mask.bounds)} and misses the grid, {box}; {cure}")
    return lambda points: mask(points[:, axes.horizontal])


def _checked_rasters(job: Job, files: Mapping[str, Path], axes: Axes, grid: Grid) -> dict[str, Path]:
    if missing := [name for name in axes.covariates if name not in files]:
        raise InputError(f"the grid needs the covariate {missing[0]!r}: name a raster in evaluate.covariates")
    files, outline = {name: files[name] for name in axes.covariates}, _outline(grid)
    with open_rasters(job, files, axes.map_crs, axes.horizontal) as covariates, job.team.together():
        found = np.isfinite(covariates(outline[Runs.even(job.team, len(outline)).own])).sum(axis=0)
    for path, count in zip(files.values(), job.team.sum(found), strict=True):
        if not count:
            raise InputError(f"{path} has no data on the grid; is its CRS that of the data, or data.crs set?")
        if count < len(outline):
            job.warn(
                f"{path} has no data on about {1 - count / len(outline):.0%} of the grid, which stays blank"
            )
    return files


def plan_map(
    job: Job, wanted: Evaluate, axes: Axes, own_grid: Grid | None = None, own_file: Path | None = None
) -> MapPlan | None:
    """Data from a raster bring their `own_grid`, and their covariates in `own_file`."""
    check_map_keys(wanted, axes, own_grid)
    assert axes.sites is not None
    if wanted.grid or wanted.spacing:
        grid = lay_grid(wanted, box := axes.box(job.team), axes.geographic)
        is_plain = bool(wanted.bounds) or np.array_equal(box, job.team.bounding_box(axes.sites))
    elif own_grid and wanted.formats:
        grid, is_plain = own_grid, False
    else:
        return None
    if wanted.bounds:
        warn_if_far(job, axes, _outline(grid), is_grid=True)
    if wanted.formats and not axes.map_crs and len(grid.shape) > 1:
        job.reporter.say("the data have no CRS, and so the map has none; data.crs gives it one")
    mask = _read_mask(job, wanted.mask, axes, grid) if wanted.mask else None
    rasters = dict.fromkeys(axes.covariates, own_file) if own_grid and own_file else {}
    if axes.covariates:
        rasters = _checked_rasters(job, rasters | (wanted.covariates or {}), axes, grid)
    contents = [file_checksum(job.team, path) for path in (wanted.mask, *rasters.values()) if path]
    return MapPlan(grid, axes, mask, rasters, contents, is_plain and not contents)


def fill_map(
    job: Job, function: Function, plan: MapPlan, options: GridOptions, folder: Path, run: Identity
) -> tuple[StoredGrid, dict[str, Any]]:
    """The tiles in `folder`, and their sampled error."""
    grid, axes = plan.grid, plan.axes
    if not plan.is_plain:
        run = Identity(
            job.team, run, np.array([grid.origin, grid.spacing, grid.shape]), plan.contents, axes.crs
        )
    stored = StoredGrid(job, function, grid, folder, run)
    with contextlib.ExitStack() as stack:
        covariates = None
        if plan.rasters:
            covariates = stack.enter_context(open_rasters(job, plan.rasters, axes.map_crs, axes.horizontal))
        options = replace(options, mask=plan.mask, covariates=covariates)
        return stored, stored.fill(stored.tiles, options)


def map_of(stored: StoredGrid, axes: Axes, names: Sequence[str], kinds: Sequence[str]) -> Map:
    """With an array for each of the `kinds` of the tiles, and each value column of these `names`."""
    keys = [(f"{kind}_{k}" if k else kind, kind, k) for kind in kinds for k in range(len(names))]
    labels = {key: f"{names[k]}_std" if kind == "std" else names[k] for key, kind, k in keys}

    def read(tile: Tile) -> dict[str, np.ndarray]:
        arrays = stored.read(tile)
        return {key: arrays[kind][k] for key, kind, k in keys}

    east, north = axes.horizontal
    return Map(stored.grid, stored.tiles, read, labels, axes.names, axes.map_crs, east, north, axes.dates)


def write_map(job: Job, path: Path, source: Map, form: str) -> None:
    """`form` is `hdf5`, or one of `MAP_FILES`."""
    if form == "geotiff":
        write_geotiff(job, path, source)
    elif form == "netcdf":
        write_netcdf(job, path, source)
    else:
        write_grid(
            job.team,
            path,
            source.grid,
            source.axis_names,
            source.labels,
            source.tiles,
            source.read,
            source.crs,
        )
