"""Sums Σ_j w_j K(x, x_j) at points other than the sites, in O(N + M).

Both functions are collective. Each rank gives some of the sources and some of the targets (d, m), and gets
the values (c, m) at its targets.
"""

import numpy as np

from hpcdual.geometry.boxes import outline
from hpcdual.geometry.tree import Cube
from hpcdual.kernels.profile import AnyProfile, Profile
from hpcdual.operators.dense import direct_sum
from hpcdual.operators.field import Division, Field
from hpcdual.operators.multipole.costs import default_leaf_size, is_direct
from hpcdual.operators.multipole.sources import Sources
from hpcdual.parallel.job import Job
from hpcdual.parallel.runs import Runs
from hpcdual.system.sites import Sites
from hpcdual.system.trees import own_tree

_BATCH = 2**19  # Targets whose lists are held at once.
_SHARED_AT_ONCE = 2**17  # Points of the shorter side of a direct sum.
_NEARBY = 8  # Widths of the sources' box. Targets further away get a tree of their own.
_FEW = 400  # Points on one side. An expansion has about as many.
_REGIONS = 8  # One box around a run of the Morton curve can hold hundreds of times its points.


def field_at(
    job: Job, profile: AnyProfile, sources: Sources, targets: np.ndarray, tolerance: float
) -> np.ndarray:
    """The error is about `tolerance` times the weights' root mean square."""
    if isinstance(profile, Profile):
        return _radial_field(job, profile, sources, targets, tolerance)
    result = np.zeros((len(sources.weights), targets.shape[1]))
    for term in profile.terms:
        own, share = (
            Sources(term.scaled(sources.points), sources.weights),
            profile.tolerance_of(term, tolerance),
        )
        result += term.weight * _radial_field(job, term.profile, own, term.scaled(targets), share)
    return result


def _radial_field(
    job: Job, profile: Profile, sources: Sources, targets: np.ndarray, tolerance: float
) -> np.ndarray:
    team = job.team
    (low, high), n = team.bounding_box(sources.points.T), int(team.sum(sources.points.shape[1]))
    gaps = np.maximum(low[:, None] - targets, targets - high[:, None]).max(axis=0)
    felt, nearby = gaps <= profile.reach(tolerance / n), gaps <= _NEARBY * (high - low).max()
    result = np.zeros((len(sources.weights), targets.shape[1]))
    for group in (np.flatnonzero(felt & nearby), np.flatnonzero(felt & ~nearby)):
        part, m = np.take(targets, group, axis=1), int(team.sum(len(group)))
        if min(n, m) > _FEW and not is_direct(n, m, len(targets), tolerance):
            result[:, group] = _by_multipoles(job, profile, sources, part, tolerance)
        elif m:
            result[:, group] = field_directly(job, profile, sources, part)
    return result


def field_directly(job: Job, profile: AnyProfile, sources: Sources, targets: np.ndarray) -> np.ndarray:
    """The shorter side visits every rank, a piece at a time, and the longer is shared out."""
    team, dim = job.team, len(targets)
    source_runs, target_runs = Runs.of(team, sources.points.shape[1]), Runs.of(team, targets.shape[1])
    stacked = np.vstack(sources)
    if source_runs.n > target_runs.n:
        own = np.split(source_runs.evenly(stacked, axis=1), [dim])
        result = np.empty((len(sources.weights), targets.shape[1]))
        for items in _pieces(target_runs.n):
            values = team.sum(direct_sum(job, profile, target_runs.pick(targets, items, axis=1), *own))
            mine = target_runs.holds(items)
            result[:, items[mine] - target_runs.first] = values[:, mine]
        return result
    route = target_runs.route_to(Runs.even(team, target_runs.n))
    targets = route.forward(targets, axis=1)
    result = np.zeros((len(sources.weights), targets.shape[1]))
    for items in _pieces(source_runs.n):
        result += direct_sum(
            job, profile, targets, *np.split(source_runs.pick(stacked, items, axis=1), [dim])
        )
    return route.back(result, axis=1)


def _pieces(n: int) -> list[np.ndarray]:
    return np.split(np.arange(n), range(_SHARED_AT_ONCE, n, _SHARED_AT_ONCE))


def _by_multipoles(
    job: Job, profile: Profile, sources: Sources, targets: np.ndarray, tolerance: float
) -> np.ndarray:
    """A rank needs the sources among its targets, and a source costs about as much as a target."""
    team = job.team
    corners = np.array([*team.bounding_box(sources.points.T), *team.bounding_box(targets.T)])
    cube = Cube.around(corners.min(axis=0), corners.max(axis=0))
    dealt, leaf_size = (
        Sites(team, targets, cube, ballast=sources.points),
        default_leaf_size(cube.dim, tolerance),
    )
    depth = int(team.max(own_tree(dealt, leaf_size).level.max(initial=0))) + 1
    _, low, high = outline(dealt.points, dealt.keys, max(dealt.n_own // _REGIONS, leaf_size))
    field = Field(
        job, profile, sources, Division(cube, depth, leaf_size), tolerance, np.stack([low, high], axis=1)
    )
    values = np.empty((len(sources.weights), dealt.n_own))
    for start in range(0, dealt.n_own, _BATCH):
        values[:, start : start + _BATCH] = field.at_points(dealt.points[:, start : start + _BATCH])
    return dealt.collect(values)
