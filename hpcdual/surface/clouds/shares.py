"""Work on the items of an array that every rank has: each rank does a share, and all get the result."""

from collections.abc import Callable

import numpy as np
from scipy.spatial import KDTree

from hpcdual.parallel.job import Job
from hpcdual.parallel.runs import Runs

_CHUNK = 1024


def shared_out(job: Job, n: int, work: Callable[[slice], np.ndarray], chunk: int = _CHUNK) -> np.ndarray:
    """The rows that `work` gives for the items 0 to n, in order. Collective.

    The chunks do not depend on the ranks or threads, and so neither does any bit of the result.
    """
    starts = chunk * Runs.even(job.team, -(-n // chunk)).numbers
    parts = job.map(work, [slice(start, min(start + chunk, n)) for start in starts.tolist()])
    return job.team.concatenate(np.concatenate(parts) if parts else work(slice(0, 0)))


def search_tree(points: np.ndarray) -> KDTree:
    """Cut at the middles of its boxes, which builds twice as fast as at medians."""
    return KDTree(points, balanced_tree=False)


def spatial_order(points: np.ndarray) -> np.ndarray:
    """Neighbours follow each other in it, which makes searches in a large cloud twice as fast."""
    return KDTree(points, leafsize=256, balanced_tree=False, compact_nodes=False).indices


def nearest(tree: KDTree, places: np.ndarray, count: int) -> tuple[np.ndarray, np.ndarray]:
    """The distances and indices (m, count), or of all points if they are fewer. Not collective."""
    count = min(count, tree.n)
    distances, indices = tree.query(places, count)
    return distances.reshape(-1, count), indices.reshape(-1, count)
