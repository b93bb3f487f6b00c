"""The direct solver: the Cholesky factor of the compressed matrix S + T Λ Tᵀ."""

import functools
from dataclasses import asdict
from pathlib import Path
from typing import Any

import numpy as np
from scipy.sparse import coo_array, diags_array, triu

from hpcdual.errors import InputError
from hpcdual.io.files import fingerprint, format_bytes, require_disk
from hpcdual.samplets.compression import Compressed, Parameters
from hpcdual.samplets.operator import system_basis
from hpcdual.solvers.sparse.cholesky import Cholesky, Columns
from hpcdual.solvers.sparse.ordering import nested_dissection
from hpcdual.solvers.sparse.storage import load_factor, save_factor
from hpcdual.solvers.sparse.symbolic import Structure, analyse
from hpcdual.system.linear import System
from hpcdual.system.memory import PROCESS
from hpcdual.system.settings import SampletSettings

_ADVICE = "raise samplets.threshold, use more nodes, or set solver.method to cg"


class IndefiniteError(InputError):
    """Compression has changed the matrix by more than its smallest eigenvalue."""


class SampletSystem:
    """A system in samplet coordinates. Each part is made when first used, and all are collective."""

    def __init__(self, system: System, parameters: Parameters, folder: Path | None = None) -> None:
        self.system, self.parameters, self._folder = system, parameters, folder
        self.basis = system_basis(system, parameters)

    def upper(self) -> Any:
        """The upper triangle of the compressed A + Λ, as COO on rank 0."""
        system = self.system
        upper = Compressed(system.job, self.basis, system.profile, self.parameters, self._folder).upper()
        if not system.team.is_root:
            return None
        if np.ptp(system.whole_shift):
            transform = self.basis.to_scipy()
            return coo_array(upper + triu(transform @ diags_array(system.whole_shift) @ transform.T))
        upper.data[upper.coords[0] == upper.coords[1]] += system.least_shift
        return upper

    def _analyse(self, upper: Any) -> Structure:
        job = self.system.job
        blocks = np.searchsorted(self.basis.first, np.arange(self.system.n), "right")
        structure = analyse(upper, nested_dissection(upper, blocks), job.memory * job.team.size / 8)
        if structure is None:
            raise InputError(
                f"the Cholesky factor would take more than the {format_bytes(job.memory * job.team.size)} "
                f"of all ranks: {_ADVICE}"
            )
        return structure

    def plan(self, upper: Any) -> tuple[Cholesky, Columns]:
        """An empty factor and its columns. One that would not fit is refused."""
        job = self.system.job
        factor = Cholesky(job, job.team.from_root(lambda: self._analyse(upper)))
        columns = factor.deal(upper)
        mine = (
            PROCESS + 8 * factor.schedule.peak_entries(factor.structure, job.team.rank) + 12 * len(columns[2])
        )
        self.predicted_bytes = float(job.team.max(mine))
        if self.predicted_bytes > job.memory:
            raise InputError(
                f"the Cholesky factor would take {format_bytes(self.predicted_bytes)} on a rank, which "
                "may use "
                f"{format_bytes(job.memory)}: {_ADVICE}"
            )
        return factor, columns

    def indefinite(self) -> IndefiniteError:
        return IndefiniteError(
            "the compressed matrix is not positive definite with samplets.threshold "
            f"{self.parameters.threshold:g}: "
            "lower samplets.threshold or samplets.cutoff, or raise regularization"
        )

    @functools.cached_property
    def factor(self) -> Cholesky:
        job, folder = self.system.job, self._folder
        identity = fingerprint(self.system.fingerprint, self.parameters) if folder else ""
        job.work_in_use.append(identity)
        if folder and (factor := load_factor(job, folder, identity)):
            job.note_resumed("factors", 1)
            return factor
        factor, columns = self.plan(self.upper())
        if folder:
            job.team.on_root(
                lambda: require_disk(
                    folder, 8.0 * factor.structure.stored.sum(), "the Cholesky factor", _ADVICE
                )
            )
        if not factor.factorise(columns):
            raise self.indefinite()
        if folder:
            save_factor(job, factor, folder, identity)
        return factor


class SampletInverse:
    """x ↦ Tᵀ (LLᵀ)⁻¹ T x on distributed vectors. Collective."""

    def __init__(self, compressed: SampletSystem) -> None:
        self._compressed, factor, n = compressed, compressed.factor, compressed.system.n
        self.nonzeros, self.mean_diagonal = (
            int(factor.structure.entries.sum()),
            factor.diagonal_sum(lambda d: d**-2.0) / n,
        )
        self.details: dict[str, Any] = {
            "method": "samplet",
            **asdict(compressed.parameters),
            "compression_rate": self.nonzeros / n**2,
            "stored_entries": int(factor.structure.stored.sum()),
            "flops": float(factor.structure.flops.sum()),
            "log_determinant": 2 * factor.diagonal_sum(np.log),
        }

    @classmethod
    def as_preconditioner(
        cls, system: System, settings: SampletSettings, folder: Path | None
    ) -> "SampletInverse":
        """Without a threshold, the error aims well below λ, and shrinks while the matrix is indefinite."""
        tolerance = 0.02 * max(system.least_shift, 1e-7)
        for _ in range(2 if settings.threshold is None else 0):
            try:
                return cls(
                    SampletSystem(system, Parameters.of(settings, system.n, system.dim, tolerance), folder)
                )
            except IndefiniteError:
                system.job.reporter.say("the compressed matrix is indefinite; compressing it more finely")
                tolerance /= 300
        return cls(SampletSystem(system, Parameters.of(settings, system.n, system.dim, tolerance), folder))

    def __call__(self, x: np.ndarray) -> np.ndarray:
        basis, sites = self._compressed.basis, self._compressed.system.sites
        whole = np.hstack(sites.team.all_gather(x)).T
        return basis.inverse(self._compressed.factor.solve(basis.transform(whole)))[
            sites.share(sites.team.rank)
        ].T.copy()
