"""How likely a model is, how it can become more so, and how it predicts across gaps. On rank 0."""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from hpcdual.fitting.selection import likelihood
from hpcdual.fitting.selection.columns import Columns, Request
from hpcdual.fitting.selection.crew import Crew
from hpcdual.fitting.selection.likelihood import Score, Slope
from hpcdual.fitting.selection.sampling import Table
from hpcdual.fitting.selection.trial import NU_RANGE, Direction, Trial, axis_pairs
from hpcdual.geometry.polynomials import Polynomials
from hpcdual.kernels.families import radial_profile
from hpcdual.parallel.team import Team

_MOST_STEPS = 30
_LONGEST_STEP = 1.5  # In the logarithm of a parameter. The quadratic model does not hold further.
_PRECISION = 0.1, 2e-4  # Of -log L, in all and for each column: a fiftieth of a per cent of the error.
_HOPELESS = 10.0  # So many steps like the next would not bring a model up to its rival.
_OTHER_NEIGHBOURS = 1.6  # Where one metric stretches another by more, the nearest sites are others.
_LEAST_SHIFT = 1e-12
_NU_STEP = 1.01  # A factor for a difference quotient, far above the error of a tabulated profile.


@dataclass(frozen=True)
class Scaling:
    """From a table's values to those less their least-squares trend and in `units`, and the trend's basis."""

    basis: Polynomials
    trend: Polynomials
    units: np.ndarray
    is_varying: np.ndarray

    @classmethod
    def of(cls, table: Table, degree: int, variance: float | None) -> "Scaling":
        """A given variance is the unit of all columns."""
        covariates = table.covariates.T if len(table.covariates) else None
        basis = Polynomials.orthonormal(Team(), table.points.T, degree, covariates)
        functions = basis.at(table.points.T, covariates)
        coefficients = table.values @ functions.T
        rest = table.values - coefficients @ functions
        largest = np.maximum(np.abs(rest).max(axis=1), 1e-300)  # The squares of tiny values would vanish.
        spreads = largest * np.sqrt(np.mean((rest / largest[:, None]) ** 2, axis=1))
        is_varying = spreads > 1e-13 * np.abs(table.values).max(axis=1)
        units = np.full(len(spreads), np.sqrt(variance)) if variance else np.where(is_varying, spreads, 1.0)
        return cls(basis, basis.combine(coefficients), units, is_varying)

    def columns(self, table: Table, members: np.ndarray) -> Columns:
        rest = (table.values - self.trend.at(table.points.T, table.covariates.T)) / self.units[:, None]
        data = np.vstack([rest[self.is_varying], self.basis.at(table.points.T, table.covariates.T)])
        return Columns(table.points, table.noise / self.units[0], data, members)


class Draw(NamedTuple):
    """The sampled footprints with neighbours in one metric, and the number by which the crew knows them."""

    metric: np.ndarray
    columns: Columns
    number: int


class Rated(NamedTuple):
    trial: Trial
    draw: Draw
    score: Score

    @property
    def loss(self) -> float:
        return self.score.total + self.trial.penalty


def request_for(trial: Trial, *, derivatives: bool = False) -> Request:
    terms = [(part.weight, radial_profile(part.term), part.scaling) for part in trial.parts]
    axes = axis_pairs(trial.dim, trial.shape) if derivatives else None
    return Request(terms, max(trial.regularization, _LEAST_SHIFT), trial.variance or 1.0, axes)


def stretch_between(metric: np.ndarray, other: np.ndarray) -> float:
    """The ratio of the axes of one metric's sphere in the other."""
    return float(np.linalg.cond(np.linalg.solve(other.T, metric.T)))


