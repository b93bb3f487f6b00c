"""grid.h5 and the XDMF file that shows it to ParaView.

The rows of a tile are short, and lie far apart in the file. So the ranks read a round of tiles at a time,
and regroup them into slabs that are as long in x as memory allows.
"""

import itertools
import math
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from pathlib import Path
from xml.etree import ElementTree

import h5py
import numpy as np

from hpcdual.geometry.grid import Grid, Tile
from hpcdual.io.files import write_bytes
from hpcdual.io.shared_file import SharedFile, reserve_dataset, shared_hdf5
from hpcdual.parallel.runs import split_by_cost
from hpcdual.parallel.team import Team

FORMAT, VERSION = "hpcdual-grid", 1

_NUMBERS_AT_ONCE = 5_000_000  # For each rank: 40 MB, or five tiles of a 3D grid.

Region = tuple[slice, ...]
Piece = tuple[Region, Mapping[str, np.ndarray]]
ReadTile = Callable[[Tile], Mapping[str, np.ndarray]]


def write_grid(
    team: Team,
    path: Path,
    grid: Grid,
    axis_names: Iterable[str],
    labels: Mapping[str, str],
    tiles: Sequence[Tile],
    read: ReadTile,
    crs: str | None = None,
) -> None:
    """One dataset for each key of `labels`, with x running fastest, as XDMF wants it. Collective.

    All ranks give all tiles. One of them calls `read`, which has an array of the tile's shape for each key.
    """
    with shared_hdf5(team, path, lambda file: _lay_out(file, grid, axis_names, labels, crs)) as (
        file,
        offsets,
    ):
        for beams in _rounds(tiles, team.size * _NUMBERS_AT_ONCE // len(labels)):
            slabs = _regroup(team, beams, read)
            with team.together():
                while slabs:
                    _write_slab(file, offsets, grid, *slabs.pop())
    team.on_root(lambda: write_bytes(path.with_suffix(".xdmf"), _xdmf(path.name, grid, labels)))


def _lay_out(
    file: h5py.File, grid: Grid, axis_names: Iterable[str], labels: Mapping[str, str], crs: str | None
) -> dict[str, int]:
    """Returns the byte offset of each dataset."""
    letters = "xyz"[: len(grid.shape)]
    file.attrs.update(format=FORMAT, format_version=VERSION, origin=grid.origin, spacing=grid.spacing)
    file.attrs["axes"] = ",".join(reversed(letters))
    if crs:
        file.attrs["crs"] = crs
    for letter, name, axis in zip(letters, axis_names, grid.axes, strict=False):
        file.create_dataset(letter, data=axis).make_scale(name)
    offsets = {}
    for key, label in labels.items():
        offsets[key] = reserve_dataset(file, key, grid.shape[::-1], "<f8")
        file[key].attrs["name"] = label
        for position, letter in enumerate(reversed(letters)):
            file[key].dims[position].attach_scale(file[letter])
    return offsets


def _rounds(tiles: Sequence[Tile], most_points: int) -> Iterator[list[list[Tile]]]:
    """Lists of beams, in the order of the file. A beam is a row of tiles along x, or a part of one."""
    beams: list[list[Tile]] = []
    points = 0
    in_order = sorted(tiles, key=lambda tile: tile.place[::-1])
    at_once = max(most_points // max(math.prod(tile.shape) for tile in tiles), 1)
    for _, group in itertools.groupby(in_order, key=lambda tile: tile.place[1:]):
        row = list(group)
        for start in range(0, len(row), at_once):
            beam = row[start : start + at_once]
            size = sum(math.prod(tile.shape) for tile in beam)
            if beams and points + size > most_points:
                yield beams
                beams, points = [], 0
            beams.append(beam)
            points += size
    yield beams


def _shape(region: Region) -> tuple[int, ...]:
    return tuple(part.stop - part.start for part in region)


def within(region: Region, outer: Region) -> Region:
    """The same points, counted from the corner of `outer`."""
    return tuple(slice(a.start - b.start, a.stop - b.start) for a, b in zip(region, outer, strict=True))


def overlap(first: Region, second: Region) -> Region:
    return tuple(
        slice(max(a.start, b.start), min(a.stop, b.stop)) for a, b in zip(first, second, strict=True)
    )


def _slabs(beams: list[list[Tile]], ranks: int) -> list[dict[int, Region]]:
    """For each beam, the regions of the ranks that write it: equal shares, cut across the last axis."""
    regions = [(slice(b[0].region[0].start, b[-1].region[0].stop), *b[0].region[1:]) for b in beams]
    total, before, slabs = sum(math.prod(_shape(region)) for region in regions), 0, []
    for region in regions:
        *across, layers = _shape(region)
        cuts = np.clip((np.arange(ranks + 1) * total // ranks - before) // math.prod(across), 0, layers)
        cuts = (cuts + region[-1].start).tolist()
        writers = np.flatnonzero(np.diff(cuts)).tolist()
        slabs.append({rank: (*region[:-1], slice(cuts[rank], cuts[rank + 1])) for rank in writers})
        before += math.prod(across) * layers
    return slabs


def _regroup(team: Team, beams: list[list[Tile]], read: ReadTile) -> list[tuple[Region, list[Piece]]]:
    """This rank's slabs, each with the pieces of the tiles that fill it. Collective."""
    slabs = _slabs(beams, team.size)
    tiles = [(number, tile) for number, beam in enumerate(beams) for tile in beam]
    shares = split_by_cost(np.array([math.prod(tile.shape) for _, tile in tiles]), team.size)
    outgoing: dict[int, list[tuple[int, Piece]]] = {}
    with team.together():
        for number, tile in tiles[shares[team.rank] : shares[team.rank + 1]]:
            arrays = read(tile)
            for rank, slab in slabs[number].items():
                region = overlap(slab, tile.region)
                if min(_shape(region)) > 0:
                    parts = {key: array[within(region, tile.region)] for key, array in arrays.items()}
                    outgoing.setdefault(rank, []).append((number, (region, parts)))
    pieces: dict[int, list[Piece]] = {}
    for number, piece in itertools.chain.from_iterable(team.exchange(outgoing).values()):
        pieces.setdefault(number, []).append(piece)
    return [(slabs[number][team.rank], own) for number, own in pieces.items()]


def _write_slab(
    file: SharedFile, offsets: Mapping[str, int], grid: Grid, slab: Region, pieces: list[Piece]
) -> None:
    shape, strides = _shape(slab), np.cumprod([1, *grid.shape[:-1]])
    # One write spans the axes up to the first along which the slab is shorter than the grid.
    joined = next((axis + 1 for axis, n in enumerate(shape) if n < grid.shape[axis]), len(shape))
    starts = np.array([part.start for part in slab] @ strides)
    for axis in reversed(range(joined, len(shape))):
        starts = np.add.outer(starts, np.arange(shape[axis]) * strides[axis])
    values = np.empty(shape[::-1], "<f8")
    for key, offset in offsets.items():
        for region, arrays in pieces:
            values[within(region, slab)[::-1]] = arrays[key].T
        for start, run in zip(starts.ravel().tolist(), values.reshape(starts.size, -1), strict=True):
            file.write(offset + 8 * start, run)


def _xdmf(file_name: str, grid: Grid, labels: Mapping[str, str]) -> bytes:
    """Always three-dimensional: ParaView puts a 2D mesh in the y-z plane."""

    def listed(values: tuple[float, ...], filler: int) -> str:
        return " ".join(map(repr, (*values, filler, filler)[:3][::-1]))

    def item(parent: ElementTree.Element, dimensions: str, storage: str, text: str) -> None:
        kind = {"Dimensions": dimensions, "NumberType": "Float", "Precision": "8", "Format": storage}
        ElementTree.SubElement(parent, "DataItem", kind).text = text

    root = ElementTree.Element("Xdmf", Version="2.0")
    mesh = ElementTree.SubElement(
        ElementTree.SubElement(root, "Domain"), "Grid", Name="grid", GridType="Uniform"
    )
    ElementTree.SubElement(mesh, "Topology", TopologyType="3DCoRectMesh", Dimensions=listed(grid.shape, 1))
    geometry = ElementTree.SubElement(mesh, "Geometry", GeometryType="ORIGIN_DXDYDZ")
    item(geometry, "3", "XML", listed(grid.origin, 0))
    item(geometry, "3", "XML", listed(grid.spacing, 1))
    for key, label in labels.items():
        name = "".join(filter(str.isprintable, label))
        attribute = ElementTree.SubElement(
            mesh, "Attribute", Name=name, AttributeType="Scalar", Center="Node"
        )
        item(attribute, listed(grid.shape, 1), "HDF", f"{file_name}:/{key}")
    ElementTree.indent(root)
    return ElementTree.tostring(root, encoding="utf-8", xml_declaration=True) + b"\n"
