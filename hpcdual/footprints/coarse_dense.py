"""The landmarks' covariance (K⁻¹ + H)⁻¹ from dense matrices, whose rows are shared out among the ranks.

With K = LLᵀ and I + LᵀHL = RRᵀ it is WWᵀ for W = L R⁻ᵀ. K is never inverted, so the landmarks may lie far
closer together than the kernel resolves. Panels of rows are dealt to the ranks in turn, and a rank sees
the others' panels one at a time.
"""

from collections.abc import Iterator

import numpy as np
from scipy.linalg.blas import dtrsm
from scipy.linalg.lapack import dpotrf

from hpcdual.errors import InputError
from hpcdual.footprints.block import Entries
from hpcdual.kernels.profile import AnyProfile
from hpcdual.parallel.runs import Route
from hpcdual.parallel.team import Team

_PANEL = 96  # Rows. Enough for fast matrix products, and 3,000 landmarks still occupy 32 ranks.

Panels = dict[range, np.ndarray]  # A rank's panels by their rows, each with the columns up to its diagonal.


def _cut(n: int) -> list[range]:
    return [range(start, min(start + _PANEL, n)) for start in range(0, n, _PANEL)]


def _owners(team: Team, rows: np.ndarray | int) -> np.ndarray:
    return np.asarray(rows) // _PANEL % team.size


def _columns(matrix: np.ndarray, panel: range) -> np.ndarray:
    return matrix[:, panel.start : panel.stop]


def _add_up(team: Team, n: int, term: Entries) -> Panels:
    """The sum of every rank's term. These panels have all n columns."""
    route = Route.to(team, _owners(team, term.rows))
    rows, columns, values = (route.forward(array) for array in term)
    panels = {}
    for own in _cut(n)[team.rank :: team.size]:
        inside = (rows >= own.start) & (rows < own.stop)
        places = (rows[inside] - own.start) * n + columns[inside]
        panels[own] = np.bincount(places, values[inside], len(own) * n).reshape(len(own), n)
    return panels


def _substitute(rows: np.ndarray, panel: range, finished: np.ndarray) -> None:
    """One step of `rows` ← `rows` L⁻ᵀ: the columns of a panel, from its `finished` rows of L."""
    rest = _columns(rows, panel) - rows[:, : panel.start] @ finished[:, : panel.start].T
    _columns(rows, panel)[:] = dtrsm(1.0, _columns(finished, panel), rest.T, lower=True, overwrite_b=True).T


def _cholesky(team: Team, n: int, matrix: Panels) -> Iterator[tuple[range, np.ndarray]]:
    """Overwrite a matrix with its lower Cholesky factor, and yield each finished panel on every rank."""
    for panel in _cut(n):
        finished = matrix.get(panel)
        if finished is not None:
            known, diagonal = finished[:, : panel.start], _columns(finished, panel)
            diagonal[:], failed = dpotrf(diagonal - known @ known.T, lower=True)
            finished = None if failed else finished
        finished = team.broadcast(finished, int(_owners(team, panel.start)))
        if finished is None:
            raise InputError("the landmarks' matrix is singular: set preconditioner.landmarks to 0")
        for own, rows in matrix.items():
            if own.start > panel.start:
                _substitute(rows, panel, finished)
        yield panel, finished


def _factorise_kernel(team: Team, n: int, kernel: Panels, gram: Entries) -> Panels:
    """Overwrite K with L, and return I + Lᵀ(HL)."""
    product = {own: np.zeros_like(rows) for own, rows in kernel.items()}
    gram_rows = _add_up(team, n, gram)
    below = {}  # The blocks of L in the columns of this rank's panels.
    for panel, finished in _cholesky(team, n, kernel):
        for own, rows in product.items():
            if own.start <= panel.start:
                below[panel, own] = _columns(finished, own).copy()
            if (weights := _columns(gram_rows[own], panel)).any():
                rows[:, : panel.stop] += weights @ finished[:, : own.stop]
    del gram_rows
    inner = {own: np.eye(len(own), own.stop, own.start) for own in kernel}
    for panel in _cut(n):
        passing = team.broadcast(product.pop(panel, None), int(_owners(team, panel.start)))
        for own, rows in inner.items():
            if own.start <= panel.start:
                rows += below.pop((panel, own)).T @ passing[:, : own.stop]
    return inner


class DenseCoarse:
    """Making it and all methods are collective.

    Every rank gives all landmarks' `points` (d, m), the `shift` on K's diagonal, and its term of H.
    """

    def __init__(
        self, team: Team, profile: AnyProfile, points: np.ndarray, shift: float, gram: Entries
    ) -> None:
        self.team, n = team, points.shape[1]
        self.numbers = np.arange(n)
        self._rows = np.flatnonzero(_owners(team, self.numbers) == team.rank)
        lower = {
            own: profile.matrix(_columns(points, own), points[:, : own.stop])
            + shift * np.eye(len(own), own.stop, own.start)
            for own in _cut(n)[team.rank :: team.size]
        }
        inner = _factorise_kernel(team, n, lower, gram)
        self._half = np.zeros((len(self._rows), n))  # This rank's rows of L, which become those of W.
        for own in list(lower):
            self._half[np.searchsorted(self._rows, own), : own.stop] = lower.pop(own)
        for panel, finished in _cholesky(team, n, inner):
            if len(self._rows):
                _substitute(self._half, panel, finished)

    def __call__(self, x: np.ndarray) -> np.ndarray:
        """(K⁻¹ + H)⁻¹ times the sum of every rank's x (c, m), on every rank."""
        team, result = self.team, np.zeros_like(x)
        result[:, self._rows] = team.sum(team.sum(x)[:, self._rows] @ self._half) @ self._half.T
        return team.sum(result)

    def covariance(self, wanted: np.ndarray) -> np.ndarray:
        """The rows and columns of (K⁻¹ + H)⁻¹ that this rank wants."""
        route = Route.to(self.team, _owners(self.team, wanted))
        half = route.back(self._half[np.searchsorted(self._rows, route.forward(wanted))])
        return half @ half.T
