"""What the defaults choose on data that mislead them, and which rows they name."""

import warnings
from dataclasses import replace

import numpy as np
import pytest
from misleading import KINDS, field, rms, scattered, unlike_columns
from numpy.testing import assert_allclose
from support import kriging, smooth, uniform

import hpcdual
from hpcdual.fitting import columns
from hpcdual.fitting.recipe import Recipe
from hpcdual.fitting.samples import Samples
from hpcdual.fitting.screening.copies import copied_rows
from hpcdual.fitting.selection.candidates import first_trial
from hpcdual.fitting.selection.judge import Judge, Scaling
from hpcdual.fitting.selection.search import assemble_crew
from hpcdual.fitting.selection.trial import Shape
from hpcdual.parallel.job import Job
from hpcdual.parallel.team import Team


def fit(*arguments, **options):
    """The model, and all warnings as one text."""
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        return hpcdual.fit(*arguments, **options), "\n".join(str(warning.message) for warning in caught)


def error_ratio(kind, seed):
    case = KINDS[kind](np.random.default_rng(seed))
    model, messages = fit(case.sites, case.values, **case.options)
    if case.named:
        assert f"(row {', '.join(map(str, case.named))}" in messages
    else:
        assert "(row" not in messages
    return rms(model(case.targets) - case.truth) / case.least


@pytest.mark.parametrize("kind", ["other_units", "one_typo"])
def test_misleading_data_are_predicted_as_by_the_true_parameters(kind):
    assert error_ratio(kind, 100) < 1.1


@pytest.mark.thorough
@pytest.mark.parametrize("kind", KINDS)
def test_misleading_data_on_several_seeds(kind):
    ratios = [error_ratio(kind, seed) for seed in range(101, 104)]
    assert np.mean(ratios) < 1.1 and max(ratios) < 1.25


def column_ratios(seed):
    cases = unlike_columns(np.random.default_rng(seed))
    model, _ = fit(cases[0].sites, np.column_stack([case.values for case in cases]))
    found = model(cases[0].targets).T
    return [rms(own - case.truth) / case.least for own, case in zip(found, cases, strict=True)]


@pytest.mark.thorough
def test_unlike_columns_are_each_predicted_as_by_their_true_parameters():
    ratios = np.array([column_ratios(seed) for seed in range(101, 104)])
    assert ratios.mean(axis=0).max() < 1.1 and ratios.max() < 1.25


@pytest.mark.parametrize("n_copies", [0, 200])
def test_coarse_values_that_agree_by_chance_are_no_copies(n_copies):
    """Of so many close pairs, some look as if one site were the other, rounded."""
    sites = np.unique((2000 * uniform(20_000, 2)).round(), axis=0)
    values, n = (20 * smooth(sites / 2000) + 10 * uniform(len(sites), 1, 1)[:, 0]).round(), len(sites)
    rows = np.arange(n_copies) * 97
    sites[rows] += 0.123
    samples = Samples.of(np.vstack([sites, sites[rows].round(1)]), np.append(values, values[rows]))
    is_copy = copied_rows(Team(), samples)
    assert is_copy[n:].sum() >= 0.8 * n_copies and is_copy[:n].sum() <= 0.1 * n_copies


@pytest.mark.thorough
@pytest.mark.parametrize("seed", [7103, 7104])
def test_an_anisotropy_that_only_suits_the_few_holes_at_hand_is_not_taken(seed):
    assert error_ratio("holes_in_even_rock", seed) < 1.1


def test_a_typo_does_not_hide_a_lesser_one_nearby():
    assert error_ratio("several_typos", 7106) < 1.1


def test_the_likelihood_is_the_dense_one_and_has_its_gradient():
    """With fewer sites than a footprint holds, Vecchia's approximation is exact."""
    points, random = uniform(25, 2), np.random.default_rng(0)
    samples = Samples.of(points, random.standard_normal(25), noise=0.3 * random.random(25))
    trial = first_trial(
        Recipe(0.4 * hpcdual.Matern(1.5) + 0.6 * hpcdual.Matern(1.0), None), np.eye(2), 25, True
    )
    parts = tuple(replace(part, shape=Shape.ROTATION) for part in trial.parts)
    trial = replace(trial, parts=parts, regularization=0.5, freedom=replace(trial.freedom, weights=True))
    steps = np.eye(len(trial.directions()))
    trial = trial.moved(0.3 * random.standard_normal(len(steps)))
    with Job().running() as job:
        crew, table, _ = assemble_crew(job, samples, 0)
        judge = Judge(crew, Scaling.of(table, -1, 1.0))
        draw = judge.draw(np.eye(2))
        rated, slope = judge.rate_with_slope(trial, draw)
        losses = [[judge.rate(trial.moved(h * step), draw).loss for h in (-1e-4, 1e-4)] for step in steps]
    covariance = trial.variance * (trial.kernel()(points) + trial.regularization * np.eye(25)) + np.diag(
        samples.noise**2
    )
    values = samples.values[:, 0]
    dense = (values @ np.linalg.solve(covariance, values) + np.linalg.slogdet(covariance)[1]) / 2
    assert rated.score.total == pytest.approx(dense, abs=0.01)
    assert_allclose(slope.gradient, np.diff(losses)[:, 0] / 2e-4, atol=1e-3)


