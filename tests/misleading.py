"""Kinds of data that mislead a choice of parameters. Each is drawn from a known Gaussian field."""

from typing import NamedTuple

import numpy as np
from scipy.linalg import cho_solve, cholesky
from scipy.spatial.distance import cdist
from scipy.spatial.transform import Rotation


class Case(NamedTuple):
    """`least` is the error of dense kriging with the true parameters, from the clean data."""

    sites: np.ndarray
    values: np.ndarray
    targets: np.ndarray
    truth: np.ndarray
    least: float
    options: dict = {}
    named: tuple = ()  # The rows that a warning must name.


def rms(errors):
    return float(np.sqrt(np.mean(np.square(errors))))


def field(random, sites, targets, metric, nu, noise):
    """`metric` is a length scale, one for each axis, or a matrix that scales the points."""
    both, n = np.vstack([sites, targets]), len(sites)
    scaled = both @ metric.T if np.ndim(metric) == 2 else both / metric
    s = np.sqrt(2 * nu) * cdist(scaled, scaled)
    matrix = np.exp(-s) * (1 + s * (nu == 1.5))
    exact = cholesky(matrix + 1e-9 * np.eye(len(both)), lower=True) @ random.standard_normal(len(both))
    values = exact[:n] + noise * random.standard_normal(n)
    factor = cholesky(matrix[:n, :n] + noise**2 * np.eye(n), lower=True)
    kriged = values.mean() + matrix[n:, :n] @ cho_solve((factor, True), values - values.mean())
    return Case(sites, values, targets, exact[n:], rms(kriged - exact[n:]))


def scattered(random, n=600, nu=1.5, noise=0.05):
    return field(random, 1000 * random.random((n, 2)), 1000 * random.random((400, 2)), 200, nu, noise)


def _holes(random, depth, step):
    depths = np.arange(0, depth, step)
    sites = np.column_stack(
        [np.repeat(1000 * random.random((30, 2)), len(depths), axis=0), np.tile(depths, 30)]
    )
    return sites, random.random((400, 3)) * [1000, 1000, depths[-1]]


def drill_holes(random):
    return field(random, *_holes(random, 40.0, 1.0), np.array([300, 300, 5]), 0.5, 0.1)


def dipping_layers(random):
    turn = Rotation.from_euler(
        "zy", [random.uniform(0, 360), random.uniform(5, 15)], degrees=True
    ).as_matrix()
    return field(random, *_holes(random, 400.0, 10.0), turn / np.array([[500], [500], [30]]), 0.5, 0.1)


def holes_in_even_rock(random):
    return field(random, *_holes(random, 80.0, 2.0), 300, 1.5, 0.05)


def _lines(random):
    sites = np.stack(np.meshgrid(np.arange(0, 1600, 10.0), np.arange(0, 1601, 200.0)), -1).reshape(-1, 2)
    sites[:, 1] += 2 * np.sin(sites[:, 0] / 150 + sites[:, 1])
    return sites, 1600 * random.random((400, 2))


def survey_lines(random):
    return field(random, *_lines(random), 300, 1.5, 0.01)


def lines_across_a_strike(random):
    turn = Rotation.from_euler("z", random.uniform(50, 130), degrees=True).as_matrix()[:2, :2]
    return field(random, *_lines(random), turn / np.array([[600], [60]]), 1.5, 0.05)


def stations(random):
    """Degrees and seconds."""
    times = 1.7e9 + 86400 * np.arange(50)
    sites = np.column_stack([np.repeat(5 * random.random((25, 2)), 50, axis=0), np.tile(times, 25)])
    targets = random.random((400, 3)) * [5, 5, np.ptp(times)] + [0, 0, times[0]]
    return field(random, sites, targets, np.array([2, 2, 3 * 86400]), 1.5, 0.1)


def other_units(random):
    case, stretch = scattered(random, 150, noise=0.1), np.array([1, 10 ** random.uniform(1, 4)])
    return case._replace(sites=case.sites * stretch, targets=case.targets * stretch)


def stray_sites(random):
    case, corner = scattered(random), np.array([5e5, 7e6])
    sites = np.vstack([case.sites + corner, [[0, 0], [0, 0], [5e5, 0]]])
    values = np.append(case.values, random.standard_normal(3))
    return case._replace(sites=sites, values=values, targets=case.targets + corner, named=(600, 601, 602))


def _with_wrong(case, wrong):
    """The wrong rows come on top, so that the clean data stay the same."""
    sites, rows = (
        np.vstack([case.sites, case.targets[: len(wrong)] + 3]),
        len(case.sites) + np.arange(len(wrong)),
    )
    return case._replace(sites=sites, values=np.append(case.values, wrong), named=tuple(rows[:5]))


def one_typo(random):
    case = scattered(random)
    return _with_wrong(case, case.truth[:1] + random.choice([-1, 1]) * 10 ** random.uniform(0.6, 2))


def several_typos(random):
    return _with_wrong(scattered(random, nu=0.5), random.uniform(20, 200, 5))


def no_data_markers(random):
    return _with_wrong(scattered(random, nu=0.5), np.full(40, -9999.0))


def rounded_copies(random):
    case, decimals = scattered(random, noise=0.3), random.integers(4)
    sites = np.vstack([case.sites, case.sites[:200].round(decimals)])
    return case._replace(sites=sites, values=np.append(case.values, case.values[:200]), named=(600, 601, 602))


def flat_sites(random):
    case, turn = scattered(random), np.linalg.qr(random.standard_normal((3, 3)))[0]
    sites, targets = (
        np.column_stack([x, np.full(len(x), z)]) @ turn for x, z in ((case.sites, 0), (case.targets, 1))
    )
    return case._replace(sites=sites.round(2), targets=targets, options={"trend": "linear"})


def unlike_columns(random):
    """A case for each value column, at the same sites: clean, noisy, short, tiny, and with missing rows."""
    sites, targets = random.random((500, 2)), random.random((400, 2))
    clean, noisy, short, tiny = (
        field(random, sites, targets, *law)
        for law in ((0.2, 1.5, 0.01), (0.2, 1.5, 0.5), (0.05, 0.5, 0.1), (0.2, 1.5, 0.01))
    )
    tiny = tiny._replace(values=1e-9 * tiny.values, truth=1e-9 * tiny.truth, least=1e-9 * tiny.least)
    is_present, values = random.random(len(sites)) < 0.5, np.full(len(sites), np.nan)
    gappy = field(random, sites[is_present], targets, 0.2, 1.5, 0.1)
    values[is_present] = gappy.values
    return clean, noisy, short, tiny, gappy._replace(sites=sites, values=values)


KINDS = {
    kind.__name__: kind
    for kind in (
        drill_holes,
        dipping_layers,
        holes_in_even_rock,
        survey_lines,
        lines_across_a_strike,
        stations,
        other_units,
        stray_sites,
        one_typo,
        several_typos,
        no_data_markers,
        rounded_copies,
        flat_sites,
    )
}
