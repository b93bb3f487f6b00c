"""Nested dissection with METIS, or minimum degree on a platform that has no wheel of it."""

from typing import Any

import numpy as np
from scipy.sparse import csr_array, diags_array

_MOST_EDGES = 3_000_000


def _minimum_degree(graph: Any) -> np.ndarray:
    """SuperLU's order. It comes only with a factorisation, so we ask for one that drops every entry."""
    from scipy.sparse.linalg import spilu

    n = graph.shape[0]
    dominant = (graph.astype(bool) + diags_array(np.full(n, 2.0 * n))).tocsc()
    dominant.indices = dominant.indices.astype(np.int32)
    dominant.indptr = dominant.indptr.astype(np.int32)
    factor = spilu(
        dominant, drop_tol=1, fill_factor=1, permc_spec="MMD_AT_PLUS_A", options={"SymmetricMode": True}
    )
    return np.argsort(factor.perm_c)


def _dissect(graph: Any, weights: np.ndarray | None = None) -> np.ndarray:
    """`graph` holds each edge at least once."""
    graph = (graph + graph.T).tocsr()
    graph.setdiag(False)
    graph.eliminate_zeros()
    if not graph.nnz:
        return np.arange(graph.shape[0])
    try:
        import pymetis
    except ImportError:
        return _minimum_degree(graph)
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