@pytest.mark.thorough
def test_one_term_stays_one_and_two_scales_get_two():
    random, points = np.random.default_rng(0), uniform(1300, 2)
    sites, targets = points[:1000], points[1000:]
    plain = field(random, sites, targets, 0.3, 1.5, 0.02)
    model = hpcdual.fit(sites, plain.values)
    assert isinstance(model.kernel, hpcdual.Matern) and model.kernel.nu == 1.5
    assert not model.info["selection"]["anisotropic"]
    compared = model.info["selection"]["compared"]
    assert sum(one["chosen"] for one in compared) == 1 and any("plus" in one["kernel"] for one in compared)

    ridges = field(random, sites, targets, np.array([0.3, 0.02]), 1.5, 0.01)
    values, truth = plain.values * 4 + ridges.values / 2, plain.truth * 4 + ridges.truth / 2
    model, single = hpcdual.fit(sites, values), hpcdual.fit(sites, values, kernel=hpcdual.Matern("auto"))
    assert not isinstance(model.kernel, hpcdual.Matern) and isinstance(single.kernel, hpcdual.Matern)
    assert rms(model(targets) - truth) < 0.97 * rms(single(targets) - truth)


@pytest.mark.thorough
def test_a_likelier_anisotropy_that_fails_across_gaps_is_not_taken():
    """A rough kernel on a smooth field gains by a long scale along the lines."""
    case = KINDS["survey_lines"](np.random.default_rng(4))
    rough, even = (
        hpcdual.fit(case.sites, case.values, kernel=hpcdual.Matern(), anisotropy=choice)
        for choice in ("auto", False)
    )
    assert rms(rough(case.targets) - case.truth) < 1.1 * rms(even(case.targets) - case.truth)


def test_with_own_parameters_an_outlier_is_fitted_and_named():
    case, kernel = scattered(np.random.default_rng(0)), hpcdual.Matern(1.5, 200)
    case.values[7] = 30
    options = {"kernel": kernel, "regularization": 0.0025}
    model, messages = fit(case.sites, case.values, **options)
    assert "(row 7)" in messages and "fitted as given" in messages
    assert_allclose(
        model(case.targets), kriging(kernel, case.sites, case.values, 0.0025, case.targets, 0)[0], atol=1e-3
    )
    assert len(fit(case.sites, case.values, outliers="drop", **options)[0].points) == 599
    model, messages = fit(case.sites, case.values, kernel=kernel, outliers="keep")
    assert len(model.points) == 600 and "(row 7)" in messages


@pytest.mark.parametrize("seed", range(8))
def test_a_peak_that_several_sites_see_is_kept(seed):
    case = scattered(np.random.default_rng(seed))
    distances = np.linalg.norm(case.sites - case.sites[7], axis=1)
    values = case.values + 20 * np.exp(-((distances / np.sort(distances)[3]) ** 2))
    model, messages = fit(
        case.sites, values, kernel=hpcdual.Matern(1.5, 200), regularization=0.0025, outliers="drop"
    )
    assert len(model.points) == 600 and not messages


@pytest.mark.parametrize("shape", ["heavy tail", "plateau", "step"])
def test_ordinary_awkward_values_are_no_suspects(shape):
    points = uniform(2000, 2)
    values = {
        "heavy tail": np.exp(smooth(points) + np.random.default_rng(0).standard_normal(2000)),
        "plateau": np.maximum(smooth(points), 0.5).round(1),
        "step": 1.0 * (points[:, 0] > 0.5),
    }[shape]
    model, messages = fit(
        points, values, kernel=hpcdual.Matern(0.5, 0.2), regularization=0.1, outliers="drop"
    )
    assert len(model.points) == 2000 and not messages


