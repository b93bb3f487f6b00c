"""Level sets of a stored grid by marching cubes, closed at its border and joined without cracks.

A tile is meshed together with the first layer of the tiles after it, so both sides of a seam see the
same numbers and place the same vertices there.
"""

import itertools
from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np
from skimage.measure import marching_cubes

from hpcdual.geometry.grid import Grid
from hpcdual.model.grids.stored import StoredGrid
from hpcdual.parallel.job import Job
from hpcdual.parallel.runs import Runs, Sorting
from hpcdual.surface.mesh import Mesh
from hpcdual.surface.skipping import Place
from hpcdual.surface.trimming import Support, trimmed
from hpcdual.surface.welding import WeldedMesh

_NUDGE, _CLIP = 1e-3, 8.0  # In cells. They keep vertices off the grid points, where several would meet.
_BLOCK = 25  # Cells a side.
_KEYS_PER_TILE = 2**20  # More than any tile has blocks.
_STEPS = list(itertools.product((0, 1), repeat=3))[1:]  # From a tile to the seven that touch its far corner.


class _Block(NamedTuple):
    """The values from the grid point `corner` on, and the indices of the levels that they cross.

    `key` sorts the blocks: by their tiles, and within a tile with the last axis running fastest.
    """

    key: int
    corner: tuple[int, ...]
    values: np.ndarray
    levels: list[int]


def _grid_ends(grid: Grid, corner: Sequence[int], shape: Sequence[int]) -> list[tuple[int, int]]:
    """For each axis, 1 before and after a box of points where the grid ends, and else 0."""
    return [(int(i == 0), int(i + n == size)) for i, n, size in zip(corner, shape, grid.shape, strict=True)]


def _march(grid: Grid, block: _Block, level: float, closed: bool) -> Mesh:
    """In the grid's index coordinates. For a `closed` mesh, all beyond the grid is above the level."""
    heights = ((block.values - level) / max(grid.spacing)).astype(np.float32).clip(-_CLIP, _CLIP)
    heights = np.where(block.values < level, np.minimum(heights, -_NUDGE), np.maximum(heights, _NUDGE))
    outside = _grid_ends(grid, block.corner, heights.shape) if closed else [(0, 0)] * 3
    if np.any(outside):
        heights = np.pad(heights, outside, constant_values=_CLIP)
    vertices, faces, _, _ = marching_cubes(heights, 0.0, allow_degenerate=True)
    return Mesh(vertices.astype(float) - [before for before, _ in outside] + block.corner, faces)


class _Reader:
    """Reads each tile once, on the ranks in turn, and passes its first layers to the tiles before it.

    It starts from the last tile, so that the layers are there when they are needed.
    """

    def __init__(self, job: Job, stored: StoredGrid, skipped: dict[Place, float]) -> None:
        self._job, self._stored, self._skipped = job, stored, skipped
        self._numbers = {tile.place: number for number, tile in enumerate(stored.tiles)}
        self._layers: dict[int, list[tuple[Place, np.ndarray]]] = {}  # By tile: the step to its neighbour.

    def rounds(self) -> Iterator[dict[int, np.ndarray]]:
        """Collective. By their numbers, this rank's tiles of a round, with the layers after them."""
        job, team = self._job, self._job.team
        at_once = team.size * job.threads
        for start in reversed(range(0, len(self._numbers), at_once)):
            own = range(start + team.rank, min(start + at_once, len(self._numbers)), team.size)
            with team.together():
                job.stop_if_requested()
                values = dict(zip(own, job.map(self._read, own), strict=True))
            self._pass_layers(values)
            yield {number: self._with_layers(number, values.pop(number)) for number in own}

    def _read(self, number: int) -> np.ndarray:
        tile = self._stored.tiles[number]
        if tile.place in self._skipped:
            return np.broadcast_to(self._skipped[tile.place], tile.shape)
        return self._stored.read(tile)["values"][0]

    def _pass_layers(self, values: dict[int, np.ndarray]) -> None:
        team = self._job.team
        outgoing: dict[int, list[tuple[int, Place, np.ndarray]]] = {}
        for number, step in itertools.product(values, _STEPS):
            place = tuple(p - s for p, s in zip(self._stored.tiles[number].place, step, strict=True))
            if (before := self._numbers.get(place)) is not None:
                layer = values[number][tuple(slice(1) if s else slice(None) for s in step)].copy()
                outgoing.setdefault(before % team.size, []).append((before, step, layer))
        for number, step, layer in itertools.chain.from_iterable(team.exchange(outgoing).values()):
            self._layers.setdefault(number, []).append((step, layer))

    def _with_layers(self, number: int, values: np.ndarray) -> np.ndarray:
        layers = self._layers.pop(number, [])
        grown = np.empty(values.shape + np.max([(0, 0, 0), *(step for step, _ in layers)], axis=0))
        for step, part in [((0, 0, 0), values), *layers]:
            grown[
                tuple(slice(n, None) if s else slice(n) for n, s in zip(values.shape, step, strict=True))
            ] = part
        return grown


