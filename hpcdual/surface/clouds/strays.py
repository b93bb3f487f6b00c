"""Points that lie on no surface: above one, scattered through space, or in small clumps."""

import numpy as np
from scipy.sparse import coo_array
from scipy.sparse.csgraph import connected_components

from hpcdual.parallel.job import Job
from hpcdual.parallel.runs import put
from hpcdual.surface.clouds.patches import Planes
from hpcdual.surface.clouds.shares import nearest, search_tree, shared_out, spatial_order

_NEIGHBORS = 16
_FEWEST = 4 * _NEIGHBORS  # Fewer points cannot tell which of them stray.
_SPARSE = 2.5  # Times the usual reach of a neighbourhood: 6 times fewer points on an area, 16 in a volume.
_FILLED = 0.55  # Thickness over width. Points that fill a volume have about 0.75.
_OFF_PLANE = 0.15  # Of the reach. Curvature alone lifts a point so far.
_ABOVE = 4.5  # Deviations from the neighbours' plane. The tip of a corner has 3.
_LINK = 1.5  # Of its reach: how far away a point may be that a neighbour holds on to.
_CRUMB, _CLUMP = 30, 300  # Points: too few for any object, and too few for one that is no surface.
_MOST_IN_CLUMPS = 0.05  # Of the points. More small pieces are how the scan is made, as of separate lines.


def find_strays(job: Job, points: np.ndarray) -> np.ndarray:
    """Of distinct points. A part that is sparse but flat stays. Collective."""
    if len(points) < _FEWEST:
        return np.zeros(len(points), bool)
    order = spatial_order(points)
    return put(_strays(job, points[order]), order, 0)


def _strays(job: Job, points: np.ndarray) -> np.ndarray:
    n, tree = len(points), search_tree(points)
    near = shared_out(job, n, lambda part: nearest(tree, points[part], _NEIGHBORS + 1)[1][:, 1:].astype("i4"))

    def shapes(part: slice) -> np.ndarray:
        planes = Planes.through(points[near[part]])
        height = np.abs(np.vecdot(points[part] - planes.centres, planes.normals))
        reach = np.linalg.norm(points[near[part, -1]] - points[part], axis=1)
        return np.column_stack([reach, height, planes.spreads[:, :2]])

    reach, height, thickness, width = shared_out(job, n, shapes).T
    fullness, sparse = thickness / np.maximum(width, 1e-9 * reach), reach > _SPARSE * np.median(reach)

    def judge(part: slice) -> np.ndarray:
        off_plane = height[part] > _OFF_PLANE * reach[part]
        lonely = reach[part] > _SPARSE * np.quantile(reach[near[part]], 0.25, axis=1)
        in_a_volume = np.median(fullness[near[part]], axis=1) > _FILLED
        in_plane = ~off_plane & (thickness[part] < _OFF_PLANE * reach[part]) & (width[part] > height[part])
        above = off_plane & (height[part] > _ABOVE * thickness[part])
        return above | (lonely & ~in_plane) | (sparse[part] & in_a_volume)

    strays = shared_out(job, n, judge)
    links = near[:, : _NEIGHBORS // 2]

    def mutual(part: slice) -> np.ndarray:
        lengths = np.linalg.norm(points[links[part]] - points[part, None], axis=2)
        return (lengths < _LINK * reach[links[part]]) & ~strays[links[part]] & ~strays[part, None]

    return strays | _in_clumps(links, shared_out(job, n, mutual), strays, fullness)


def _in_clumps(links: np.ndarray, holds: np.ndarray, strays: np.ndarray, fullness: np.ndarray) -> np.ndarray:
    """Small pieces of what is left, where each point is joined to those of its `links` that hold."""
    n = len(links)
    graph = coo_array((np.ones(holds.sum(), bool), (np.nonzero(holds)[0], links[holds])), shape=(n, n))
    pieces = connected_components(graph, directed=False)[1]
    sizes = np.bincount(pieces)
    small = (sizes < _CRUMB) | ((sizes < _CLUMP) & (np.bincount(pieces, fullness) > _FILLED * sizes))
    clumped = small[pieces] & ~strays
    return clumped if clumped.mean() < _MOST_IN_CLUMPS else np.zeros(n, bool)