def test_columns_get_their_own_parameters_and_rows_unless_they_agree(tmp_path):
    random, sites, targets = np.random.default_rng(0), uniform(300, 2), uniform(200, 2, 1)
    clean, noisy = (field(random, sites, targets, 0.2, 1.5, noise) for noise in (0.01, 0.5))
    gappy = np.where(sites[:, 0] < 0.3, np.nan, clean.values)
    values, options = (
        np.column_stack([clean.values, noisy.values, 1e-6 * clean.values, gappy]),
        {"kernel": hpcdual.Matern(1.5)},
    )
    fit(sites, values, **options)[0].save(tmp_path / "model.h5")
    model = hpcdual.load(tmp_path / "model.h5")
    assert [one["columns"] for one in model.info["selection"]["columns"]] == [[0, 2, 3], [1]]
    assert (model.info["solves"], len(model.points)) == (3, 300)
    found = model(targets), model.std(targets), model.gradient(targets)
    for column in range(4):
        kept = ~np.isnan(values[:, column])
        alone = hpcdual.fit(sites[kept], values[kept, column], **options)
        for together, single in zip(
            found, (alone(targets), alone.std(targets), alone.gradient(targets)), strict=True
        ):
            assert rms(together[:, column] - single) < 0.1 * rms(single)
    assert_allclose(found[0][:, 1], hpcdual.fit(sites, noisy.values, **options)(targets), atol=1e-5)


@pytest.mark.thorough
@pytest.mark.parametrize(
    "kernel",
    [
        hpcdual.Gaussian(),
        hpcdual.Matern(4),
        hpcdual.Matern("auto"),
        hpcdual.InverseMultiquadric(),
        hpcdual.Wendland(),
    ],
    ids=repr,
)
@pytest.mark.parametrize("roughness", [0, 1])
def test_a_kernel_with_its_own_automatic_parameters_converges(kernel, roughness):
    random, points = np.random.default_rng(0), uniform(1500, 2)
    waves = random.standard_normal((300, 2)) / np.sqrt(random.chisquare(3, (300, 1)) / 3) / 0.2
    values = smooth(points) + roughness * np.cos(points @ waves.T + 7 * random.random(300)).sum(axis=1) / 12
    model, messages = fit(points, values, kernel=kernel)
    assert model.converged and model.iterations < 500 and "raised" not in messages


def test_a_chosen_regularization_is_raised_if_the_solver_cannot_cope(monkeypatch):
    def hopeless(job, samples, recipe):
        return replace(recipe, regularization=1e-13), {}

    monkeypatch.setattr(columns, "resolve", hopeless)
    x = np.linspace(0, 1, 40)
    model, messages = fit(x, np.sin(9 * x), kernel=hpcdual.Gaussian(1.0))
    assert model.converged and f"raised to {model.regularization:g}" in messages
    with pytest.raises(hpcdual.ConvergenceError):
        fit(x, np.sin(9 * x), kernel=hpcdual.Gaussian(1.0), max_iterations=200)


def test_noise_alone_is_no_better_than_the_mean():
    assert "no better than the plain mean" in fit(uniform(300, 2), uniform(300, 1, 1)[:, 0])[1]


def uneven(seed, n=2500):
    """A field whose roughness grows tenfold along x: the sites, values, and both of withheld ones."""
    random, points = np.random.default_rng(seed), uniform(n + 2000, 2, seed)
    waves = 30 * random.standard_normal((400, 2)) / np.sqrt(random.chisquare(2, (400, 1)) / 2)
    values = np.cos(points @ waves.T + 7 * random.random(400)).sum(axis=1) * 10 ** points[:, 0]
    return points[:n], values[:n], points[n:], values[n:]


def test_local_error_bars_hold_in_calm_and_in_rough_parts(tmp_path):
    sites, values, targets, truth = uneven(0)
    hpcdual.fit(sites, values, kernel=hpcdual.Matern(1.0)).save(tmp_path / "model.h5")
    model = hpcdual.load(tmp_path / "model.h5")
    fixed = {"kernel": model.kernel, "regularization": model.regularization}
    stationary, local = (
        hpcdual.fit(sites, values, **fixed),
        hpcdual.fit(sites, values, uncertainty="local", **fixed),
    )

    def coverages(model):
        is_inside = np.abs(model(targets) - truth) < 1.96 * model.std(targets, noise=True)
        return is_inside[targets[:, 0] < 0.2].mean(), is_inside[targets[:, 0] > 0.8].mean()

    assert all(0.9 < coverage < 0.98 for coverage in coverages(model))
    assert coverages(stationary)[0] > 0.99 and coverages(stationary)[1] < 0.85
    assert_allclose(local.std(targets[:50]), model.std(targets[:50]), rtol=1e-6)
    assert_allclose(model.std([[3, 3], [0, 0]])[0], stationary.std([[3, 3], [0, 0]])[0], rtol=0.01)


@pytest.mark.parametrize("seed", range(3))
def test_an_even_field_keeps_its_stationary_error_bars(seed):
    case = scattered(np.random.default_rng(seed))
    options = {"kernel": hpcdual.Matern(1.5, 200), "regularization": 0.0025}
    local, stationary = (
        hpcdual.fit(case.sites, case.values, uncertainty=kind, **options) for kind in ("local", "auto")
    )
    assert_allclose(local.std(case.targets), stationary.std(case.targets))
