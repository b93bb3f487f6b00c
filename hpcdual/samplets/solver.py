"""The direct solver: the Cholesky factor of the compressed matrix S + T Λ Tᵀ."""

import contextlib
import functools
from dataclasses import asdict
from pathlib import Path
from typing import Any

import numpy as np

from hpcdual.errors import InputError
from hpcdual.io.files import format_bytes, require_disk
from hpcdual.io.identity import Identity
from hpcdual.samplets.compression import Parameters, compress, matrix_identity, system_basis
from hpcdual.samplets.noise import transformed_diagonal
from hpcdual.solvers.sparse.cholesky import Cholesky
from hpcdual.solvers.sparse.matrix import Columns, Entries, SparseMatrix
from hpcdual.solvers.sparse.storage import load_factor, load_first_version, save_factor
from hpcdual.solvers.sparse.symbolic import Hints, analyse
from hpcdual.system.linear import System
from hpcdual.system.memory import PROCESS
from hpcdual.system.settings import SampletSettings

_ADVICE = "raise samplets.threshold, use more nodes, or set solver.method to cg"
_ERROR_OVER_SHIFT = 0.02  # λ bounds the spectrum from below, so each step of CG gains about two digits.
_LEAST_SHIFT = 1e-7  # For a smaller λ, the kernel's own smallest eigenvalue may still be large enough.
_RETRIES, _TIGHTENING = 2, 300  # From the least shift, these lead down to rounding.


class IndefiniteError(InputError):
    """Compression has changed the matrix by more than its smallest eigenvalue."""


class SampletSystem:
    """A system in samplet coordinates. Each part is made when first used, and all are collective."""

    def __init__(self, system: System, parameters: Parameters, folder: Path | None = None) -> None:
        self.system, self.parameters, self._folder = system, parameters, folder
        self.basis = system_basis(system, parameters, folder)

    def upper(self) -> list[Entries]:
        """This rank's part of the upper triangle of the compressed A + Λ, numbered from coarse to fine."""
        system = self.system
        parts = compress(system, self.basis, self.parameters, self._folder)
        if system.team.any(np.any(system.shift != system.least_shift)):
            return parts + transformed_diagonal(self.basis, system.shift[0])
        for part in parts:
            part.values[part.rows == part.columns] += system.least_shift
        return parts

    def matrix(self) -> SparseMatrix:
        return SparseMatrix(self.system.job, self.basis.dealing.runs, self.upper(), self.basis.shape.places)

    def hints(self) -> Hints:
        """A cluster's samplets are a block, and lie in the cluster or in the domain that holds it."""
        shape, numbers = self.basis.shape, self.basis.numbers
        levels, indices = shape.clusters_of(numbers)
        nodes = (1 << levels) + indices
        blocks = np.cumsum((np.diff(nodes, prepend=0) != 0) | (numbers == shape.scaling))
        return Hints(blocks, nodes >> np.maximum(levels - shape.domain_level, 0), shape.domain_level)

    def plan(self, matrix: SparseMatrix) -> tuple[Cholesky, Columns]:
        """An empty factor and its columns. One that would not fit is refused."""
        job, analysis = self.system.job, analyse(matrix, self.hints())
        factor = Cholesky(job, matrix.runs, analysis.supernodes)
        columns = factor.deal(matrix, analysis.positions)
        own_bytes = PROCESS + 8 * factor.peak_entries() + sum(array.nbytes for array in columns)
        self.predicted_bytes = float(job.team.max(own_bytes))
        if self.predicted_bytes > job.memory:
            raise InputError(
                f"the Cholesky factor would take {format_bytes(self.predicted_bytes)} on a rank, which "
                f"may use {format_bytes(job.memory)}: {_ADVICE}"
            )
        return factor, columns

    def indefinite(self) -> IndefiniteError:
        return IndefiniteError(
            "the compressed matrix is not positive definite with samplets.threshold "
            f"{self.parameters.threshold:g}: "
            "lower samplets.threshold or samplets.cutoff, or raise regularization"
        )

    def _stored_factor(self, folder: Path, identity: str) -> Cholesky | None:
        job, runs = self.system.job, self.basis.dealing.runs
        first_version = Identity(job.team, self.system.identity, self.parameters).stored_in(folder)
        if first_version and (
            factor := load_first_version(job, runs, folder, first_version, self.basis.shape.places)
        ):
            return factor
        return load_factor(job, runs, folder, identity)

    def _factorised(self) -> Cholesky:
        team, folder = self.system.team, self._folder
        factor, columns = self.plan(self.matrix())
        if folder:
            team.on_root(
                lambda: require_disk(folder, 8.0 * factor.schedule.stored, "the Cholesky factor", _ADVICE)
            )
        if not factor.factorise(columns):
            raise self.indefinite()
        return factor

    @functools.cached_property
    def factor(self) -> Cholesky:
        system, job, folder = self.system, self.system.job, self._folder
        if folder is None:
            return self._factorised()
        identity = Identity(
            job.team, system.identity, matrix_identity(system, self.basis, self.parameters)
        ).current
        job.work_in_use.append(identity)
        if factor := self._stored_factor(folder, identity):
            job.note_resumed("factors", 1)
            return factor
        factor = self._factorised()
        save_factor(factor, folder, identity)
        return factor


class SampletInverse:
    """x ↦ Tᵀ (LLᵀ)⁻¹ T x on distributed vectors. Collective."""

    def __init__(self, compressed: SampletSystem) -> None:
        self._compressed, factor, n = compressed, compressed.factor, compressed.system.n
        self.nonzeros, self.least_jitter = factor.nonzeros(), 0.0
        self.mean_diagonal = factor.diagonal_sum(lambda d: d**-2.0) / n
        self.details: dict[str, Any] = {
            "method": "samplet",
            **asdict(compressed.parameters),
            "compression_rate": self.nonzeros / n**2,
            "stored_entries": factor.schedule.stored,
            "flops": factor.schedule.flops,
            "log_determinant": 2 * factor.diagonal_sum(np.log),
        }

    @classmethod
    def as_preconditioner(
        cls, system: System, settings: SampletSettings, folder: Path | None
    ) -> "SampletInverse":
        """Without a threshold, the error aims well below λ, and shrinks while the matrix is indefinite."""
        tolerance = _ERROR_OVER_SHIFT * max(system.least_shift, _LEAST_SHIFT)

        def attempt() -> "SampletInverse":
            return cls(SampletSystem(system, Parameters.for_system(settings, system, tolerance), folder))

        if settings.threshold is None:
            for _ in range(_RETRIES):
                with contextlib.suppress(IndefiniteError):
                    return attempt()
                system.job.reporter.say("the compressed matrix is indefinite; compressing it more finely")
                tolerance /= _TIGHTENING
        return attempt()

    def __call__(self, x: np.ndarray) -> np.ndarray:
        basis = self._compressed.basis
        return basis.inverse(self._compressed.factor.solve(basis.transform(x)))
