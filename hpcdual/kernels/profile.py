"""A kernel as the methods see it: a function of scaled points, which have the shape (d, n)."""

import functools
import math
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from hpcdual.kernels import formulas, loops
from hpcdual.native.simd import WIDE

_COMPACT = ("spherical", "wendland")


class Term(NamedTuple):
    """weight · φ(|metric · (x - y)|). A number for `metric` stands for that multiple of the identity."""

    weight: float
    profile: "Profile"
    metric: float | np.ndarray = 1.0

    @property
    def identity(self) -> str:
        """Without the metric's last digits, which depend on the machine. Adding 0 turns -0 into 0."""
        size = np.abs(self.metric).max()
        shape = " ".join(f"{entry + 0.0:.10f}" for entry in np.round(np.ravel(self.metric) / size, 10))
        return f"{self.weight:.12g} * {self.profile.identity} in {size:.12g} * [{shape}]"

    @property
    def stretch(self) -> float:
        """The geometric mean of the factors by which the metric lengthens its axes."""
        if not isinstance(self.metric, np.ndarray):
            return self.metric
        return float(np.exp(np.linalg.slogdet(self.metric)[1] / len(self.metric)))

    def scaled(self, points: np.ndarray) -> np.ndarray:
        """metric · points, axis by axis, so that the rounding does not depend on how the points are dealt."""
        if not isinstance(self.metric, np.ndarray):
            return points if self.metric == 1 else self.metric * points
        result = np.zeros(points.shape)
        for axis, coordinates in enumerate(points):
            result += self.metric[:, [axis]] * coordinates
        return result


class AnyProfile:
    """K(x, y) as the sum of its `terms`."""

    @property
    def terms(self) -> tuple[Term, ...]:
        raise NotImplementedError

    @property
    def identity(self) -> str:
        """For fingerprints."""
        raise NotImplementedError

    def matrix(self, rows: np.ndarray, columns: np.ndarray) -> np.ndarray:
        """[K(rows[:, i], columns[:, j])], C-ordered."""
        raise NotImplementedError

    def sum(self, targets: np.ndarray, sources: np.ndarray, weights: np.ndarray) -> np.ndarray:
        """Direct summation: weights (c, sources) give (c, targets)."""
        raise NotImplementedError

    @functools.cached_property
    def codes(self) -> loops.Codes:
        forms, tables, first_pieces, lows, highs = zip(
            *(term.profile.code for term in self.terms), strict=True
        )
        return loops.Codes(
            weights=np.array([term.weight for term in self.terms]),
            forms=np.array(forms),
            tables=np.vstack(tables),
            starts=np.cumsum([0, *map(len, tables[:-1])]),
            first_pieces=np.array(first_pieces),
            lows=np.array(lows),
            highs=np.array(highs),
        )

    @property
    def total_weight(self) -> float:
        """K(x, x), if K is positive definite."""
        return math.fsum(term.weight for term in self.terms)

    def at_distances(self, distances: np.ndarray) -> np.ndarray:
        """K in a direction of mean length."""
        return np.sum([t.weight * t.profile((t.stretch * distances) ** 2) for t in self.terms], axis=0)

    def tolerance_of(self, term: Term, tolerance: float) -> float:
        """For a term's profile. The terms' errors add up in squares, and each takes its weight's share."""
        return tolerance / math.sqrt(term.weight * self.total_weight)


