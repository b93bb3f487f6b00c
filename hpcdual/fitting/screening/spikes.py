"""Values that none of their neighbours bear out, found without knowing the kernel.

A site is kriged from its neighbours with a linear variogram and a linear trend. With the inverse matrix P
of such a footprint and a = Py, the error at member j has the standardised size a_j/√P_jj, and leaving j out
lowers yᵀPy by its square. What remains without the site tells the local scale. The ratio t of both is large
at a spike, but not at a peak that the nearest sites see too.
"""

import numpy as np

from hpcdual.fitting.samples import Samples
from hpcdual.fitting.screening.extremes import stray_values
from hpcdual.fitting.screening.neighbourhoods import Neighbourhoods
from hpcdual.fitting.selection.sampling import PLACES, Table
from hpcdual.parallel.team import Team
from hpcdual.system.ordering import smallest

_NEIGHBORS = 18  # And one more for each function of the trend.
_WITNESSES = 4  # The nearest neighbours. Among the others, two may be spikes themselves.
_TRIMMED = 2
_FEWEST_TESTED, _SITES_A_TEST = 150, 500  # Only the sharpest steps along the tree order are tested.
_REFERENCES = 150  # Random sites, for the usual scale.
_USUAL = 0.6  # The quantile of their scales. No site is judged by a smaller one.
_MOST_NEIGHBORS = 40  # With more axes and covariates than that allows, no site is near enough to tell.
_LEAST_RATIO = 7.0  # A normal field of a million sites stays below.
_BINS = 4.0 * 2.0 ** (np.arange(41) / 4)  # Of t.
_EMPTY_BINS = 3  # Spikes stand clear of the other sites by a factor of 1.7; a heavy tail has no such gap.
_BATCH = 2048


def _inverses(coordinates: np.ndarray, covariates: np.ndarray) -> np.ndarray:
    """P for footprints with these coordinates (footprints, m, d) and covariates (footprints, m, ·)."""

    def standardised(table: np.ndarray, axes: tuple[int, ...]) -> np.ndarray:
        centred = table - table[:, 1:].mean(axis=1, keepdims=True)
        return centred / np.maximum(np.sqrt(np.mean(centred**2, axis=axes, keepdims=True)), 1e-300)

    x = standardised(coordinates, (1, 2))
    trend = np.concatenate([np.ones_like(x[:, :, :1]), x, standardised(covariates, (1,))], axis=2)
    distances = np.sqrt(sum((axis[:, :, None] - axis[:, None]) ** 2 for axis in x.transpose(2, 0, 1)))
    return np.linalg.inv(1e3 * trend @ trend.transpose(0, 2, 1) - distances + 0.1 * np.eye(x.shape[1]))


def _without(inverses: np.ndarray, members: np.ndarray) -> np.ndarray:
    """P without one member of each footprint, whose row and column become 0."""
    rows = inverses[np.arange(len(members)), members]
    return inverses - rows[:, :, None] * (rows / rows[np.arange(len(members)), members, None])[:, None]


def _errors_and_scales(inverses: np.ndarray, values: np.ndarray, freedom: int) -> np.ndarray:
    """The size of the first member's standardised error, and of the others', for values (·, m)."""
    values = values - np.median(values, axis=1, keepdims=True)
    others = _without(inverses, np.zeros(len(values), int))
    for _ in range(_TRIMMED):
        diagonal = np.einsum("fii->fi", others)
        squares = np.vecdot(others, values[:, None]) ** 2 / np.where(diagonal > 1e-9, diagonal, np.inf)
        squares[diagonal <= 1e-9] = -1
        worst = 1 + _WITNESSES + squares[:, 1 + _WITNESSES :].argmax(axis=1)
        inverses, others = _without(inverses, worst), _without(others, worst)
        values[np.arange(len(values)), worst] = 0
    errors = np.abs(np.vecdot(inverses[:, 0], values)) / np.sqrt(inverses[:, 0, 0])
    values[:, 0] = 0
    return np.array(
        [errors, np.sqrt(np.abs(np.vecdot(values, np.vecdot(others, values[:, None]))) / freedom)]
    )


