"""The search for the most likely parameters. Rank 0 steers, and all ranks solve the footprints."""

import itertools
from dataclasses import replace
from typing import Any

import numpy as np
from scipy.optimize import minimize

from hpcdual.fitting.recipe import Recipe
from hpcdual.fitting.samples import Samples
from hpcdual.fitting.selection.likelihood import Columns, Score, Trial, sample_columns, score
from hpcdual.geometry.points import bounding_box
from hpcdual.geometry.polynomials import DEGREES, Polynomials
from hpcdual.kernels.families import Matern, changed, lengths_and_rotation, metric_of
from hpcdual.parallel.job import Job

_NU_RANGE = 0.2, 4.0
_LONGEST = 10.0  # Diameters of the data. The likelihood hardly changes beyond, but the conditioning does.
_STRETCHED = 1e3  # Axes whose extents differ by more are taken to have different units.
_FEWEST = 5

Point = dict[str, float]  # The logarithms of the free parameters, by name.
Selection = tuple[Recipe, dict[str, Any]]  # With numbers for what was open, and how they were found.


def _rounded(value: Any) -> Any:
    return tuple(map(_rounded, value)) if np.ndim(value) else float(f"{value:.4g}")


class _Search:
    def __init__(self, job: Job, samples: Samples, recipe: Recipe) -> None:
        kernel, variance = recipe.kernel, recipe.variance
        self._job, self._recipe = job, recipe
        positions = samples.positions
        low, high = bounding_box(positions)
        self._points, self.extents = (positions - (low + high) / 2).T, high - low
        self.dim, self.n = self._points.shape
        trend = Polynomials.orthonormal(positions, DEGREES[recipe.trend])(positions)
        values = samples.values.T - samples.values.T @ trend.T @ trend
        spreads = np.sqrt((values**2).mean(axis=1))
        varying = spreads > 1e-13 * np.abs(samples.values).max(axis=0)
        self.n_values = int(varying.sum())
        self._data = np.vstack([values[varying] / (1.0 if variance else spreads[varying, None]), trend])
        # The unit of variances, since the values were scaled.
        self._unit = 1.0 if variance else float(spreads[0]) ** 2 or 1.0
        self._noise = np.zeros(self.n) if samples.noise is None else samples.noise / np.sqrt(self._unit)
        self._free_variance = samples.noise is not None and variance is None
        self.informative = self.n_values > 0 and self.n >= _FEWEST + len(trend) and self.extents.any()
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

    def draw(self, point: Point, seed: int) -> None:
        columns, self._weights = sample_columns(
            self._points, self._noise, self._data, self.metric(point), seed
        )
        self.sampled = len(self._weights)
        team = self._job.team
        team.broadcast("columns")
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


def _follow(job: Job) -> None:
    team, columns = job.team, None
    while (order := team.broadcast(None)) is not None:
        if isinstance(order, Trial):
            assert isinstance(columns, Columns)
            team.gather(columns.whiten(job, order))
        else:
            columns = team.receive(0)


def select(job: Job, samples: Samples, recipe: Recipe) -> Selection:
    """Fill in what is "auto" or None. Collective, with rank 0's samples; the same on any number of ranks."""
    selection = None
    with job.team.together():
        if job.team.is_root:
            try:
                anisotropy = False if samples.geographic else recipe.anisotropy
                selection = _lead(job, _Search(job, samples, recipe), anisotropy, recipe.seed)
            finally:
                job.team.broadcast(None)
        else:
            _follow(job)
    return job.team.broadcast(selection)
