"""The expansions of each level, as accurate as a tolerance asks and no more.

The tolerance bounds the root mean square of Ãx - Ax for weights x of size 1 and random sign. An entry
error ε on a level where a site sees n others adds ε√n to it. Probes around a cell stand for those
others and carry the weights √n, so one Frobenius norm decides every truncation.
"""

import itertools
from dataclasses import dataclass

import numpy as np
from scipy.linalg import qr, solve_triangular
from scipy.linalg.blas import dtrmm, dtrmv

from hpcdual.geometry.tree import Cube
from hpcdual.kernels.profile import Profile
from hpcdual.operators.multipole import chebyshev
from hpcdual.operators.multipole.interactions import Prices
from hpcdual.operators.multipole.translation import Matrices, padded
from hpcdual.parallel.job import Job
from hpcdual.system.trees import Census

_MAX_ORDER = {1: 30, 2: 30, 3: 15}
# Shares of the tolerance, on each level. Polynomials and skeletons err on both sides of a pair and most
# near its corners, which the probes underrate.
_ORDER_SHARE, _SKELETON_SHARE, _TRANSLATION_SHARE, _REACH_SHARE = 0.05, 0.12, 0.25, 0.25
_ROUNDING = 4e-16
_NOISE = 1e-13  # Of tabulated kernels. No order or rank gets below it.
_MOST_DIRECT = 1e5  # Sources for each site. A level with more keeps its expansions, however inaccurate.


@dataclass(frozen=True)
class Expansion:
    """For the cells of one level. The rank k is a whole number of vectors; spare nodes have no weight."""

    order: int
    skeleton: np.ndarray  # (d, k), from the cell's centre
    from_moments: np.ndarray  # (k, order^d): Chebyshev moments to skeleton weights
    grading: np.ndarray  # (k, k): skeleton weights to coordinates of falling importance
    far: Matrices  # between graded coordinates, for each of `far_offsets`

    @property
    def rank(self) -> int:
        return self.skeleton.shape[1]


@dataclass(frozen=True)
class Expansions:
    """The finest levels, up to one that is out of reach or whose cells are too large to expand.

    Cells further apart than `reach` do not interact.
    """

    levels: dict[int, Expansion]
    to_parent: dict[int, Matrices]  # by the child's level; one matrix for each corner
    reach: float

    def prices(self, depth: int, cube: Cube) -> Prices:
        """For a tree of `depth` levels. A translation with k terms costs about k²/16 + k kernel values."""
        prices = Prices(np.zeros(depth), np.zeros(depth), self.reach / cube.width)
        for level, expansion in self.levels.items():
            if level < depth:
                terms = expansion.far.layout[expansion.far.layout[:, 1] > 0, 1]
                prices.ranks[level] = expansion.rank
                prices.translations[level] = np.mean(terms**2 / 16 + terms) if len(terms) else 1
        return prices


