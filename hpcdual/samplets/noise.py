"""T Λ Tᵀ for a diagonal Λ. Only a cluster and its ancestors overlap, so it has O(N log N) entries."""

from collections.abc import Iterator

import numpy as np

from hpcdual.samplets.basis import Basis
from hpcdual.solvers.sparse.matrix import Entries


def _entries(blocks: np.ndarray, first_rows: np.ndarray, first_columns: np.ndarray) -> Entries:
    """Those on and above the diagonal. A leaf's padding has only zeros, so it drops out with them."""
    rows = first_rows[:, None, None] + np.arange(blocks.shape[1])[:, None]
    columns = first_columns[:, None, None] + np.arange(blocks.shape[2])
    rows, columns = np.broadcast_arrays(rows.astype(np.int32), columns.astype(np.int32))
    kept = (blocks != 0) & (rows <= columns)
    return Entries(rows[kept], columns[kept], blocks[kept])


def _with_ancestors(
    basis: Basis, filters: list[np.ndarray], level: int, carried: np.ndarray
) -> Iterator[Entries]:
    """`carried` holds the blocks of the own clusters' scaling distributions with their samplets."""
    shape, m, indices = basis.shape, basis.shape.scaling, basis.dealing.clusters[level].numbers
    columns = shape.first_samplets(level, indices)
    for above in reversed(range(level)):
        indices, sides = np.divmod(indices, 2)
        places = np.searchsorted(basis.dealing.lineage(above), indices)
        both = filters[above].reshape(-1, 2, m, 2 * m)[places, sides].transpose(0, 2, 1) @ carried
        carried = both[:, :m]
        yield _entries(both[:, m:], shape.first_samplets(above, indices), columns)
    yield _entries(carried, np.zeros_like(columns), columns)


def transformed_diagonal(basis: Basis, diagonal: np.ndarray) -> list[Entries]:
    """The columns of the own clusters, numbered from coarse to fine, for Λ at the own sites. Collective.

    A cluster's block is Qᵀ diag(G_left, G_right) Q, with the children's blocks G between scaling ones.
    """
    shape, dealing, m, real = basis.shape, basis.dealing, basis.shape.scaling, basis.filters.real
    lineage = [
        dealing.fetch(level, dealing.lineage(level)).fetch(filters[None])[0]
        for level, filters in enumerate(basis.filters.levels[:-1])
    ]
    padded = np.zeros(real.shape)
    padded[real] = basis.to_tree(diagonal[None])[0]
    parts, grams = [], np.empty(0)
    for level, filters in reversed(list(enumerate(basis.filters.levels))):
        if level == shape.depth:
            weighted = padded[:, :, None] * filters
        else:
            weighted = (dealing.from_children(level, grams) @ filters.reshape(-1, m, 2 * m)).reshape(
                filters.shape
            )
        blocks = filters.transpose(0, 2, 1) @ weighted
        first, grams = shape.first_samplets(level, dealing.clusters[level].numbers), blocks[:, :m, :m]
        parts += [
            _entries(blocks[:, m:, m:], first, first),
            *_with_ancestors(basis, lineage, level, blocks[:, :m, m:]),
        ]
    root = np.zeros(len(grams), np.int64)
    return [*parts, _entries(grams, root, root)]
