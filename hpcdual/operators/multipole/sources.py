"""Distributed sources, condensed for the targets of one rank."""

from typing import NamedTuple

import numpy as np

from hpcdual.geometry.tree import Tree, concatenate_ranges
from hpcdual.operators.multipole.borrowing import Lender
from hpcdual.operators.multipole.expansion import Expansions
from hpcdual.operators.multipole.hierarchy import Hierarchy
from hpcdual.parallel.exchange import Exchange
from hpcdual.parallel.job import Job
from hpcdual.system.sites import Sites
from hpcdual.system.trees import start_tree


class Sources(NamedTuple):
    """Scaled points (d, n) with weights (c, n)."""

    points: np.ndarray
    weights: np.ndarray


def _gaps(centres: np.ndarray, width: float, regions: np.ndarray) -> np.ndarray:
    """From each cell to the nearest of the regions (k, 2, d), along the axis that parts them most."""
    gaps = np.full(len(centres), np.inf)
    for low, high in regions:
        np.minimum(
            gaps, np.maximum(low[:, None] - centres.T, centres.T - high[:, None]).max(axis=0), out=gaps
        )
    return gaps - width / 2


def _straddles(centres: np.ndarray, width: float, regions: np.ndarray, edge: float) -> np.ndarray:
    """Whether a cell has points on both sides of the distance `edge` from those of some region."""
    result = np.zeros(len(centres), bool)
    for low, high in regions:
        apart, halves = np.abs(centres - (low + high) / 2), (high - low + width) / 2
        least = np.linalg.norm(np.maximum(apart - halves, 0), axis=1)
        result |= (least <= edge) & (np.linalg.norm(apart + halves, axis=1) > edge)
    return result


def _choose(
    sites: Sites, leaf_size: int, depth: int, expansions: Expansions, regions: np.ndarray
) -> tuple[Tree, Tree]:
    """The cells that are far enough from the regions to give way to their skeletons, and the near leaves."""
    growing, cube = start_tree(sites, leaf_size, depth), sites.cube
    ranks, far_cells, near_cells = expansions.prices(depth, cube).ranks, [], []
    for level in range(depth):
        cells, width = growing.finest, cube.width / 2.0**level
        gaps = _gaps(cube.centres(cells), width, regions)
        felt = gaps <= expansions.reach
        far = felt & (gaps >= width) & (ranks[level] > 0) & (ranks[level] < cells.size)
        if expansions.edge < np.inf:
            far &= ~_straddles(cube.centres(cells), width, regions, expansions.edge)
        far_cells.append(far)
        near_cells.append(felt & ~far & ~growing.divisible)
        if level + 1 < depth:
            growing.split(felt & ~far & growing.divisible)
    tree, far, near = growing.tree, np.concatenate(far_cells), np.concatenate(near_cells)
    return Tree(*(column[far] for column in tree)), Tree(*(column[near] for column in tree))


def _skeletons(
    job: Job, sites: Sites, weights: np.ndarray, own: Tree, expansions: Expansions, cells: Tree
) -> Sources:
    """Each rank expands its `own` tree, and borrows the expansions of `cells` from their owners."""
    local = own._replace(start=own.start - sites.first)
    hierarchy = Hierarchy(local, sites.cube, expansions, sites.points)
    vector = hierarchy.expanded(job, weights)
    lender = Lender(sites.runs, hierarchy, own.start)
    lender.straddling().add_back(vector, vector)
    ranks = np.array([expansions.levels[level].rank for level in cells.level.tolist()], np.int64)
    copies = np.empty((len(weights), ranks.sum()))
    lender.loans(cells.level, cells.start, np.cumsum(ranks) - ranks, ranks).lend(vector, copies)
    nodes = [sites.points[:, :0], *(expansions.levels[level].skeleton for level in cells.level.tolist())]
    return Sources(np.hstack(nodes) + np.repeat(sites.cube.centres(cells), ranks, axis=0).T, copies)


def condense(
    job: Job,
    sites: Sites,
    weights: np.ndarray,
    own: Tree,
    leaf_size: int,
    depth: int,
    expansions: Expansions,
    regions: np.ndarray,
) -> Sources:
    """Few sources with the field of all inside this rank's boxes `regions` (k, 2, d). Collective.

    `own` is this rank's part of the sites' tree, for that `leaf_size` and `depth`.
    """
    far, near = _choose(sites, leaf_size, depth, expansions, regions)
    order = np.argsort(near.start)
    halo = Exchange(job.team, sites.runs.bounds, concatenate_ranges(near.start[order], near.size[order]))
    parts = (
        Sources(halo.fetch(sites.points), halo.fetch(weights)),
        _skeletons(job, sites, weights, own, expansions, far),
        Sources(sites.cube.corner[:, None], np.zeros((len(weights), 1))),  # A tree needs some point.
    )
    return Sources(*(np.hstack(arrays) for arrays in zip(*parts, strict=True)))
