"""Whether value columns can share the parameters that were chosen for others: Rao's score test."""

import numpy as np

from hpcdual.fitting.recipe import Recipe
from hpcdual.fitting.samples import Samples
from hpcdual.fitting.selection import starts
from hpcdual.fitting.selection.candidates import allowed_shapes
from hpcdual.fitting.selection.judge import Judge, Scaling
from hpcdual.fitting.selection.sampling import Table
from hpcdual.fitting.selection.search import assemble_crew
from hpcdual.fitting.selection.trial import Freedom, Part, Shape, Trial, least_regularization
from hpcdual.geometry.polynomials import DEGREES
from hpcdual.kernels.families import changed, is_resolved, metric_of, terms_of
from hpcdual.kernels.normalising import normalised
from hpcdual.parallel.job import Job

_NEGLIGIBLE = 0.004  # Of -log L for each site, which is about that share of the error.
_AT_A_TIME = 32  # Value columns, whose derivatives take 40 MB at most.


def _as_trial(asked: Recipe, chosen: Recipe, table: Table, n: int) -> Trial:
    """The chosen model, free to move in all that was open."""
    dim, parts = len(table.points), []
    scaled = normalised(chosen.kernel, np.ptp(table.points, axis=1))
    shape = Shape.SIZE if table.on_sphere else allowed_shapes(asked, dim, n)[-1]
    for weight, term in terms_of(scaled.definite):
        if is_resolved(asked.kernel):
            parts.append(Part(term, weight, Shape.NOTHING, np.eye(dim), np.zeros((dim, dim))))
            continue
        unit = changed(term, length_scale=1.0, rotation=None)
        metric = np.linalg.solve(metric_of(unit, dim), metric_of(term, dim))
        base = starts.with_unit_diameter(metric, table.points)
        part = Part(unit, weight, shape, base, np.zeros((dim, dim)))
        parts.append(part.with_length(float(np.linalg.norm(base) / np.linalg.norm(metric))))
    freedom = Freedom(
        regularization=asked.regularization is None,
        variance=False,
        weights=asked.chooses_terms and len(parts) == 2,
        least_regularization=least_regularization(scaled.definite, n),
        shortest=1e-2 / n,
    )
    assert chosen.regularization is not None
    variance = 1.0 if chosen.variance else None
    return Trial(tuple(parts), chosen.regularization / scaled.magnitude, variance, freedom)


def misfits(job: Job, samples: Samples, asked: Recipe, chosen: Recipe) -> np.ndarray:
    """For each value column, its gain from parameters of its own over the gain that chance explains.

    The shape is (c, 2): with the chosen ν, and with its own if that was open.
    For p parameters, twice the gain of a column that has the chosen ones is χ² with p degrees of freedom,
    and twice that if they were estimated from one other column. Collective.
    """

    def of_some(some: Samples) -> np.ndarray:
        crew, table, n = assemble_crew(job, some, asked.seed)

        def lead() -> np.ndarray:
            assert table is not None
            scaling = Scaling.of(table, DEGREES[asked.trend], chosen.variance)
            trial, result = _as_trial(asked, chosen, table, n), np.zeros((len(scaling.units), 2))
            nus = [k for k, (_, term) in enumerate(terms_of(asked.kernel)) if term.nu == "auto"]
            counts = len(trial.directions()) + np.array([0, len(nus)])
            if scaling.is_varying.any() and counts.any():
                judge = Judge(crew, scaling)
                draw = judge.draw(trial.parts[0].scaling)
                chance = np.maximum(counts + np.sqrt(2 * counts), _NEGLIGIBLE * len(draw.columns))
                result[scaling.is_varying] = judge.gains_by_column(trial, draw, nus) / chance
            return result

        return crew.run(lead)

    columns = range(samples.values.shape[1])
    return np.concatenate(
        [of_some(samples.of_columns(columns[k : k + _AT_A_TIME])) for k in columns[::_AT_A_TIME]]
    )
