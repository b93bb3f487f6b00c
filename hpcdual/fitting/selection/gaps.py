"""Withholding whole blocks of sites, as wide as the gaps that a map has to cross. Nothing is collective."""

from typing import NamedTuple

import numpy as np

from hpcdual.fitting.selection.columns import ABSENT, member_table, scaled_by
from hpcdual.fitting.selection.sampling import PLACES, Table, random_places
from hpcdual.geometry.neighbours import Finder
from hpcdual.geometry.tree import Ordered

MOST_SITES = 2**15  # Of a thinned table. The smallest block then holds a ten-thousandth of the survey.
FEWEST_SITES = 50
_TARGETS = 3000
_PROBES = 4000
_FOLDS = 8  # So few withheld blocks seldom touch.
_FEWEST_BLOCKS = 24
_WIDTH = 5.0  # In a square, the distance to the edge has a size-biased mean of a quarter of the side.
_NEIGHBORS = 22  # On each of three levels of thinning.
_HARDLY = 0.98  # Of the plain mean's error.

NO_BETTER_THAN_THE_MEAN = (
    "across the gaps between the sites, the fit predicts no better than the plain mean, so trust the map "
    "only close to them. The data may vary faster than the sites resolve, or the kernel may not suit them"
)


def is_no_better(error: float, error_of_mean: float) -> bool:
    return bool(error > _HARDLY * error_of_mean > 0)


class Gaps(NamedTuple):
    """Footprints of withheld sites, the number of each one's block, and the blocks' width in the metric."""

    members: np.ndarray
    blocks: np.ndarray
    width: float


def _gap_distance(points: np.ndarray, on_sphere: bool) -> float:
    """Σd²/Σd, for the distances d from points between the sites (d, n) to the nearest site."""
    random = np.random.default_rng(0)
    first, second = points[:, random.integers(points.shape[1], size=(2, _PROBES))].transpose(1, 0, 2)
    probes, ordered = first + random.random(_PROBES) * (second - first), Ordered.of(points)
    if on_sphere:
        probes *= np.linalg.norm(first, axis=0) / np.maximum(np.linalg.norm(probes, axis=0), 1e-300)
    distances = Finder(ordered.points, ordered.keys).distances(probes, 1)
    return float(distances @ distances / distances.sum()) if distances.any() else 0.0


def _blocks(points: np.ndarray, width: float, offset: float = 0.0) -> np.ndarray:
    """The number of each point's cube, among those that hold any."""
    numbers = np.zeros(points.shape[1], np.int64)
    for axis in np.floor((points - points.min(axis=1, keepdims=True)) / width + offset):
        cells, places = np.unique(axis, return_inverse=True)
        numbers = np.unique(numbers * len(cells) + places, return_inverse=True)[1]
    return numbers


def _widest_blocks(points: np.ndarray, width: float) -> tuple[np.ndarray, float]:
    """No wider than that, and so narrow that the sites fill enough of them about evenly."""
    for _ in range(60):
        blocks = _blocks(points, width)
        if len(blocks) ** 2 / np.sum(np.bincount(blocks) ** 2) >= min(_FEWEST_BLOCKS, len(blocks) / 3):
            break
        width /= 1.25
    return blocks, width


def _surroundings(
    ordered: Ordered, places: np.ndarray, is_withheld: np.ndarray, own: np.ndarray, thinning: float
) -> np.ndarray:
    """Footprints from the sites that are kept. The nearest lie on one edge, and sparser ones all around."""
    finder = Finder(ordered.points, ordered.keys, np.where(is_withheld, PLACES, places))
    levels = []
    for level in range(3):
        before = np.full(len(own), int((places.max() + 1) / thinning**level))
        near = finder.search(ordered.points[:, own], count=_NEIGHBORS, before=before)
        levels.append(member_table(near, own, _NEIGHBORS)[:, :-1])
    members = np.sort(np.hstack(levels), axis=1)
    members[:, 1:][members[:, 1:] == members[:, :-1]] = ABSENT
    return np.column_stack([members, own])


def withhold_blocks(table: Table, metric: np.ndarray, *, staggered: bool = False) -> Gaps:
    """For a thinned table. `staggered` blocks can check what was fitted to the usual ones."""
    ordered = Ordered.of(scaled_by(metric, table.points))
    points, places = ordered.points, table.places[ordered.order]
    blocks, width = _widest_blocks(
        points, _WIDTH * _gap_distance(points, table.on_sphere) or ordered.cube.width
    )
    if staggered:
        blocks = _blocks(points, width, 0.5)
    folds = random_places(blocks, 0) % _FOLDS
    is_target = random_places(places, 1) < PLACES * min(_TARGETS / len(table), 1)
    thinning = max(np.sqrt(np.mean(np.bincount(blocks)[blocks])), 3.0)
    members = np.vstack(
        [
            _surroundings(
                ordered, places, folds == fold, np.flatnonzero(is_target & (folds == fold)), thinning
            )
            for fold in range(_FOLDS)
        ]
    )
    return Gaps(np.append(ordered.order, ABSENT)[members], blocks[members[:, -1]], width)
