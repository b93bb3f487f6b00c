"""Rank 0 steers the search and holds only samples of bounded size. All ranks draw and solve footprints."""

from collections.abc import Callable
from typing import Any, TypeVar

import numpy as np

from hpcdual.errors import HpcdualError
from hpcdual.fitting.selection.columns import Columns, Request
from hpcdual.fitting.selection.sampling import Table, neighbour_count, sample_footprints
from hpcdual.parallel.job import Job

T = TypeVar("T")


class Crew:
    """Each rank gives its `table`, and which sites are drawn. Rank 0 calls the methods within `run`."""

    def __init__(self, job: Job, table: Table, is_drawn: np.ndarray) -> None:
        self.job, self._table, self._is_drawn = job, table, is_drawn
        self._shares: list[Columns] = []

    def run(self, lead: Callable[[], T]) -> T:
        """Rank 0 calls `lead`, whose result every rank gets. Collective."""
        team, result = self.job.team, None
        with team.together():
            if team.is_root:
                try:
                    result = lead()
                except HpcdualError:  # Any other exception ends the job.
                    team.broadcast(None)
                    raise
                team.broadcast(None)
            else:
                while order := team.broadcast(None):
                    getattr(self, order[0])(*order[1:])
        return team.broadcast(result)

    def _announce(self, *order: Any) -> None:
        """The other ranks then call the method of that name."""
        if self.job.team.is_root:
            self.job.stop_if_requested()
            self.job.team.broadcast(order)

    def draw(self, metric: np.ndarray) -> Any:
        """As `sample_footprints`."""
        self._announce("draw", metric)
        count = neighbour_count(len(metric))
        return sample_footprints(self.job.team, self._table, self._is_drawn, metric, count)

    def deal(self, columns: Columns) -> int:
        """Share footprints out. Returns the number by which `whiten` knows them."""
        team = self.job.team
        self._announce("deal", None)
        self._shares.append(team.deal(lambda rank: columns.part(rank, team.size)))
        return len(self._shares) - 1

    def whiten(self, number: int, request: Request) -> Any:
        """As `Columns.whiten`."""
        self._announce("whiten", number, request)
        parts = self.job.team.gather(self._shares[number].whiten(self.job, request))
        return np.concatenate(parts, axis=2) if parts else None
