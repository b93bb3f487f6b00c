"""Solving (A + Λ) α + Qβ = f to a tolerance that holds for the exact kernel.

The iteration runs on an approximate operator. Its residual is then compared with the exact kernel's on
sampled rows. If the gap is too wide, the operator is tightened, or the defect of `aca` is
corrected, and the iteration goes on.

All of it works with the kernel over its magnitude, and the preconditioner of a spline with its stand-in.
"""

import math
import time
from collections.abc import Iterator
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

from hpcdual.fitting.methods import Preconditioner, make_preconditioner
from hpcdual.fitting.products import Products, make_products, make_stored_products
from hpcdual.fitting.smoothing import rounded_up, sufficient_shift
from hpcdual.fitting.tolerances import SOLVER_SHARE, Goal
from hpcdual.fitting.verification import Verdict, verify
from hpcdual.footprints.factor import Factor
from hpcdual.io.identity import Identity
from hpcdual.kernels.families import least_degree
from hpcdual.solvers.checkpoint import Checkpoints
from hpcdual.solvers.constraint import Constraint
from hpcdual.solvers.correction import Corrector
from hpcdual.solvers.krylov import State, conjugate_gradients, gmres
from hpcdual.solvers.spectrum import extreme_eigenvalues, spectral_norm
from hpcdual.system.linear import System
from hpcdual.system.settings import Methods

_GAP_SHARE = 0.4  # Of the target: what the iteration leaves for the products' error.
_MOST_TIGHTENINGS = 3  # Each gains at least a digit, and usually all that are missing.
_EARLY_ROUGH_FROM = (
    3  # Dimensions. In fewer, an accurate product costs less than the restarts that it spares.
)
_CORRECTION_GAIN = 0.5  # While corrections of `aca` leave less of the gap, nothing is tightened.


@dataclass(frozen=True)
class Storage:
    """Where finished work is kept, if anywhere."""

    shards: Path | None = None
    checkpoints: Path | None = None


@dataclass(frozen=True)
class Solution:
    """`coefficients` are α, distributed, and `trend` is β (c, p). `info` goes into the summary."""

    coefficients: np.ndarray
    trend: np.ndarray
    info: dict[str, Any]


