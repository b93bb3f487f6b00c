"""Preconditioned CG and GMRES for several right-hand sides, as generators of steps.

Vectors have shape (columns, n). A solver advances a `State` in place and yields after every step, so
the caller decides on limits, progress and checkpoints. It ends when each column's residual norm is at
most its target, or when it breaks down. `dot` returns the inner products of the rows of two arrays.
"""

from collections.abc import Callable, Iterator
from dataclasses import dataclass, field

import numpy as np

from hpcdual.operators import LinearMap

Dot = Callable[[np.ndarray, np.ndarray], np.ndarray]

_EPSILON = np.finfo(float).eps


@dataclass
class State:
    """The iterate, its residual, CG's last direction and rᵀMr, and the residual norms of every step."""

    x: np.ndarray
    residual: np.ndarray
    direction: np.ndarray
    rho: np.ndarray
    history: list[np.ndarray]
    settle: Callable[[], None] = field(default=lambda: None)  # Brings x and the residual up to date.

    @classmethod
    def zero(cls, right: np.ndarray, dot: Dot) -> "State":
        norms = np.sqrt(dot(right, right))
        return cls(
            np.zeros_like(right), right.copy(), np.zeros_like(right), np.full(len(right), np.inf), [norms]
        )

    @property
    def iterations(self) -> int:
        return len(self.history) - 1

    def restart(self, residual: np.ndarray, dot: Dot) -> None:
        self.residual, self.rho[:] = residual, np.inf
        self.history[-1] = np.sqrt(dot(residual, residual))


def conjugate_gradients(
    matrix: LinearMap, preconditioner: LinearMap, dot: Dot, state: State, targets: np.ndarray
) -> Iterator[None]:
    """Both maps must be symmetric and positive definite. A finished column costs no more products."""
    broken = np.zeros(len(targets), bool)
    while len(active := np.flatnonzero((state.history[-1] > targets) & ~broken)):
        columns = slice(None) if len(active) == len(targets) else active
        residual = state.residual[columns]
        improved = preconditioner(residual)
        rho = dot(residual, improved)
        direction = improved + (rho / state.rho[columns])[:, None] * state.direction[columns]
        product = matrix(direction)
        curvature = dot(direction, product)
        sound = (rho > 0) & (curvature > 0) & np.isfinite(rho + curvature)
        broken[active[~sound]] = True
        if not sound.all():
            continue
        length = (rho / curvature)[:, None]
        state.x[columns] += length * direction
        state.residual[columns] -= length * product
        state.direction[columns], state.rho[columns] = direction, rho
        state.history.append(np.sqrt(dot(state.residual, state.residual)))
        yield


def plain_solution(
    matrix: LinearMap, dot: Dot, right: np.ndarray, tolerance: float, most_steps: int
) -> np.ndarray:
    """By CG without a preconditioner, for systems so small that a step costs little but its messages.

    A step needs one sum over the ranks instead of three, since the next residual's norm is known in advance:
    ‖r - α Ap‖² = rᵀr - 2α rᵀAp + α² ‖Ap‖². Each step measures rᵀr anew, so no error builds up.
    """
    x, residual, direction = np.zeros_like(right), right.copy(), right.copy()
    squares = dot(right, right)
    targets = tolerance**2 * squares
    for _ in range(most_steps):
        if not (active := squares > targets).any():
            break
        product = matrix(direction)
        rho, overlap, curvature, size = dot(
            np.array([residual, residual, direction, product]),
            np.array([residual, product, product, product]),
        )
        active &= curvature > 0
        length = np.divide(rho, curvature, out=np.zeros_like(rho), where=active)
        # Rounding hides a fall to less than ε rᵀr, so the next step has to confirm the rest.
        squares = active * np.maximum(rho - 2 * length * overlap + length**2 * size, _EPSILON * rho)
        x += length[:, None] * direction
        residual -= length[:, None] * product
        direction = (
            residual + np.divide(squares, rho, out=np.zeros_like(rho), where=active)[:, None] * direction
        )
    return x


def gmres(
    matrix: LinearMap, preconditioner: LinearMap, dot: Dot, state: State, targets: np.ndarray, *, restart: int
) -> Iterator[None]:
    """Preconditioned from the right, so the norms are those of the true residual."""
    while len(active := np.flatnonzero(state.history[-1] > targets)):
        before = state.history[-1]
        yield from _cycle(matrix, preconditioner, dot, state, targets, active, restart)
        if not (state.history[-1] < 0.999 * before).any():
            return


def _cycle(
    matrix: LinearMap,
    preconditioner: LinearMap,
    dot: Dot,
    state: State,
    targets: np.ndarray,
    active: np.ndarray,
    restart: int,
) -> Iterator[None]:
    norms = state.history[-1][active]
    basis = np.zeros((restart + 1, len(active), state.x.shape[1]))  # Pages that stay untouched cost nothing.
    basis[0] = state.residual[active] / norms[:, None]
    hessenberg = np.zeros((len(active), restart + 1, restart))
    null = np.zeros((len(active), restart + 1))  # Spans the complement of the Hessenberg matrix's range.
    null[:, 0] = 1
    lengths, start = np.zeros(len(active), int), (state.x[active], state.residual[active])

    def settle() -> None:
        step, change = np.zeros((2, *start[0].shape))
        for i, k in enumerate(lengths):
            right = np.zeros(k + 1)
            right[0] = norms[i]
            weights = np.linalg.lstsq(hessenberg[i, : k + 1, :k], right, rcond=1e-16)[0]
            step[i], change[i] = (
                weights @ basis[:k, i],
                hessenberg[i, : k + 1, :k] @ weights @ basis[: k + 1, i],
            )
        state.x[active], state.residual[active] = start[0] + preconditioner(step), start[1] - change

    state.settle = settle
    for k in range(restart):
        live = np.flatnonzero(state.history[-1][active] > targets[active])
        if not len(live):
            break
        new = np.zeros_like(basis[0])
        new[live] = matrix(preconditioner(basis[k, live]))
        for _ in range(2):  # Classical Gram-Schmidt, twice: two sums over the ranks instead of k.
            overlaps = dot(basis[: k + 1], new)
            new -= np.einsum("kc,kcn->cn", overlaps, basis[: k + 1])
            hessenberg[:, : k + 1, k] += overlaps.T
        size = hessenberg[:, k + 1, k] = np.sqrt(dot(new, new))
        if not np.isfinite(size).all():
            break
        basis[k + 1] = new / np.maximum(size, 1e-300)[:, None]
        null[live, k + 1] = -np.vecdot(null[live, : k + 1], hessenberg[live, : k + 1, k]) / np.maximum(
            size[live], 1e-100
        )
        lengths[live] = k + 1
        state.history.append(state.history[-1].copy())
        state.history[-1][active[live]] = norms[live] / np.linalg.norm(null[live], axis=1)
        yield
    settle()
    state.settle = lambda: None
