"""Products with a sum of terms: an operator for each, on the sites in its own metric."""

import copy
from collections.abc import Callable
from typing import Any

import numpy as np

from hpcdual.geometry.tree import Cube
from hpcdual.kernels.profile import AnyProfile, Profile, Term
from hpcdual.operators import Operator
from hpcdual.parallel.job import Job
from hpcdual.system.sites import Sites

Method = Callable[[Job, Sites, Profile, float], Operator]

_ROUGHEST = 1e-2  # A term of tiny weight could do with less, but that is no cheaper.
_TOTALS = ("kernel_evaluations", "translation_flops", "bytes", "streamed_bytes", "compression_rate")
_MAXIMA = ("order", "rank", "largest_halo", "error")


def by_terms(method: Method, job: Job, sites: Sites, profile: AnyProfile, tolerance: float) -> Operator:
    """The operator of a `method` for radial profiles, for any profile. Collective."""
    if isinstance(profile, Profile):
        return method(job, sites, profile, tolerance)
    return _SumOfTerms(method, job, sites, profile, tolerance)


def _stretched(sites: Sites, factor: float) -> Sites:
    """The same tree order serves every multiple of the points."""
    result = copy.copy(sites)
    result.points = factor * sites.points
    result.cube = Cube(factor * sites.cube.corner, factor * sites.cube.width)
    return result


class _TermOperator:
    def __init__(self, method: Method, job: Job, sites: Sites, term: Term, tolerance: float) -> None:
        self._weight, self._sorted = term.weight, None
        if isinstance(term.metric, np.ndarray):
            sites = self._sorted = Sites(job.team, term.scaled(sites.points))
        else:
            sites = _stretched(sites, term.metric)
        self._operator = method(job, sites, term.profile, tolerance)
        self.details = self._operator.details

    def __call__(self, x: np.ndarray) -> np.ndarray:
        if self._sorted is None:
            return self._weight * self._operator(x)
        return self._weight * self._sorted.collect(self._operator(self._sorted.scatter(x)))


class _SumOfTerms:
    def __init__(self, method: Method, job: Job, sites: Sites, profile: AnyProfile, tolerance: float) -> None:
        self._operators = [
            _TermOperator(method, job, sites, term, min(profile.tolerance_of(term, tolerance), _ROUGHEST))
            for term in profile.terms
        ]
        self._tolerance = tolerance

    @property
    def details(self) -> dict[str, Any]:
        parts = [operator.details for operator in self._operators]
        details = parts[0] | {"tolerance": self._tolerance}
        for keys, combine in ((_TOTALS, sum), (_MAXIMA, max)):
            details |= {key: combine(part[key] for part in parts) for key in keys if key in parts[0]}
        return details

    def __call__(self, x: np.ndarray) -> np.ndarray:
        result = self._operators[0](x)
        for operator in self._operators[1:]:
            result += operator(x)
        return result
