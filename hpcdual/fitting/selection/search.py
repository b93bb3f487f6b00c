"""The search for the most likely parameters. Rank 0 steers, and all ranks solve the footprints."""

import itertools
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np

from hpcdual.errors import HpcdualError
from hpcdual.fitting.recipe import Recipe
from hpcdual.fitting.samples import Samples
from hpcdual.fitting.selection.likelihood import Columns, Score, Trial, score
from hpcdual.fitting.selection.sampling import sample_columns, without_copies
from hpcdual.geometry.polynomials import DEGREES, Polynomials
from hpcdual.kernels.families import Matern, changed, lengths_and_rotation, metric_of
from hpcdual.parallel.job import Job
from hpcdual.parallel.team import Team

_NU_RANGE = 0.2, 4.0
_LONGEST = 10.0  # Diameters of the data. The likelihood hardly changes beyond, but the conditioning does.
_STRETCHED = 1e3  # Axes whose extents differ by more are taken to have different units.
_FEWEST = 5

Point = dict[str, float]  # The logarithms of the free parameters, by name.
Selection = tuple[Recipe, dict[str, Any]]  # With numbers for what was open, and how they were found.


def _rounded(value: Any) -> Any:
    return tuple(map(_rounded, value)) if np.ndim(value) else float(f"{value:.4g}")


class _Draw(NamedTuple):
    """The order to sample columns, with neighbours in this metric."""

    metric: np.ndarray
    seed: int


class _Data:
    """Each rank's samples, centred, with what the search must know of all. Collective."""

    def __init__(self, team: Team, samples: Samples, trend: str) -> None:
        positions, self._team = samples.positions, team
        low, high = team.bounding_box(positions)
        self.extents, self.n, self.degree = high - low, int(team.sum(len(samples))), DEGREES[trend]
        functions = Polynomials.orthonormal(team, positions, self.degree)(positions)
        rest = samples.values.T - team.dot(samples.values.T[:, None], functions) @ functions
        spreads = team.norm(rest) / np.sqrt(self.n)
        varying = spreads > 1e-13 * team.max(np.abs(samples.values).max(axis=0, initial=0))
        # Rounded, since sums over the ranks differ in their last digits.
        self.spreads, self.first_spread = np.array(_rounded(spreads[varying])), _rounded(spreads[0])
        self.n_functions, self.has_noise = len(functions), samples.noise is not None
        distinct = without_copies(team, samples)
        noise = np.zeros(len(distinct)) if distinct.noise is None else distinct.noise
        self._arrays = (distinct.positions - (low + high) / 2).T, noise, distinct.values.T[varying]

    def sample(self, order: _Draw) -> tuple[Columns, np.ndarray] | None:
        return sample_columns(self._team, *self._arrays, *order)


