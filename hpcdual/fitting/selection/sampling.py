"""Samples of bounded size from distributed sites, the same on any number of ranks.

A hash of its row gives each site a place in a random order, which no metric changes. So likelihoods with
different neighbours are those of the same columns, and can be compared.
"""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from hpcdual.fitting.samples import Samples
from hpcdual.fitting.selection.columns import ABSENT, member_table, scaled_by
from hpcdual.parallel.runs import Runs
from hpcdual.parallel.team import Team
from hpcdual.system.halos import Halos
from hpcdual.system.sites import Sites

PLACES = 2**53  # In the order. They are doubles too, and ties are harmless.
_BATCH = 2**16  # Footprints whose members are held at once.


def random_places(numbers: np.ndarray, seed: int) -> np.ndarray:
    """Below `PLACES`, by the mixing function of SplitMix64."""
    bits = (numbers.astype(np.uint64) + np.uint64(seed * 2**34 % 2**64 + 1)) * np.uint64(0x9E3779B97F4A7C15)
    for shift, factor in ((30, 0xBF58476D1CE4E5B9), (27, 0x94D049BB133111EB)):
        bits = (bits ^ bits >> np.uint64(shift)) * np.uint64(factor)
    return ((bits ^ bits >> np.uint64(31)) >> np.uint64(11)).astype(np.int64)


def neighbour_count(dim: int) -> int:
    return {1: 16, 2: 26}.get(dim, 32)


@dataclass(frozen=True)
class Table:
    """Sites with their `points` (d, n), `noise`, `values` (c, n), `covariates` (·, n) and random `places`."""

    points: np.ndarray
    noise: np.ndarray
    values: np.ndarray
    covariates: np.ndarray
    places: np.ndarray
    on_sphere: bool

    @classmethod
    def of(cls, team: Team, samples: Samples, seed: int) -> "Table":
        """This rank's samples, about the middle of all, or of the Earth. Collective."""
        positions, n = samples.positions, len(samples)
        low, high = team.bounding_box(positions)
        return cls(
            points=(positions if samples.geographic else positions - (low + high) / 2).T,
            noise=np.zeros(n) if samples.noise is None else samples.noise,
            values=samples.values.T,
            covariates=np.empty((0, n)) if samples.covariates is None else samples.covariates.T,
            places=random_places(Runs.of(team, n).numbers, seed),
            on_sphere=samples.geographic,
        )

    def __len__(self) -> int:
        return len(self.places)

    def stacked(self) -> np.ndarray:
        return np.vstack([self.points, self.noise, self.values, self.covariates, self.places])

    def take(self, chosen: np.ndarray) -> "Table":
        arrays = self.points, self.noise, self.values, self.covariates, self.places
        points, noise, values, covariates, places = (array[..., chosen] for array in arrays)
        return Table(points, noise, values, covariates, places, self.on_sphere)

    def like(self, stacked: np.ndarray) -> "Table":
        """Other sites with the same kinds of data."""
        ends = np.cumsum([len(self.points), 1, len(self.values), len(self.covariates)])
        points, noise, values, covariates, places = np.split(stacked, ends)
        return Table(points, noise[0], values, covariates, places[0].astype(np.int64), self.on_sphere)

    def thinned(self, team: Team, most: int) -> "Table | None":
        """About so many of all ranks' sites, the earliest, on rank 0. Collective."""
        is_early = self.places < PLACES * min(most / team.sum(len(self)), 1)
        parts = team.gather(self.take(np.flatnonzero(is_early)).stacked())
        return self.like(np.hstack(parts)) if parts else None

    def drawn(self, team: Team, count: int) -> np.ndarray:
        """Which sites give their column to a sample of about so many. Collective.

        Early sites are few, but only they tell about long distances. So the site at the fraction u of the
        order is drawn with the chance min(a/√u, 1), whose mean is 2a - a².
        """
        a = 1 - np.sqrt(1 - min(count / team.sum(len(self)), 1))
        return random_places(self.places, 0) / PLACES * np.sqrt(self.places / PLACES) < a


class EarlierNeighbours:
    """Footprints for the sites that `is_wanted` marks: their nearest `count` earlier ones in a metric.

    `sites` are all in tree order. This rank's footprints lie in `patch`, at the tree `positions`.
    Making it is collective.
    """

    def __init__(
        self, team: Team, table: Table, is_wanted: np.ndarray, metric: np.ndarray, count: int
    ) -> None:
        self.sites, self._count = Sites(team, scaled_by(metric, table.points)), count
        stacked = self.sites.scatter(np.vstack([table.stacked(), is_wanted]))
        self._own, stacked = np.flatnonzero(stacked[-1]), stacked[:-1]
        halos = Halos(self.sites, table.like(stacked).places)
        self._near = halos.with_earlier(self.sites.first + self._own, count)
        self.patch, self.positions = table.like(self._near.fetch(stacked)), self._near.positions

    def batches(self) -> Iterator[tuple[np.ndarray, np.ndarray]]:
        """Some of this rank's sites at a time, with members that number the patch. Not collective."""
        finder = self._near.finder() if len(self._own) else None
        for start in range(0, len(self._own), _BATCH):
            assert finder is not None
            own = self._own[start : start + _BATCH]
            local = np.searchsorted(self.positions, self.sites.first + own)
            near = finder.search(
                self._near.points[:, local], count=self._count, before=self.patch.places[local]
            )
            yield own, member_table(near, local, self._count)

    def members(self) -> np.ndarray:
        """Of all of this rank's footprints. Not collective."""
        return np.vstack([np.empty((0, self._count + 1), np.int64), *(table for _, table in self.batches())])


def sample_footprints(
    team: Team, table: Table, is_drawn: np.ndarray, metric: np.ndarray, count: int
) -> tuple[Table, np.ndarray] | None:
    """On rank 0: sites, and the members of the drawn footprints, from the earliest on. Collective."""
    found = EarlierNeighbours(team, table, is_drawn, metric, count)
    patch, positions, members = found.patch, found.positions, found.members()
    used, everywhere = np.unique(members[members != ABSENT]), np.append(positions, ABSENT)[members]
    parts = team.gather((everywhere.T, positions[used], patch.take(used).stacked()))
    if not parts:
        return None
    everywhere, positions, stacked = (np.hstack(arrays) for arrays in zip(*parts, strict=True))
    positions, first = np.unique(positions, return_index=True)
    sites = table.like(stacked[:, first])
    members = np.where(everywhere.T == ABSENT, ABSENT, np.searchsorted(positions, everywhere.T))
    return sites, members[np.argsort(sites.places[members[:, -1]], kind="stable")]
