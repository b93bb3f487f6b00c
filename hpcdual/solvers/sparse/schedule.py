"""Which rank takes which supernodes."""

import heapq
from dataclasses import dataclass

import numpy as np

from hpcdual.solvers.sparse.symbolic import Structure


@dataclass(frozen=True)
class Schedule:
    """`subtrees[rank][thread]` lists supernodes that need no other's. Those in `top` join them, in order."""

    subtrees: list[list[list[int]]]
    top: list[int]
    owners: np.ndarray

    @classmethod
    def of(cls, structure: Structure, ranks: int, threads: int) -> "Schedule":
        """Split the heaviest subtree until the rest can be dealt evenly."""
        work, first = (
            structure.flops + 30.0 * np.diff(structure.offsets) ** 2.0 + 1e6,
            np.arange(len(structure)),
        )
        for node, parent in enumerate(structure.parents.tolist()):
            if parent >= 0:
                work[parent] += work[node]
                first[parent] = min(first[parent], first[node])
        pool, top, workers = [(-work[root], root) for root in structure.children[-1]], [], ranks * threads
        heapq.heapify(pool)
        remaining = -sum(weight for weight, _ in pool)
        while workers > 1 and pool and -pool[0][0] > 1.1 * remaining / workers:
            weight, node = heapq.heappop(pool)
            top.append(node)
            remaining += weight + work[structure.children[node]].sum()
            for child in structure.children[node]:
                heapq.heappush(pool, (-work[child], child))
        loads, owners = [(0.0, worker) for worker in range(workers)], np.zeros(len(structure), np.int64)
        subtrees: list[list[list[int]]] = [[[] for _ in range(threads)] for _ in range(ranks)]
        for weight, root in sorted(pool):
            load, worker = loads[0]
            heapq.heapreplace(loads, (load - weight, worker))
            subtrees[worker % ranks][worker // ranks].extend(range(first[root], root + 1))
            owners[first[root] : root + 1] = worker % ranks
        for node in sorted(top):
            owners[node] = owners[max(structure.children[node], key=work.__getitem__, default=node)]
        return cls(subtrees, sorted(top), owners)

    def peak_entries(self, structure: Structure, rank: int) -> float:
        """Of the factor and the update matrices that wait for their parents."""
        updates, held, peak = np.diff(structure.offsets) ** 2.0, 0.0, 0.0
        own = [node for nodes in self.subtrees[rank] for node in nodes] + [
            n for n in self.top if self.owners[n] == rank
        ]
        for node in own:
            arriving = sum(updates[child] for child in structure.children[node] if self.owners[child] != rank)
            held += structure.stored[node] + updates[node] + arriving
            peak, held = max(peak, held), held - updates[structure.children[node]].sum()
        return peak
