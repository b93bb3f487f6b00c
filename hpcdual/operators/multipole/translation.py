"""Many small matrix-vector products that share few matrices.

BLAS would need the vectors gathered and its results scattered, and would then copy both once more. The loop
here reads and adds to them where they lie, six vectors at a time.
"""

from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import numpy as np

from hpcdual.native.jit import inline, jit
from hpcdual.native.memory import aligned_zeros
from hpcdual.native.simd import LANES, REGISTER, lanes_of, load_eight, load_register, store, transposed_eight
from hpcdual.parallel.job import Job
from hpcdual.parallel.runs import split_by_cost

_PAIRS = 6  # With two registers each, their sums leave four of the sixteen registers of AVX2.
_BLOCK_BITS = 9  # The rows of 512 neighbouring targets, and of their sources, stay in cache.


def padded(size: int, lanes: int = LANES) -> int:
    return -(-size // lanes) * lanes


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
        self.flops, self.entries = 2 * int(self._costs.sum()), int(sizes.sum())

    def sampled(self, count: int) -> tuple["Translation", int]:
        """All the work for up to `count` targets, which are numbered anew; and how many they are."""
        targets = np.unique(self._targets[np.linspace(0, len(self._targets) - 1, count).astype(int)])
        pairs = np.flatnonzero(np.isin(self._targets, targets, kind="table"))
        codes = (np.searchsorted(self._offsets, pairs, "right") - 1) % self._kinds
        rows = np.searchsorted(targets, self._targets[pairs])
        return Translation(self._matrices, rows, self._sources[pairs], codes), len(targets)

    def __call__(self, job: Job, source: np.ndarray, target: np.ndarray) -> None:
        """Both are C-ordered matrices of one precision. The target's rows are whole vectors of it."""
        bounds = split_by_cost(self._costs, job.threads) * self._kinds
        plan = self._matrices, self._offsets, self._targets, self._sources

        def run(part: int) -> None:
            matrix = aligned_zeros(source.shape[1] * target.shape[1], dtype=source.dtype.type)
            _translate(*plan, bounds[part], bounds[part + 1], source, target, matrix)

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


@inline
def _lay_out(matrices: Matrices, code: int, pitch: int, out: np.ndarray) -> None:
    """A row for each entry of the source, filled up with zeros to `pitch`, in the precision of `out`."""
    data, layout = matrices
    begin, rows, columns = layout[code >> 1, 0], layout[code >> 1, 1], layout[code >> 1, 2]
    n_in, n_out = (rows, columns) if code & 1 else (columns, rows)
    if code & 1:
        for i in range(rows):
            for j in range(0, columns, LANES):
                store(out, i * pitch + j, load_eight(data, begin + i * columns + j))
    else:
        for i in range(0, rows, LANES):
            for j in range(0, columns, LANES):
                block = transposed_eight(data, begin + i * columns + j, columns)
                for k in range(LANES):
                    store(out, (j + k) * pitch + i, block[k])
    for i in range(n_in if n_out < pitch else 0):
        store(out, i * pitch + n_out, load_eight(data, begin) * 0.0)


@inline
def _six(rows: np.ndarray, first: int, last: int) -> tuple[Any, ...]:
    """From `first` on. The `last` stands in for missing ones."""
    return (
        np.uint64(rows[first]),
        np.uint64(rows[min(first + 1, last)]),
        np.uint64(rows[min(first + 2, last)]),
        np.uint64(rows[min(first + 3, last)]),
        np.uint64(rows[min(first + 4, last)]),
        np.uint64(rows[min(first + 5, last)]),
    )


@inline
def _entries(source: np.ndarray, rows: tuple[Any, ...], k: int) -> tuple[Any, ...]:
    a, b, c, d, e, f = rows
    return source[a, k], source[b, k], source[c, k], source[d, k], source[e, k], source[f, k]


@inline
def _times(m: Any, x: tuple[Any, ...]) -> tuple[Any, ...]:
    return m * x[0], m * x[1], m * x[2], m * x[3], m * x[4], m * x[5]


@inline
def _plus_times(s: tuple[Any, ...], m: Any, x: tuple[Any, ...]) -> tuple[Any, ...]:
    return (
        s[0] + m * x[0],
        s[1] + m * x[1],
        s[2] + m * x[2],
        s[3] + m * x[3],
        s[4] + m * x[4],
        s[5] + m * x[5],
    )


@inline
def _add_to(target: np.ndarray, rows: np.ndarray, j: int, sums: tuple[Any, ...]) -> None:
    for i in range(_PAIRS):
        if i < len(rows):
            at = rows[i] * target.shape[1] + j
            store(target, at, load_register(target, at) + sums[i])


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
    matrix: np.ndarray,
) -> None:
    layout, lanes = matrices.layout, lanes_of(matrix, REGISTER)
    for group in range(first, last):
        code, stop = group % (2 * len(layout)), offsets[group + 1]
        rows, columns = layout[code >> 1, 1], layout[code >> 1, 2]
        n_in, n_out = (rows, columns) if code & 1 else (columns, rows)
        if rows == 0 or columns == 0 or offsets[group] == stop:
            continue
        pitch = -(-n_out // lanes) * lanes
        _lay_out(matrices, code, pitch, matrix)
        for pair in range(offsets[group], stop, _PAIRS):
            origins, ends = _six(sources, pair, stop - 1), targets[pair:stop]
            for j in range(0, pitch, 2 * lanes):
                x = _entries(source, origins, np.uint64(0))
                left = _times(load_register(matrix, j), x)
                if j + lanes < pitch:
                    right = _times(load_register(matrix, j + lanes), x)
                    for k in range(1, n_in):
                        x = _entries(source, origins, np.uint64(k))
                        left = _plus_times(left, load_register(matrix, k * pitch + j), x)
                        right = _plus_times(right, load_register(matrix, k * pitch + j + lanes), x)
                    _add_to(target, ends, j + lanes, right)
                else:
                    for k in range(1, n_in):
                        x = _entries(source, origins, np.uint64(k))
                        left = _plus_times(left, load_register(matrix, k * pitch + j), x)
                _add_to(target, ends, j, left)
