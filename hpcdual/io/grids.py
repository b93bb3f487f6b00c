"""grid.h5 and the XDMF file that shows it to ParaView."""

import os
from collections.abc import Iterable, Mapping
from pathlib import Path
from xml.etree import ElementTree

import h5py
import numpy as np

from hpcdual.geometry.grid import Grid, Tile
from hpcdual.io.files import replacing, write_bytes

FORMAT, VERSION = "hpcdual-grid", 1


def write_grid(
    path: Path,
    grid: Grid,
    axis_names: Iterable[str],
    labels: Mapping[str, str],
    tiles: Iterable[tuple[Tile, Mapping[str, np.ndarray]]],
) -> None:
    """One dataset for each key of `labels`, with x running fastest, as XDMF wants it.

    HDF5 only lays the file out. The space is claimed first, so a full disk is an ordinary error.
    """
    shape, dim = grid.shape[::-1], len(grid.shape)
    with replacing(path) as temporary:
        _claim(temporary, 8 * (grid.size * len(labels) + sum(shape)) + 2**16)
        with h5py.File(temporary, "w", locking=False) as file:
            file.attrs.update(format=FORMAT, format_version=VERSION, origin=grid.origin, spacing=grid.spacing)
            file.attrs["axes"] = ",".join("xyz"[:dim][::-1])
            for letter, name, axis in zip("xyz", axis_names, grid.axes, strict=False):
                file.create_dataset(letter, data=axis).make_scale(name)
            early = h5py.h5p.create(h5py.h5p.DATASET_CREATE)
            early.set_alloc_time(h5py.h5d.ALLOC_TIME_EARLY)
            offsets = {}
            for key, label in labels.items():
                dataset = file.create_dataset(key, shape, "<f8", dcpl=early, fill_time="never")
                dataset.attrs["name"] = label
                for position, letter in enumerate("xyz"[:dim][::-1]):
                    dataset.dims[position].attach_scale(file[letter])
                offsets[key] = dataset.id.get_offset()
        _claim(temporary, temporary.stat().st_size)
        for tile, arrays in tiles:
            for key, offset in offsets.items():
                np.memmap(temporary, "<f8", "r+", offset, shape)[tile.region[::-1]] = arrays[key].T
    write_bytes(path.with_suffix(".xdmf"), _xdmf(path.name, grid, labels))


def _claim(path: Path, size: int) -> None:
    with open(path, "ab") as file:
        if hasattr(os, "posix_fallocate"):
            os.posix_fallocate(file.fileno(), 0, size)


def _xdmf(file_name: str, grid: Grid, labels: Mapping[str, str]) -> bytes:
    """Always three-dimensional: ParaView puts a 2D mesh in the y-z plane."""
    spare = 3 - len(grid.shape)

    def listed(values: tuple[float, ...], filler: int) -> str:
        return " ".join(map(repr, (*values, *[filler] * spare)[::-1]))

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