class Solver:
    """One solve for the distributed `values` f and orthonormal `basis` Q. Making it sets it up. Collective.

    `values_identity` stands for both in the fingerprint of checkpoints.
    """

    def __init__(
        self,
        system: System,
        methods: Methods,
        values: np.ndarray,
        basis: np.ndarray,
        storage: Storage,
        values_identity: Identity | None = None,
    ) -> None:
        self._given, self._methods, job = system, methods, system.job
        definite = self._definite = system.divided(system.normalised.definite)
        system = self._system = system.divided(system.normalised.unit)
        self._constraint = Constraint(basis, job.team.dot)
        self._goal = Goal.of(job.team, values, self._constraint, methods.solver)
        with job.stage("preconditioner"):
            self._preconditioner = make_preconditioner(definite, methods, len(values), storage.shards)
            self._precondition = self._constraint.precondition(self._preconditioner)
            self._checkpoints = self._open_checkpoints(storage.checkpoints, values_identity)
            resumed = self._checkpoints.load() if self._checkpoints else None
            self._state, tolerance = resumed or (
                State.zero(self._goal.projected, job.team.dot),
                self._first_tolerance(),
            )
        job.note_resumed("iterations", self._state.iterations)
        self._rough = self._corrector = self._defect = None
        self._counts: dict[str, int] = {}
        problem = system, methods, tolerance, self._preconditioner, storage.shards
        if methods.operator.method == "aca" and methods.solver_method != "dense":
            self._product, self._defect = make_stored_products(*problem, len(values))
        else:
            self._product, self._rough = make_products(*problem)
        if self._rough:
            maps = self._rough, self._product
            self._corrector = Corrector(
                *maps,
                self._rough.tolerance,
                self._constraint.project,
                self._goal.right,
                late=system.dim < _EARLY_ROUGH_FROM,
            )

    def _first_tolerance(self) -> float:
        """Large coefficients amplify the operator's error, and one preconditioner step tells their size."""
        norms = self._system.team.norm(self._precondition(self._goal.projected))
        if self._methods.preconditioner.method == "none" and self._methods.solver_method in ("cg", "gmres"):
            most = 1 / max(self._system.least_shift, 1e-5)  # ‖(A + Λ)⁻¹‖ ≤ 1/λ.
            return self._goal.operator_tolerance(most * norms, most)
        return self._goal.operator_tolerance(norms, self._preconditioner.mean_diagonal)

    def _open_checkpoints(self, folder: Path | None, values: Identity | None) -> Checkpoints | None:
        if folder is None:
            return None
        system = self._system
        identity = Identity(system.team, system.identity, values, self._methods.essentials()).for_folder(
            folder
        )
        system.job.work_in_use.append(identity)
        return Checkpoints(system.sites.runs, folder, identity)

    def _matrix(self, x: np.ndarray) -> np.ndarray:
        return self._constraint.project(self._product(x))

    def _steps(self) -> Iterator[None]:
        problem = self._precondition, self._system.team.dot, self._state, SOLVER_SHARE * self._goal.targets
        if self._corrector:
            return self._corrector.steps(*problem)
        if self._methods.solver_method == "gmres":
            return gmres(self._matrix, *problem, restart=self._methods.solver.restart)
        return conjugate_gradients(self._matrix, *problem)

    def _show_progress(self) -> None:
        """The digits gained over those wanted, for the column that is furthest from its target."""
        goal, norms = self._goal, self._state.history[-1]
        worst = np.argmax(norms / np.maximum(goal.targets, 1e-300))
        now, wanted = norms[worst] / goal.sizes[worst], goal.targets[worst] / goal.sizes[worst]
        fraction = np.log(now + 1e-300) / min(np.log(wanted + 1e-300), -1e-9)
        self._system.job.reporter.progress(
            fraction, f"iteration {self._state.iterations}, residual {now:.2e}"
        )

    def _save(self) -> None:
        self._state.settle()
        if self._checkpoints:
            self._checkpoints.save(self._state, (self._defect or self._product).tolerance)

    @property
    def _is_at_limit(self) -> bool:
        return self._state.iterations >= self._methods.solver.max_iterations

    def _iterate(self) -> None:
        if self._is_at_limit:
            return
        job, start, saved = self._system.job, self._state.iterations, time.monotonic()
        for _ in self._steps():
            self._show_progress()
            is_due = time.monotonic() - saved >= self._methods.solver.checkpoint_seconds
            stop, due = job.team.max([job.stop_requested, is_due])
            if stop or self._is_at_limit:
                break
            if due and self._checkpoints:
                self._save()
                saved = time.monotonic()
        if self._state.iterations > start:
            self._save()
        job.stop_together()

    def _quasi_interpolate(self) -> None:
        state, right = self._state, self._goal.projected
        state.x = self._precondition(right)
        state.restart(right - self._matrix(state.x), self._system.team.dot)

    def _verify(self) -> tuple[np.ndarray, Verdict]:
        """β is what the projection took off the residual."""
        constraint, x, right = self._constraint, self._state.x, self._goal.right
        trend, residual = np.zeros((len(x), 0)), self._state.residual
        if len(constraint.basis):
            corrected = self._corrector or self._defect
            residual = right - (corrected.product(x) if corrected else self._product(x))
            trend, residual = constraint.coordinates(residual), constraint.project(residual)
        return trend, verify(self._system, right - trend @ constraint.basis, x, residual)

    def _tighten(self, verdict: Verdict) -> None:
        factor = self._goal.tightening(verdict.gaps)
        self._product.tighten(factor)
        if self._defect:
            self._defect.tighten(factor)

    def _restart(self) -> None:
        x, corrected = self._state.x, self._corrector or self._defect
        product = corrected.anchor(x) if corrected else self._product(x)
        self._state.restart(self._constraint.project(self._goal.right - product), self._system.team.dot)

    def run(self) -> Solution:
        job, goal, quasi = self._system.job, self._goal, self._methods.solver_method == "quasi"
        tightenings, last_gap, is_fresh = 0, np.inf, not self._state.iterations
        while True:
            with job.stage("solve"):
                if quasi:
                    self._quasi_interpolate()
                else:
                    self._iterate()
            if is_fresh and self._methods.operator.method == "aca":  # The count that the paper gives.
                self._counts, is_fresh = {"iterations": self._state.iterations}, False
            with job.stage("verify"):
                trend, verdict = self._verify()
            converged = bool(np.all(verdict.residuals <= goal.targets))
            if converged or quasi or self._is_at_limit:
                break
            gap = goal.relative(verdict.gaps)
            if not (self._defect and gap < _CORRECTION_GAIN * last_gap):
                if tightenings == _MOST_TIGHTENINGS:
                    break
                self._tighten(verdict)
                tightenings += 1
            self._restart()
            last_gap = gap
        if quasi and not converged:
            job.warn(
                f"the quasi-interpolant leaves a relative residual of {goal.relative(verdict.residuals):.1e}"
            )
        info = {"converged": converged, **self._describe(verdict)}
        is_rounding = self._methods.operator.tolerance is None and np.any(
            verdict.gaps > _GAP_SHARE * goal.targets
        )
        if not converged and is_rounding and least_degree(self._given.kernel) >= 0:
            info |= self._smoothing_advice()
        coefficients = self._state.x * (goal.units[:, None] / self._given.normalised.magnitude)
        return Solution(coefficients, self._given_trend(coefficients, trend * goal.units[:, None]), info)

    def _given_trend(self, coefficients: np.ndarray, trend: np.ndarray) -> np.ndarray:
        """β for the kernel as given, which differs from the normalised one by a constant in each column."""
        system, scaled = self._given, self._given.normalised
        if not scaled.quadratic.any():
            return trend
        middle = np.mean(system.team.bounding_box(system.sites.points.T), axis=0)
        offsets = np.linalg.solve(system.metric, system.sites.points - middle[:, None]).T
        constants = system.team.sum(coefficients @ scaled.squares(offsets))
        return trend - constants[:, None] * self._constraint.coordinates(np.ones((1, system.sites.n_own)))

    def _smoothing_advice(self) -> dict[str, float]:
        """From the error of the products alone. A jitter's share in the gap vanishes with more smoothing."""
        system, x = self._system, self._state.x

        def product(x: np.ndarray) -> np.ndarray:
            return self._product(x) - self._product.jitter * x

        with system.job.stage("verify"):
            errors = verify(system, product(x), x, np.zeros_like(x)).gaps / np.maximum(
                system.team.norm(x), 1e-300
            )
            added = sufficient_shift(self._definite, product, self._constraint, self._goal, errors)
        if not added:
            return {}
        least = (self._system.least_shift + added) * self._given.normalised.magnitude
        return {"sufficient_regularization": rounded_up(least)}

    def _preconditioner_details(self) -> dict[str, Any]:
        """For the kernel as given. A spline's matrix is not definite, so it has no log-determinant."""
        details, magnitude = dict(self._preconditioner.details), self._given.normalised.magnitude
        if "jitter" in details:
            details["jitter"] *= magnitude
        if least_degree(self._given.kernel) >= 0:
            details.pop("log_determinant", None)
        elif "log_determinant" in details:
            details["log_determinant"] += self._system.n * math.log(magnitude)
        return details

    def _describe(self, verdict: Verdict) -> dict[str, Any]:
        goal, state, operator = self._goal, self._state, self._product.details | self._counts
        if self._defect:
            operator["corrections"] = self._defect.corrections
        if self._rough and self._corrector:
            operator = operator | {
                "rough": self._rough.details | {"corrections": self._corrector.corrections}
            }
        preconditioner = self._preconditioner_details()
        if self._methods.preconditioner.spectral_error:
            with self._system.job.stage("spectral error"):
                preconditioner = preconditioner | _spectral_error(
                    self._system, self._product, self._preconditioner
                )
        return {
            "iterations": state.iterations,
            "residual": goal.relative(state.history[-1]),
            "verified_residual": goal.relative(verdict.residuals),
            "target_residual": goal.relative(goal.targets),
            "residual_history": [goal.relative(norms) for norms in state.history],
            "solver": self._methods.solver_method,
            "preconditioner_nonzeros": self._preconditioner.nonzeros,
            "preconditioner": preconditioner,
            "operator": operator,
        }


def _spectral_error(system: System, matrix: Products, preconditioner: Preconditioner) -> dict[str, float]:
    """‖CᵀAC - I‖₂, or ‖AB - I‖₂ for the Lagrange basis."""
    dot, start = system.team.dot, system.sites.random(0)
    if isinstance(preconditioner, Factor) and preconditioner.details["method"] == "lagrange":
        maps = (lambda x: matrix(preconditioner(x)) - x), (lambda x: preconditioner.transposed(matrix(x)) - x)
        return {"spectral_error": spectral_norm(*maps, dot, start)}
    low, high = extreme_eigenvalues(matrix, preconditioner, dot, start)
    return {"spectral_error": max(high - 1, 1 - low), "smallest_eigenvalue": low, "largest_eigenvalue": high}
