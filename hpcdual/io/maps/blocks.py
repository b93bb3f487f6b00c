"""A grid in the order of a map's file, cut into blocks that the ranks compress in rounds."""

import bisect
import itertools
import math
from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from hpcdual.geometry.grid import Grid, Tile
from hpcdual.io.grids import ReadTile, Region, overlap, within
from hpcdual.parallel.job import Job

_NUMBERS_AT_ONCE = 2**22  # For each rank: 34 MB.
_TILES_ACROSS = 0.9  # A region about as high as a tile reads each tile about twice.


@dataclass(frozen=True)
class Map:
    """What to write. `read` has an array of the tile's shape for each key of `labels`.

    `east` and `north` are axes of the grid, and so are `dates`.
    """

    grid: Grid
    tiles: Sequence[Tile]
    read: ReadTile
    labels: Mapping[str, str]
    axis_names: Sequence[str]
    crs: str | None = None
    east: int = 0
    north: int = 1
    dates: Sequence[int] = ()

    @property
    def file_axes(self) -> list[int]:
        """From the slowest to the fastest: any other axis, north, east."""
        dim = len(self.grid.shape)
        plan = [self.north, self.east] if dim > 1 else []
        return [axis for axis in range(dim) if axis not in plan] + plan

    @property
    def file_shape(self) -> tuple[int, ...]:
        return tuple(self.grid.shape[axis] for axis in self.file_axes)


class Block(NamedTuple):
    """Of the array with this number. `corner` is its first index in the file."""

    array: int
    corner: tuple[int, ...]
    content: bytes


class _Window:
    """Any region of the file's arrays, from the tiles that it meets."""

    def __init__(self, source: Map, top_down: bool) -> None:
        self._source, self._top_down = source, top_down
        self._tiles = {tile.place: tile for tile in source.tiles}
        axes = range(len(source.grid.shape))
        self._starts = [sorted({tile.region[axis].start for tile in source.tiles}) for axis in axes]

    def _on_grid(self, region: Region) -> Region:
        source = self._source
        parts = dict(zip(source.file_axes, region, strict=True))
        if self._top_down:
            rows, height = parts[source.north], source.grid.shape[source.north]
            parts[source.north] = slice(height - rows.stop, height - rows.start)
        return tuple(parts[axis] for axis in sorted(parts))

    def __call__(self, region: Region) -> np.ndarray:
        """Shape (arrays, ...)."""
        source, region = self._source, self._on_grid(region)
        values = np.empty((len(source.labels), *(part.stop - part.start for part in region)))
        places = (
            range(bisect.bisect(starts, part.start) - 1, bisect.bisect_left(starts, part.stop))
            for starts, part in zip(self._starts, region, strict=True)
        )
        for tile in (self._tiles[place] for place in itertools.product(*places)):
            arrays, common = source.read(tile), overlap(region, tile.region)
            for array, key in zip(values, source.labels, strict=True):
                array[within(common, region)] = arrays[key][within(common, tile.region)]
        if self._top_down:
            values = np.flip(values, 1 + source.north)
        return values.transpose(0, *(1 + axis for axis in source.file_axes))


def _boxes(shape: Sequence[int], size: Sequence[int]) -> Iterator[Region]:
    cuts = (
        [slice(k, min(k + step, n)) for k in range(0, n, step)] for n, step in zip(shape, size, strict=True)
    )
    return itertools.product(*cuts)


def _region_shape(source: Map, block: Sequence[int]) -> list[int]:
    """Whole blocks, as long towards the east as memory allows."""
    tile = [source.tiles[0].shape[axis] for axis in source.file_axes]
    shape = [n * math.ceil(_TILES_ACROSS * edge / n) for n, edge in zip(block[:-1], tile, strict=False)]
    along = _NUMBERS_AT_ONCE // (len(source.labels) * math.prod(shape) * block[-1])
    return [*shape, max(along, 1) * block[-1]]


def compressed_blocks(
    job: Job,
    source: Map,
    shape: Sequence[int],
    compress: Callable[[np.ndarray], bytes],
    top_down: bool = False,
) -> Iterator[list[Block]]:
    """This rank's blocks of each round, filled up with NaN to `shape`. Collective.

    Taken rank by rank and round by round, they are in the same order on any number of ranks.
    """
    team, window = job.team, _Window(source, top_down)
    regions = list(_boxes(source.file_shape, _region_shape(source, shape)))

    def blocks_of(region: Region) -> list[Block]:
        values = window(region)

        def block(item: tuple[int, Region]) -> Block:
            array, box = item
            padded, part = np.full(shape, np.nan), values[array][box]
            padded[tuple(map(slice, part.shape))] = part
            corner = tuple(outer.start + inner.start for outer, inner in zip(region, box, strict=True))
            return Block(array, corner, compress(padded))

        return job.map(block, itertools.product(range(len(values)), _boxes(values.shape[1:], shape)))

    for first in range(0, len(regions), team.size):
        with team.together():
            job.stop_if_requested()
            own = first + team.rank
            blocks = blocks_of(regions[own]) if own < len(regions) else []
        job.reporter.progress(first / len(regions), f"map, part {first + 1} of {len(regions)}")
        yield blocks
