import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy.spatial import KDTree
from scipy.spatial.distance import cdist
from support import clustered, uniform

import hpcdual
from hpcdual.geometry.neighbours import Finder
from hpcdual.geometry.ordering import coarse_to_fine, search_radii
from hpcdual.geometry.tree import Ordered, build_tree, cut_tree
from hpcdual.operators.multipole.interactions import Prices, find_interactions
from hpcdual.parallel.team import Team
from hpcdual.system.sites import Sites


@st.composite
def awkward_sites(draw):
    """Clumps, lattices with many ties, lines, and heaps of copies."""
    n, dim, seed = draw(st.integers(1, 400)), draw(st.integers(1, 3)), draw(st.integers(0, 99))
    points = draw(st.sampled_from([uniform, clustered]))(n, dim, seed)
    points = np.floor(points * draw(st.sampled_from([2, 16, 2**24])))
    points[:, draw(st.integers(1, 3)) :] = 0
    points[: draw(st.integers(0, n))] = points[0]
    return Sites(Team(), points.T.copy())


@given(awkward_sites(), st.integers(1, 40))
def test_nearest_earlier_sites_match_brute_force(sites, count):
    points, keys = sites.points, sites.keys
    order = coarse_to_fine(points, keys, sites.cube, np.arange(sites.n))
    assert len(set(order)) == sites.n
    found = Finder(points, keys, order).search(points, count=count, before=order)
    squares = cdist(points.T, points.T, "sqeuclidean")
    bounds = search_radii(points, order, count), Finder(points, keys, order).radii(points, count, order)
    for i in range(sites.n):
        earlier = np.flatnonzero(order < order[i])
        expected = np.sort(earlier[np.argsort(squares[i, earlier], kind="stable")[:count]])
        assert found.indices[found.offsets[i] : found.offsets[i + 1]].tolist() == expected.tolist()
        for radius in (radii[i] for radii in bounds if radii[i] < np.inf):
            assert len(expected) == count and np.sqrt(squares[i, expected].max()) <= radius


@pytest.mark.parametrize("dim", [1, 2, 3])
def test_the_radii_of_a_search_hold_hardly_more_than_was_asked_for(dim):
    sites = Ordered.of(clustered(3000, dim).T)
    order = np.random.default_rng(0).permutation(3000)
    radii = Finder(sites.points, sites.keys, order).radii(sites.points, 20, order)
    held = ((cdist(sites.points.T, sites.points.T) <= radii[:, None]) & (order < order[:, None])).sum(axis=1)
    assert np.mean(held == np.minimum(order, 20)) > 0.9 and held.max() <= 21


@pytest.mark.parametrize("seed", range(3))
@pytest.mark.parametrize(("dim", "count"), [(1, 3), (2, 1), (2, 16), (3, 24), (5, 9)])
def test_the_nearest_are_found_from_among_the_sites_and_from_far_away(dim, count, seed):
    sites = Ordered.of(clustered(5000, dim, seed).T)
    queries = Ordered.of(np.vstack([clustered(4000, dim, seed), 4 * uniform(4000, dim, 9) - 1.5]).T).points
    found = Finder(sites.points, sites.keys).search(queries, count=count).indices.reshape(-1, count)
    expected = KDTree(sites.points.T).query(queries.T, range(1, count + 1))[1]
    np.testing.assert_array_equal(found, np.sort(expected, axis=1))


@given(awkward_sites(), st.integers(1, 20), st.booleans())
def test_interactions_cover_each_pair_once(sites, leaf_size, mutual):
    tree = build_tree(sites.keys, sites.cube.dim, leaf_size)
    other = tree if mutual else build_tree(sites.keys, sites.cube.dim, 3)
    near, far = find_interactions(
        tree, None if mutual else other, Prices(np.full(64, 4.0), np.full(64, 10.0), 2.0)
    )
    covered = np.zeros((sites.n, sites.n), int)
    for a, b in np.vstack([near >> 1, far]):
        rows, columns = (slice(t.start[k], t.start[k] + t.size[k]) for t, k in ((tree, a), (other, b)))
        covered[rows, columns] += 1
        covered[columns, rows] += mutual and a != b
    assert (covered == 1).all()


@pytest.mark.parametrize("dim", [1, 2, 3, 5])
def test_distances_and_footprints(dim):
    points = clustered(500, dim)
    distances = cdist(points, points)
    nearest = np.sort(distances, axis=0)
    assert hpcdual.fill_distance(points) == pytest.approx(nearest[1].max())
    assert hpcdual.separation_radius(points) == pytest.approx(nearest[1].min() / 2)
    assert (hpcdual.footprint_pattern(points, radius=0.05).toarray() == (distances <= 0.05)).all()
    assert (hpcdual.footprint_pattern(points, neighbors=7).toarray() == (distances <= nearest[7])).all()


@pytest.mark.parametrize("dim", [1, 2, 3])
@pytest.mark.parametrize("depth", [1, 2, 6, 64])
def test_a_cut_tree_is_the_one_built_to_that_depth(dim, depth):
    keys = Ordered.of(clustered(2000, dim).T).keys
    np.testing.assert_equal(cut_tree(build_tree(keys, dim, 8), depth), build_tree(keys, dim, 8, depth))
