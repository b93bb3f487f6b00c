"""A compressed NetCDF-4 file by the CF conventions. HDF5 lays it out, and the ranks add the chunks."""

import contextlib
import re
import unicodedata
import warnings
import zlib
from collections.abc import Iterable, Mapping, Sequence
from pathlib import Path
from typing import Any

import h5py
import numpy as np

from hpcdual import __version__
from hpcdual.geometry import dates
from hpcdual.geometry.crs import WGS84, is_geographic, parse_crs
from hpcdual.geometry.names import role
from hpcdual.io.maps.blocks import Map, compressed_blocks
from hpcdual.io.shared_file import Draft, shared_file
from hpcdual.parallel.job import Job

_CHUNK_EDGES = {1: 2**16, 2: 256, 3: 50}  # Half a megabyte or one.
_LEVEL = 1  # Of Deflate. The low bytes of doubles are noise, so higher levels gain a few percent at most.
_LONGEST_NAME = 100
_UNITS = {"metre": "m", "foot": "ft", "US survey foot": "US_survey_foot", "kilometre": "km"}
# Spelled out, so that geographic data need no PROJ.
_WGS84_MAPPING = {
    "grid_mapping_name": "latitude_longitude",
    "semi_major_axis": 6378137.0,
    "inverse_flattening": 298.257223563,
    "longitude_of_prime_meridian": 0.0,
    "crs_wkt": 'GEOGCS["WGS 84",DATUM["WGS_1984",SPHEROID["WGS 84",6378137,298.257223563]],'
    'PRIMEM["Greenwich",0],UNIT["degree",0.0174532925199433],AXIS["Latitude",NORTH],'
    'AXIS["Longitude",EAST],AUTHORITY["EPSG","4326"]]',
}


def _compress(chunk: np.ndarray) -> bytes:
    """HDF5's filters shuffle and deflate."""
    return zlib.compress(chunk.astype("<f8").view(np.uint8).reshape(-1, 8).T.tobytes(), _LEVEL)


def _variable_names(labels: Iterable[str]) -> list[str]:
    """Distinct, and of letters, digits and underscores."""
    names = ["crs"]
    for label in labels:
        name = re.sub(r"\W+", "_", unicodedata.normalize("NFC", label)).strip("_")[:_LONGEST_NAME]
        name = name if name[:1].isalpha() else f"v{name}"
        while name in names:
            name += "_"
        names.append(name)
    return names[1:]


def _describe(item: Any, attributes: Mapping[str, Any]) -> None:
    """Text has a fixed length, which NetCDF reads as the classic type of characters."""
    for key, value in attributes.items():
        if isinstance(value, str):
            text = value.replace("\0", "").encode() or b" "
            item.attrs.create(key, text, dtype=h5py.string_dtype("utf-8", len(text)))
        else:
            item.attrs[key] = np.array(value, float, ndmin=1)


def _grid_mapping(crs: str) -> dict[str, Any]:
    if crs == WGS84:
        return _WGS84_MAPPING
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")  # That CF's own attributes cannot say all; the WKT does.
        return {key: value for key, value in parse_crs(crs).to_cf().items() if value is not None}


def _axis_attributes(source: Map, axis: int) -> dict[str, Any]:
    name = source.axis_names[axis]
    if axis in source.dates:
        return {"standard_name": "time", "axis": "T", "units": dates.UNITS, "calendar": "proleptic_gregorian"}
    if len(source.axis_names) == 1:
        return {}
    if axis not in (source.east, source.north):
        return {"axis": "Z", "positive": role(name)} if role(name) in ("up", "down") else {}
    letter, angle, side = ("x", "longitude", "east") if axis == source.east else ("y", "latitude", "north")
    attributes = {"axis": letter.upper()}
    if source.crs is None:
        return attributes
    if source.crs != WGS84 and _grid_mapping(source.crs).get("grid_mapping_name", "").startswith("rotated"):
        return attributes | {"standard_name": f"grid_{angle}", "units": "degrees"}
    if is_geographic(source.crs):
        return attributes | {"standard_name": angle, "units": f"degrees_{side}"}
    unit = parse_crs(source.crs).axis_info[0]
    units = _UNITS.get(unit.unit_name, f"{unit.unit_conversion_factor!r} m")
    return attributes | {"standard_name": f"projection_{letter}_coordinate", "units": units}


def _lay_out(file: h5py.File, source: Map, chunk: Sequence[int]) -> list[h5py.Dataset]:
    dim, labels = len(source.grid.shape), list(source.labels.values())
    names = _variable_names([*source.axis_names, *labels])
    _describe(file, {"Conventions": "CF-1.8", "source": f"hpcdual {__version__}"})
    scales = []
    for axis in source.file_axes:
        scales.append(file.create_dataset(names[axis], data=source.grid.axes[axis], track_order=True))
        scales[-1].make_scale(names[axis])
        _describe(scales[-1], {"long_name": source.axis_names[axis]} | _axis_attributes(source, axis))
    if source.crs:
        _describe(file.create_dataset("crs", data=np.int32(0), track_order=True), _grid_mapping(source.crs))
    filters = {"chunks": tuple(chunk), "shuffle": True, "compression": _LEVEL, "fillvalue": np.nan}
    datasets = []
    for name, label in zip(names[dim:], labels, strict=True):
        dataset = file.create_dataset(name, source.file_shape, "<f8", track_order=True, **filters)
        _describe(dataset, {"_FillValue": np.nan, "long_name": label})
        if source.crs:
            _describe(dataset, {"grid_mapping": "crs"})
        for dimension, scale in zip(dataset.dims, scales, strict=True):
            dimension.attach_scale(scale)
        datasets.append(dataset)
    for value, deviation in zip(source.labels, names[dim:], strict=True):
        if value.startswith("std"):
            number = list(source.labels).index(value.replace("std", "values"))
            _describe(datasets[number], {"ancillary_variables": deviation})
    return datasets


def write_netcdf(job: Job, path: Path, source: Map) -> None:
    """One variable for each array, on ascending axes. Collective.

    Rank 0 learns only the sizes of the chunks, and answers with their places in the file.
    """
    team, draft = job.team, Draft()
    chunk = [min(n, _CHUNK_EDGES[len(source.file_shape)]) for n in source.file_shape]
    with shared_file(team, path) as file, contextlib.ExitStack() as stack:
        with team.together():
            if team.is_root:
                datasets = _lay_out(
                    stack.enter_context(h5py.File(draft, "w", track_order=True)), source, chunk
                )
        for blocks in compressed_blocks(job, source, chunk, _compress):
            asked = team.gather([(block.array, block.corner, len(block.content)) for block in blocks])
            places = [
                [draft.reserve_chunk(datasets[k], corner, n) for k, corner, n in part] for part in asked
            ]
            offsets = team.deal(places.__getitem__)
            with team.together():
                for offset, block in zip(offsets, blocks, strict=True):
                    file.write(offset, block.content)
        with team.together():
            file.flush()
        with team.together():
            stack.close()
            file.write_draft(draft)
