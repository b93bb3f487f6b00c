"""The sites near some points, fetched from the ranks that own them.

Every rank knows an outline of all sites: a few dozen boxes for each rank. It marks the boxes that its
points may need, and asks their owners for those. A local search then gives what one over all sites would.
"""

from collections.abc import Iterable
from typing import NamedTuple

import numpy as np

from hpcdual.geometry.boxes import UNWANTED, Boxes, BoxTree, outline
from hpcdual.geometry.neighbours import LAST_IN_ORDER, Finder
from hpcdual.geometry.ordering import search_radii
from hpcdual.geometry.tree import concatenate_ranges
from hpcdual.parallel.exchange import Exchange
from hpcdual.system.sites import Sites

_BOXES_A_RANK = 32  # A halo is a layer or two of boxes, and every rank holds all of them.
_SMALLEST_BOX = 64  # Sites. A box should hold a footprint, so that it bounds a search.
_SHARED_SITES = 8  # The earliest of each rank go to all, so that no footprint seems to reach everywhere.
_BATCH = 2**14  # Queries whose neighbours are held at once.


class Patch(NamedTuple):
    """Some sites in tree order, with their tree `positions`."""

    positions: np.ndarray
    points: np.ndarray
    keys: np.ndarray
    elimination_order: np.ndarray
    exchange: Exchange

    def finder(self) -> Finder:
        return Finder(self.points, self.keys, self.elimination_order)

    def fetch(self, vector: np.ndarray) -> np.ndarray:
        """The entries of a distributed vector (c, n_own) at these sites. Collective."""
        return self.exchange.fetch(vector)


def _merged(*runs: np.ndarray) -> np.ndarray:
    """The union of some ascending lists."""
    merged = np.sort(np.concatenate(runs), kind="stable")
    return merged[np.diff(merged, prepend=-1) > 0]


class Halos:
    """Making it and all its methods are collective. `elimination_order` is that of the own sites."""

    def __init__(self, sites: Sites, elimination_order: np.ndarray | None = None) -> None:
        self._sites = sites
        self._order = np.zeros(sites.n_own, np.int64) if elimination_order is None else elimination_order
        if sites.team.size > 1:
            self._share_outline()

    def _share_outline(self) -> None:
        sites, order, join = self._sites, self._order, self._sites.team.concatenate
        starts, low, high = outline(
            sites.points, sites.keys, max(sites.n_own // _BOXES_A_RANK, _SMALLEST_BOX)
        )
        earliest = np.minimum.reduceat(order, starts) if sites.n_own else order
        self._starts, earliest = join(np.column_stack([sites.first + starts, earliest])).T.copy()
        self._sizes = np.diff(self._starts, append=sites.n)
        low, high = np.hsplit(join(np.hstack([low, high])), 2)
        self._tree = BoxTree(Boxes(low, high, self._sizes, earliest))

    def _earliest_of_each_rank(self) -> np.ndarray:
        own = np.arange(self._sites.n_own)
        if len(own) > _SHARED_SITES:
            own = np.sort(np.argpartition(self._order, _SHARED_SITES)[:_SHARED_SITES])
        return self._sites.team.concatenate(self._sites.first + own)

    def at(self, positions: np.ndarray) -> Patch:
        """The sites at ascending tree positions."""
        sites = self._sites
        exchange = Exchange(sites.team, sites.runs.bounds, positions)
        if sites.team.size == 1 and len(positions) == sites.n:
            return Patch(positions, sites.points, sites.keys, self._order, exchange)
        keys, order = exchange.fetch(np.array([sites.keys, self._order]))
        return Patch(positions, exchange.fetch(sites.points), keys, order, exchange)

    def _marked(self, marks: np.ndarray) -> np.ndarray:
        """The positions of the sites that are earlier than the mark of their box."""
        sites, boxes = self._sites, np.flatnonzero(marks != UNWANTED)
        owners = sites.runs.owners(self._starts[boxes])
        asked = {rank: boxes[owners == rank] for rank in np.unique(owners).tolist()}
        answers = {}
        for rank, (own, limits) in sites.team.exchange({r: (b, marks[b]) for r, b in asked.items()}).items():
            positions = concatenate_ranges(self._starts[own], self._sizes[own])
            answers[rank] = positions[
                self._order[positions - sites.first] < np.repeat(limits, self._sizes[own])
            ]
        return np.concatenate([boxes[:0], *sites.team.exchange(answers).values()])

    def around(self, batches: Iterable[np.ndarray], *, count: int = 0, radius: float = np.inf) -> Patch:
        """Enough sites for `Finder.search` with these arguments, from each batch of points (d, ·)."""
        if self._sites.team.size == 1:
            return self.at(np.arange(self._sites.n))
        marks, none = np.full(len(self._starts), UNWANTED), np.zeros(len(self._starts), bool)
        for points in batches:
            radii, before = np.full(points.shape[1], radius), np.full(points.shape[1], LAST_IN_ORDER)
            if count:
                radii = np.minimum(radii, self._tree.radii(points, count))
            self._tree.mark(marks, points, radii, before, none, len(marks))
        boxes = np.flatnonzero(marks != UNWANTED)
        return self.at(concatenate_ranges(self._starts[boxes], self._sizes[boxes]))

    def with_earlier(self, positions: np.ndarray, count: int) -> Patch:
        """The sites at ascending tree positions, and at least the nearest `count` earlier ones of each.

        The sites in hand bound each radius: cheaply, and by a search where that bound meets many boxes.
        """
        if self._sites.team.size == 1:
            return self.at(np.arange(self._sites.n))
        known = self.at(_merged(positions, self._sites.runs.numbers, self._earliest_of_each_rank()))
        marks = np.full(len(self._starts), UNWANTED)
        held = np.diff(np.searchsorted(known.positions, [self._starts, self._starts + self._sizes]), axis=0)[
            0
        ]
        in_hand, wanted = held == self._sizes, np.searchsorted(known.positions, positions)
        points, before = np.take(known.points, wanted, axis=1), known.elimination_order[wanted]
        radii = search_radii(known.points, known.elimination_order, count)[wanted]
        few_boxes = 2 ** (self._sites.cube.dim - 1)  # As many foreign ones as meet at an edge of the run.
        loose = self._tree.mark(marks, points, radii, before, in_hand, few_boxes)
        finder = known.finder()
        for start in range(0, len(loose), _BATCH):
            some = loose[start : start + _BATCH]
            radii = finder.radii(points[:, some], count, before[some])
            self._tree.mark(marks, points[:, some], radii, before[some], in_hand, len(marks))
        return self.at(_merged(known.positions, self._marked(marks)))

    def nearest_distances(self) -> np.ndarray:
        """From each own site to the nearest other one; 0 if it is the only site."""
        patch, sites = self.around([self._sites.points], count=2), self._sites
        if sites.n < 2 or not sites.n_own:
            return np.zeros(sites.n_own)
        return patch.finder().distances(sites.points, 2)
