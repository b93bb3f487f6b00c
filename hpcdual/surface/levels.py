"""Level sets of a stored grid by marching cubes, closed at its border and joined without cracks.

A tile is meshed together with the first layer of the tiles after it, so both sides of a seam see the
same numbers and place the same vertices there.
"""

import functools
import itertools
from collections.abc import Sequence

import numpy as np
from scipy.ndimage import maximum_filter, minimum_filter
from skimage.measure import marching_cubes

from hpcdual.geometry.grid import Grid, Tile
from hpcdual.gridding.stored import StoredGrid
from hpcdual.gridding.values import grid_array
from hpcdual.model import Model
from hpcdual.parallel.job import Job
from hpcdual.surface.mesh import Mesh

_COARSENING = 4
_NUDGE, _CLIP = 1e-3, 8.0  # In cells. They keep vertices off the grid points, where several would meet.
_BLOCK = 25

Place = tuple[int, ...]


def uncrossed_tiles(
    job: Job, model: Model, grid: Grid, tiles: Sequence[Tile], levels: Sequence[float]
) -> dict[Place, float]:
    """The tiles that no level crosses, each with a value that can stand in for it. Collective.

    The function is sampled on a coarser grid, and may leave the range of a sample's neighbours by half
    of that range again, and by at least a coarse cell, as a distance could.
    """
    shape = tuple(-(-(n - 1) // _COARSENING) + 1 for n in grid.shape)
    coarse = Grid(grid.origin, tuple(_COARSENING * step for step in grid.spacing), shape)
    values = grid_array(job, model, coarse, 1e-3)

    def decide() -> dict[Place, float]:
        low, high = minimum_filter(values[0], 3), maximum_filter(values[0], 3)
        margin = np.maximum((high - low) / 2, max(coarse.spacing))
        low, high, skipped = values[0] - margin, values[0] + margin, {}
        for tile in tiles:
            region = tuple(
                slice(max(s.start - 1, 0) // _COARSENING, -(-s.stop // _COARSENING) + 1) for s in tile.region
            )
            if not any(low[region].min() <= level <= high[region].max() for level in levels):
                skipped[tile.place] = float(values[0][region].mean())
        return skipped

    return job.team.from_root(decide)


def _march(values: np.ndarray, level: float, cell: float, outside: list[tuple[int, int]]) -> Mesh:
    """In index coordinates. `outside` says on which sides the grid ends; beyond, all is above the level."""
    heights = ((values - level) / cell).astype(np.float32).clip(-_CLIP, _CLIP)
    heights = np.where(values < level, np.minimum(heights, -_NUDGE), np.maximum(heights, _NUDGE))
    heights = np.pad(heights, outside, constant_values=_CLIP)
    vertices, faces, _, _ = marching_cubes(heights, 0.0, allow_degenerate=True)
    return Mesh(vertices.astype(float) - [before for before, _ in outside], faces)


def weld(parts: Sequence[Mesh]) -> Mesh:
    """Join meshes in index coordinates. Vertices on a seam are equal to the last bit."""
    vertices = np.vstack([part.vertices for part in parts])
    starts = np.cumsum([0, *(len(part.vertices) for part in parts)])
    faces = np.vstack(
        [part.faces.astype(np.int64) + start for part, start in zip(parts, starts, strict=False)]
    )
    rims = [
        ((part.vertices == part.vertices.min(axis=0)) | (part.vertices == part.vertices.max(axis=0))).any(
            axis=1
        )
        for part in parts
    ]
    seam, numbers = np.flatnonzero(np.concatenate(rims)), np.arange(len(vertices))
    seam = seam[np.lexsort(vertices[seam].T)]
    new = np.append(True, (vertices[seam[1:]] != vertices[seam[:-1]]).any(axis=1))
    numbers[seam] = seam[new][np.cumsum(new) - 1]
    return Mesh(vertices, numbers[faces]).compact()


class LevelSets:
    """Making it is collective, and meshes this rank's tiles at all levels."""

    def __init__(
        self, job: Job, stored: StoredGrid, skipped: dict[Place, float], levels: Sequence[float]
    ) -> None:
        self._job, self._stored, self._skipped, self._levels = job, stored, skipped, levels
        self._tiles = {tile.place: tile for tile in stored.tiles}
        self._read = functools.lru_cache(16)(lambda place: stored.read(self._tiles[place])["values"][0])
        with job.team.together():
            self._parts = job.map(self._mesh_tile, stored.tiles[job.team.rank :: job.team.size])
        self._read.cache_clear()
        self._highest = float(job.team.max(max((highest for highest, _ in self._parts), default=-np.inf)))

    def _with_seams(self, tile: Tile) -> np.ndarray:
        grown = [
            n + (part.stop < size)
            for n, part, size in zip(tile.shape, tile.region, self._stored.grid.shape, strict=True)
        ]
        values = np.empty(grown)
        for step in itertools.product((0, 1), repeat=3):
            place = tuple(p + s for p, s in zip(tile.place, step, strict=True))
            if place in self._tiles:
                into = values[
                    tuple(slice(n, None) if s else slice(n) for n, s in zip(tile.shape, step, strict=True))
                ]
                into[...] = (
                    self._skipped[place]
                    if place in self._skipped
                    else self._read(place)[tuple(map(slice, into.shape))]
                )
        return values

    def _mesh_tile(self, tile: Tile) -> tuple[float, list[Mesh | None]]:
        """Small blocks keep the single-precision vertices exact enough, and most hold no level at all."""
        self._job.stop_if_requested()
        grid, values = self._stored.grid, self._with_seams(tile)
        corner, pieces = np.array([part.start for part in tile.region]), [[] for _ in self._levels]  # type: ignore[var-annotated]
        for start in itertools.product(*(range(0, max(n - 1, 1), _BLOCK) for n in values.shape)):
            block = np.ascontiguousarray(values[tuple(slice(i, i + _BLOCK + 1) for i in start)])
            first, low, high = corner + start, block.min(), block.max()
            outside = [
                (int(i == 0), int(i + n == size))
                for i, n, size in zip(first, block.shape, grid.shape, strict=True)
            ]
            for level, found in zip(self._levels, pieces, strict=True):
                if low < level and (level <= high or np.any(outside)):
                    mesh = _march(block, level, max(grid.spacing), outside)
                    found.append(Mesh(mesh.vertices + first, mesh.faces))
        joined = [weld(found) if found else None for found in pieces]
        return float(values.max()), [
            mesh and Mesh(mesh.vertices, mesh.faces.astype(np.int32)) for mesh in joined
        ]

    def collect(self, index: int) -> Mesh | None:
        """One level's mesh in the user's units, with normals towards larger values. Collective; on rank 0.

        None if the level lies outside the range of the grid's values.
        """
        shares = self._job.team.gather([meshes[index] for _, meshes in self._parts])
        in_order = itertools.chain.from_iterable(itertools.zip_longest(*shares))
        parts = [part for part in in_order if part]
        if not parts or self._levels[index] > self._highest:
            return None
        mesh = weld(parts)
        return Mesh(self._stored.grid.points(mesh.vertices), mesh.faces)
