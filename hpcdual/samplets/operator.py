"""The compressed matrix as an operator on distributed vectors."""

from dataclasses import asdict
from pathlib import Path
from typing import Any

import numpy as np

from hpcdual.geometry.tree import concatenate_ranges
from hpcdual.native.jit import jit
from hpcdual.operators.dense import sampled_error
from hpcdual.parallel.exchange import Exchange
from hpcdual.samplets.basis import Basis
from hpcdual.samplets.compression import Compressed, Entries, Parameters, check_size
from hpcdual.system.linear import System
from hpcdual.system.settings import SampletSettings


def system_basis(system: System, parameters: Parameters) -> Basis:
    """On the system's sites, so that `order` refers to their tree positions. Collective."""
    check_size(system.job, system.n, system.dim, parameters)
    return Basis(system.job, system.team.on_root(lambda: system.sites.whole.points), parameters.moments)


@jit
def _multiply(entries: Entries, x: np.ndarray, y: np.ndarray) -> None:
    for k in range(len(entries.values)):
        i, j = np.uint64(entries.rows[k]), np.uint64(entries.columns[k])
        y[i] += entries.values[k] * x[j]
        y[j] += entries.values[k] * x[i] * (i != j)


class SampletOperator:
    """x ↦ Tᵀ S T x for the compressed matrix S. Collective.

    A rank transforms its own subtrees, and all ranks the small top of the tree. It then fetches the
    coefficients that its part of S touches.
    """

    def __init__(
        self, system: System, settings: SampletSettings, tolerance: float, folder: Path | None = None
    ) -> None:
        self._job, team = system.job, system.team
        parameters = Parameters.of(settings, system.n, system.dim, tolerance)
        basis = self._basis = system_basis(system, parameters)
        self._matrix, shape = Compressed(system.job, basis, system.profile, parameters, folder), basis.shape
        self._own = int(basis.shares[team.rank]), int(basis.shares[team.rank + 1])
        slots, self._real = shape.slots(*(i << (shape.depth - shape.top) for i in self._own))
        positions = np.sort(basis.order[slots[self._real]])
        self._sites, self._slots = (
            Exchange(team, system.sites.bounds, positions),
            np.searchsorted(positions, basis.order[slots]),
        )

        owned = [self._coefficients(rank) for rank in range(team.size)]
        by_owner, touched = np.concatenate(owned), np.zeros(shape.n, bool)
        for part in self._matrix.parts:
            touched[part.rows] = touched[part.columns] = True
        wanted = np.flatnonzero(touched[by_owner])
        self._owned, self._wanted = owned[team.rank], by_owner[wanted]
        self._halo = Exchange(team, np.cumsum([0, *map(len, owned)]), wanted)
        self.details: dict[str, Any] = {"method": "samplet", "tolerance": tolerance, **asdict(parameters)}
        self.details["compression_rate"] = self._matrix.nonzeros / shape.n**2
        self.details["error"] = sampled_error(system.job, system.sites, system.profile, self)

    def _coefficients(self, rank: int) -> np.ndarray:
        basis, shape = self._basis, self._basis.shape
        levels = np.arange(shape.top, shape.depth + 1)
        starts, stops = (
            basis.first[2**levels - 1 + (i << (levels - shape.top))] for i in basis.shares[rank : rank + 2]
        )
        return np.append(
            np.arange(basis.first[2**shape.top - 1] * (rank == 0)), concatenate_ranges(starts, stops - starts)
        )

    def __call__(self, x: np.ndarray) -> np.ndarray:
        basis, shape, team, own = self._basis, self._basis.shape, self._job.team, slice(*self._own)
        top, below, m = range(shape.top), range(shape.top, shape.depth + 1), shape.scaling
        coefficients, roots = np.zeros((shape.n, len(x))), np.zeros((2**shape.top, m, len(x)))
        roots[own] = basis.up(
            self._sites.fetch(x).T[self._slots] * self._real[:, :, None], coefficients, below, *self._own
        )
        coefficients[:m] = basis.up(team.sum(roots), coefficients, top, 0, 1)[0]
        source = np.zeros((len(x), shape.n))
        source[:, self._wanted] = self._halo.fetch(coefficients[self._owned].T)

        def multiply(thread: int) -> np.ndarray:
            result = np.zeros_like(source)
            for part in self._matrix.parts[thread :: self._job.threads]:
                for column, sums in zip(source, result, strict=True):
                    _multiply(part, column, sums)
            return result[:, self._wanted]

        coefficients[self._owned] = self._halo.add_up(
            np.sum(self._job.map(multiply, range(self._job.threads)), axis=0)
        ).T
        roots = team.from_root(
            lambda: basis.down(coefficients[:m], coefficients, top, 0, 1).reshape(roots.shape)
        )
        values = np.empty((self._sites.n_wanted, len(x)))
        values[self._slots[self._real]] = basis.down(roots[own], coefficients, below, *self._own)[self._real]
        return self._sites.add_up(values.T)
