"""Real powers of the compressed matrix. Each node of the contour integral costs one factorisation."""

import math
from collections.abc import Iterator
from typing import Any

import numpy as np

from hpcdual.samplets.solver import SampletSystem
from hpcdual.solvers.contour import power_rule
from hpcdual.solvers.sparse.selected import inverse_panels, on_matrix_pattern
from hpcdual.solvers.spectrum import extreme_eigenvalues

_MARGIN = 1.5  # Lanczos approaches the ends of the spectrum from inside, and the contour must enclose them.


class Powers:
    """Collective. Vectors and results are distributed coefficients."""

    def __init__(self, compressed: SampletSystem) -> None:
        self._compressed, self._matrix, system = compressed, compressed.matrix(), compressed.system
        self.factor, self._columns = compressed.plan(self._matrix)
        self._shifted(0.0)
        start = compressed.basis.transform(system.sites.random(0))

        def largest(apply: Any) -> float:
            return _MARGIN * extreme_eigenvalues(apply, np.copy, system.team.dot, start)[1]

        self._interval: tuple[float, float] = system.team.broadcast(
            (1 / largest(self.factor.solve), largest(self._matrix))
        )

    def _shifted(self, shift: float | complex) -> None:
        if not self.factor.factorise(self._columns, shift):
            raise self._compressed.indefinite()

    def _nodes(self, power: float, tolerance: float) -> Iterator[Any]:
        """Factorise at each node in turn, and yield its weight."""
        shifts, weights = power_rule(power, *self._interval, tolerance)
        for shift, weight in zip(shifts.tolist(), weights.tolist(), strict=True):
            self._shifted(shift)
            yield weight

    def apply(self, power: float, x: np.ndarray, tolerance: float) -> np.ndarray:
        """The whole part of the power is taken by products or solves, and the rest by the integral."""
        whole = math.ceil(power)
        if whole < 0:
            self._shifted(0.0)
        for _ in range(abs(whole)):
            x = self.factor.solve(x) if whole < 0 else self._matrix(x)
        if power == whole:
            return x
        return np.real(
            sum(
                weight * self.factor.solve(x, type(weight))
                for weight in self._nodes(power - whole, tolerance)
            )
        )

    def sparse(self, power: float, tolerance: float) -> Any:
        """The power on the matrix's own pattern, by selected inversion at each node.

        It is a COO lower triangle in the factor's order, on every rank.
        """
        sums = dict.fromkeys(self.factor.fronts, np.zeros(1))
        for weight in self._nodes(power, tolerance):
            for start, panel in inverse_panels(self.factor).items():
                sums[start] = sums[start] + (weight * panel).real
        return on_matrix_pattern(self.factor, sums, self._columns)
