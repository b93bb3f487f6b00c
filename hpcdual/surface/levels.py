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
from hpcdual.model.grids.stored import StoredGrid
from hpcdual.model.grids.values import grid_array
from hpcdual.model.public import Model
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
    if np.any(outside):
        heights = np.pad(heights, outside, constant_values=_CLIP)
    vertices, faces, _, _ = marching_cubes(heights, 0.0, allow_degenerate=True)
    return Mesh(vertices.astype(float) - [before for before, _ in outside], faces)


def _rim(part: Mesh) -> np.ndarray:
    """Which vertices lie on the faces of the mesh's bounding box."""
    return np.logical_or.reduce([(x == x.min()) | (x == x.max()) for x in part.vertices.T.copy()])


def weld(parts: Sequence[Mesh]) -> Mesh:
    """Join meshes in index coordinates. Vertices on a seam are equal to the last bit."""
    vertices = np.vstack([part.vertices for part in parts])
    seam, twins = np.flatnonzero(np.concatenate([_rim(part) for part in parts])), np.arange(len(vertices))
    seam = seam[np.lexsort(vertices[seam].T)]
    new = np.append(True, (vertices[seam[1:]] != vertices[seam[:-1]]).any(axis=1))
    twins[seam] = seam[new][np.cumsum(new) - 1]
    kept = twins == np.arange(len(twins))
    numbers = (np.cumsum(kept, dtype=np.int32) - 1)[twins]
    starts = np.cumsum([0, *(len(part.vertices) for part in parts)])
    faces = [np.take(numbers[start:], part.faces) for part, start in zip(parts, starts, strict=False)]
    return Mesh(np.compress(kept, vertices, axis=0), np.vstack(faces))


class LevelSets:
    """Making it is collective, and meshes this rank's tiles at all levels.

    `found` tells which levels lie within the range of the grid's values.
    """

    def __init__(
        self, job: Job, stored: StoredGrid, skipped: dict[Place, float], levels: Sequence[float]
    ) -> None:
        self._job, self._skipped, self.levels, self.grid = job, skipped, levels, stored.grid
        self._tiles = {tile.place: tile for tile in stored.tiles}
        self._read = functools.lru_cache(16)(lambda place: stored.read(self._tiles[place])["values"][0])
        with job.team.together():
            self._parts = job.map(self._mesh_tile, stored.tiles[job.team.rank :: job.team.size])
        self._read.cache_clear()
        highest = job.team.max(max((highest for highest, _ in self._parts), default=-np.inf))
        meshed = [any(meshes[index] for _, meshes in self._parts) for index in range(len(levels))]
        self.found = (job.team.max(meshed) > 0) & (np.array(levels) <= highest)

    def _with_seams(self, tile: Tile) -> np.ndarray:
        grown = [
            n + (part.stop < size)
            for n, part, size in zip(tile.shape, tile.region, self.grid.shape, strict=True)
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
        grid, values = self.grid, self._with_seams(tile)
        corner = np.array([part.start for part in tile.region])
        pieces: list[list[Mesh]] = [[] for _ in self.levels]
        for start in itertools.product(*(range(0, max(n - 1, 1), _BLOCK) for n in values.shape)):
            block = np.ascontiguousarray(values[tuple(slice(i, i + _BLOCK + 1) for i in start)])
            first, low, high = corner + start, block.min(), block.max()
            outside = [
                (int(i == 0), int(i + n == size))
                for i, n, size in zip(first, block.shape, grid.shape, strict=True)
            ]
            for level, found in zip(self.levels, pieces, strict=True):
                if low < level and (level <= high or np.any(outside)):
                    mesh = _march(block, level, max(grid.spacing), outside)
                    found.append(Mesh(mesh.vertices + first, mesh.faces))
        return float(values.max()), [weld(found) if found else None for found in pieces]

    def collect(self, indices: Sequence[int]) -> Mesh | None:
        """On rank r, the mesh of the level `indices[r]`, which must be `found`. Collective.

        It is in the user's units, with normals towards larger values.
        """
        team, shares = self._job.team, []
        for rank, index in enumerate(indices):
            shares += team.gather([meshes[index] for _, meshes in self._parts], to=rank)
        if not shares:
            return None
        in_order = itertools.chain.from_iterable(itertools.zip_longest(*shares))
        mesh = weld([part for part in in_order if part])
        return Mesh(self.grid.points(mesh.vertices), mesh.faces)
