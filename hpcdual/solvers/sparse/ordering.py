"""Nested dissection with METIS, or minimum degree on a platform that has no wheel of it."""

from typing import Any

import numpy as np
from scipy.sparse import diags_array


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


def nested_dissection(graph: Any, weights: np.ndarray | None = None) -> np.ndarray:
    """The vertices in the order of elimination. `graph` holds each edge at least once."""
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
