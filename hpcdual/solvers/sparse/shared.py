"""A rank's rows of a front, and the steps in which a group of ranks eliminates and solves with it."""

import itertools
from collections.abc import Iterator, Mapping

import numpy as np

from hpcdual.parallel.team import Team
from hpcdual.solvers.sparse.fronts import Triangle, eliminate, solve_lower, stairs, subtract_product
from hpcdual.solvers.sparse.schedule import STEP, Group
from hpcdual.solvers.sparse.supernodes import Supernode


class Rounds:
    """The swaps of one sweep over the tree. A group waits for no other, but all ranks make equally many."""

    def __init__(self, team: Team) -> None:
        self._team, self._count = team, 0

    def swap(self, outgoing: Mapping[int, np.ndarray], incoming: Mapping[int, np.ndarray]) -> None:
        """What a rank sends to itself is copied."""
        rank = self._team.rank
        if rank in incoming:
            incoming[rank][...] = outgoing[rank]
        self._team.swap(
            {other: array.reshape(-1).view(float) for other, array in outgoing.items() if other != rank},
            {other: array.reshape(-1).view(float) for other, array in incoming.items() if other != rank},
        )
        self._count += 1

    def skip_to(self, count: int) -> None:
        assert self._count <= count, "a front took more rounds than its schedule gives it"
        while self._count < count:
            self.swap({}, {})


class Front:
    """`own` lists the rows of the front that this rank holds, of which the first `pivots` are in L₁₁.

    Among all the columns of L that the rank's fronts reach, the front's rows are the `slots`.
    """

    def __init__(self, node: Supernode, group: Group, rank: int, slots: np.ndarray) -> None:
        self.node, self.group, self.rank = node, group, rank
        self.slots, self.own = slots, np.arange(len(slots))
        if group.size > 1:
            self.own = np.flatnonzero(self.owners(node.front) == rank)
        self.pivots = int(np.searchsorted(self.own, node.width))

    def owners(self, rows: np.ndarray) -> np.ndarray:
        """Of rows of L."""
        return self.group.first + rows % self.group.size

    def forward(self, panel: np.ndarray, x: np.ndarray) -> None:
        """The front's part of x ← L⁻¹x, on a rank that holds all of it."""
        k = self.node.width
        pivots = slice(self.slots[0], self.slots[0] + k)
        x[pivots] = solve_lower(panel[:k], x[pivots])
        x[self.slots[k:]] -= panel[k:] @ x[pivots]

    def backward(self, panel: np.ndarray, x: np.ndarray) -> None:
        """Likewise of x ← L⁻ᵀx."""
        k = self.node.width
        pivots = slice(self.slots[0], self.slots[0] + k)
        x[pivots] = solve_lower(panel[:k], x[pivots] - panel[k:].T @ x[self.slots[k:]], transposed=True)


class Step:
    """Some `columns` of a shared front. Their diagonal block has the rows `inside` of a rank's panel."""

    def __init__(self, front: Front, first: int) -> None:
        self.columns = slice(first, min(first + STEP, front.node.width))
        self.inside = slice(*np.searchsorted(front.own, [first, self.columns.stop]))
        self.after = slice(self.inside.stop, None)
        self.slots = front.slots[self.columns]
        self.keeper = front.group.first + (front.node.start + first) // STEP % front.group.size


