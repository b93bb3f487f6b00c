"""From the kernel to a block's numbers: adaptive cross approximation, recompression, and rounding.

ACA writes an m by n block B as Σₖ uₖvₖᵀ, one term at a time, from single rows and columns of the remainder
R = B - Σ uₖvₖᵀ. With a pivot (i, j), the next term is

    v = R[i, :],    u = R[:, j] / R[i, j].

The pivot's column is where |v| is largest, and the next row is the unused one where |u| is. A row is small
if m‖R[i, :]‖² ≤ ε², its estimate of the squared Frobenius norm of R. It adds no term, and
a row elsewhere in the block is tried. ACA stops when four rows in turn are small.

The terms are then rotated until they are nearly those of the singular value decomposition, and the smallest
are dropped. With U = Q_u R_u and V = Q_v R_v from the Cholesky factors of UᵀU and VᵀV, Jacobi rotations J
make the rows of J R_u R_vᵀ nearly orthogonal. The new terms are the columns of U R_u⁻¹ Jᵀ, which are
orthonormal, and of V R_uᵀ Jᵀ. So the norms of those rows are exactly what dropping them costs.

The three steps share the squared error tolerance² · min(m, n) of a block.
"""

from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np

from hpcdual.kernels.loops import Code, apply_profile
from hpcdual.native.jit import inline, jit_sums
from hpcdual.native.lapack import LEFT, PLAIN, TRANSPOSED, UPPER, at, dgemm, dpotf2, dtrsm
from hpcdual.native.simd import WIDE
from hpcdual.operators.crosses.blocks import DENSE, Chunk

_CHUNK = 2**23  # Numbers in one array of blocks: at most 64 MB, which is streamed in one piece.
_MOST_RANK = 400  # Far above what a separated block needs; it bounds the room to set aside.
_SMALL_ROWS = 4  # One small row may be chance, such as a site that repeats an earlier pivot.
_STRIDE = 0.38  # Of the rows, from a small one to the next. The golden section spreads the trials evenly.
_MOST_GROWTH = 1.25  # Of a dense block's room. Recompression seldom brings more terms back below it.
_CROSS_SHARE, _DROPPED_SHARE, _ROUNDED_SHARE = 0.3, 1.0, 1.0  # Each is a limit that few blocks reach.
_SINGLE_ROUNDING = 3.6e-8  # The root mean square of the relative error, for two factors.
_SWEEPS = 2  # ACA's terms fall quickly, so a third sweep hardly lowers the rank.
_ORTHOGONAL = 0.01  # A squared cosine that is not worth a rotation.
_INDEPENDENT = 1e-6  # Of a term's squared norm: what the earlier must leave of it, for R to be accurate.


class _Kernel(NamedTuple):
    code: Code
    points: np.ndarray


class _Scratch(NamedTuple):
    used: np.ndarray  # The rows that ACA has tried.
    triangles: np.ndarray  # R_u and R_v, in Fortran's order.
    rows: np.ndarray  # [J R_u R_vᵀ, J]
    squares: np.ndarray  # The squared norms of the left part's rows.
    info: np.ndarray


def compress(code: Code, points: np.ndarray, layout: np.ndarray, tolerance: float) -> Iterator[Chunk]:
    """The blocks whose rank is not yet `DENSE` are separated. `layout` gets their ranks and places."""
    scratch = _Scratch(
        used=np.empty(layout["m"].max(initial=0), np.bool_),
        triangles=np.empty((2, _MOST_RANK**2)),
        rows=np.empty(2 * _MOST_RANK**2),
        squares=np.empty(_MOST_RANK),
        info=np.zeros(1, np.int32),
    )
    while len(layout):
        room = max(_CHUNK, _room(layout[0]))  # Pages that stay untouched cost nothing.
        singles, doubles = np.empty(room, np.float32), np.empty(room)
        count, *sizes = _fill(_Kernel(code, points), layout, tolerance, singles, doubles, scratch)
        singles.resize(sizes[0], refcheck=False)
        doubles.resize(sizes[1], refcheck=False)
        yield Chunk(layout[:count], singles, doubles)
        layout = layout[count:]


@jit_sums
def _room(block: Any) -> int:
    """The most that compressing a block writes: its terms twice, one more, and the profile's spill."""
    m, n = block.m, block.n
    kept = m * n if block.rank == DENSE else 2 * min(int(_MOST_GROWTH * m * n), (m + n) * _MOST_RANK)
    return kept + m + n + WIDE