@dataclass(frozen=True)
class Profile(AnyProfile):
    """A function φ(s) of the distance s: 2^(1-ν)/Γ(ν) · s^ν K_ν(s), exp(-s²) for ν = ∞, or a `family`'s.

    With `slope`, it is φ'(s)/s instead, so that the gradient of φ(|x - y|) is that times x - y.
    With `height`, it is a spline's positive definite stand-in.
    """

    nu: float = 0.0
    slope: bool = False
    family: str = "matern"
    height: float = 0.0
    is_cut: bool = True

    @property
    def terms(self) -> tuple[Term, ...]:
        return (Term(1.0, self),)

    @property
    def identity(self) -> str:
        """A Matérn or Gaussian profile is written as its ν."""
        name = str(self.nu) if self.family == "matern" else self.family
        if self.height:
            name = f"{name} over {self.height}"
        return f"slope of {name}" if self.slope else name

    @property
    def code(self) -> loops.Code:
        return _code(self)

    @property
    def edge(self) -> float:
        """The distance at which a compact φ ends with a kink. Other profiles are analytic for all s > 0."""
        return 1.0 if self.family in _COMPACT and self.is_cut else math.inf

    @property
    def continued(self) -> "Profile":
        """The analytic function that equals φ up to its edge."""
        return replace(self, is_cut=False) if self.family in _COMPACT else self

    def __call__(self, squared_distances: np.ndarray) -> np.ndarray:
        size = squared_distances.size
        values = np.zeros(size + WIDE)
        values[:size] = squared_distances.ravel()
        loops.apply_profile(values, 0, size, self.code)
        return values[:size].reshape(squared_distances.shape)

    def matrix(self, rows: np.ndarray, columns: np.ndarray) -> np.ndarray:
        shape = rows.shape[1], columns.shape[1]
        values = np.empty(shape[0] * shape[1] + WIDE)
        loops.fill_block(np.ascontiguousarray(rows), np.ascontiguousarray(columns), self.code, values)
        return values[:-WIDE].reshape(shape)

    def sum(self, targets: np.ndarray, sources: np.ndarray, weights: np.ndarray) -> np.ndarray:
        """In blocks that stay in cache."""
        result = np.zeros((len(weights), targets.shape[1]))
        for j in range(0, sources.shape[1], 1024):
            part = np.ascontiguousarray(sources[:, j : j + 1024])
            step = 2**16 // part.shape[1]
            for i in range(0, targets.shape[1], step):
                block = self.matrix(targets[:, i : i + step], part)
                result[:, i : i + step] += weights[:, j : j + 1024] @ block.T
        return result

    def reach(self, size: float) -> float:
        """A distance beyond which |φ| stays below `size`.

        It is infinite for a φ that grows, or that falls like a power: then the far sites add up.
        """
        if self.family != "matern":
            return self.edge
        distances = np.geomspace(1e-3, 1e3 + 30 * math.sqrt(min(self.nu, 1e12)), 1024)
        above = np.flatnonzero(np.abs(self(distances**2)) > max(size, 1e-40))
        return float(distances[min(above[-1] + 1, len(distances) - 1) if len(above) else 0])


class ProfileSum(AnyProfile):
    """Terms with their own weights and metrics."""

    def __init__(self, terms: tuple[Term, ...]) -> None:
        self._terms = terms

    @property
    def terms(self) -> tuple[Term, ...]:
        return self._terms

    @property
    def identity(self) -> str:
        return " + ".join(term.identity for term in self.terms)

    def matrix(self, rows: np.ndarray, columns: np.ndarray) -> np.ndarray:
        result = np.zeros((rows.shape[1], columns.shape[1]))
        step = max(2**16 // max(columns.shape[1], 1), 32)  # Rows at a time: a second matrix may not fit.
        for term in self.terms:
            left, right = term.scaled(rows), term.scaled(columns)
            for i in range(0, len(result), step):
                result[i : i + step] += term.weight * term.profile.matrix(left[:, i : i + step], right)
        return result

    def sum(self, targets: np.ndarray, sources: np.ndarray, weights: np.ndarray) -> np.ndarray:
        result = np.zeros((len(weights), targets.shape[1]))
        for term in self.terms:
            result += term.weight * term.profile.sum(term.scaled(targets), term.scaled(sources), weights)
        return result


@functools.lru_cache(maxsize=32)
def _code(profile: Profile) -> loops.Code:
    if profile.family == "matern":
        return formulas.matern_code(profile.nu, slope=profile.slope)
    if profile.height:
        return formulas.stand_in_code(profile.family, profile.height)
    return formulas.family_code(profile.family, slope=profile.slope, is_cut=profile.is_cut)
