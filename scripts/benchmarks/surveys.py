"""Real surveys, and the ways to withhold a part of them. It needs no hpcdual."""

import lzma
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from benchmarks.problems import data_file

_FOLDS = 10
_BLOCKS = 200  # That hold data; a tenth is withheld.
_FEWEST_WITHHELD = 1250  # A fifth of them tells a coverage to 1.5%. A smaller survey withholds every fold.


class Survey(NamedTuple):
    """`tracks` number the lines, holes or passes, if there are such."""

    points: np.ndarray
    values: np.ndarray
    geographic: bool = False
    tracks: np.ndarray | None = None


def _table(name: str, **options: object) -> np.ndarray:
    with (lzma.open if name.endswith(".xz") else open)(data_file(name), "rt") as file:
        return np.loadtxt(file, **options)  # type: ignore[call-overload]


def _tracks(points: np.ndarray, jump: float) -> np.ndarray:
    """A new track begins where consecutive rows lie further apart."""
    return np.append(0, np.cumsum(np.linalg.norm(np.diff(points, axis=0), axis=1) > jump))


def walker() -> Survey:
    table = _table("walker.dat", skiprows=8)
    return Survey(table[:, 1:3], table[:, 3])


def meuse() -> Survey:
    table = _table("meuse.txt", delimiter=",", skiprows=1, usecols=(0, 1, 5))
    return Survey(table[:, :2], table[:, 2])


def gravity_table() -> np.ndarray:
    """Longitude, latitude, elevation and gravity."""
    return _table("south-africa-gravity.ast.xz", usecols=(1, 0, 2, 3))


def gravity() -> Survey:
    table = gravity_table()
    return Survey(table[:, :2], table[:, 3])


def albatite() -> Survey:
    table = _table("albatite_SD_points.csv", delimiter=",", skiprows=1)
    return Survey(table[:, :3], table[:, 3], tracks=_tracks(table[:, :3], 20.0))


def britain() -> Survey:
    name = "britain-magnetic.csv.xz"
    table = _table(name, delimiter=",", skiprows=1, usecols=(2, 3, 5))
    labels = _table(name, delimiter=",", skiprows=1, usecols=(0, 1), dtype=str)
    lines = np.unique(
        np.char.add(labels[:, 0], np.char.partition(labels[:, 1], "-")[:, 0]), return_inverse=True
    )
    distinct = np.sort(np.unique(table[:, :2], axis=0, return_index=True)[1])
    return Survey(table[distinct, :2], table[distinct, 2], tracks=lines[1][distinct])


def argo() -> Survey:
    table = _table("argo2016.csv.xz", delimiter=",", skiprows=1)
    return Survey(table[:, :2], table[:, 3], geographic=True)


def jason() -> Survey:
    """A track is a quarter of an hour."""
    table = _table("jason3.csv.xz", delimiter=",", skiprows=1)
    return Survey(table[:, 1:3], table[:, 0], geographic=True, tracks=(table[:, 3] // 900).astype(int))


def autzen() -> Survey:
    import laspy

    cloud = laspy.read(data_file("autzen_trim.laz"))
    ground = np.column_stack([cloud.x, cloud.y, cloud.z])[np.asarray(cloud.classification) == 2]
    return Survey(ground[:, :2], ground[:, 2])


SURVEYS: dict[str, Callable[[], Survey]] = {
    load.__name__: load for load in (walker, meuse, gravity, albatite, britain, argo, jason, autzen)
}


def _blocks(points: np.ndarray) -> np.ndarray:
    side = np.ptp(points, axis=0).max()
    while True:
        cells = np.floor((points - points.min(axis=0)) / side).astype(int)
        blocks = np.unique(np.ravel_multi_index(tuple(cells.T), cells.max(axis=0) + 1), return_inverse=True)[
            1
        ]
        if blocks.max() + 1 >= min(_BLOCKS, len(points) / 6):
            return blocks
        side /= 1.2


def withheld(survey: Survey, kind: str) -> list[np.ndarray]:
    """For each fold, which of the "rows", "blocks" or "tracks" are withheld."""
    if kind == "rows":
        groups = np.arange(len(survey.points))
    elif kind == "blocks":
        groups = _blocks(survey.points)
    else:
        assert survey.tracks is not None
        groups = np.unique(survey.tracks, return_inverse=True)[1]
    n_splits = _FEWEST_WITHHELD // len(groups)
    splits = [
        np.random.default_rng(seed).permutation(groups.max() + 1)[groups] % _FOLDS
        for seed in range(max(n_splits, 1))
    ]
    return [folds == fold for folds in splits for fold in range(_FOLDS if n_splits else 1)]
