"""A map of the sites, with the rows marked whose values look wrong."""

import numpy as np

from hpcdual.fitting.plan import Plan
from hpcdual.fitting.selection.sampling import PLACES, random_places
from hpcdual.parallel.runs import Runs, whole
from hpcdual.parallel.team import Team
from hpcdual.report.charts import ALARM, Chart, Figure
from hpcdual.report.maps import frame_of

_MOST_DOTS = 6000
_MOST_MARKS, _MOST_LABELS = 500, 12


def site_figures(team: Team, plan: Plan) -> list[Figure]:
    """On the first two axes. Collective; rank 0 gets the figure."""
    samples, is_outlier = plan.samples, plan.is_outlier.any(axis=1)
    runs, names = Runs.of(team, len(samples)), samples.coordinate_names
    places = samples.points[:, :2]
    if places.shape[1] == 1:  # The rows stand in for a second axis.
        places = np.column_stack([places, samples.rows])
        names = names[0], "row"
    (low, high), places = frame_of(team, places, samples.geographic)
    dots = whole(team, places[random_places(runs.numbers, 0) / PLACES < _MOST_DOTS / runs.n])
    count = int(team.sum(is_outlier.sum()))
    marks = whole(team, np.column_stack([places[is_outlier, :2], samples.rows[is_outlier]])[:_MOST_MARKS])
    if not team.is_root:
        return []
    narrowing = max(np.cos(np.radians((low[1] + high[1]) / 2)), 0.2) if samples.geographic else 1
    aspect = (high[1] - low[1]) / (high[0] - low[0] or 1) / narrowing
    low, high = low - 0.03 * (high - low), high + 0.03 * (high - low)
    chart = Chart(
        (low[0], high[0]),
        (low[1], high[1]),
        (names[0], names[1]),
        aspect if samples.points.shape[1] > 1 else 0.4,
    )
    chart.dots(dots[:, 0], dots[:, 1], "#555", 3 if len(dots) < _MOST_DOTS / 3 else 1.5)
    chart.dots(marks[:_MOST_MARKS, 0], marks[:_MOST_MARKS, 1], ALARM, 11)
    for x, y, row in marks[:_MOST_LABELS]:
        chart.label(x, y, f"row {row:.0f}", ALARM)
    caption = f"All {runs.n:,} sites" if len(dots) == runs.n else f"{len(dots):,} of the {runs.n:,} sites"
    caption += f"; red marks suspect rows, {count:,} in all" if count else "; no value looks wrong"
    return [Figure("Sites", caption, chart.svg())]
