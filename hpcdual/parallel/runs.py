"""Items dealt to the ranks in consecutive runs, and the ways from one dealing to another."""

import numpy as np

from hpcdual.parallel.team import Team

_WAYS = 8  # A round of the search for a cut gains three bits of the key for one sum over the ranks.


def split_evenly(n: int, parts: int) -> np.ndarray:
    """The bounds of `parts` runs of almost equal length."""
    return np.arange(parts + 1) * n // parts


def split_by_cost(costs: np.ndarray, parts: int) -> np.ndarray:
    """The bounds of `parts` runs of items with almost equal total cost."""
    middles = np.cumsum(costs) - np.asarray(costs) / 2
    inner = np.searchsorted(middles, np.sum(costs) * np.arange(1, parts) / parts, side="right")
    return np.concatenate([[0], inner, [len(costs)]]).astype(np.int64)


class Route:
    """A planned move of items to other ranks, and back. All methods are collective.

    Items arrive in the order of the ranks that send them, and each rank's in their own order.
    """

    def __init__(self, team: Team, sent: np.ndarray, order: np.ndarray | None = None) -> None:
        """Rank r gets the next `sent[r]` of the items, which are taken in `order` if there is one."""
        self._team, self._order, self.sent = team, order, np.asarray(sent, np.int64)
        self.received = team.transpose(self.sent)
        self._most = int(team.max(max(self.sent.sum(), self.received.sum())))

    @classmethod
    def to(cls, team: Team, ranks: np.ndarray) -> "Route":
        """Item i goes to `ranks[i]`."""
        in_order = bool(np.all(ranks[1:] >= ranks[:-1]))
        order = None if in_order else np.argsort(ranks.astype(np.min_scalar_type(team.size)), kind="stable")
        return cls(team, np.bincount(ranks, minlength=team.size), order)

    def _move(self, array: np.ndarray, axis: int, sent: np.ndarray, received: np.ndarray) -> np.ndarray:
        rows = self._team.all_to_all(np.moveaxis(array, axis, 0), sent, received, self._most)
        return np.ascontiguousarray(np.moveaxis(rows, 0, axis))

    def forward(self, array: np.ndarray, axis: int = 0) -> np.ndarray:
        ordered = array if self._order is None else np.take(array, self._order, axis=axis)
        return self._move(ordered, axis, self.sent, self.received)

    def back(self, array: np.ndarray, axis: int = 0) -> np.ndarray:
        """An entry for each item that arrived returns to the item's place."""
        ordered = self._move(array, axis, self.received, self.sent)
        return ordered if self._order is None else put(ordered, self._order, axis)


def put(array: np.ndarray, order: np.ndarray, axis: int) -> np.ndarray:
    """The inverse of `np.take` for a permutation."""
    result = np.empty(array.shape, array.dtype)
    np.moveaxis(result, axis, 0)[order] = np.moveaxis(array, axis, 0)
    return result


class Runs:
    """Rank r owns the items `bounds[r]` to `bounds[r + 1]`. Methods that take an array are collective."""

    def __init__(self, team: Team, bounds: np.ndarray) -> None:
        self.team, self.bounds, self.n = team, bounds, int(bounds[-1])
        self.first, self.stop = int(bounds[team.rank]), int(bounds[team.rank + 1])
        self.n_own = self.stop - self.first

    @classmethod
    def even(cls, team: Team, n: int) -> "Runs":
        return cls(team, split_evenly(n, team.size))

    @classmethod
    def of(cls, team: Team, n_own: int) -> "Runs":
        """From each rank's count. Collective."""
        return cls(team, np.append(0, np.cumsum(team.lengths(n_own))))

    @property
    def own(self) -> slice:
        return slice(self.first, self.stop)

    @property
    def numbers(self) -> np.ndarray:
        return np.arange(self.first, self.stop)

    def owners(self, items: np.ndarray) -> np.ndarray:
        return np.searchsorted(self.bounds, items, "right") - 1

    def holds(self, items: np.ndarray) -> np.ndarray:
        return (items >= self.first) & (items < self.stop)

    def route_to(self, other: "Runs") -> Route:
        """To another dealing of the same items. Collective."""
        return Route(self.team, np.diff(np.clip(other.bounds, self.first, self.stop)))

    def balanced(self, costs: np.ndarray, items: np.ndarray | None = None) -> "Runs":
        """Runs of almost equal cost, from that of the own items, or of some of them in ascending order."""
        team, items = self.team, self.numbers if items is None else items
        totals = team.concatenate(np.array([np.sum(costs)], float))
        middles = totals[: team.rank].sum() + np.cumsum(costs) - costs / 2
        beyond = np.searchsorted(middles, totals.sum() * np.arange(1, team.size) / team.size, side="right")
        cuts = team.min(np.append(items, self.n)[beyond], np.int64)
        return Runs(team, np.concatenate([[0], cuts, [self.n]]))

    def pick(self, array: np.ndarray, items: np.ndarray, axis: int = 0) -> np.ndarray:
        """A few items of a distributed array of doubles or 64-bit integers, on every rank."""
        rows, mine = np.moveaxis(array, axis, 0), self.holds(items)
        picked = np.zeros((len(items), *rows.shape[1:]), rows.dtype)
        picked[mine] = rows[items[mine] - self.first]
        return np.ascontiguousarray(np.moveaxis(self.team.sum(picked, rows.dtype.type), 0, axis))

    def evenly(self, array: np.ndarray, axis: int = 0) -> np.ndarray:
        """The same items in runs of almost equal length."""
        return self.route_to(Runs.even(self.team, self.n)).forward(array, axis)