class SharedFront:
    """The rows of a front are dealt like cards, so all ranks have the same work in every step.

    All ranks of the group call each method together. A step's diagonal block is also kept whole, by one.
    """

    def __init__(self, front: Front, panel: np.ndarray) -> None:
        self._front, self._panel, self._owners = front, panel, front.owners(front.node.front)
        self._steps = [Step(front, first) for first in range(0, front.node.width, STEP)]
        self._diagonals: dict[Step, np.ndarray] = {}

    def _whole(self, rounds: Rounds, own: np.ndarray, rows: slice) -> np.ndarray:
        """Some rows of the front, of which each rank gives its `own`."""
        owners, ranks = self._owners[rows], self._front.group.ranks
        counts = np.bincount(owners - ranks[0], minlength=len(ranks))
        arrived = np.empty((len(owners), own.shape[1]), own.dtype)
        rounds.swap(
            dict.fromkeys(ranks, np.ascontiguousarray(own)),
            dict(zip(ranks, np.split(arrived, np.cumsum(counts)[:-1]), strict=True)),
        )
        return arrived[np.argsort(np.argsort(owners, kind="stable"))]

    def _diagonal_blocks(self, rounds: Rounds) -> Iterator[tuple[Step, np.ndarray]]:
        for step in self._steps:
            block = np.tril(self._whole(rounds, self._panel[step.inside, step.columns], step.columns))
            if step.keeper == self._front.rank:
                self._diagonals[step] = block
            yield step, block

    def adopt(self, rounds: Rounds) -> None:
        """Prepare for solves with a panel that is eliminated already."""
        for _ in self._diagonal_blocks(rounds):
            pass

    def eliminate(self, rounds: Rounds, update: Triangle) -> bool:
        """False if indefinite. The steps go on regardless: ranks on other hardware may round differently."""
        front, panel, sound = self._front, self._panel, True
        for step, block in self._diagonal_blocks(rounds):
            if not eliminate(block, Triangle.zeros(front.own[:0], float)):
                sound = False
                block[:] = np.eye(len(block))
            panel[step.inside, step.columns] = block[front.own[step.inside] - step.columns.start]
            panel[step.inside, step.columns.stop :] = 0
            own = np.ascontiguousarray(solve_lower(block, panel[step.after, step.columns].T).T)
            panel[step.after, step.columns] = own
            self._subtract(step, own, self._whole(rounds, own, slice(step.columns.stop, None)), update)
        return sound

    def _subtract(self, step: Step, own: np.ndarray, every: np.ndarray, update: Triangle) -> None:
        """Take XXᵀ from all that follows a step, for the rows X of its columns below the diagonal block."""
        front, done = self._front, step.columns.stop
        rest, rows = self._panel[step.after, done:], front.own[step.after] - done
        pivots, columns = front.pivots - step.inside.stop, rest.shape[1]
        for first, last in itertools.pairwise(stairs(pivots)):
            width = rows[last - 1] + 1
            subtract_product(rest[first:last, :width], own[first:last], every[:width])
        subtract_product(rest[pivots:], own[pivots:], every[:columns])
        update.subtract(own[pivots:], every[columns:])

    def _solve_step(
        self, rounds: Rounds, step: Step, own_term: np.ndarray, *, transposed: bool
    ) -> np.ndarray:
        """The keeper adds up the ranks' terms, solves with the diagonal block, and tells all."""
        ranks, result = self._front.group.ranks, np.empty(own_term.shape, own_term.dtype)
        if step.keeper == self._front.rank:
            terms = {rank: np.empty_like(result) for rank in ranks}
            rounds.swap({step.keeper: own_term}, terms)
            solution = solve_lower(
                self._diagonals[step], np.sum(list(terms.values()), axis=0), transposed=transposed
            )
            rounds.swap(dict.fromkeys(ranks, np.ascontiguousarray(solution)), {step.keeper: result})
        else:
            rounds.swap({step.keeper: np.ascontiguousarray(own_term)}, {})
            rounds.swap({}, {step.keeper: result})
        return result

    def forward(self, rounds: Rounds, x: np.ndarray) -> None:
        """The front's part of x ← L⁻¹x. Entries that are not solved yet are the sums of the ranks' copies."""
        own_slots = self._front.slots[self._front.own]
        for step in self._steps:
            x[step.slots] = self._solve_step(rounds, step, x[step.slots], transposed=False)
            x[own_slots[step.after]] -= self._panel[step.after, step.columns] @ x[step.slots]

    def backward(self, rounds: Rounds, x: np.ndarray) -> None:
        """Likewise of x ← L⁻ᵀx, where all ranks have the same copies."""
        own_slots = self._front.slots[self._front.own]
        for step in reversed(self._steps):
            term = -(self._panel[step.after, step.columns].T @ x[own_slots[step.after]])
            if step.keeper == self._front.rank:
                term += x[step.slots]
            x[step.slots] = self._solve_step(rounds, step, term, transposed=True)
