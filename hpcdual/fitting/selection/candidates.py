"""The models that are worth comparing, each with its most likely parameters. On rank 0."""

import itertools
from collections.abc import Iterable
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from hpcdual.fitting.recipe import Recipe
from hpcdual.fitting.selection import starts
from hpcdual.fitting.selection.comparison import Candidate, likeliest
from hpcdual.fitting.selection.judge import Judge, Rated, stretch_between
from hpcdual.fitting.selection.trial import (
    MOST_TURNED,
    NU_RANGE,
    Freedom,
    Part,
    Shape,
    Trial,
    axis_pairs,
    least_regularization,
)
from hpcdual.kernels.families import Matern, changed, radial_profile, terms_of

_USUAL_NUS, _SMOOTHER_NUS, _ROUGHER_NUS = (0.5, 1.0, 1.5), (2.5, NU_RANGE[1]), NU_RANGE[:1]
_ROUGH_PAIRS = (0.5, 1.5), (1.5, 0.5), (1.5, 1.5), (0.5, 0.5)  # Of ν, for short and for long distances.
_SMOOTH_PAIRS = (1.5, 1.5), (2.5, 1.5), (1.5, 0.5)
_SITES_A_PARAMETER = 10
_OTHER_START = 2.5  # The least stretch between two starts. The search crosses a smaller one.
_FIRST_NOISES = 0.03, 3.0  # λ over the variogram at the spacing of the sites.
_PROMISING = 3.0  # A sum that gains less in log L is not worth further trials.
_APART = 8.0  # The ratio of two terms' length scales at the start.


class Scope(NamedTuple):
    """What the search may vary beside what the recipe leaves open."""

    shapes: tuple[Shape, ...]
    sums: bool


def _best(rated: Iterable[Rated]) -> Rated:
    return min(rated, key=lambda one: one.loss)


def _variogram(parts: Iterable[Part], distance: float) -> float:
    """At a distance in diameters of the data."""
    total = 0.0
    for part in parts:
        stretch = np.exp(np.linalg.slogdet(part.scaling @ np.linalg.inv(part.base))[1] / len(part.base))
        total += part.weight * (1 - radial_profile(part.term)(np.array([(stretch * distance) ** 2]))[0])
    return max(total, 1e-14)


def first_trial(recipe: Recipe, base: np.ndarray, n: int, has_noise: bool) -> Trial:
    """A guess, with the `base` metric in which the data have the diameter 1."""
    parts, none = [], np.zeros_like(base)
    for weight, term in terms_of(recipe.kernel):
        term = changed(term, nu=0.5) if term.nu == "auto" else term
        if isinstance(term.length_scale, str):
            part = Part(changed(term, length_scale=1.0), weight, Shape.SIZE, base, none)
            parts.append(part.with_length(0.3))
        else:
            parts.append(Part(term, weight, Shape.NOTHING, base, none))
    freedom = Freedom(
        regularization=recipe.regularization is None,
        variance=has_noise and not recipe.variance,
        weights=False,
        least_regularization=least_regularization(recipe.kernel, n),
        shortest=1e-2 / n,
    )
    regularization = 1e-6 * sum(part.weight for part in parts)
    if recipe.regularization is not None:
        regularization = recipe.regularization
    return Trial(tuple(parts), regularization, 1.0 if has_noise or recipe.variance else None, freedom)


