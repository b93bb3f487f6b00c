"""Solving (A + Λ) α + Qβ = f to a tolerance that holds for the exact kernel."""

import functools
import time
from collections.abc import Iterator
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

from hpcdual.fitting.methods import Preconditioner, make_preconditioner
from hpcdual.fitting.products import Products
from hpcdual.io.files import fingerprint
from hpcdual.operators.dense import exact_rows
from hpcdual.solvers.checkpoint import Checkpoints
from hpcdual.solvers.constraint import Constraint
from hpcdual.solvers.correction import Corrector
from hpcdual.solvers.krylov import State, conjugate_gradients, gmres
from hpcdual.solvers.spectrum import extreme_eigenvalues, spectral_norm
from hpcdual.system.linear import System
from hpcdual.system.settings import Methods

_SAMPLED_ROWS = 500
_MARGIN = 0.9  # Of the tolerance, for the solver; the rest is for the operator.
_ROUNDS = 4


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
    """One solve. Collective.

    The iteration runs on an approximate operator. Its residual is then compared with the exact
    kernel's on sampled rows. If the gap is too wide, the operator is tightened and the iteration goes on.
    """

    def __init__(
        self, system: System, methods: Methods, right: np.ndarray, basis: np.ndarray, storage: Storage
    ) -> None:
        self._system, self._methods, self._storage, team = system, methods, storage, system.team
        self._constraint = Constraint(basis, team.dot)
        # Powers of two scale exactly, and keep the squares of any column in range.
        self._units = 2.0 ** np.frexp(team.max(np.abs(right).max(axis=1, initial=0)))[1].astype(float).clip(
            -1000, 1000
        )
        self._right = right / self._units[:, None]
        self._projected = self._constraint.project(self._constraint.project(self._right))
        self._sizes = team.norm(self._projected)
        rounding = 1e-14 * team.norm(self._right) * bool(len(basis))  # What taking off the trend leaves.
        self._targets = np.maximum.reduce(
            [methods.solver.rtol * self._sizes, methods.solver.atol / self._units, rounding]
        )
        self._sizes = np.where(self._sizes > rounding, self._sizes, np.maximum(team.norm(self._right), 1))

    def _first_tolerance(self, preconditioner: Preconditioner) -> float:
        """Large coefficients amplify the operator's error, and one preconditioner step tells their size."""
        system = self._system
        sizes = system.team.norm(self._precondition(self._projected))
        mean_diagonal = preconditioner.mean_diagonal
        if self._methods.preconditioner.method == "none" and self._methods.solver_method in ("cg", "gmres"):
            mean_diagonal = 1 / max(system.least_shift, 1e-5)
            sizes = sizes * mean_diagonal
        wanted = np.min(0.2 * self._targets[sizes > 0] / sizes[sizes > 0], initial=1e-5)
        return float(min(wanted, 0.05 / mean_diagonal))

    def _checkpoints(self, values_identity: str) -> Checkpoints | None:
        if self._storage.checkpoints is None:
            return None
        settings = self._methods.essentials()
        identity = fingerprint(self._system.fingerprint, values_identity, settings)
        self._system.job.work_in_use.append(identity)
        return Checkpoints(self._system.sites, self._storage.checkpoints, identity)

    def _steps(self, state: State) -> Iterator[None]:
        settings, dot, targets = self._methods.solver, self._system.team.dot, _MARGIN * self._targets
        if self._corrector:
            return self._corrector.steps(self._precondition, dot, state, targets)
        method = conjugate_gradients
        if self._methods.solver_method == "gmres":
            method = functools.partial(gmres, restart=settings.restart)

        def matrix(x: np.ndarray) -> np.ndarray:
            return self._constraint.project(self._product(x))

        return method(matrix, self._precondition, dot, state, targets)

    def _iterate(self, state: State, checkpoints: Checkpoints | None) -> None:
        job, settings, saved = self._system.job, self._methods.solver, time.monotonic()
        start = state.iterations
        for _ in self._steps(state) if start < settings.max_iterations else ():
            worst = np.argmax(state.history[-1] / np.maximum(self._targets, 1e-300))
            now, size = state.history[-1][worst], self._sizes[worst]
            fraction = np.log(max(now, 1e-300) / size) / min(
                np.log(self._targets[worst] / size + 1e-300), -1e-9
            )
            job.reporter.progress(fraction, f"iteration {state.iterations}, residual {now / size:.2e}")
            stop, due = job.team.max(
                [job.stop_requested, time.monotonic() - saved >= settings.checkpoint_seconds]
            )
            if stop or state.iterations >= settings.max_iterations:
                break
            if due and checkpoints:
                state.settle()
                checkpoints.save(state, self._product.tolerance)
                saved = time.monotonic()
        state.settle()
        if checkpoints and state.iterations > start:
            checkpoints.save(state, self._product.tolerance)
        job.stop_together()

    def _verify(self, state: State) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """β, the norm of the exact residual, and that of its difference from the solver's.

        The solver's residual is known on all rows and only the difference is sampled. That is far
        steadier than sampling the residual itself, which a few sites can dominate.
        """
        system, sites, constraint = self._system, self._system.sites, self._constraint
        trend, residual = np.zeros((len(state.x), 0)), state.residual
        if len(constraint.basis):
            residual = self._right - (self._corrector.product if self._corrector else self._product)(state.x)
            trend, residual = constraint.coordinates(residual), constraint.project(residual)
        count = sites.n if sites.n <= 8 * _SAMPLED_ROWS else _SAMPLED_ROWS
        edges = np.arange(count + 1) * sites.n // count
        rows = np.random.default_rng(0).integers(edges[:-1], edges[1:])
        known = self._right - system.shift * state.x - trend @ constraint.basis
        exact = sites.pick(known, rows) - exact_rows(system.job, sites, system.profile, state.x, rows)
        gap = np.linalg.norm(exact - sites.pick(residual, rows), axis=1) * np.sqrt(sites.n / count)
        verified = (
            np.linalg.norm(exact, axis=1) if count == sites.n else np.hypot(system.team.norm(residual), gap)
        )
        return trend, verified, gap

    def _set_up(self, values_identity: str) -> tuple[Preconditioner, State, Checkpoints | None]:
        system, methods, job, shards = self._system, self._methods, self._system.job, self._storage.shards
        with job.stage("preconditioner"):
            preconditioner = make_preconditioner(system, methods, len(self._right), shards)
            self._precondition = self._constraint.precondition(preconditioner)
            checkpoints = self._checkpoints(values_identity)
            resumed = checkpoints.load() if checkpoints else None
            state, tolerance = resumed or (
                State.zero(self._projected, job.team.dot),
                self._first_tolerance(preconditioner),
            )
        job.note_resumed("iterations", state.iterations)
        # A matrix that is singular to rounding would break the iteration, so it gets a jitter too.
        jitter = getattr(preconditioner, "least_jitter", preconditioner.details.get("jitter", 0.0))
        product = self._product = Products(system, methods, tolerance, jitter=jitter, folder=shards)
        rough = self._rough = product.rough(preconditioner.mean_diagonal)
        project = self._constraint.project
        self._corrector = Corrector(rough, product, rough.tolerance, project, self._right) if rough else None
        return preconditioner, state, checkpoints

    def run(self, values_identity: str = "") -> Solution:
        methods, job = self._methods, self._system.job
        preconditioner, state, checkpoints = self._set_up(values_identity)
        quasi = methods.solver_method == "quasi"
        for rounds_left in reversed(range(_ROUNDS)):
            with job.stage("solve"):
                if quasi:
                    state.x = self._precondition(self._projected)
                    state.restart(
                        self._projected - self._constraint.project(self._product(state.x)), job.team.dot
                    )
                else:
                    self._iterate(state, checkpoints)
            with job.stage("verify"):
                trend, verified, gap = self._verify(state)
            converged = bool(np.all(verified <= self._targets))
            if converged or quasi or not rounds_left or state.iterations >= methods.solver.max_iterations:
                break
            self._product.tighten(max(np.min(0.1 * self._targets[gap > 0] / gap[gap > 0], initial=0.1), 1e-4))
            product = self._corrector.anchor if self._corrector else self._product
            state.restart(self._constraint.project(self._right - product(state.x)), job.team.dot)

        if quasi and not converged:
            job.warn(
                f"the quasi-interpolant leaves a relative residual of {np.max(verified / self._sizes):.1e}"
            )
        operator = self._product.details
        if self._rough and self._corrector:
            operator = operator | {
                "rough": self._rough.details | {"corrections": self._corrector.corrections}
            }
        info = {
            "converged": converged,
            "iterations": state.iterations,
            "residual": float(np.max(state.history[-1] / self._sizes)),
            "verified_residual": float(np.max(verified / self._sizes)),
            "target_residual": float(np.max(self._targets / self._sizes)),
            "residual_history": np.max(np.array(state.history) / self._sizes, axis=1).tolist(),
            "solver": methods.solver_method,
            "preconditioner_nonzeros": preconditioner.nonzeros,
            "preconditioner": preconditioner.details | self._spectral_error(preconditioner),
            "operator": operator,
        }
        return Solution(state.x * self._units[:, None], trend * self._units[:, None], info)

    def _spectral_error(self, preconditioner: Any) -> dict[str, float]:
        """‖CᵀAC - I‖₂, or ‖AB - I‖₂ for the Lagrange basis, if the settings ask for it."""
        if not self._methods.preconditioner.spectral_error:
            return {}
        system, matrix = self._system, self._product
        with system.job.stage("spectral error"):
            dot, start = system.team.dot, system.sites.random(0)
            if preconditioner.details["method"] == "lagrange":
                maps = (
                    lambda x: matrix(preconditioner(x)) - x,
                    lambda x: preconditioner.transposed(matrix(x)) - x,
                )
                return {"spectral_error": spectral_norm(*maps, dot, start)}
            low, high = extreme_eigenvalues(matrix, preconditioner, dot, start)
        return {
            "spectral_error": max(high - 1, 1 - low),
            "smallest_eigenvalue": low,
            "largest_eigenvalue": high,
        }
