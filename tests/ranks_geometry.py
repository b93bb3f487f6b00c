"""Run by test_ranks.py under mpirun: orders, trees and halos against those of one process."""

import itertools

import numpy as np
from support import clustered, uniform

import hpcdual
from hpcdual.footprints.landmarks import dense_landmarks
from hpcdual.geometry.neighbours import Finder
from hpcdual.geometry.tree import build_tree, select_boxes
from hpcdual.parallel.job import Job
from hpcdual.parallel.launch import world
from hpcdual.parallel.runs import Runs
from hpcdual.system.halos import Halos
from hpcdual.system.linear import System
from hpcdual.system.ordering import multiscale_order
from hpcdual.system.trees import meets, own_tree


def layouts():
    for dim, seed in itertools.product((1, 2, 3), range(2)):
        yield uniform(9000, dim, seed)
        yield clustered(9000, dim, seed)
        yield np.floor(uniform(4000, dim, seed) * (4, 30)[seed])  # Ties, and heaps that span ranks.
        yield uniform(1 + 2 * seed, dim, seed)
    yield uniform(2000, 5)


def found(finder, positions, queries, **options):
    near = finder.search(queries, **options)
    return near.offsets, positions[near.indices]


def check(job, points):
    kernel, team = hpcdual.Matern(0.5, 0.3), job.team
    one = System(job.alone(), kernel, points, 0.1)
    system = System(job, kernel, points[Runs.even(team, len(points)).own], 0.1)
    sites, every, own = system.sites, np.arange(len(points)), system.sites.runs.own
    order, whole_order = multiscale_order(sites), multiscale_order(one.sites)
    np.testing.assert_array_equal(sites.rows, one.sites.rows[own])
    np.testing.assert_array_equal(order, whole_order[own])
    np.testing.assert_array_equal(sites.random(3), one.sites.random(3)[:, own])
    tree = build_tree(one.sites.keys, sites.cube.dim, 7)
    np.testing.assert_equal(own_tree(sites, 7), select_boxes(tree, meets(tree, sites.runs)))
    for count in (40, 700):
        expected = dense_landmarks(one, whole_order, count).points
        np.testing.assert_array_equal(dense_landmarks(system, order, count).points, expected)

    halos, reference = Halos(sites, order), Finder(one.sites.points, one.sites.keys, whole_order)
    columns = np.sort(np.roll(every, len(every) // 7)[own])
    patch, queries = halos.with_earlier(columns, 20), one.sites.points[:, columns]
    options = {"count": 20, "before": whole_order[columns]}
    np.testing.assert_equal(
        found(patch.finder(), patch.positions, queries, **options),
        found(reference, every, queries, **options),
    )
    share = len(patch.positions) / len(points)
    queries = (6 * uniform(50, sites.dim, team.rank) - 1).T
    for options in ({"count": 70}, {"radius": 0.4}, {"count": 1, "radius": 0.1}):
        patch, expected = halos.around([queries], **options), found(reference, every, queries, **options)
        if len(patch.positions):
            np.testing.assert_equal(found(patch.finder(), patch.positions, queries, **options), expected)
        else:
            assert not len(expected[1])
    return share


if __name__ == "__main__":
    with Job(world()).running() as job:
        for points in layouts():
            check(job, points)
        assert check(job, clustered(40_000, 2, 5)) < 2.5 / job.team.size
