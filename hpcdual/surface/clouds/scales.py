"""A first look at a cloud: how thick it is, and the neighbourhoods in which it looks like a surface."""

from typing import NamedTuple

import numpy as np
from scipy.spatial import KDTree
from scipy.stats import chi2

from hpcdual.parallel.job import Job
from hpcdual.surface.clouds.patches import Planes, Quadrics
from hpcdual.surface.clouds.shares import nearest, search_tree, shared_out

_FEWEST, _MOST = 12, 32  # Neighbours. Wider neighbourhoods come from ever smaller samples of the cloud.
_PROBES = 1000
_QUANTILE = 0.2  # Of the probes: the flattest ones see the noise, and the others the shape too.
_THIN = 0.55  # Thickness over width. Points that fill a ball have 0.65 or more at that quantile.
_LINE = 0.25  # Width over length, below which a neighbourhood lies along one scan line.
_REACH = 1.9  # The least deviation along a neighbourhood, in units of the noise.


class Scale(NamedTuple):
    tree: KDTree
    neighbors: int

    def around(self, places: np.ndarray) -> np.ndarray:
        """Shape (m, neighbors, 3)."""
        return self.tree.data[nearest(self.tree, places, self.neighbors)[1]]


class Scales:
    """Neighbourhoods of growing width. The points must be in random order, so that the first are a sample."""

    def __init__(self, points: np.ndarray) -> None:
        self.points, self._trees = points, {len(points): search_tree(points)}
        halvings = max(int(np.log2(len(points) / (4 * _MOST))), -1)
        self._steps = [(len(points), _FEWEST)] + [(len(points) >> k, _MOST) for k in range(halvings + 1)]

    def __len__(self) -> int:
        return len(self._steps)

    def __getitem__(self, step: int) -> Scale:
        size, count = self._steps[step]
        if size not in self._trees:
            self._trees[size] = search_tree(self.points[:size])
        return Scale(self._trees[size], count)

    def first_wide(self, noise: float) -> int:
        """Finer scales are too narrow for the noise in nine places of ten."""
        for step in range(len(self)):
            widths = Planes.through(self[step].around(self.points[-_PROBES:])).spreads[:, 1]
            if np.quantile(widths, 0.9) > _REACH * noise:
                break
        return step

    def thickness(self) -> float:
        """A rough noise level: the deviation from quadrics at the first scale at which the cloud is thin."""
        found = []
        for step in range(len(self)):
            groups = self[step].around(self.points[-_PROBES:])
            planes = Planes.through(groups)
            wide = planes.spreads[:, 1] > _LINE * planes.spreads[:, 2]
            if wide.mean() < 0.5:
                continue
            quadrics = Quadrics.fitted(groups, np.ones(groups.shape[:2]), planes.centres, planes.axes)
            deviations, freedom = np.sqrt(quadrics.variances[wide]), max(groups.shape[1] - 6, 1)
            ratio = np.quantile(deviations / planes.spreads[wide, 1], _QUANTILE)
            noise = np.quantile(deviations, _QUANTILE) / np.sqrt(chi2.ppf(_QUANTILE, freedom) / freedom)
            found.append((ratio, float(noise)))
            if ratio < _THIN:
                break
        return min(found, default=(0, 0.0))[1]


class Flattened(NamedTuple):
    """Points moved onto local quadrics, with normals of either sign."""

    points: np.ndarray
    normals: np.ndarray


def _flatten(scale: Scale, places: np.ndarray, noise: float) -> np.ndarray:
    """For each place: where it goes, the normal, and whether the scale suits it."""
    groups = scale.around(places)
    planes = Planes.through(groups)
    _, width, length = planes.spreads.T
    quadrics = Quadrics.fitted(groups, np.ones(groups.shape[:2]), planes.centres, planes.axes)
    heights = quadrics.distances(places)[0].clip(-3 * noise, 3 * noise)
    suits = (width > _LINE * length) & (width > _REACH * noise)
    return np.column_stack([places - heights[:, None] * planes.normals, planes.normals, suits])


def _at_first_scale(job: Job, scales: Scales, places: np.ndarray, noise: float, step: int) -> np.ndarray:
    scale = scales[step]
    rows = shared_out(job, len(places), lambda part: _flatten(scale, places[part], noise))
    pending = rows[:, 6] == 0
    if pending.any() and step + 1 < len(scales):
        rows[pending] = _at_first_scale(job, scales, places[pending], noise, step + 1)
    return rows


def flattened(job: Job, scales: Scales, places: np.ndarray, noise: float) -> Flattened:
    """Each place takes the first scale that is wide enough for the noise and is no line. Collective.

    From beside a thick cloud, the nearest points form a blob and no disc. So a second pass starts where
    the first has ended.
    """
    first = scales.first_wide(noise)
    rows = _at_first_scale(job, scales, places, noise, first)
    if first > 0:
        rows = _at_first_scale(job, scales, rows[:, :3], noise, first)
    return Flattened(rows[:, :3].copy(), rows[:, 3:6].copy())
