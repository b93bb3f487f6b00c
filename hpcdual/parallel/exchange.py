"""A halo exchange, planned once and applied often."""

import numpy as np

from hpcdual.parallel.team import Team


class Exchange:
    """Moves items between their owners and the ranks that want a copy. All methods are collective.

    Rank r owns the items `bounds[r]` to `bounds[r + 1]`, and `wanted` lists, in ascending order, those
    this rank needs, its own among them. Items run along axis 1 of the arrays.
    """

    def __init__(self, team: Team, bounds: np.ndarray, wanted: np.ndarray) -> None:
        self._team = team
        first = bounds[team.rank]
        self.n_owned, self.n_wanted = int(bounds[team.rank + 1] - first), len(wanted)
        cuts = np.searchsorted(wanted, bounds)
        self._mine = slice(cuts[team.rank], cuts[team.rank + 1])
        own = wanted[self._mine] - first
        self._own = slice(own[0], own[-1] + 1) if len(own) and own[-1] - own[0] == len(own) - 1 else own
        counts = np.diff(cuts)
        counts[team.rank] = 0
        asked = team.transpose(counts)
        self._borrowed = {int(r): slice(cuts[r], cuts[r + 1]) for r in np.flatnonzero(counts)}
        self._lent = {int(r): np.empty(asked[r], np.int64) for r in np.flatnonzero(asked)}
        team.swap({r: wanted[part] - bounds[r] for r, part in self._borrowed.items()}, self._lent)

    def _lend(self, owned: np.ndarray, copies: np.ndarray) -> None:
        incoming = {r: np.empty(copies[:, part].shape, owned.dtype) for r, part in self._borrowed.items()}
        self._team.swap({r: np.take(owned, items, axis=1) for r, items in self._lent.items()}, incoming)
        for rank, part in self._borrowed.items():
            copies[:, part] = incoming[rank]

    def _return_copies(self, copies: np.ndarray, owned: np.ndarray) -> None:
        incoming = {
            r: np.empty((len(owned), len(items), *owned.shape[2:])) for r, items in self._lent.items()
        }
        outgoing = {r: np.ascontiguousarray(copies[:, part]) for r, part in self._borrowed.items()}
        self._team.swap(outgoing, incoming)
        for rank, items in self._lent.items():
            owned[:, items] += incoming[rank]

    def fetch(self, owned: np.ndarray, out: np.ndarray | None = None) -> np.ndarray:
        """The wanted items, from their owners."""
        if out is None:
            out = np.empty((len(owned), self.n_wanted, *owned.shape[2:]), owned.dtype)
        self._lend(owned, out)
        out[:, self._mine] = owned[:, self._own]
        return out

    def add_up(self, copies: np.ndarray) -> np.ndarray:
        """The transpose of `fetch`: each owner gets the sum of all copies of its items."""
        owned = np.zeros((len(copies), self.n_owned, *copies.shape[2:]))
        owned[:, self._own] = copies[:, self._mine]
        self._return_copies(copies, owned)
        return owned

    def combine(self, copies: np.ndarray) -> None:
        """Replace each copy by the sum of all copies of its item. Each rank must want all it owns."""
        owned = copies[:, self._mine]
        self._return_copies(copies, owned)
        self._lend(owned, copies)