class Judge:
    """`evaluations` counts the rounds in which all ranks solved footprints."""

    def __init__(self, crew: Crew, scaling: Scaling) -> None:
        self._crew, self.scaling, self._draws = crew, scaling, list[Draw]()
        self.n_values, self.evaluations = int(scaling.is_varying.sum()), 0

    def draw(self, metric: np.ndarray) -> Draw:
        """Footprints in this metric, or in one like it."""
        for draw in self._draws:
            if stretch_between(metric, draw.metric) <= _OTHER_NEIGHBOURS:
                return draw
        columns = self.scaling.columns(*self._crew.draw(metric))
        self._draws.append(Draw(metric, columns, self._crew.deal(columns)))
        return self._draws[-1]

    def _whiten(self, number: int, trial: Trial, *, derivatives: bool = False) -> np.ndarray:
        self.evaluations += 1
        self._crew.job.reporter.progress(1 - 0.99**self.evaluations, f"{self.evaluations} likelihoods")
        return self._crew.whiten(number, request_for(trial, derivatives=derivatives))

    def rate(self, trial: Trial, draw: Draw) -> Rated:
        whitened = self._whiten(draw.number, trial)
        return Rated(trial, draw, likelihood.score(whitened, self.n_values, trial.variance))

    @staticmethod
    def _slope(whitened: np.ndarray, found: Score, trial: Trial, directions: list[Direction]) -> Slope:
        changes = np.array([direction.change for direction in directions])
        log_variance = -changes[:, 1] if trial.variance else None  # Only the variance scales the noise.
        return likelihood.with_prior(likelihood.slope(whitened, found, changes, log_variance), directions)

    def rate_with_slope(self, trial: Trial, draw: Draw) -> tuple[Rated, Slope | None]:
        whitened = self._whiten(draw.number, trial, derivatives=True)
        rated = Rated(trial, draw, likelihood.score(whitened, self.n_values, trial.variance))
        directions = trial.directions()
        if not directions or not np.isfinite(rated.loss):
            return rated, None
        return rated, self._slope(whitened, rated.score, trial, directions)

    def improve(self, trial: Trial, draw: Draw, rival: float = np.inf) -> Rated:
        """Fisher scoring in a trust region. A step that gains more than expected makes the next longer.

        It ends early once the loss of a `rival` is out of reach.
        """
        best, slope = self.rate_with_slope(trial, draw)
        enough = max(_PRECISION[0], _PRECISION[1] * len(draw.columns) * self.n_values)
        longest, boldness = _LONGEST_STEP, 1.0
        for steps in range(_MOST_STEPS):
            if slope is None:
                break
            model = slope._replace(curvature=slope.curvature / boldness)
            step = likelihood.best_step(model, best.trial.directions(), longest)
            gain = likelihood.expected_gain(model, step)
            if gain < enough or (steps > 1 and _HOPELESS * gain < best.loss - rival):
                break
            new, new_slope = self.rate_with_slope(best.trial.moved(step), draw)
            # The curvature along the step that a parabola through both values has, over the model's.
            bend = 2 * (new.loss - best.loss - slope.gradient @ step) / (step @ model.curvature @ step)
            if new.loss < best.loss:
                best, slope = new, new_slope
                boldness = float(np.clip(boldness / np.clip(bend, 0.5, 2), 0.25, 4))
                longest = min(2 * longest, _LONGEST_STEP)
            else:
                longest, boldness = float(np.abs(step).max()) / 3, min(boldness, 1.0)
        return best

    def improve_and_redraw(self, trial: Trial, draw: Draw) -> Rated:
        """As `improve`, until the footprints hold the nearest sites in the first part's metric."""
        best = self.improve(trial, draw)
        for _ in range(2):
            if (draw := self.draw(best.trial.parts[0].scaling)) is best.draw:
                break
            best = min(best, self.improve(best.trial, draw), key=lambda rated: rated.loss)
        return best

    def _along_nus(self, trial: Trial, draw: Draw, terms: list[int]) -> tuple[np.ndarray, list[Direction]]:
        """Derivatives and directions, which end with those along log ν of some terms, by differences."""
        whitened = self._whiten(draw.number, trial, derivatives=True)
        unit = np.eye(whitened.shape[1] - 1 + len(terms))
        directions = [
            one._replace(
                change=one.change @ unit[: len(one.change)], lowest=max(one.lowest, -1.0), highest=np.inf
            )
            for one in trial.directions()
        ]
        for index in terms:
            part = trial.parts[index]
            rougher = self._whiten(draw.number, trial.with_part(index, part.with_nu(part.term.nu / _NU_STEP)))
            directions.append(
                Direction(unit[whitened.shape[1] - 1], *np.log(np.array(NU_RANGE) / part.term.nu))
            )
            whitened = np.hstack([whitened, (whitened[:, :1] - rougher) / np.log(_NU_STEP)])
        return whitened, directions

    def gains_by_column(self, trial: Trial, draw: Draw, open_nus: list[int]) -> np.ndarray:
        """The log-likelihood (c, 2) that each value column would gain from parameters of its own: with the
        trial's ν, and with its own ν for the terms that `open_nus` numbers.

        A parameter may grow without limit, since the matrix is linear in a λ that is too small to matter yet.
        """
        whitened, directions = self._along_nus(trial, draw, open_nus)
        gains = np.zeros((self.n_values, 2))
        for column in range(self.n_values):
            own = np.vstack([whitened[[0, 1 + column]], whitened[1 + self.n_values :]])
            whole = self._slope(own, likelihood.score(own, 1, trial.variance), trial, directions)
            for k, count in enumerate((len(directions) - len(open_nus), len(directions))):
                slope = Slope(whole.gradient[:count], whole.curvature[:count, :count])
                if count:
                    step = likelihood.best_step(slope, directions[:count], 1e12)
                    gains[column, k] = likelihood.expected_gain(slope, step)
        return gains

    def deal(self, table: Table, members: np.ndarray) -> int:
        return self._crew.deal(self.scaling.columns(table, members))

    def errors(self, rated: Rated, number: int) -> np.ndarray:
        """Of kriging the own sites of dealt footprints: shape (c, footprints), in the scaling's units."""
        whitened = self._whiten(number, rated.trial)[:, 0]
        values, functions = np.split(whitened[1:], [self.n_values])
        return (rated.score.trend @ functions - values) / np.exp(whitened[0])