@jit_sums
def _line(kernel: _Kernel, site: int, first: int, n: int, out: np.ndarray) -> None:
    """K between a site and the n sites from `first`, at the start of `out`."""
    out[:n] = 0.0
    for axis in range(len(kernel.points)):
        others, own = kernel.points[axis, first : first + n], kernel.points[axis, site]
        for j in range(n):
            out[j] += (others[j] - own) ** 2
    apply_profile(out, 0, n, kernel.code)


@jit_sums
def _subtract(line: np.ndarray, lines: np.ndarray, weights: np.ndarray, rank: int, pitch: int) -> float:
    """Take the earlier terms' lines off a line, and return its squared norm. Terms lie `pitch` apart."""
    for k in range(rank):
        weight, earlier = weights[k * pitch], lines[k * pitch :]
        for j in range(len(line)):
            line[j] -= weight * earlier[j]
    square = 0.0
    for j in range(len(line)):
        square += line[j] ** 2
    return square


@inline
def _largest(row: np.ndarray) -> int:
    best = 0
    for j in range(len(row)):
        if abs(row[j]) > abs(row[best]):
            best = j
    return best


@inline
def _largest_unused(column: np.ndarray, used: np.ndarray) -> int:
    """If all are used, one of those."""
    best, size = 0, -1.0
    for i in range(len(column)):
        if not used[i] and abs(column[i]) > size:
            best, size = i, abs(column[i])
    return best


@inline
def _unused_elsewhere(i: int, used: np.ndarray) -> int:
    """If all are used, one of those."""
    m = len(used)
    i = (i + 1 + int(_STRIDE * m)) % m
    for _ in range(m):
        if not used[i]:
            break
        i = (i + 1) % m
    return i


