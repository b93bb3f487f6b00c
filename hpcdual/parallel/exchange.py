"""Halo exchanges, planned once and applied often. Items run along axis 1 of the arrays."""

from collections.abc import Mapping

import numpy as np

from hpcdual.parallel.team import Team

Places = slice | np.ndarray


def _count(places: Places) -> int:
    return int(places.stop - places.start) if isinstance(places, slice) else len(places)


def _take(array: np.ndarray, places: Places) -> np.ndarray:
    return (
        np.ascontiguousarray(array[:, places])
        if isinstance(places, slice)
        else np.take(array, places, axis=1)
    )


class Loans:
    """For each other rank, where its items lie among our copies, and which of ours it has. Collective."""

    def __init__(self, team: Team, borrowed: Mapping[int, Places], lent: Mapping[int, Places]) -> None:
        self._team, self._borrowed, self._lent = team, borrowed, lent

    def _swap(
        self, array: np.ndarray, sent: Mapping[int, Places], received: Mapping[int, Places]
    ) -> dict[int, np.ndarray]:
        incoming = {
            rank: np.empty((len(array), _count(places), *array.shape[2:]), array.dtype)
            for rank, places in received.items()
        }
        self._team.swap({rank: _take(array, places) for rank, places in sent.items()}, incoming)
        return incoming

    def lend(self, owned: np.ndarray, copies: np.ndarray) -> None:
        """Set the copies to their owners' items. Both may lie in one array."""
        for rank, items in self._swap(owned, self._lent, self._borrowed).items():
            for column, arrived in zip(copies, items, strict=True):
                column[self._borrowed[rank]] = arrived

    def add_back(self, copies: np.ndarray, owned: np.ndarray) -> None:
        """The transpose: add the copies to their owners' items."""
        for rank, items in self._swap(copies, self._borrowed, self._lent).items():
            for column, arrived in zip(owned, items, strict=True):
                column[self._lent[rank]] += arrived


class Exchange:
    """Moves items between their owners and the ranks that want a copy. All methods are collective.

    Rank r owns the items `bounds[r]` to `bounds[r + 1]`, and `wanted` lists, in ascending order, those
    this rank needs, its own among them.
    """

    def __init__(self, team: Team, bounds: np.ndarray, wanted: np.ndarray) -> None:
        first = bounds[team.rank]
        self.n_owned, self.n_wanted = int(bounds[team.rank + 1] - first), len(wanted)
        cuts = np.searchsorted(wanted, bounds)
        self._mine = slice(cuts[team.rank], cuts[team.rank + 1])
        own = wanted[self._mine] - first
        self._own = slice(own[0], own[-1] + 1) if len(own) and own[-1] - own[0] == len(own) - 1 else own
        counts = np.diff(cuts)
        counts[team.rank] = 0
        asked = team.transpose(counts)
        borrowed = {int(r): slice(cuts[r], cuts[r + 1]) for r in np.flatnonzero(counts)}
        lent = {int(r): np.empty(asked[r], np.int64) for r in np.flatnonzero(asked)}
        team.swap({r: wanted[part] - bounds[r] for r, part in borrowed.items()}, lent)
        self._loans = Loans(team, borrowed, lent)

    def fetch(self, owned: np.ndarray, out: np.ndarray | None = None) -> np.ndarray:
        """The wanted items, from their owners."""
        if out is None:
            out = np.empty((len(owned), self.n_wanted, *owned.shape[2:]), owned.dtype)
        self._loans.lend(owned, out)
        out[:, self._mine] = owned[:, self._own]
        return out

    def add_up(self, copies: np.ndarray) -> np.ndarray:
        """The transpose of `fetch`: each owner gets the sum of all copies of its items."""
        owned = np.zeros((len(copies), self.n_owned, *copies.shape[2:]))
        owned[:, self._own] = copies[:, self._mine]
        self._loans.add_back(copies, owned)
        return owned