class LevelSets:
    """Making it is collective: the ranks share out the blocks that a level crosses, and mesh them.

    `found` tells which levels lie within the range of the grid's values. With a `support`, the meshes are cut
    where they are farther from it than their level, and stay open at the border of the grid.
    """

    def __init__(
        self,
        job: Job,
        stored: StoredGrid,
        skipped: dict[Place, float],
        levels: Sequence[float],
        support: Support | None = None,
    ) -> None:
        self._support, self.closed = support, support is None
        self._job, self._tiles, self.levels, self.grid = job, stored.tiles, levels, stored.grid
        self._pieces: list[dict[int, Mesh]] = [{} for _ in levels]  # By the key of the block.
        self._highest, self._dealt = -np.inf, 0
        for tiles in _Reader(job, stored, skipped).rounds():
            blocks = [block for number, values in tiles.items() for block in self._crossed(number, values)]
            job.map(self._mesh, self._deal(blocks))
        meshed = job.team.max([len(pieces) for pieces in self._pieces]) > 0
        self.found = meshed & (np.array(levels) <= job.team.max(self._highest))

    def _crossed(self, number: int, values: np.ndarray) -> Iterator[_Block]:
        """Small blocks keep the single-precision vertices exact enough, and most hold no level at all."""
        region = self._tiles[number].region
        starts = itertools.product(*(range(0, max(n - 1, 1), _BLOCK) for n in values.shape))
        for key, start in enumerate(starts, number * _KEYS_PER_TILE):
            block = np.ascontiguousarray(values[tuple(slice(i, i + _BLOCK + 1) for i in start)])
            corner = tuple(part.start + i for part, i in zip(region, start, strict=True))
            low, high = block.min(), block.max()
            self._highest = max(self._highest, high)
            if self.closed and any(map(any, _grid_ends(self.grid, corner, block.shape))):
                high = np.inf
            if not self.closed and min(block.shape) < 2:
                continue
            if crossed := [index for index, level in enumerate(self.levels) if low < level <= high]:
                yield _Block(key, corner, block, crossed)

    def _deal(self, blocks: list[_Block]) -> list[_Block]:
        """In turn to all ranks, which evens out their costs wherever the surface lies. Collective."""
        team = self._job.team
        runs = Runs.of(team, len(blocks))
        outgoing: dict[int, list[_Block]] = {}
        for turn, block in enumerate(blocks, self._dealt + runs.first):
            outgoing.setdefault(turn % team.size, []).append(block)
        self._dealt += runs.n
        return list(itertools.chain.from_iterable(team.exchange(outgoing).values()))

    def _mesh(self, block: _Block) -> None:
        for index in block.levels:
            level = self.levels[index]
            piece = _march(self.grid, block, level, self.closed)
            if self._support:
                piece = trimmed(piece, self._support.excess(self.grid.points(piece.vertices)) - abs(level))
            if len(piece.faces):
                self._pieces[index][block.key] = piece

    def take(self, index: int) -> WeldedMesh:
        """The mesh of a level, once, with normals towards larger values. Collective."""
        team, pieces = self._job.team, self._pieces[index]
        keys = sorted(pieces)
        sorting = Sorting(team, np.arange(len(keys)), np.array(keys, np.int64))
        sizes = sorting.forward(np.array([len(pieces[key].faces) for key in keys], float))
        ranks = sorting.back(sorting.runs.balanced(sizes).owners(sorting.runs.numbers))
        outgoing: dict[int, dict[int, Mesh]] = {}
        for key, rank in zip(keys, ranks.tolist(), strict=True):
            outgoing.setdefault(rank, {})[key] = pieces.pop(key)
        arrived = {key: piece for share in team.exchange(outgoing).values() for key, piece in share.items()}
        outgoing.clear()
        return WeldedMesh(team, [arrived[key] for key in sorted(arrived)], self.grid)
