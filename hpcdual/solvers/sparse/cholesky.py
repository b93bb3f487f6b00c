"""The numeric factor P S Pᵀ = L Lᵀ, its solves, and selected inversion."""

from collections.abc import Callable
from typing import Any

import numpy as np
from scipy.sparse import coo_array

from hpcdual.geometry.tree import concatenate_ranges
from hpcdual.parallel.job import Job
from hpcdual.solvers.sparse.fronts import add_columns, eliminate, extend_add, invert, solve_lower
from hpcdual.solvers.sparse.schedule import Schedule
from hpcdual.solvers.sparse.symbolic import Structure, by_major, permuted_lower

Columns = tuple[np.ndarray, np.ndarray, np.ndarray]


class Cholesky:
    """Each rank holds the `panels` of its supernodes. All methods are collective.

    Vectors have shape (N, c) and are whole on every rank: they are tiny beside the factor.
    """

    def __init__(self, job: Job, structure: Structure) -> None:
        self._job, self.structure = job, structure
        self.schedule = Schedule.of(structure, job.team.size, int(job.team.max(job.threads)))
        self._subtrees = self.schedule.subtrees[job.team.rank]
        self.own = np.flatnonzero(self.schedule.owners == job.team.rank).tolist()
        self.panels: dict[int, np.ndarray] = {}

    def deal(self, upper: Any) -> Columns:
        """Rank 0's COO upper triangle as the compressed columns that each rank eliminates."""
        structure = self.structure
        if self._job.team.is_root:
            lower = permuted_lower(upper, structure.order)
            offsets, rows, values = by_major(
                lower.coords[1], lower.coords[0], lower.data, len(structure.order)
            )

        def share(rank: int) -> Columns:
            counts = np.diff(offsets) * np.repeat(self.schedule.owners == rank, np.diff(structure.starts))
            entries = concatenate_ranges(offsets[:-1], counts) if self._job.team.size > 1 else slice(None)
            return np.append(0, np.cumsum(counts)), rows[entries], values[entries]

        return self._job.team.deal(share)

    def factorise(self, columns: Columns, shift: float | complex = 0.0) -> bool:
        """Of S + shift · I. False if that is real and not positive definite."""
        job, structure, owners = self._job, self.structure, self.schedule.owners
        updates: dict[int, np.ndarray | None] = {}
        self.panels, done = {}, [0.0]

        def process(nodes: list[int]) -> None:
            places = np.empty(len(structure.order), np.int64)
            for node in nodes:
                front, start, stop = structure.front(node), *structure.starts[node : node + 2]
                places[front], k = np.arange(len(front)), stop - start
                panel, update = (
                    np.zeros((len(front), k), type(shift)),
                    np.zeros((len(front) - k,) * 2, type(shift)),
                )
                add_columns(columns[0][start : stop + 1], *columns[1:], places, panel)
                panel.flat[: k * k : k + 1] += shift
                sound = not job.stop_requested
                for child in structure.children[node]:
                    if (arrived := updates.pop(child)) is not None:
                        extend_add(arrived, places[structure.below(child)], panel, update)
                    sound, arrived = sound and arrived is not None, None
                self.panels[node], updates[node] = (
                    panel,
                    update if sound and eliminate(panel, update) else None,
                )
                done[0] += structure.flops[node] / total
                job.reporter.progress(done[0], f"{done[0]:.0%} of rank 0's part of the factor")

        total = structure.flops[self.own].sum()
        job.map(process, self._subtrees)
        with job.threaded_blas():
            for node in self.schedule.top:
                for child in structure.children[node]:
                    self._pass(updates, child, owners[child], owners[node])
                process([node] if owners[node] == job.team.rank else [])
        job.stop_together()
        return not job.team.max(any(update is None for update in updates.values()))

    def _pass(self, blocks: dict[int, Any], node: int, sender: int, receiver: int) -> None:
        team = self._job.team
        if sender != receiver and team.rank == sender:
            team.send(blocks.pop(node), int(receiver))
        elif sender != receiver and team.rank == receiver:
            blocks[node] = team.receive(int(sender))

    def _sum(self, values: np.ndarray) -> np.ndarray:
        return self._job.team.sum(np.ascontiguousarray(values).view(float)).view(values.dtype)

    def solve(self, right: np.ndarray, dtype: type = float) -> np.ndarray:
        """S⁻¹ times `right`.

        Each rank adds to its own copy, and the copies are summed where the top needs them.
        """
        structure, mine = self.structure, self.schedule.owners == self._job.team.rank
        owned, starts = np.repeat(mine, np.diff(structure.starts))[:, None], structure.starts.tolist()

        def forward(x: np.ndarray, node: int) -> None:
            panel, own = self.panels[node], slice(starts[node], starts[node + 1])
            x[own] = solve_lower(panel[: panel.shape[1]], x[own])
            x[structure.below(node)] -= panel[panel.shape[1] :] @ x[own]

        def backward(node: int) -> None:
            panel, own = self.panels[node], slice(starts[node], starts[node + 1])
            rest = x[own] - panel[panel.shape[1] :].T @ x[structure.below(node)]
            x[own] = solve_lower(panel[: panel.shape[1]], rest, transposed=True)

        x: np.ndarray = (right[structure.order] * owned).astype(dtype)
        independent = [node for nodes in self._subtrees for node in nodes]
        with self._job.threaded_blas():
            for node in independent:
                forward(x, node)
            for node in self.schedule.top:
                x[starts[node] : starts[node + 1]] = (
                    self._sum(x[starts[node] : starts[node + 1]]) * mine[node]
                )
                if mine[node]:
                    forward(x, node)
            for node in reversed(self.schedule.top):
                if mine[node]:
                    backward(node)
                x[starts[node] : starts[node + 1]] = self._sum(x[starts[node] : starts[node + 1]])
            for node in reversed(independent):
                backward(node)
        solution = np.empty_like(x)
        solution[structure.order] = self._sum(x * owned)
        return solution

    def diagonal_sum(self, function: Callable[[np.ndarray], np.ndarray]) -> float:
        return float(
            self._job.team.sum(sum(function(panel.diagonal()).sum() for panel in self.panels.values()))
        )

    def inverse_panels(self) -> dict[int, np.ndarray]:
        """S⁻¹ on the places of this rank's panels, from the roots down."""
        structure, owners, team = self.structure, self.schedule.owners, self._job.team
        known, result = {root: np.zeros((0, 0)) for root in structure.children[-1]}, {}

        def process(nodes: list[int]) -> None:
            for node in reversed(nodes):
                whole, front = invert(self.panels[node], known.pop(node)), structure.front(node)
                result[node] = whole[:, : self.panels[node].shape[1]].copy()
                for child in structure.children[node]:
                    places = np.searchsorted(front, structure.below(child))
                    known[child] = whole[places][:, places]

        with self._job.threaded_blas():
            for node in reversed(self.schedule.top):
                process([node] if owners[node] == team.rank else [])
                for child in structure.children[node]:
                    self._pass(known, child, owners[node], owners[child])
        self._job.map(process, self._subtrees)
        return result

    def on_factor_pattern(self, panels: dict[int, np.ndarray]) -> Any:
        """Panels as a COO lower triangle with the pattern of L, in the factor's order, on every rank."""
        parts = []
        for node, panel in panels.items():
            rows, columns = np.nonzero(np.tril(self.panels[node]))
            parts.append(
                (
                    panel[rows, columns],
                    self.structure.front(node)[rows],
                    self.structure.starts[node] + columns,
                )
            )
        return self._collect(parts)

    def on_matrix_pattern(self, panels: dict[int, np.ndarray], columns: Columns) -> Any:
        """The same with the pattern of the matrix whose `columns` were dealt."""
        parts = []
        for node, panel in panels.items():
            offsets = columns[0][self.structure.starts[node] : self.structure.starts[node + 1] + 1]
            rows, local = (
                columns[1][offsets[0] : offsets[-1]],
                np.repeat(np.arange(len(offsets) - 1), np.diff(offsets)),
            )
            parts.append(
                (
                    panel[np.searchsorted(self.structure.front(node), rows), local],
                    rows,
                    self.structure.starts[node] + local,
                )
            )
        return self._collect(parts)

    def _collect(self, parts: list[Any]) -> Any:
        every = [part for share in self._job.team.all_gather(parts) for part in share]
        values, rows, columns = (np.concatenate(arrays) for arrays in zip(*every, strict=True))
        return coo_array((values, (rows, columns)), shape=(len(self.structure.order),) * 2)

    def unpermuted(self, lower: Any) -> Any:
        return coo_array(
            (lower.data, tuple(self.structure.order[index] for index in lower.coords)), shape=lower.shape
        )
