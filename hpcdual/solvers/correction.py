"""CG on a cheap, rough matrix, whose residual an accurate one corrects now and then."""

from collections.abc import Iterator

import numpy as np

from hpcdual.operators import LinearMap
from hpcdual.solvers.krylov import Dot, State, conjugate_gradients

_DRIFT = 0.3  # Of the residual. Beyond, further steps would mostly solve for the rough matrix's error.
_LAST_DRIFT = 0.2  # Of the target.
_USELESS = 0.2  # Of the residual at the last correction.


class Corrector:
    """Solves ΠAx = `right`, for a projection Π and two symmetric forms of A, `rough` and `accurate`.

    They differ by about `error` · ‖x‖. So the residual drifts only with the way that x has come since its
    last accurate product, and the steps of a converging iteration shrink. A rough matrix that proves too
    poor is given up. Collective.

    A correction restarts CG, which costs iterations. With `late`, the first steps are accurate instead, and
    the rough matrix takes over once the way that is left should need no correction.
    """

    def __init__(
        self,
        rough: LinearMap,
        accurate: LinearMap,
        error: float,
        project: LinearMap,
        right: np.ndarray,
        *,
        late: bool = False,
    ) -> None:
        self._rough: LinearMap | None = rough
        self._accurate, self._error, self._project, self._right = accurate, error, project, right
        self._anchor: tuple[np.ndarray, np.ndarray] | None = None
        self._late, self.corrections = late, 0

    def product(self, x: np.ndarray) -> np.ndarray:
        """Ax for the iterate that `steps` left, as accurate as its residual."""
        if self._anchor is None or self._rough is None:
            return self._accurate(x)
        return self._anchor[1] + self._rough(x - self._anchor[0])

    def anchor(self, x: np.ndarray) -> np.ndarray:
        """Ax by the accurate matrix. The drift is counted from here on."""
        self._anchor = x.copy(), self._accurate(x)
        self.corrections += 1
        return self._anchor[1]

    def _correct(self, state: State, dot: Dot) -> np.ndarray:
        """Returns the norms of the changes to the residual."""
        residual = self._project(self._right - self.anchor(state.x))
        change = residual - state.residual
        state.restart(residual, dot)  # The old direction would be conjugate to nothing now.
        return np.sqrt(dot(change, change))

    def _while_far(
        self, steps: Iterator[None], dot: Dot, state: State, targets: np.ndarray
    ) -> Iterator[None]:
        """After a step of length s, at the mean rate ρ so far, about s ρ/(1 - ρ) is left."""
        before = state.x.copy()
        for _ in steps:
            yield
            step, before = state.x - before, state.x.copy()
            rates = (state.history[-1] / np.maximum(state.history[0], 1e-300)) ** (1 / state.iterations)
            if np.all(self._error * np.sqrt(dot(step, step)) * rates <= _LAST_DRIFT * targets * (1 - rates)):
                return

    def steps(self, preconditioner: LinearMap, dot: Dot, state: State, targets: np.ndarray) -> Iterator[None]:
        """As `conjugate_gradients`."""

        def run(matrix: LinearMap) -> Iterator[None]:
            return conjugate_gradients(
                lambda x: self._project(matrix(x)), preconditioner, dot, state, targets
            )

        start: np.ndarray | float = 0.0
        if self._late and self._rough:
            self._anchor = None
            yield from self._while_far(run(self._accurate), dot, state, targets)
            start = state.x.copy()
        errors, last = np.full(len(targets), self._error), state.history[0]
        for _ in run(self._rough) if self._rough else ():
            way = state.x - (self._anchor[0] if self._anchor else start)
            lengths, norms = np.sqrt(dot(way, way)), state.history[-1]
            if np.any(errors * lengths > np.where(norms > targets, _DRIFT * norms, _LAST_DRIFT * targets)):
                changes = self._correct(state, dot)
                errors = np.maximum(errors, changes / np.maximum(lengths, 1e-300))
                if np.any((changes > _USELESS * last) & (state.history[-1] > targets)):
                    self._rough = None
                last = state.history[-1]
            yield
            if self._rough is None:
                break
        if np.any(state.history[-1] > targets):
            if self._rough:  # It broke down.
                self._rough = None
                self._correct(state, dot)
            yield from run(self._accurate)