def far_offsets(dim: int) -> np.ndarray:
    """Half of the offsets in {-3, ..., 3}^d, starting with 0; the others are their negatives."""
    return np.array(list(itertools.product(range(-3, 4), repeat=dim)))[7**dim // 2 :]


def offset_codes(offsets: np.ndarray) -> np.ndarray:
    """The `Translation` codes for offsets (n, d) from the target's cell to the source's."""
    number = offsets @ 7 ** np.arange(offsets.shape[1])[::-1]
    return 2 * np.abs(number) + (number < 0)


def _far_source_counts(census: Census, dim: int, depth: int) -> np.ndarray:
    """About how many sources a site meets in the far field of each level."""
    n, far_counts = census.sites[0], np.zeros(depth)
    mates = census.squares / n
    for level in range(2, depth):
        seen = mates[level] * (6**dim - 3**dim) / 2 if level < len(mates) else 0.0
        far_counts[level] = min(max(seen, far_counts[level - 1] / 2**dim, 4.0), n)
    return far_counts


def _probes(dim: int, count: int, far_counts: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Points around a cell of width 1, and their weights. `far_counts` runs from its level up to the root."""
    random, points, weights = np.random.default_rng(0), [], []
    for shell, far_count in enumerate(far_counts[far_counts > 0]):
        size = max(count // 4**shell, 8 * dim**2)
        on_faces = random.uniform(-1, 1, (dim, size))
        on_faces[np.arange(size) % dim, np.arange(size)] = 1 - 2 * (np.arange(size) // dim % 2)
        depth = (np.arange(size) + 0.5) / size  # Most lie near the inner edge, where the kernel is rough.
        points.append(on_faces * (0.5 + 2.0**shell * (1 + 2 * depth**3)))
        weights.append(np.sqrt(far_count * 3 * depth**2 / size + 0.05 * far_count / size))
    return np.hstack(points), np.concatenate(weights)


def _first_below(squares: np.ndarray, error: float) -> int:
    """The fewest leading terms that leave a rest with a norm of at most `error`."""
    return int(np.count_nonzero(np.cumsum(squares[::-1]) > error**2))


def _rest(squares: np.ndarray, start: int) -> float:
    """The norm of the terms from `start` on, unless they are noise."""
    rest = squares[start:].sum()
    return float(np.sqrt(rest)) if rest > _NOISE**2 * squares.sum() else 0.0


def _order(
    profile: Profile, dim: int, width: float, far_counts: np.ndarray, error: float
) -> tuple[int, float]:
    """From the decay of the kernel's Chebyshev coefficients along lines through the cell.

    Also returns the error that even the highest order leaves.
    """
    probes, weights = _probes(dim, 60 * dim**2, far_counts)
    lines = np.repeat(np.random.default_rng(1).uniform(-1, 1, (dim, 8)), 32, axis=1)
    lines[0] = np.tile(chebyshev.nodes(32), 8)
    values = weights[:, None] * profile.matrix(probes * width, lines * (width / 2))
    squares = (chebyshev.to_coefficients(values.reshape(-1, 32), 32, 1) ** 2).sum(axis=0) / 8
    floor = 2 * _ROUNDING * np.sqrt(squares.sum())
    order, highest = max(_first_below(squares, max(error / np.sqrt(dim), floor)), 2), _MAX_ORDER[dim]
    return min(order, highest), _rest(squares, highest) * np.sqrt(dim)


def _skeleton(field: np.ndarray, most: int, error: float) -> tuple[np.ndarray, np.ndarray, float]:
    """Columns S and an R with field ≈ QR, R[:, S] triangular, to `error` in the mean column.

    If `most` columns are too few for that, the size of the last terms comes third, and else 0.
    """
    sketch = field if len(field) < 2 * most else np.random.default_rng(2).random((most, len(field))) - 0.5
    pivots = qr(field if sketch is field else sketch @ field, mode="r", pivoting=True)[1][:most]
    factor = qr(field[:, pivots], mode="economic", check_finite=False)[0].T @ field
    squares = (factor**2).mean(axis=1)
    floor = _ROUNDING * np.sqrt(squares.sum())
    rank = max(_first_below(squares, max(error, floor)), 1)
    usable = np.cumprod(np.abs(factor[np.arange(len(factor)), pivots[: len(factor)]]) > floor).sum()
    rank = max(min(padded(rank), usable), 1)
    rest = _rest(squares, most * 19 // 20) if rank == most < field.shape[1] else 0.0
    return pivots[:rank], factor[:rank], rest


def _graded(kernel: np.ndarray, inverse: np.ndarray, sizes: np.ndarray, error: float) -> np.ndarray:
    """inverseᵀ · kernel · inverse, cut to the leading terms that matter; `sizes` weigh rows and columns."""
    matrix = dtrmm(1.0, inverse, kernel, side=1, overwrite_b=True)
    matrix = dtrmm(1.0, inverse, matrix, trans_a=True, overwrite_b=True)
    squares = np.square(matrix)
    squares += squares.T
    kept = padded(_first_below(dtrmv(squares, sizes, lower=True) * sizes, error))
    return matrix[:kept, :kept].copy()


def _expansion(
    profile: Profile, dim: int, width: float, far_counts: np.ndarray, tolerance: float, limit: float
) -> Expansion | None:
    """None if the highest order or rank leaves an error above `limit`."""
    order, rest = _order(profile, dim, width, far_counts, _ORDER_SHARE * tolerance)
    if rest > limit:
        return None
    most = min(order**dim, {1: order, 2: 12 * order, 3: 7 * order**2 // 2}[dim])
    probes, weights = _probes(dim, max(4 * most, 64), far_counts)
    grid = chebyshev.tensor_nodes(order, dim) * (width / 2)
    field = weights[:, None] * profile.matrix(probes * width, grid)
    chosen, factor, rest = _skeleton(field, most, _SKELETON_SHARE * tolerance)
    if order == _MAX_ORDER[dim] and rest > limit:
        return None
    factor /= factor[np.arange(len(chosen)), chosen][:, None]
    grading, skeleton = np.triu(factor[:, chosen]), grid[:, chosen]
    inverse = solve_triangular(grading, np.eye(len(chosen)))
    sizes, error = np.sqrt(far_counts[0]) * (factor**2).mean(axis=1), _TRANSLATION_SHARE * tolerance
    far = [
        _graded(profile.matrix(skeleton + width * offset[:, None], skeleton).T, inverse, sizes, error)
        if np.abs(offset).max() > 1
        else np.zeros((0, 0))
        for offset in far_offsets(dim)
    ]
    spare = padded(len(chosen)) - len(chosen)
    return Expansion(
        order,
        np.pad(skeleton, ((0, 0), (0, spare))),
        np.pad(chebyshev.to_coefficients(inverse @ factor, order, dim), ((0, spare), (0, 0))),
        np.pad(grading, (0, spare)),
        Matrices.of(far),
    )


def _to_parent(child: Expansion, parent: Expansion, width: float) -> Matrices:
    dim = len(child.skeleton)
    corners = [(corner >> np.arange(dim) & 1) - 0.5 for corner in range(2**dim)]
    inside = [child.skeleton / width + corner[:, None] for corner in corners]
    return Matrices.of([parent.from_moments @ chebyshev.polynomials(x, parent.order).T for x in inside])


def build_expansions(
    job: Job, profile: Profile, cube: Cube, sources: Census, depth: int, tolerance: float
) -> Expansions:
    """For the levels below `depth`. Collective: the ranks share the levels."""

    def plan() -> tuple[np.ndarray, float, float]:
        far_counts, n = _far_source_counts(sources, cube.dim, depth), sources.sites[0]
        reach = profile.reach(_REACH_SHARE * tolerance / np.sqrt(n))
        # Only the sources a little beyond the reach count, and those of one level outnumber them.
        level = int(np.floor(np.log2(cube.width / reach)))
        far_count = far_counts[min(level + 1, depth - 1)] if level >= 2 and depth > 2 else n
        return far_counts, profile.reach(_REACH_SHARE * tolerance / np.sqrt(far_count)), tolerance

    far_counts, reach, accuracy = job.team.from_root(plan)
    widths = cube.width / 2.0 ** np.arange(len(far_counts))
    needed = [level for level in range(2, len(far_counts)) if widths[level] < reach]
    far_counts[: needed[0] if needed else 0] = 0
    limit = accuracy if far_counts.max(initial=0) <= _MOST_DIRECT else np.inf

    def build(level: int) -> tuple[int, Expansion | None]:
        return level, _expansion(profile, cube.dim, widths[level], far_counts[level::-1], accuracy, limit)

    shares = job.team.all_gather(job.map(build, needed[job.team.rank :: job.team.size]))
    built = dict(itertools.chain(*shares))
    failed = max((level for level in needed if built[level] is None), default=0)
    levels = {level: expansion for level in needed if level > failed and (expansion := built[level])}
    to_parent = {k: _to_parent(levels[k], levels[k - 1], widths[k]) for k in list(levels)[1:]}
    return Expansions(levels, to_parent, reach)