def _sharpest(near: Neighbourhoods, values: np.ndarray) -> np.ndarray:
    """Which own values (c, n) differ most from both their neighbours in tree order. Collective."""
    sites = near.sites
    first, stop = max(sites.first - 1, 0), min(sites.runs.stop + 1, sites.n)
    extended = near.halos.at(np.arange(first, stop)).fetch(values)
    steps = np.abs(np.diff(extended, prepend=np.inf, append=np.inf))
    steps = np.minimum(steps[:, :-1], steps[:, 1:])[:, sites.first - first :][:, : sites.n_own]
    count = min(max(_FEWEST_TESTED, sites.n // _SITES_A_TEST), sites.n)
    is_sharp = np.zeros(steps.shape, bool)
    for column, out in zip(steps, is_sharp, strict=True):  # Doubles ≥ 0 are ordered like their bits.
        out[smallest(sites.team, np.iinfo(np.int64).max - 1 - column.view(np.int64), count)] = True
    return is_sharp


def _least_clear_ratio(team: Team, ratios: np.ndarray) -> float:
    """The t from which on sites stand clear of all below. Collective."""
    counts = team.sum(np.bincount(np.searchsorted(_BINS, ratios), minlength=len(_BINS) + 1))[1:]
    filled = np.flatnonzero(counts)
    is_clear = (np.diff(filled, prepend=-1) > _EMPTY_BINS) & (_BINS[filled] >= 0.95 * _LEAST_RATIO)
    return float(_BINS[filled[is_clear]].min(initial=np.inf))


def _test(near: Neighbourhoods, data: np.ndarray, is_tested: np.ndarray, count: int) -> list[np.ndarray]:
    """`_errors_and_scales` for each column at its tested sites. Collective.

    `data` are the columns and then the covariates, in tree order.
    """
    own = np.flatnonzero(is_tested.any(axis=0))
    nearest, found = near.around(own, count), [[np.empty((2, 0))] for _ in is_tested]
    columns, covariates = np.split(nearest.patch.fetch(data), [len(is_tested)])
    for start in range(0, len(own), _BATCH):
        batch = own[start : start + _BATCH]
        members = nearest(batch)[0]
        inverses = _inverses(nearest.patch.points.T[members], covariates.T[members])
        for values, is_own, parts in zip(columns, is_tested[:, batch], found, strict=True):
            parts.append(_errors_and_scales(inverses[is_own], values[members[is_own]], _NEIGHBORS - _TRIMMED))
    return [np.hstack(parts) for parts in found]


def _local_spikes(team: Team, table: Table, count: int) -> np.ndarray:
    near = Neighbourhoods(team, table)
    sites, data = near.sites, near.sites.scatter(np.vstack([table.values, table.covariates]))
    is_reference = sites.scatter(table.places[None] < PLACES * min(_REFERENCES / sites.n, 1))[0]
    is_tested = is_reference | _sharpest(near, data[: len(table.values)])
    is_spike = np.zeros(is_tested.shape, np.int8)
    for (errors, scales), is_own, out in zip(
        _test(near, data, is_tested, count), is_tested, is_spike, strict=True
    ):
        usual = np.quantile(team.concatenate(scales[is_reference[is_own]]), _USUAL)
        if not usual:  # Most of the map is flat.
            usual = float(team.max(scales.max(initial=0))) or np.inf
        # Where the neighbours are rough themselves, they may be the flank of a peak.
        ratios = errors / (np.maximum(scales, usual) * np.sqrt(np.clip(scales / usual, 1, 16)))
        out[is_own] = ratios > _least_clear_ratio(team, ratios)
    return sites.collect(is_spike).T.astype(bool)


def suspect_values(team: Team, samples: Samples) -> np.ndarray:
    """Which of the values (n, c), none of which is missing, look wrong. Collective."""
    is_suspect, table = stray_values(team, samples.values), Table.of(team, samples, 0)
    count = _NEIGHBORS + 1 + len(table.points) + len(table.covariates)

    def search(columns: np.ndarray) -> np.ndarray:
        """In columns with the same suspects so far, without those. Returns the columns that got more."""
        rows = np.flatnonzero(~is_suspect[:, columns[0]])
        if team.sum(len(rows)) <= 1.5 * count or count > _MOST_NEIGHBORS:
            return columns[:0]
        rest = Table.of(team, samples.of_columns(columns.tolist()).take(rows), 0)
        is_suspect[np.ix_(rows, columns)] = is_spike = _local_spikes(team, rest, count)
        return np.asarray(columns[team.max(is_spike.any(axis=0)).astype(bool)])

    has_strays = team.max(is_suspect.any(axis=0)).astype(bool)
    batches = [np.flatnonzero(~has_strays), *np.flatnonzero(has_strays)[:, None]]
    for columns in (batch for batch in batches if len(batch)):
        for column in search(columns)[:, None]:
            search(column)  # A spike hides a lesser one nearby.
    return is_suspect
