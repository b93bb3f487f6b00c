"""The distributed sparse factor: built block by block, stored in shards, streamed back in."""

from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np

from hpcdual.errors import InputError
from hpcdual.footprints.block import FORWARD, GRAM, TRANSPOSE, Block, Entries
from hpcdual.footprints.columns import BlockSolver
from hpcdual.footprints.local import SMALLEST_PIVOT
from hpcdual.footprints.plan import FootprintPlan, Layout
from hpcdual.footprints.shards import Shards
from hpcdual.io.files import format_bytes, require_disk
from hpcdual.io.pieces import first_version_names
from hpcdual.parallel.exchange import Exchange
from hpcdual.parallel.partner import Partner
from hpcdual.parallel.runs import split_by_cost, whole
from hpcdual.system.linear import System
from hpcdual.system.settings import PreconditionerSettings

BYTES_PER_ENTRY = 12
MIXED_FROM = 50_000  # Sites. Fewer do not repay compiling the loops in both precisions.
_HELP_FROM = 8  # Blocks in a share. Fewer do not repay a larger halo.


def _deal(layout: Layout, blocks: np.ndarray, parts: int) -> list[np.ndarray]:
    return np.split(blocks, split_by_cost(layout.costs[blocks], parts)[1:-1])


def _queue(shares: list[np.ndarray], rank: int, *, helping: bool) -> tuple[np.ndarray, np.ndarray]:
    """A rank's blocks in the order of work, and those that it takes over if it is done first.

    Cores differ in speed, and costs are estimates. So ranks 2k and 2k + 1 work towards each other, and
    go on into the other's share until they reach a block that the other has taken.
    """
    step, other = -1 if rank % 2 else 1, rank ^ 1
    if not helping or other >= len(shares) or len(shares[other]) < _HELP_FROM:
        return shares[rank][::step], shares[rank][:0]
    return shares[rank][::step], shares[other][::step][: len(shares[other]) // 3]


def _plan(system: System, settings: PreconditionerSettings, folder: Path | None) -> FootprintPlan:
    """That of the shards of format version 1 in `folder`, if it has some for this problem."""
    if folder is not None and system.team.from_root(lambda: first_version_names(folder)):
        plan = FootprintPlan(system, settings, first_version=True)
        if plan.identity.stored_in(folder):
            return plan
    return FootprintPlan(system, settings)


class Factor:
    """x ↦ CCᵀx ≈ (A + Λ)⁻¹x, or Bx for the localized Lagrange basis. Collective.

    Intact shards of this problem in `folder` are reused. A rank keeps `budget` bytes of them in memory.
    With `mixed` precision, columns are solved and stored in single wherever that does CG no harm.
    """

    def __init__(
        self,
        system: System,
        settings: PreconditionerSettings,
        folder: Path | None = None,
        budget: float = np.inf,
        *,
        mixed: bool = False,
    ) -> None:
        self._system, job, team = system, system.job, system.team
        self._mixed = mixed and system.n >= MIXED_FROM
        plan = _plan(system, settings, folder)
        layout = self.layout = plan.layout
        self._landmarks = layout.landmarks.count if layout.landmarks else 0
        identity = ""
        if folder is not None:
            identity = plan.identity.for_folder(folder)
            job.work_in_use.append(identity)
        self._shards = Shards(folder, identity, budget)
        blocks = np.arange(len(layout.costs))
        self._held = _deal(layout, blocks, team.size)[team.rank].tolist()

        stored = [number for number in self._held if self._shards.is_stored(number)]
        missing = np.setdiff1d(blocks, np.concatenate(team.all_gather(stored)))
        job.note_resumed("shards", len(blocks) - len(missing))
        team.on_root(lambda: _require_room(layout.entries[missing].sum(), folder, budget * team.size))
        if len(missing):
            self._build(
                plan, *_queue(_deal(layout, missing, team.size), team.rank, helping=folder is not None)
            )
        del plan
        self._connect()

    def _batches(self, numbers: list[int]) -> Iterator[list[int]]:
        size = 1 if self._system.job.threads == 1 else 4 * self._system.job.threads
        return (numbers[start : start + size] for start in range(0, len(numbers), size))

    def _build(self, plan: FootprintPlan, own: np.ndarray, spare: np.ndarray) -> None:
        system, job, team = self._system, self._system.job, self._system.team
        blocks = np.sort(np.append(own, spare))
        patch, landmarks = plan.patch(blocks), None
        shift = patch.fetch(system.shift)[0]
        if self.layout.landmarks:
            columns = np.searchsorted(patch.positions, plan.columns(blocks))
            landmarks = self.layout.landmarks.around(np.take(patch.points, columns, axis=1))
        partner = Partner(team, team.rank ^ 1 if team.rank ^ 1 < team.size else None)
        solver = BlockSolver(system.profile, self.layout, patch, shift, landmarks) if len(blocks) else None

        def solve(number: int) -> Block:
            assert solver is not None
            job.stop_if_requested()
            self._shards.store(number, block := solver.solve(number, mixed=self._mixed))
            return block

        with team.together(), partner.working():
            done = 0
            for batch in (*self._batches(own.tolist()), *self._batches(spare.tolist())):
                free = partner.take(batch)
                for number, block in zip(free, job.map(solve, free), strict=True):
                    if number in self._held:
                        self._shards.keep(number, block)
                if len(free) < len(batch):
                    break
                if (done := done + len(batch)) <= len(own):
                    job.reporter.progress(done / len(own), f"block {done} of {len(own)} on rank 0")

    def _connect(self) -> None:
        """Plan the halo exchange, and take the sums that need every block."""
        system, team, rule = self._system, self._system.team, self.layout.rule
        gram, rows, sums = [], {}, np.zeros(4)
        jitter, least_jitter = 0.0, SMALLEST_PIVOT * self.layout.largest * system.profile.total_weight
        with team.together():
            for number in self._held:
                self._shards.keep(number, block := self._shards[number])
                rows[number] = block.rows.copy()
                mean_diagonal = (block.diagonal ** (1 if rule.method == "lagrange" else 2)).sum()
                sums += len(block.values), block.jittered[0], mean_diagonal, number not in self._shards.kept
                if block.jittered[0]:
                    jitter = max(jitter, block.largest_jitter[0] or least_jitter)
                if self._landmarks:
                    gram += block.landmark_gram(system.n)
        self._place(rows, Entries.joined(gram))
        nonzeros, jittered, mean_diagonal, streamed = team.sum(sums)
        self.nonzeros, self.mean_diagonal = int(nonzeros), mean_diagonal / system.n
        jitter = float(team.max(jitter))
        self.least_jitter = least_jitter if jittered else 0.0
        self.details: dict[str, Any] = {
            "method": rule.method,
            **(
                {"neighbors": rule.neighbors}
                if rule.neighbors
                else {"radius": float(f"{rule.radius / system.unit:.12g}")}
            ),
            "landmarks": self._landmarks,
            "shards": len(self.layout.costs),
            "streamed_shards": int(streamed),
            "jittered_footprints": int(jittered),
            "jitter": jitter,
            "compression_rate": nonzeros / system.n**2,
        }
        if jittered:
            system.job.warn(
                f"{int(jittered)} footprint matrices were singular to rounding and got a jitter of up to "
                f"{jitter:.0e} on the diagonal. The verified residual is that of the system as given"
            )

    def _place(self, rows: dict[int, np.ndarray], gram: Entries) -> None:
        """Lay out an extended vector: the sites that the blocks' `rows` name, and then landmarks."""
        system, landmarks = self._system, self.layout.landmarks
        wanted = np.sort(np.concatenate([np.empty(0, np.int64), *rows.values()]))
        wanted = wanted[np.diff(wanted, prepend=-1) > 0]
        sites, in_blocks = np.split(wanted, [np.searchsorted(wanted, system.n)])
        self._halo = Exchange(system.team, system.sites.runs.bounds, sites)
        self.coarse = landmarks.coarse_solver(system, gram, in_blocks - system.n) if landmarks else None
        if self.coarse:
            wanted = np.append(sites, system.n + self.coarse.numbers)
        self._extended = len(wanted)
        self._places = {number: np.searchsorted(wanted, part) for number, part in rows.items()}

    def _sweep(self, mode: int, x: np.ndarray) -> np.ndarray:
        def sweep(share: np.ndarray) -> np.ndarray:
            y = np.zeros(x.shape)
            for number in share.tolist():
                self._shards[number].add_product(mode, self._places[number], x, y)
            return y

        job, held = self._system.job, np.array(self._held, np.int64)
        total, *others = job.map(sweep, _deal(self.layout, held, min(job.threads, len(held)) or 1))
        for y in others:
            total += y
        return total

    def _extend(self, x: np.ndarray) -> np.ndarray:
        """x on the halo, then the values at the landmarks that are most likely, given x at the sites."""
        n = self._halo.n_wanted
        extended = np.zeros((len(x), self._extended))
        self._halo.fetch(x, out=extended[:, :n])
        if self.coarse:
            extended[:, n:] = -self.coarse(self._sweep(GRAM, extended)[:, n:])
        return extended

    def at_landmarks(self, x: np.ndarray) -> np.ndarray:
        return self._extend(x)[:, self._halo.n_wanted :]

    def _apply(self, mode: int, x: np.ndarray) -> np.ndarray:
        return self._halo.add_up(self._sweep(mode, self._extend(x))[:, : self._halo.n_wanted])

    def __call__(self, x: np.ndarray) -> np.ndarray:
        return self._apply(FORWARD if self.layout.rule.method == "lagrange" else GRAM, x)

    def transposed(self, x: np.ndarray) -> np.ndarray:
        return self._apply(TRANSPOSE if self.layout.rule.method == "lagrange" else GRAM, x)

    def to_scipy(self) -> Any:
        """C or B as a CSC array in the user's order, on every rank, without the landmarks' rows."""
        from scipy.sparse import csc_array

        system = self._system
        blocks = [b for part in system.team.all_gather([self._shards[n] for n in self._held]) for b in part]
        offsets = np.cumsum(np.concatenate([[0], *(np.diff(block.offsets) for block in blocks)]))
        rows = np.concatenate([block.rows[block.indices] for block in blocks])
        values = np.concatenate([block.values for block in blocks], dtype=float)
        matrix = csc_array((values, rows, offsets), shape=(system.n + self._landmarks, system.n))
        position = np.argsort(whole(system.team, system.sites.rows))
        return matrix[position][:, position].sorted_indices()


def _require_room(entries: float, folder: Path | None, budget: float) -> None:
    size, advice = entries * BYTES_PER_ENTRY, "lower preconditioner.radius, kappa or neighbors"
    if folder is not None:
        require_disk(folder, size, "the preconditioner", advice)
    elif size > budget:
        raise InputError(
            f"the preconditioner needs about {format_bytes(size)}, more than the memory allows: give a "
            f"folder to stream it from (shards=), or {advice}"
        )