class _Search:
    """On rank 0, which sees only the sampled columns."""

    def __init__(self, job: Job, data: _Data, recipe: Recipe) -> None:
        kernel, variance = recipe.kernel, recipe.variance
        self._job, self._data, self._recipe = job, data, recipe
        self.extents, self.dim, self.n, self.n_values = (
            data.extents,
            len(data.extents),
            data.n,
            len(data.spreads),
        )
        self._unit = 1.0 if variance else data.first_spread**2 or 1.0  # Of variances: the values are scaled.
        self._free_variance = data.has_noise and variance is None
        self.informative = self.n_values > 0 and self.n >= _FEWEST + data.n_functions and self.extents.any()
        self.base = np.eye(self.dim) / (np.linalg.norm(self.extents) or 1.0)
        if not isinstance(kernel.length_scale, str):
            self.base = metric_of(Matern(0.5, kernel.length_scale, kernel.rotation), self.dim)
        self.evaluations = self.sampled = 0

    def bounds(self) -> dict[str, tuple[float, float]]:
        kernel, regularization = self._recipe.kernel, self._recipe.regularization
        ranges = {
            "length": (1e-2 / self.n, _LONGEST) if isinstance(kernel.length_scale, str) else None,
            "regularization": (max(1e-8, 1e-12 * self.n), 1e2) if regularization is None else None,
            "nu": _NU_RANGE if kernel.nu == "auto" else None,
            "variance": (1e-6, 1e6) if self._free_variance else None,
        }
        return {name: (np.log(span[0]), np.log(span[1])) for name, span in ranges.items() if span}

    def shape_names(self) -> list[str]:
        """The entries of a symmetric matrix without trace, whose exponential distorts the metric."""
        pairs = itertools.combinations_with_replacement(range(self.dim), 2)
        return [f"shape {i} {j}" for i, j in pairs if (i == j or self.dim <= 3) and i < self.dim - 1]

    def metric(self, point: Point) -> np.ndarray:
        shape = np.zeros((self.dim, self.dim))
        for name, value in point.items():
            if name.startswith("shape"):
                i, j = map(int, name.split()[1:])
                shape[i, j] = shape[j, i] = value
        shape[-1, -1] -= np.trace(shape)
        values, vectors = np.linalg.eigh(shape)
        return (vectors * np.exp(values - point.get("length", 0.0))) @ vectors.T @ self.base

    def trial(self, point: Point) -> Trial:
        nu = float(np.exp(point["nu"])) if "nu" in point else float(self._recipe.kernel.nu)
        given = self._recipe.regularization
        regularization = np.exp(point["regularization"]) if given is None else given
        variance = float(np.exp(point["variance"])) if self._free_variance else self._recipe.variance
        return Trial(
            nu, self.metric(point) * np.sqrt(0.5 if nu == np.inf else 2 * nu), float(regularization), variance
        )

    def _normalised(self, columns: Columns) -> Columns:
        """With the values less their trend and of size 1, followed by the trend's functions."""
        points = columns.points.T
        trend = Polynomials.orthonormal(Team(), points, self._data.degree)(points)
        values = columns.data - columns.data @ trend.T @ trend
        if not self._recipe.variance:
            values /= self._data.spreads[:, None]
        return replace(columns, noise=columns.noise / np.sqrt(self._unit), data=np.vstack([values, trend]))

    def draw(self, point: Point, seed: int) -> None:
        team = self._job.team
        sample = self._data.sample(team.broadcast(_Draw(self.metric(point), seed)))
        assert sample is not None
        columns, self._weights = self._normalised(sample[0]), sample[1]
        self.sampled = len(self._weights)
        self._columns = team.deal(lambda rank: columns.part(rank, team.size))

    def score(self, point: Point) -> Score:
        job, trial = self._job, self.trial(point)
        job.stop_if_requested()
        self.evaluations += 1
        job.reporter.progress(1 - 0.99**self.evaluations, f"{self.evaluations} likelihoods")
        whitened = np.hstack(job.team.gather(self._columns.whiten(job, job.team.broadcast(trial))))
        return score(whitened, self._weights, self.n_values, trial.variance)

    def start(self) -> Point:
        choices = {
            "length": [0.003, 0.03, 0.3],
            "regularization": [1e-4, 1e-1],
            "nu": [1.0],
            "variance": [1.0],
        }
        names = list(self.bounds())
        rows = itertools.product(*(choices[name] for name in names))
        points = [dict(zip(names, np.log(row).tolist(), strict=True)) for row in rows]
        return min(points, key=lambda point: self.score(point).total)

    def guess(self) -> Point:
        values = {"length": 0.3, "regularization": 1e-6, "nu": 1.0, "variance": 1.0}
        return {name: float(np.log(values[name])) for name in self.bounds()}

    def improve(self, start: Point) -> Point:
        from scipy.optimize import minimize

        names, per_column = list(start), self.sampled / self._weights.sum()

        def objective(x: np.ndarray) -> float:
            point = dict(zip(names, x, strict=True))
            # A weak pull towards isotropy settles directions that the sites do not span.
            pull = sum(value**2 for name, value in point.items() if name.startswith("shape")) / 8
            return ((self.score(point).total - level) * per_column + pull) / np.sqrt(self.sampled)

        level, bounds = self.score(start).total, [self.bounds().get(name, (-7, 7)) for name in names]
        options = {"eps": 1e-4, "ftol": 2e-3 / np.sqrt(self.sampled), "gtol": 1e-3, "maxiter": 60, "maxls": 8}
        found = minimize(objective, list(start.values()), method="L-BFGS-B", bounds=bounds, options=options)
        return dict(zip(names, found.x.tolist(), strict=True))

    def clearly_better(self, plain: Point, richer: Point) -> bool:
        """By the Bayesian information criterion, and by a t-test that a few outliers cannot carry."""
        gains = (self.score(plain).parts - self.score(richer).parts) * self._weights
        effective = self._weights.sum() ** 2 / (self._weights**2).sum()
        evidence = 2 * gains.sum() * effective / self._weights.sum()
        return bool(
            evidence > (len(richer) - len(plain)) * np.log(effective)
            and gains.sum() > 2 * np.linalg.norm(gains - gains.mean())
        )

    def result(self, point: Point, anisotropic: bool) -> Selection:
        trial, kernel = self.trial(point), self._recipe.kernel
        changes: dict[str, Any] = {"nu": _rounded(trial.nu)} if "nu" in point else {}
        if anisotropic:
            lengths, rotation = lengths_and_rotation(self.metric(point))
            changes |= {"length_scale": _rounded(lengths), "rotation": rotation and _rounded(rotation)}
        elif "length" in point:
            changes["length_scale"] = _rounded(1 / np.linalg.norm(self.metric(point)[0]))
        details = {
            "sampled_columns": self.sampled,
            "evaluations": self.evaluations,
            "anisotropic": anisotropic,
        }
        chosen: dict[str, Any] = {"kernel": changed(kernel, **changes)}
        if trial.variance and self._free_variance:
            chosen["variance"] = _rounded(trial.variance * self._unit)
        if self._recipe.regularization is None:
            chosen["regularization"] = _rounded(trial.regularization)
        return replace(self._recipe, **chosen), details


