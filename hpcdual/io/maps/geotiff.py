"""A tiled, compressed GeoTIFF. GDAL makes its header, and the ranks add the tiles."""

import io
import math
import warnings
import zlib
from pathlib import Path
from typing import Any

import numpy as np

from hpcdual.geometry.crs import crs_name, geo_module, same_crs
from hpcdual.io.maps.blocks import Map, compressed_blocks
from hpcdual.io.shared_file import shared_file
from hpcdual.parallel.job import Job

_TILE = 256
_LEVEL = 1  # Of Deflate. The low bytes of doubles are noise, so higher levels gain a few percent at most.
_MOST_IN_PLAIN_TIFF = 4.2e9  # Bytes, with room below 2³² for tiles that grow when they are compressed.


def _compress(tile: np.ndarray) -> bytes:
    """TIFF's predictor 3: a row's bytes are sorted by significance, and stored as differences."""
    planes = tile.astype(">f8").view(np.uint8).reshape(_TILE, _TILE, 8).transpose(0, 2, 1).reshape(_TILE, -1)
    return zlib.compress(np.diff(planes, axis=1, prepend=np.uint8(0)).tobytes(), _LEVEL)


def _tile_counts(source: Map) -> tuple[int, ...]:
    """Bands, rows and columns."""
    return len(source.labels), *(-(-n // _TILE) for n in source.file_shape)


def _placement(source: Map) -> tuple[float, ...]:
    """The grid's points are the centres of the cells, and the first row is the northernmost."""
    grid, east, north = source.grid, source.east, source.north
    left = grid.origin[east] - grid.spacing[east] / 2
    top = grid.origin[north] + (grid.shape[north] - 0.5) * grid.spacing[north]
    return grid.spacing[east], 0.0, left, 0.0, -grid.spacing[north], top


def _empty_file(job: Job, source: Map) -> bytearray:
    """A sparse GeoTIFF: every tile has the offset 0."""
    rasterio, (height, width) = geo_module("rasterio", "a GeoTIFF"), source.file_shape
    is_big = 8 * _TILE**2 * math.prod(_tile_counts(source)) > _MOST_IN_PLAIN_TIFF
    profile: dict[str, Any] = {
        "driver": "GTiff",
        "width": width,
        "height": height,
        "count": len(source.labels),
        "dtype": "float64",
        "nodata": math.nan,
        "crs": source.crs,
        "transform": rasterio.Affine(*_placement(source)),
        "tiled": True,
        "blockxsize": _TILE,
        "blockysize": _TILE,
        "compress": "deflate",
        "predictor": 3,
        "interleave": "band",
        "sparse_ok": True,
        "endianness": "little",
        "bigtiff": "yes" if is_big else "no",
    }
    # Without PAM, GDAL cannot put into a second file what the first one would then lack.
    with rasterio.Env(GDAL_PAM_ENABLED=False), rasterio.MemoryFile() as memory, warnings.catch_warnings():
        warnings.simplefilter("ignore", rasterio.errors.NotGeoreferencedWarning)
        with memory.open(**profile) as file:
            file.descriptions = ["".join(filter(str.isprintable, label)) for label in source.labels.values()]
        with memory.open() as file:
            if source.crs and not (file.crs and same_crs(file.crs.to_wkt(), source.crs)):
                job.warn(f"GeoTIFF cannot hold the CRS {crs_name(source.crs)} exactly; NetCDF can")
        return bytearray(memory.getbuffer())


def _enter_tiles(header: bytearray, offsets: np.ndarray, sizes: np.ndarray) -> None:
    import tifffile

    with tifffile.TiffFile(io.BytesIO(header)) as file:
        tags = [file.pages.first.tags[name] for name in ("TileOffsets", "TileByteCounts")]
    for tag, numbers in zip(tags, (offsets, sizes), strict=True):
        entries = numbers.astype(f"<u{tag.valuebytecount // tag.count}")
        assert tag.count == len(numbers) and (entries == numbers).all()
        header[tag.valueoffset : tag.valueoffset + entries.nbytes] = entries.tobytes()


def write_geotiff(job: Job, path: Path, source: Map) -> None:
    """One band of doubles for each array, with NaN for no data. Collective.

    Rank 0 holds the header, which has two numbers for each tile.
    """
    team, counts = job.team, _tile_counts(source)
    header = team.on_root(lambda: _empty_file(job, source)) or bytearray()
    offsets, sizes = np.zeros((2, math.prod(counts) if team.is_root else 0), np.int64)
    end = len(header)
    with shared_file(team, path) as file:
        file.claim(team.broadcast(end))
        for blocks in compressed_blocks(job, source, (_TILE, _TILE), _compress, top_down=True):
            file.append([block.content for block in blocks])
            written = [(block.array, block.corner, len(block.content)) for block in blocks]
            for band, (row, column), size in (entry for part in team.gather(written) for entry in part):
                number = np.ravel_multi_index((band, row // _TILE, column // _TILE), counts)
                offsets[number], sizes[number] = end, size
                end += size
        with team.together():
            if team.is_root:
                _enter_tiles(header, offsets, sizes)
                file.write(0, header)
