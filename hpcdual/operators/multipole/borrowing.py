"""Expansions between ranks. A box belongs to the rank that owns its first site."""

import numpy as np

from hpcdual.geometry.tree import concatenate_ranges
from hpcdual.operators.multipole.hierarchy import Hierarchy
from hpcdual.parallel.exchange import Loans
from hpcdual.parallel.runs import Runs


class Lender:
    """A rank's hierarchy, with the tree positions `starts` of its boxes. Its methods are collective."""

    def __init__(self, runs: Runs, cells: Hierarchy, starts: np.ndarray) -> None:
        self._runs, self._cells, self._starts = runs, cells, starts
        self._names = self._name(cells.tree.level, starts)

    def _name(self, levels: np.ndarray, starts: np.ndarray) -> np.ndarray:
        """The same on every rank, and ascending with the boxes."""
        return levels * self._runs.n + starts

    def _places(self, boxes: np.ndarray) -> np.ndarray:
        first, _, ranks = self._cells.parts.layout[2 * boxes + 1].T
        return concatenate_ranges(first, ranks)

    def loans(self, levels: np.ndarray, starts: np.ndarray, places: np.ndarray, ranks: np.ndarray) -> Loans:
        """For other ranks' boxes, whose `ranks` weights are to lie from `places` on in a vector of copies."""
        team, owners = self._runs.team, self._runs.owners(starts)
        wanted = {rank: np.flatnonzero(owners == rank) for rank in np.unique(owners).tolist()}
        asked = team.exchange({rank: self._name(levels[k], starts[k]) for rank, k in wanted.items()})
        borrowed = {rank: concatenate_ranges(places[k], ranks[k]) for rank, k in wanted.items()}
        lent = {rank: self._places(np.searchsorted(self._names, names)) for rank, names in asked.items()}
        return Loans(team, borrowed, lent)

    def copies(self, chosen: np.ndarray) -> Loans:
        """For those of the `chosen` boxes of this hierarchy that have an expansion and another owner."""
        places, _, ranks = self._cells.parts.layout[1::2].T
        foreign = chosen & (ranks > 0) & ~self._runs.holds(self._starts)
        return self.loans(
            self._cells.tree.level[foreign], self._starts[foreign], places[foreign], ranks[foreign]
        )

    def straddling(self) -> Loans:
        """For the boxes that begin on a lower rank and reach into this one."""
        return self.copies(self._cells.holds_own_points)
