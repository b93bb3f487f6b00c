"""Nested dissection with METIS."""

from typing import Any

import numpy as np
from scipy.sparse import csr_array

_MOST_EDGES = 3_000_000


def _dissect(graph: Any, weights: np.ndarray | None = None) -> np.ndarray:
    """`graph` holds each edge at least once."""
    import pymetis

    graph = (graph + graph.T).tocsr()
    graph.setdiag(False)
    graph.eliminate_zeros()
    if not graph.nnz:
        return np.arange(graph.shape[0])
    adjacency = pymetis.CSRAdjacency(graph.indptr.astype(np.int64), graph.indices.astype(np.int64))
    return np.array(pymetis.nested_dissection(adjacency, vweights=weights)[0])


def nested_dissection(upper: Any, blocks: np.ndarray) -> np.ndarray:
    """The unknowns in the order of elimination, for the COO upper triangle of a symmetric matrix.

    A large graph is contracted first: unknowns of one block with about equally many entries have
    nearly the same neighbours, and become one vertex.
    """
    rows, columns = upper.coords
    if upper.nnz <= _MOST_EDGES:
        return _dissect(csr_array((np.ones(upper.nnz, bool), (rows, columns)), shape=upper.shape))
    degrees = np.bincount(rows, minlength=len(blocks)) + np.bincount(columns, minlength=len(blocks))
    _, groups, sizes = np.unique(
        blocks * 256 + (2 * np.log2(degrees)).astype(int), return_inverse=True, return_counts=True
    )
    groups = groups.astype(np.int32)
    graph = csr_array((np.ones(upper.nnz, bool), (groups[rows], groups[columns])), shape=(len(sizes),) * 2)
    return np.lexsort((degrees, np.argsort(_dissect(graph, sizes))[groups]))