class Explorer:
    """`points` (d, ·) are a sample of the `n` sites."""

    def __init__(self, judge: Judge, recipe: Recipe, points: np.ndarray, n: int, has_noise: bool) -> None:
        self._judge, self._recipe, self._points, self._n = judge, recipe, points, n
        self._has_noise, self._dim = has_noise, len(points)
        self._open_nus = [k for k, (_, term) in enumerate(terms_of(recipe.kernel)) if term.nu == "auto"]
        self.candidates: list[Candidate] = []

    @property
    def _least_loss(self) -> float:
        return min(one.rated.loss for one in self.candidates)

    def _note(self, rated: Rated, shape: Shape, size: int | None = None) -> Candidate:
        self.candidates.append(Candidate(rated, shape, size or len(rated.trial.directions())))
        return self.candidates[-1]

    def _with_noise(self, trial: Trial, share: float, spacing: float) -> Trial:
        if not trial.freedom.regularization:
            return trial
        total, least = sum(part.weight for part in trial.parts), trial.freedom.least_regularization
        noise = np.clip(share * _variogram(trial.parts, spacing), least * total, 10 * total)
        return replace(trial, regularization=float(noise))

    def _start_from(self, metric: np.ndarray, nus: Iterable[float]) -> Rated:
        """The best of a coarse scan over ν, the length scale and λ, in this metric."""
        base = starts.with_unit_diameter(metric, self._points)
        trial = first_trial(self._recipe, base, self._n, self._has_noise)
        draw = self._judge.draw(trial.parts[0].scaling)
        spacing, trials = starts.spacing(draw.columns, base), []
        lengths = np.geomspace(2 * spacing, 0.5, 4) if trial.shape else [1.0]
        shares = _FIRST_NOISES if trial.freedom.regularization else [0.0]
        for nu, length, share in itertools.product(nus if self._open_nus else [0.0], lengths, shares):
            parts = [
                part.with_length(min(length * _APART**k, 5.0)) if part.shape else part
                for k, part in enumerate(trial.parts)
            ]
            parts = [part.with_nu(nu) if k in self._open_nus else part for k, part in enumerate(parts)]
            trials.append(self._with_noise(replace(trial, parts=tuple(parts)), share, spacing))
        return _best(self._judge.rate(trial, draw) for trial in trials)

    def _reshaped(self, rated: Rated, shape: Shape) -> Rated:
        """With another freedom of the metrics. One that loses its rotation keeps the axes' lengths."""
        parts = []
        for part in rated.trial.parts:
            if part.shape and shape < part.shape:
                lengths = np.linalg.norm(part.metric, axis=0)
                is_round = shape == Shape.SIZE
                metric = np.diag(np.full(self._dim, np.exp(np.log(lengths).mean())) if is_round else lengths)
                part = self._rebased(part, metric)
            parts.append(replace(part, shape=shape) if part.shape else part)
        trial = replace(rated.trial, parts=tuple(parts))
        return self._judge.improve_and_redraw(trial, self._judge.draw(trial.parts[0].scaling))

    def _rebased(self, part: Part, metric: np.ndarray) -> Part:
        base = starts.with_unit_diameter(metric, self._points)
        length = float(np.linalg.norm(base) / np.linalg.norm(metric))
        return replace(part, base=base, distortion=np.zeros_like(base)).with_length(min(length, 10.0))

    def _anisotropic(self, plain: Rated, shape: Shape) -> Rated:
        """The best from several starts: the given axes, their spreads, and the spacing of the sites."""
        spread = starts.spread_metric(self._points)
        even = starts.spacing_metric(self._judge.draw(spread).columns, spread)
        nus = [plain.trial.parts[k].term.nu for k in self._open_nus[:1]]
        tried, found = [np.eye(self._dim)], [self._reshaped(plain, shape)]
        for metric in (spread, even):
            if min(stretch_between(metric, other) for other in tried) > _OTHER_START:
                tried.append(metric)
                found.append(self._reshaped(self._start_from(metric, nus), shape))
        return _best(found)

    def _like(self, trial: Trial, model: Rated, spacing: float) -> Trial:
        """With the noise that a model has beside its variogram at the spacing, but not next to none."""
        share = model.trial.regularization / _variogram(model.trial.parts, spacing)
        return self._with_noise(trial, max(share, _FIRST_NOISES[0]), spacing)

    def _with_nu(self, model: Rated, index: int, nu: float) -> Rated:
        part, judge = model.trial.parts[index], self._judge
        spacing = starts.spacing(model.draw.columns, starts.with_unit_diameter(part.metric, self._points))
        length, parts = np.exp(-part.log_size), [part.with_nu(nu)]
        if part.shape:  # A rough kernel imitates a smooth field by a long scale.
            parts.append(
                parts[0].with_length(
                    np.clip(length * (length / spacing) ** (part.term.nu / nu - 1), spacing, 10)
                )
            )
        trials = [self._like(model.trial.with_part(index, part), model, spacing) for part in parts]
        return judge.improve(
            _best(judge.rate(trial, model.draw) for trial in trials).trial, model.draw, self._least_loss
        )

    def _vary_nu(self, start: Candidate, index: int) -> None:
        """The usual values, and further ones as long as they are more likely."""
        found = {start.rated.trial.parts[index].term.nu: start.rated}

        def add(nu: float) -> None:
            nearest = min(found, key=lambda other: abs(np.log(other / nu)))
            found[nu] = self._with_nu(found[nearest], index, nu)
            self._note(found[nu], start.shape)

        for nu in sorted(set(_USUAL_NUS) - set(found), key=lambda nu: abs(nu - 1)):
            add(nu)
        for last, further in ((_USUAL_NUS[-1], _SMOOTHER_NUS), (_USUAL_NUS[0], _ROUGHER_NUS)):
            for before, nu in itertools.pairwise((last, *further)):
                if before in found and found[before] is _best(found.values()):
                    add(nu)

    def _sum(self, single: Rated, nus: tuple[float, float]) -> Rated:
        """A term for short distances and one for long ones, both with the shape of a single term."""
        part = replace(self._rebased(single.trial.parts[0], single.trial.parts[0].metric), shape=Shape.SIZE)
        spacing, trials = starts.spacing(single.draw.columns, part.base), []
        freedom = replace(single.trial.freedom, weights=True)
        for short in np.geomspace(2 * spacing, max(0.1, 4 * spacing), 3):
            for long in {min(_APART * short, 3.0), max(min(_APART * short, 3.0), 0.5)}:
                ratio = (long / short) ** min(single.trial.parts[0].term.nu, 1.0)
                parts = tuple(
                    replace(part.with_length(length), term=Matern(nu, 1.0), weight=weight / (1 + ratio))
                    for nu, length, weight in zip(nus, (short, long), (1.0, ratio), strict=True)
                )
                trials.append(
                    self._like(replace(single.trial, parts=parts, freedom=freedom), single, spacing)
                )
        start = _best(self._judge.rate(trial, single.draw) for trial in trials)
        best = self._judge.improve(start.trial, single.draw, self._least_loss - _PROMISING)
        # Neighbours are searched in the first term's metric, so that must rule at their distance.
        parts = tuple(sorted(best.trial.parts, key=lambda part: -_variogram([part], 2 * spacing)))
        return best._replace(trial=replace(best.trial, parts=parts))

    def _add_sums(self, single: Candidate, shapes: tuple[Shape, ...]) -> None:
        nu = single.rated.trial.parts[0].term.nu
        pairs = _ROUGH_PAIRS if nu < 1 else _SMOOTH_PAIRS
        sums: list[Rated] = []
        for nus in pairs:
            sums.append(self._note(self._sum(single.rated, nus), single.shape, single.size + 2).rated)
            if len(sums) >= 2 and _best(sums).loss > single.rated.loss - _PROMISING:
                return
        if shapes[-1] > Shape.SIZE:
            self._note(self._reshaped(_best(sums), shapes[-1]), shapes[-1])

    def explore(self, scope: Scope) -> list[Candidate]:
        plain = self._start_from(np.eye(self._dim), (0.5, 1.5))
        plain, shapes = self._judge.improve(plain.trial, plain.draw), scope.shapes
        if shapes[0] == Shape.SIZE:
            self._note(plain, Shape.SIZE)
        if shapes[-1] > Shape.SIZE:
            richest = self._note(self._anisotropic(plain, shapes[-1]), shapes[-1])
            if Shape.AXES in shapes[:-1]:
                self._note(self._reshaped(richest.rated, Shape.AXES), Shape.AXES)
        for index in self._open_nus:
            before = likeliest(self.candidates)
            self._vary_nu(before, index)
            if (best := likeliest(self.candidates)) is not before:  # A wrong ν can feign or hide anisotropy.
                for shape in (shape for shape in shapes if shape != best.shape):
                    self._note(self._reshaped(best.rated, shape), shape)
        if scope.sums:
            self._add_sums(likeliest(self.candidates), shapes)
        return self.candidates


def allowed_shapes(recipe: Recipe, dim: int, n: int) -> tuple[Shape, ...]:
    """In ascending order. Each parameter of a shape needs some sites."""
    is_open = any(isinstance(term.length_scale, str) for _, term in terms_of(recipe.kernel))
    if recipe.anisotropy is False or dim == 1 or not is_open:
        return (Shape.SIZE,)
    possible = (Shape.AXES, Shape.ROTATION) if dim <= MOST_TURNED else (Shape.AXES,)
    shapes = tuple(s for s in possible if n >= _SITES_A_PARAMETER * (len(axis_pairs(dim, s)) - 1))
    return shapes[-1:] if recipe.anisotropy and shapes else (Shape.SIZE, *shapes)
