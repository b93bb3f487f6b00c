"""The numeric factor P S Pᵀ = L Lᵀ and its solves."""

import functools
from collections import defaultdict
from collections.abc import Callable, Iterator

import numpy as np

from hpcdual.parallel.exchange import Exchange
from hpcdual.parallel.job import Job
from hpcdual.parallel.runs import Route, Runs
from hpcdual.solvers.sparse.fronts import Triangle, add_columns, count_nonzero, eliminate, extend_add
from hpcdual.solvers.sparse.graph import by_label
from hpcdual.solvers.sparse.matrix import Columns, Entries, Numbering, SparseMatrix
from hpcdual.solvers.sparse.schedule import STEP, Outline, plan, split_among_threads
from hpcdual.solvers.sparse.shared import Front, Rounds, SharedFront
from hpcdual.solvers.sparse.supernodes import Supernode

_TRIANGLE = 9 / 16  # The part of a square that its lower triangle takes in stairs.


class Cholesky:
    """A rank has the `fronts` that it takes part in, and its rows of their `panels`, each by its start.

    Of the fronts that are its alone, `subtrees` lists those of each thread and `joints` those above them.
    The `shared` ones come last. Making it and all methods are collective. Vectors (c, own) follow `runs`.
    """

    def __init__(self, job: Job, runs: Runs, supernodes: list[Supernode]) -> None:
        """Each supernode is given by one rank, no matter which."""
        self.job, self.runs, team = job, runs, job.team
        self.schedule, known = plan(team, supernodes)
        self.children: dict[int, list[Supernode]] = defaultdict(list)
        for node in known:
            self.children[node.parent].append(node)
        groups = {node.start: self.schedule.group(node.start) for node in known}
        own = [node for node in known if team.rank in groups[node.start].ranks]
        slots = [node.front.astype(np.int32) for node in own]
        self._numbering = Numbering(runs.n, slots)
        self.reached = self._numbering.items
        self._numbering.replace(slots, np.arange(len(self.reached)))
        self.fronts = {
            node.start: Front(node, groups[node.start], team.rank, rows)
            for node, rows in zip(own, slots, strict=True)
        }
        alone = [front for front in self.fronts.values() if front.group.size == 1]
        threads = split_among_threads(Outline(Outline.rows_of([front.node for front in alone])), job.threads)
        *self.subtrees, self.joints = (
            [alone[i] for i in np.flatnonzero(threads == thread)] for thread in range(job.threads + 1)
        )
        shared = [front for front in self.fronts.values() if front.group.size > 1]
        self.shared = sorted(shared, key=lambda front: self.schedule.rounds(front.node.start).start)
        self.panels: dict[int, np.ndarray] = {}
        self._shared_fronts: dict[Front, SharedFront] = {}

        pivots = [np.empty((2, 0), np.int64)]
        for front in self.fronts.values():
            rows = front.own[: front.pivots]
            pivots.append(np.stack([front.node.unknowns[rows], front.slots[rows]]))
        unknowns, pivot_slots = np.hstack(pivots)
        self._pivot_slots = pivot_slots[np.argsort(unknowns)]
        self._pivots = Exchange(team, runs.bounds, np.sort(unknowns))

    @property
    def alone(self) -> list[Front]:
        """Children before their parents."""
        return [front for fronts in (*self.subtrees, self.joints) for front in fronts]

    def peak_entries(self) -> float:
        """Of this rank's panels, the update matrices that wait for their parents, and its messages."""
        held, peak, waiting = 0.0, 0.0, {}
        for front in (*self.alone, *self.shared):
            node, ranks = front.node, front.group.size
            waiting[node.start] = _TRIANGLE * len(node.below) ** 2 / ranks
            held += len(front.own) * node.width + waiting[node.start]
            freed = [waiting.pop(child.start, 0.0) for child in self.children[node.start]]
            messages = 0.0
            if ranks > 1:
                messages = max(2 * STEP * len(front.slots), 2 * max(freed, default=0.0))
            peak = max(peak, held + messages)
            held -= sum(freed)
        return peak

    def deal(self, matrix: SparseMatrix, positions: np.ndarray) -> Columns:
        """The lower triangle of P S Pᵀ in this rank's rows, by slots. `positions` are as `analyse` gives."""
        team, schedule = self.job.team, self.schedule
        touched = matrix.halo.fetch(positions[None].astype(np.int32))[0]

        def lower(part: Entries) -> Entries:
            first, second = touched[part.rows], touched[part.columns]
            return Entries(np.maximum(first, second), np.minimum(first, second), part.values)

        parts = self.job.map(lower, matrix.parts)
        if team.size > 1:
            entries, parts = Entries.join(parts), []
            spans = schedule.spans(entries.columns)
            route = Route.to(team, schedule.firsts[spans] + entries.rows % schedule.sizes[spans])
            del spans
            entries = Entries(*map(route.forward, entries))
            self._numbering.replace([entries.rows, entries.columns], np.arange(len(self.reached)))
            parts = [entries]
        return Columns.of(parts, len(self.reached))

    def _sweep(self, *, upward: bool = True) -> Iterator[tuple[Front, Rounds]]:
        """The shared fronts, each at its turn."""
        rounds, total = Rounds(self.job.team), int(self.schedule.last_rounds.max())
        for front in self.shared if upward else reversed(self.shared):
            turn = self.schedule.rounds(front.node.start)
            rounds.skip_to(turn.start if upward else total - turn.stop)
            yield front, rounds
        rounds.skip_to(total)

    def factorise(self, columns: Columns, shift: float | complex = 0.0) -> bool:
        """Of S + shift · I. False if that is real and not positive definite."""
        job, self.panels, self._shared_fronts = self.job, {}, {}
        elimination = _Elimination(self, columns, shift)
        job.map(elimination.alone, self.subtrees)
        with job.threaded_blas(), np.errstate(all="ignore"):  # An indefinite front may overflow.
            elimination.alone(self.joints)
            for front, rounds in self._sweep():
                if shared := elimination.together(front, rounds):
                    self._shared_fronts[front] = shared
        job.stop_together()
        return not job.team.any(not elimination.sound)

    def adopt(self, panels: dict[int, np.ndarray]) -> None:
        """Take panels that were factorised before."""
        self.panels = panels
        for front, rounds in self._sweep():
            self._shared_fronts[front] = SharedFront(front, panels[front.node.start])
            self._shared_fronts[front].adopt(rounds)

    def solve(self, right: np.ndarray, dtype: type = float) -> np.ndarray:
        """S⁻¹ times real vectors. Of the solution with a complex factor, `dtype` must be complex."""
        x: np.ndarray = np.zeros((len(self.reached), len(right)), dtype)
        x[self._pivot_slots] = self._pivots.fetch(right).T
        with self.job.threaded_blas():
            for front in self.alone:
                front.forward(self.panels[front.node.start], x)
            for front, rounds in self._sweep():
                self._shared_fronts[front].forward(rounds, x)
            for front, rounds in self._sweep(upward=False):
                self._shared_fronts[front].backward(rounds, x)
            for front in reversed(self.alone):
                front.backward(self.panels[front.node.start], x)
        solution = x[self._pivot_slots].T
        if dtype is complex:
            return self._pivots.add_up(solution.real) + 1j * self._pivots.add_up(solution.imag)
        return self._pivots.add_up(solution)

    def diagonal_sum(self, function: Callable[[np.ndarray], np.ndarray]) -> float:
        """Σ f(Lᵢᵢ)."""
        total = 0.0
        for start, front in self.fronts.items():
            total += function(self.panels[start][np.arange(front.pivots), front.own[: front.pivots]]).sum()
        return float(self.job.team.sum(total))

    def nonzeros(self) -> int:
        """Of L, without the zeros that supernodes store."""
        own = sum(count_nonzero(panel.reshape(-1)) for panel in self.panels.values())
        return int(self.job.team.sum(own, np.int64))