def _lead(job: Job, search: _Search, anisotropy: bool | None, seed: int) -> Selection:
    allowed = anisotropy is not False and search.dim > 1 and "length" in search.bounds()
    if not search.informative:
        job.warn("the data are too few or too flat to choose parameters from; the choice is a guess")
        return search.result(search.guess(), False)
    spans = search.extents[search.extents > 1e-12 * search.extents.max()]
    stretched = bool(allowed and spans.max() > _STRETCHED * spans.min())
    if stretched:
        search.base = np.diag(1 / np.maximum(search.extents, spans.min())) / np.sqrt(search.dim)
    search.draw({}, seed)
    best = search.improve(search.start())
    if allowed and search.n >= 10 * len(search.shape_names()):
        richer = search.improve(best | dict.fromkeys(search.shape_names(), 0.0))
        if anisotropy or stretched or search.clearly_better(best, richer):
            if max(abs(richer[name]) for name in search.shape_names()) > 0.2:
                search.draw(richer, seed)  # The nearest neighbours are others in the new metric.
                richer = search.improve(richer)
            return search.result(richer, True)
    return search.result(best, stretched)


def _follow(job: Job, data: _Data) -> None:
    team, columns = job.team, None
    while (order := team.broadcast(None)) is not None:
        if isinstance(order, _Draw):
            data.sample(order)
            columns = team.receive(0)
        else:
            assert isinstance(columns, Columns)
            team.gather(columns.whiten(job, order))


def select(job: Job, samples: Samples, recipe: Recipe) -> Selection:
    """Fill in what is "auto" or None. Collective, and the same on any number of ranks."""
    data, selection = _Data(job.team, samples, recipe.trend), None
    with job.team.together():
        if job.team.is_root:
            anisotropy = False if samples.geographic else recipe.anisotropy
            try:
                selection = _lead(job, _Search(job, data, recipe), anisotropy, recipe.seed)
            except HpcdualError:  # Any other exception ends the job.
                job.team.broadcast(None)
                raise
            job.team.broadcast(None)
        else:
            _follow(job, data)
    return job.team.broadcast(selection)
