"""The compressed matrix as an operator on distributed vectors."""

from dataclasses import asdict
from pathlib import Path
from typing import Any

import numpy as np

from hpcdual.operators.dense import sampled_error
from hpcdual.samplets.compression import Parameters, compress, system_basis
from hpcdual.solvers.sparse.matrix import SparseMatrix
from hpcdual.system.linear import System
from hpcdual.system.settings import SampletSettings


class SampletOperator:
    """x ↦ Tᵀ S T x for the compressed matrix S. Collective."""

    def __init__(
        self, system: System, settings: SampletSettings, tolerance: float, folder: Path | None = None
    ) -> None:
        parameters = Parameters.for_system(settings, system, tolerance)
        basis = self._basis = system_basis(system, parameters, folder)
        parts = compress(system, basis, parameters, folder)
        self._matrix = SparseMatrix(system.job, basis.dealing.runs, parts, basis.shape.places)
        self.details: dict[str, Any] = {"method": "samplet", "tolerance": tolerance, **asdict(parameters)}
        self.details["compression_rate"] = (2 * self._matrix.n_entries - system.n) / system.n**2
        self.details["error"] = sampled_error(system.job, system.sites, system.profile, self)

    def __call__(self, x: np.ndarray) -> np.ndarray:
        return self._basis.inverse(self._matrix(self._basis.transform(x)))
