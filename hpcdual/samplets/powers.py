"""Real powers of the compressed matrix. Each node of the contour integral costs one factorisation."""

import math
from collections.abc import Iterator
from typing import Any

import numpy as np

from hpcdual.samplets.compression import symmetric
from hpcdual.samplets.solver import SampletSystem
from hpcdual.solvers.contour import power_rule
from hpcdual.solvers.spectrum import extreme_eigenvalues


class Powers:
    """Collective. Vectors (N, c) and results are in samplet coordinates, and whole on every rank."""

    def __init__(self, compressed: SampletSystem) -> None:
        self._compressed, team, upper = compressed, compressed.system.team, compressed.upper()
        self.factor, self._columns = compressed.plan(upper)
        self._matrix = team.on_root(lambda: symmetric(upper))
        self._shifted(0.0)
        start = np.random.default_rng(0).standard_normal((1, compressed.system.n))

        def largest(apply: Any) -> float:
            return extreme_eigenvalues(lambda x: apply(x.T).T, np.copy, np.vecdot, start)[1]

        self._interval: tuple[float, float] = team.broadcast(
            (1 / (1.5 * largest(self.factor.solve)), 1.5 * largest(self._product))
        )

    def _product(self, x: np.ndarray) -> np.ndarray:
        return self._compressed.system.team.from_root(lambda: self._matrix @ x)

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
            x = self.factor.solve(x) if whole < 0 else self._product(x)
        if power == whole:
            return x
        return np.real(
            sum(
                weight * self.factor.solve(x, type(weight))
                for weight in self._nodes(power - whole, tolerance)
            )
        )

    def sparse(self, power: float, tolerance: float) -> Any:
        """The entries of the power on the matrix's own pattern, by selected inversion at each node."""
        factor, sums = self.factor, dict.fromkeys(self.factor.own, np.zeros(1))
        for weight in self._nodes(power, tolerance):
            for node, panel in factor.inverse_panels().items():
                sums[node] = sums[node] + (weight * panel).real
        return symmetric(factor.unpermuted(factor.on_matrix_pattern(sums, self._columns)))
