"""Many small matrix-vector products that share few matrices, done as matrix products."""

from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np

from hpcdual.native.jit import jit
from hpcdual.native.lapack import PLAIN, TRANSPOSED, at, dgemm
from hpcdual.native.simd import LANES, load, store
from hpcdual.parallel.job import Job
from hpcdual.parallel.runs import split_by_cost

_BATCH = 96
_BLOCK_BITS = 9  # The rows of 512 neighbouring targets, and of their sources, stay in cache.


def padded(size: int) -> int:
    return -(-size // LANES) * LANES


class Matrices(NamedTuple):
    """C-ordered matrices in one array, padded with zeros to whole vectors. `layout`: start, rows, columns."""

    data: np.ndarray
    layout: np.ndarray


def shared_matrices(job: Job, recipes: Sequence[Callable[[], np.ndarray]]) -> Matrices:
    """The ranks of a host take the recipes in turn, and hold one copy of all the matrices. Collective."""
    host = job.host
    numbers = range(host.ranks.index(job.team.rank), len(recipes), len(host.ranks))
    own = dict(zip(numbers, job.map(lambda k: recipes[k](), numbers), strict=True))
    shapes = np.zeros((len(recipes), 2), np.int64)
    for k, matrix in own.items():
        shapes[k] = [padded(size) for size in matrix.shape]
    shapes = host.sum(shapes)
    bounds = np.append(0, np.cumsum(shapes.prod(axis=1)))
    data = host.zeros(int(bounds[-1]))
    for k in numbers:
        matrix = own.pop(k)
        data[bounds[k] : bounds[k + 1]].reshape(shapes[k])[: len(matrix), : matrix.shape[1]] = matrix
    job.team.sum(0)  # All are written.
    return Matrices(data, np.column_stack([bounds[:-1], shapes]))


class Translation:
    """target[targets[i]] += M · source[sources[i]] for all i.

    M is matrix `codes[i] // 2`, transposed if the code is odd. It acts on the leading entries of rows.
    """

    def __init__(
        self, matrices: Matrices, targets: np.ndarray, sources: np.ndarray, codes: np.ndarray
    ) -> None:
        self._matrices, self._kinds = matrices, 2 * len(matrices.layout)
        groups = (targets.astype(np.int64) >> _BLOCK_BITS) * self._kinds + codes
        blocks = int(targets.max(initial=0) >> _BLOCK_BITS) + 1
        self._offsets, order = group_by(groups, blocks * self._kinds)
        self._targets, self._sources = targets.astype(np.int32)[order], sources.astype(np.int32)[order]
        sizes = np.repeat(matrices.layout[:, 1] * matrices.layout[:, 2], 2)
        self._costs = np.diff(self._offsets).reshape(blocks, -1) @ sizes
        self.flops = 2 * int(self._costs.sum())

    def __call__(self, job: Job, source: np.ndarray, target: np.ndarray) -> None:
        """Both are C-ordered matrices whose rows are whole vectors."""
        bounds = split_by_cost(self._costs, job.threads) * self._kinds
        plan = self._matrices, self._offsets, self._targets, self._sources

        def run(part: int) -> None:
            work = np.empty((2, _BATCH * max(source.shape[1], target.shape[1])))
            _translate(*plan, bounds[part], bounds[part + 1], source, target, work)

        job.map(run, np.flatnonzero(np.diff(bounds)).tolist())


def group_by(groups: np.ndarray, count: int) -> tuple[np.ndarray, np.ndarray]:
    """A stable counting sort: group g is `order[offsets[g] : offsets[g + 1]]`."""
    offsets = np.concatenate([[0], np.cumsum(np.bincount(groups, minlength=count))])
    order = np.empty(len(groups), np.int64)
    _distribute(np.ascontiguousarray(groups, np.int64), offsets.copy(), order)
    return offsets, order


@jit
def _distribute(groups: np.ndarray, cursors: np.ndarray, order: np.ndarray) -> None:
    for i in range(len(groups)):
        order[cursors[groups[i]]] = i
        cursors[groups[i]] += 1


@jit
def _translate(
    matrices: Matrices,
    offsets: np.ndarray,
    targets: np.ndarray,
    sources: np.ndarray,
    first: int,
    last: int,
    source: np.ndarray,
    target: np.ndarray,
    work: np.ndarray,
) -> None:
    data, layout = matrices
    half = work.shape[1]
    for group in range(first, last):
        code = group % (2 * len(layout))
        begin, rows, columns = layout[code >> 1, 0], layout[code >> 1, 1], layout[code >> 1, 2]
        n_out, n_in = (columns, rows) if code & 1 else (rows, columns)
        if rows == 0 or columns == 0:
            continue
        for start in range(offsets[group], offsets[group + 1], _BATCH):
            n = min(_BATCH, offsets[group + 1] - start)
            for i in range(n):
                row = sources[start + i] * source.shape[1]
                for j in range(0, n_in, LANES):
                    store(work, i * n_in + j, load(source, row + j))
            dgemm(PLAIN if code & 1 else TRANSPOSED, PLAIN, n_out, n, n_in, 1.0, at(data, begin), columns,
                  at(work, 0), n_in, 0.0, at(work, half), n_out)  # fmt: skip
            for i in range(n):
                row = targets[start + i] * target.shape[1]
                for j in range(0, n_out, LANES):
                    store(target, row + j, load(target, row + j) + load(work, half + i * n_out + j))
