"""On a first run, the ranks of a host compile different loops at the same time.

Left to the flow of a fit, they would all wait for one loop after the other.
"""

import numpy as np

from hpcdual.fitting.selection.whitening import Inputs, whiten
from hpcdual.footprints.local import Footprints, newton_columns
from hpcdual.geometry.boxes import Boxes, BoxTree
from hpcdual.geometry.ordering import search_radii
from hpcdual.kernels.loops import fill_block
from hpcdual.kernels.profile import Profile
from hpcdual.native.cache import is_new
from hpcdual.operators.fmm import FastMultipole
from hpcdual.parallel.job import Job
from hpcdual.system.halos import Halos
from hpcdual.system.ordering import multiscale_order
from hpcdual.system.sites import Sites

_PROFILE = Profile(0.5)
_SITES = 256


def _search(job: Job, sites: Sites) -> None:
    Halos(sites).nearest_distances()


def _likelihood(job: Job, sites: Sites) -> None:
    none, members = np.empty((0, sites.n)), np.arange(2)[None]
    whiten(_PROFILE.codes, Inputs(sites.points[None], np.ones(sites.n), none, members, none, members[:0]))


def _footprints(job: Job, sites: Sites) -> None:
    pair = Footprints(sites.points, np.ones(sites.n), np.array([0, 2]), np.arange(2, dtype=np.uint32))
    newton_columns(_PROFILE, pair, np.arange(1), np.empty(2))


def _products(job: Job, sites: Sites) -> None:
    FastMultipole(job, sites, _PROFILE, 1e-3, leaf_size=2)(sites.random(0))


def _halos(job: Job, sites: Sites) -> None:
    order, corners = multiscale_order(sites), sites.points.T.copy()
    tree = BoxTree(Boxes(corners, corners, np.ones(sites.n, np.int64), order))
    tree.radii(sites.points, 1)
    tree.mark(order.copy(), sites.points, search_radii(sites.points, order, 2), order, order < 0, 1)


# The longest first, so that taking turns shares them out evenly.
_EXERCISES = _search, _likelihood, _footprints, _products, _halos


def warm_up(job: Job) -> None:
    """If a loop that every fit needs has never been compiled. Collective."""
    if job.team.size == 1 or not job.team.any(is_new(fill_block)):
        return
    alone, neighbours = job.alone(), job.host.ranks
    for exercise in _EXERCISES[neighbours.index(job.team.rank) :: len(neighbours)]:
        exercise(alone, Sites(alone.team, np.random.default_rng(0).random((2, _SITES))))