class _Elimination:
    """One factorisation on one rank. After a failure or a request to stop, it is not `sound`, and hurries."""

    def __init__(self, factor: Cholesky, columns: Columns, shift: float | complex) -> None:
        self._factor, self._columns, self._shift, self.sound = factor, columns, shift, True
        self._updates: dict[int, Triangle] = {}
        self._flops_done = 0.0

    @staticmethod
    def _flops(front: Front) -> float:
        return float(len(front.own) * len(front.slots) * front.node.width)

    @functools.cached_property
    def _flops_in_all(self) -> float:
        return max(sum(map(self._flops, self._factor.fronts.values())), 1.0)

    def _finish(self, front: Front, panel: np.ndarray, update: Triangle) -> None:
        self._factor.panels[front.node.start], self._updates[front.node.start] = panel, update
        self._flops_done += self._flops(front)
        done = self._flops_done / self._flops_in_all
        self._factor.job.reporter.progress(done, f"{done:.0%} of rank 0's part of the factor")

    def _begin(self, front: Front, panel_rows: np.ndarray) -> tuple[np.ndarray, Triangle]:
        """A front with the matrix's own entries. `panel_rows` learns the row of the panel for its slots."""
        k, dtype = front.node.width, type(self._shift)
        panel_rows[front.slots[front.own]] = np.arange(len(front.own))
        panel: np.ndarray = np.zeros((len(front.own), k), dtype)
        add_columns(self._columns, int(front.slots[0]), panel_rows, panel)
        panel[np.arange(front.pivots), front.own[: front.pivots]] += self._shift
        return panel, Triangle.zeros(front.own[front.pivots :] - k, dtype)

    def alone(self, fronts: list[Front]) -> None:
        factor = self._factor
        panel_rows = np.empty(len(factor.reached), np.int64)
        for front in fronts:
            if factor.job.stop_requested or not self.sound:
                self.sound = False
                return
            panel, update = self._begin(front, panel_rows)
            for child in factor.children[front.node.start]:
                places = panel_rows[factor.fronts[child.start].slots[child.width :]]
                extend_add(self._updates.pop(child.start), places, places, panel, update)
            if not eliminate(panel, update):
                self.sound = False
            self._finish(front, panel, update)

    def together(self, front: Front, rounds: Rounds) -> SharedFront | None:
        ranks = front.group.ranks
        verdicts = np.empty((len(ranks), 1))
        own_verdict = np.array([self.sound and not self._factor.job.stop_requested], float)
        rounds.swap(dict.fromkeys(ranks, own_verdict), dict(zip(ranks, verdicts, strict=True)))
        if not verdicts.all():
            self.sound = False
            return None
        panel, update = self._begin(front, np.empty(len(self._factor.reached), np.int64))
        children = self._factor.children[front.node.start]
        parcels = [self._parcels(front, child) for child in children]  # First, so that all pack at once.
        for child in children:
            places = np.searchsorted(front.node.front, child.below)
            for part in self._own_rows(front, child, parcels.pop(0), rounds):
                extend_add(part, places, np.searchsorted(front.own, places[part.rows]), panel, update)
        shared = SharedFront(front, panel)
        self.sound = shared.eliminate(rounds, update)
        self._finish(front, panel, update)
        return shared

    def _parcels(self, front: Front, child: Supernode) -> dict[int, np.ndarray]:
        """This rank's rows of a child's update matrix, by the rank that needs them, if any has to move."""
        if child.start not in self._updates or self._factor.fronts[child.start].group == front.group:
            return {}
        held = self._updates.pop(child.start)
        return {rank: held.pack(rows).values for rank, rows in by_label(front.owners(child.below[held.rows]))}

    def _own_rows(
        self, front: Front, child: Supernode, outgoing: dict[int, np.ndarray], rounds: Rounds
    ) -> list[Triangle]:
        """The rows of a child's update matrix that belong in this rank's rows of the front."""
        group = self._factor.schedule.group(child.start)
        if group == front.group:
            return [self._updates.pop(child.start)]
        senders, receivers = group.first + child.below % group.size, front.owners(child.below)
        wanted, dtype = np.flatnonzero(receivers == front.rank), np.dtype(type(self._shift))
        incoming = {rank: Triangle.packed(wanted[rows], dtype) for rank, rows in by_label(senders[wanted])}
        rounds.swap(outgoing, {rank: part.values for rank, part in incoming.items()})
        return list(incoming.values())