@jit_sums
def _cross_approximate(
    kernel: _Kernel, block: Any, allowed: float, terms: np.ndarray, used: np.ndarray
) -> int:
    """Write a block's terms. Returns their number, or `DENSE` if they would take too much room."""
    m, n, pitch = block.m, block.n, block.m + block.n
    used[:] = False
    _line(kernel, block.left + n // 2, block.top, m, terms)
    i = int(np.argmax(terms[:m]))  # The row nearest to the other cluster.
    rank = small_rows = 0
    while small_rows < _SMALL_ROWS and not used[i] and rank < _MOST_RANK:
        if (rank + 1) * pitch > _MOST_GROWTH * m * n:
            return DENSE
        used[i] = True
        v, u = terms[rank * pitch :], terms[rank * pitch + n :]
        _line(kernel, block.top + i, block.left, n, v)
        if m * _subtract(v[:n], terms, terms[n + i :], rank, pitch) <= allowed:
            small_rows += 1
            i = _unused_elsewhere(i, used)
            continue
        j = _largest(v[:n])
        _line(kernel, block.left + j, block.top, m, u)
        _subtract(u[:m], terms[n:], terms[j:], rank, pitch)
        scale = 1 / v[j]
        for k in range(m):
            u[k] *= scale
        i = _largest_unused(u[:m], used)
        rank += 1
        small_rows = 0
    return rank


@inline
def _dot(a: np.ndarray, b: np.ndarray, n: int) -> float:
    total = 0.0
    for j in range(n):
        total += a[j] * b[j]
    return total


@jit_sums
def _triangle(
    lines: np.ndarray, length: int, pitch: int, rank: int, out: np.ndarray, scratch: _Scratch
) -> bool:
    """R of some lines' QR decomposition. False if they are nearly dependent."""
    start = at(lines, 0)
    dgemm(TRANSPOSED, PLAIN, rank, rank, length, 1.0, start, pitch, start, pitch, 0.0, at(out, 0), rank)
    for k in range(rank):
        scratch.squares[k] = out[k * rank + k]
        out[k * rank + k + 1 : (k + 1) * rank] = 0.0
    dpotf2(UPPER, rank, at(out, 0), rank, at(scratch.info, 0))
    is_sound = scratch.info[0] == 0
    for k in range(rank):
        is_sound &= out[k * rank + k] ** 2 > _INDEPENDENT * scratch.squares[k]
    return is_sound


@jit_sums
def _rotate(rows: np.ndarray, rank: int, squares: np.ndarray) -> None:
    """One sweep over the pairs of rows, which leaves the longer of each pair first."""
    for i in range(rank):
        squares[i] = _dot(rows[2 * rank * i :], rows[2 * rank * i :], rank)
    for i in range(rank):
        upper = rows[2 * rank * i :]
        for k in range(i + 1, rank):
            lower, a, b = rows[2 * rank * k :], squares[i], squares[k]
            overlap = _dot(upper, lower, rank)
            if overlap**2 <= _ORTHOGONAL * a * b and a >= b:
                continue
            half = (a - b) / 2
            root = np.sqrt(half**2 + overlap**2)
            cosine, sine = (root + half, overlap) if half >= 0 else (overlap, root - half)
            scale = 1 / np.sqrt(cosine**2 + sine**2)
            cosine, sine = cosine * scale, sine * scale
            for j in range(2 * rank):
                upper[j], lower[j] = cosine * upper[j] + sine * lower[j], cosine * lower[j] - sine * upper[j]
            squares[i] = (a + b) / 2 + root
            squares[k] = max(a * b - overlap**2, 0.0) / squares[i]


@jit_sums
def _recompress(block: Any, allowed: float, terms: np.ndarray, scratch: _Scratch) -> float:
    """Replace a block's terms by fewer. Returns its squared norm, or ∞ if the terms stay as they are."""
    m, n, rank, pitch, rows = block.m, block.n, block.rank, block.m + block.n, scratch.rows
    left, right = scratch.triangles[0], scratch.triangles[1]
    if not (
        _triangle(terms[n:], m, pitch, rank, left, scratch)
        and _triangle(terms, n, pitch, rank, right, scratch)
    ):
        return np.inf
    dgemm(
        PLAIN,
        TRANSPOSED,
        rank,
        rank,
        rank,
        1.0,
        at(right, 0),
        rank,
        at(left, 0),
        rank,
        0.0,
        at(rows, 0),
        2 * rank,
    )
    for i in range(rank):
        for j in range(rank):
            rows[(2 * i + 1) * rank + j] = i == j
    for _ in range(_SWEEPS):
        _rotate(rows, rank, scratch.squares)
    kept, square = rank, 0.0
    for i in range(rank - 1, -1, -1):
        square += _dot(rows[2 * rank * i :], rows[2 * rank * i :], rank)
        kept -= square <= allowed
    block.rank, new, rotations = kept, terms[rank * pitch :], at(rows, rank)
    dgemm(
        TRANSPOSED,
        PLAIN,
        rank,
        kept,
        rank,
        1.0,
        at(left, 0),
        rank,
        rotations,
        2 * rank,
        0.0,
        at(right, 0),
        rank,
    )
    dgemm(PLAIN, PLAIN, n, kept, rank, 1.0, at(terms, 0), pitch, at(right, 0), rank, 0.0, at(new, 0), pitch)
    dtrsm(LEFT, UPPER, PLAIN, PLAIN, rank, kept, 1.0, at(left, 0), rank, rotations, 2 * rank)
    dgemm(PLAIN, PLAIN, m, kept, rank, 1.0, at(terms, n), pitch, rotations, 2 * rank, 0.0, at(new, n), pitch)
    _copy(new, terms, kept * pitch)
    return square


@inline
def _copy(source: np.ndarray, target: np.ndarray, n: int) -> None:
    for j in range(n):
        target[j] = source[j]


@jit_sums
def _compress_block(kernel: _Kernel, block: Any, tolerance: float, out: np.ndarray, scratch: _Scratch) -> int:
    """Write a block's numbers and choose their precision. Returns how many they are."""
    m, n, square = block.m, block.n, 0.0
    allowed = tolerance**2 * min(m, n)
    if block.rank != DENSE:
        block.rank = _cross_approximate(kernel, block, _CROSS_SHARE * allowed, out, scratch.used[:m])
    if block.rank > 0:
        square = _recompress(block, _DROPPED_SHARE * allowed, out, scratch)
    size = block.rank * (m + n)
    if block.rank == DENSE or size > m * n:
        block.rank, size = DENSE, m * n
        for i in range(m):
            _line(kernel, block.top + i, block.left, n, out[i * n :])
        square = _dot(out, out, size)
    # The small eigenvalues that nearly repeated sites give a diagonal block would not survive rounding.
    block.is_single = block.top != block.left and _SINGLE_ROUNDING**2 * square <= _ROUNDED_SHARE * allowed
    return size


@jit_sums
def _fill(
    kernel: _Kernel,
    layout: np.ndarray,
    tolerance: float,
    singles: np.ndarray,
    doubles: np.ndarray,
    scratch: _Scratch,
) -> tuple[int, int, int]:
    """Compress blocks while there is room. Returns how many are done, and the numbers of each precision."""
    n_singles = n_doubles = 0
    for done in range(len(layout)):
        block = layout[done]
        if n_singles + n_doubles + _room(block) > len(doubles):
            return done, n_singles, n_doubles
        size = _compress_block(kernel, block, tolerance, doubles[n_doubles:], scratch)
        if block.is_single:
            _copy(doubles[n_doubles:], singles[n_singles:], size)
            block.start, n_singles = n_singles, n_singles + size
        else:
            block.start, n_doubles = n_doubles, n_doubles + size
    return len(layout), n_singles, n_doubles