def whole(team: Team, array: np.ndarray, axis: int = 0) -> np.ndarray:
    """All of a distributed array on every rank: for small arrays, and for the Python API's results."""
    if team.size == 1:
        return array
    return np.ascontiguousarray(np.moveaxis(team.concatenate(np.moveaxis(array, axis, 0)), 0, axis))


def sorted_cuts(team: Team, keys: np.ndarray, places: np.ndarray) -> np.ndarray:
    """How many of this rank's sorted keys come before each of `places` in the order of all ranks' keys.

    Keys are non-negative 64-bit integers, and equal ones count in the order of the ranks. For each place,
    a range of keys that holds the key at that place narrows until it holds no other. Collective.
    """
    low, high = np.zeros(len(places), np.int64), np.full(len(places), team.max(keys.max(initial=0), np.int64))
    rows = np.arange(len(places))
    while (low < high).any():
        trials = np.minimum(((high - low) // _WAYS + 1)[:, None] * np.arange(1, _WAYS), (high - low)[:, None])
        trials += low[:, None]
        below = team.sum(np.searchsorted(keys, trials), np.int64)
        passed = (below <= places[:, None]).sum(axis=1)
        low = np.column_stack([low, trials])[rows, passed]
        high = np.column_stack([trials - 1, high])[rows, passed]
        exact = (passed > 0) & (below[rows, passed - 1] == places)
        high[exact] = low[exact]
    before = np.searchsorted(keys, low)
    ties = np.searchsorted(keys, low, "right") - before
    missing = places - team.sum(before, np.int64) - team.sum_before(ties)
    return before + np.clip(missing, 0, ties)


class Sorting:
    """A stable parallel sort of the items that the ranks give, by their keys, into even runs. Collective."""

    def __init__(
        self, team: Team, order: np.ndarray, keys: np.ndarray, ballast: np.ndarray | None = None
    ) -> None:
        """`order` sorts this rank's items stably, and `keys` are theirs in that order.

        With further keys as `ballast`, the runs are even in items and ballast together.
        """
        self.given, self.keys, self._merge = Runs.of(team, len(keys)), keys, None
        merged = keys if ballast is None else np.sort(np.concatenate([keys, ballast]))
        cuts = sorted_cuts(team, merged, split_evenly(int(team.sum(len(merged))), team.size)[1:-1])
        if ballast is not None:  # Among equal keys, the items come first.
            last = np.append(-1, merged)[cuts]
            cuts = np.minimum(
                np.searchsorted(keys, last) + cuts - np.searchsorted(merged, last),
                np.searchsorted(keys, last, "right"),
            )
        sent = np.diff(np.concatenate([[0], cuts, [len(keys)]]))
        self._route = Route(team, sent, order)
        if team.size > 1:
            arrived = Route(team, sent).forward(keys)
            self._merge = np.argsort(arrived, kind="stable")
            self.keys = arrived[self._merge]
        self.runs = Runs.of(team, len(self.keys))

    def forward(self, array: np.ndarray, axis: int = 0) -> np.ndarray:
        arrived = self._route.forward(array, axis)
        return arrived if self._merge is None else np.take(arrived, self._merge, axis=axis)

    def back(self, array: np.ndarray, axis: int = 0) -> np.ndarray:
        return self._route.back(array if self._merge is None else put(array, self._merge, axis), axis)


def distinct_numbers(team: Team, keys: np.ndarray) -> tuple[np.ndarray, int]:
    """For each key ≥ 0, how many of all ranks' distinct keys are smaller; and their number. Collective."""
    distinct, places = np.unique(keys, return_inverse=True)
    sorting = Sorting(team, np.arange(len(distinct)), distinct)
    last_before = team.lengths(int(sorting.keys.max(initial=-1)))[: team.rank].max(initial=-1)
    is_new = np.diff(sorting.keys, prepend=last_before) != 0
    runs = Runs.of(team, int(is_new.sum()))
    return sorting.back(runs.first + np.cumsum(is_new) - 1)[places], runs.n
