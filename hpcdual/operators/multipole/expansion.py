"""The expansions of all levels of a tree, made by the ranks together."""

import itertools
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import partial

import numpy as np

from hpcdual.geometry.tree import Cube
from hpcdual.kernels.profile import Profile
from hpcdual.operators.multipole.interactions import Prices
from hpcdual.operators.multipole.skeleton import Skeleton, find_skeleton
from hpcdual.operators.multipole.translation import Matrices, padded, shared_matrices
from hpcdual.parallel.job import Job
from hpcdual.parallel.team import Team
from hpcdual.system.trees import Census

_REACH_SHARE = 0.25  # Of the tolerance, for the sources that are left out.
_MOST_DIRECT = 1e5  # Sources for each site. A level with more keeps its expansions, however inaccurate.


@dataclass(frozen=True)
class Expansion:
    """For the cells of one level. The rank k is a whole number of vectors; spare nodes have no weight."""

    order: int
    skeleton: np.ndarray  # (d, k), from the cell's centre
    from_moments: np.ndarray  # (k, order^d): Chebyshev moments to skeleton weights
    grading: np.ndarray  # (k, k): skeleton weights to coordinates of falling importance
    far: Matrices  # between graded coordinates, for each of `far_offsets`
    price: float  # Of one of those, in kernel values.

    @classmethod
    def of(cls, skeleton: Skeleton, far: Matrices, team: Team) -> "Expansion":
        """A translation with k terms costs about k²/16 + k. Hosts may round apart, but must agree on it."""
        terms = far.layout[far.layout[:, 1] > 0, 1]
        price = float(team.max(np.mean(terms**2 / 16 + terms) if len(terms) else 1))
        spare = (0, padded(len(skeleton.grading)) - len(skeleton.grading))
        nodes, from_moments = (
            np.pad(skeleton.nodes, ((0, 0), spare)),
            np.pad(skeleton.from_moments, (spare, (0, 0))),
        )
        return cls(skeleton.order, nodes, from_moments, np.pad(skeleton.grading, spare), far, price)

    @property
    def rank(self) -> int:
        return self.skeleton.shape[1]


@dataclass(frozen=True)
class Expansions:
    """The finest levels, up to one that is out of reach or whose cells are too large to expand.

    Cells further apart than `reach` do not interact, and no expansion holds across the kernel's `edge`.
    """

    levels: dict[int, Expansion]
    to_parent: dict[int, Matrices]  # by the child's level; one matrix for each corner
    reach: float
    edge: float

    def prices(self, depth: int, cube: Cube) -> Prices:
        """For a tree of `depth` levels."""
        prices = Prices(np.zeros(depth), np.zeros(depth), self.reach / cube.width, self.edge / cube.width)
        for level, expansion in self.levels.items():
            if level < depth:
                prices.ranks[level], prices.translations[level] = expansion.rank, expansion.price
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


def _reach(profile: Profile, cube: Cube, n: float, far_counts: np.ndarray, tolerance: float) -> float:
    """Only the sources a little beyond the reach count, and those of one level outnumber them."""
    furthest = profile.reach(_REACH_SHARE * tolerance / np.sqrt(n))
    if furthest == np.inf:
        return furthest
    level = int(np.floor(np.log2(cube.width / furthest)))
    count = far_counts[min(level + 1, len(far_counts) - 1)] if level >= 2 and len(far_counts) > 2 else n
    return profile.reach(_REACH_SHARE * tolerance / np.sqrt(count))


def _skeletons(
    job: Job, levels: Sequence[int], make: Callable[[int], Skeleton | None]
) -> dict[int, Skeleton]:
    """The finest levels, up to the first that has none. Each is one rank's work."""
    makers = dict(zip(levels, job.take_turns(len(levels)).tolist(), strict=True))
    mine = [level for level in levels if makers[level] == job.team.rank]
    own = dict(zip(mine, job.map(make, mine), strict=True))
    made = {level: job.team.broadcast(own.pop(level, None), makers[level]) for level in levels}
    failed = max((level for level in levels if made[level] is None), default=0)
    return {level: made[level] for level in levels if level > failed}


def build_expansions(
    job: Job, profile: Profile, cube: Cube, sources: Census, depth: int, tolerance: float
) -> Expansions:
    """For the levels below `depth`. Collective."""
    far_counts, offsets = _far_source_counts(sources, cube.dim, depth), far_offsets(cube.dim)
    reach = job.team.broadcast(_reach(profile, cube, sources.sites[0], far_counts, tolerance))
    widths = cube.width / 2.0 ** np.arange(depth)
    far_counts[widths >= reach] = 0
    # The closest separated cells span three widths, which must fit inside an edge.
    needed = [level for level in range(2, depth) if widths[level] < min(reach, profile.edge / 3)]
    limit = tolerance if far_counts.max(initial=0) <= _MOST_DIRECT else np.inf
    skeletons = _skeletons(
        job,
        needed,
        lambda k: find_skeleton(profile, cube.dim, widths[k], far_counts[k::-1], tolerance, limit),
    )

    if not skeletons:
        return Expansions({}, {}, reach, profile.edge)
    children, corners = list(skeletons)[1:], range(2**cube.dim)
    recipes = [partial(s.translation, profile, offset) for s in skeletons.values() for offset in offsets]
    recipes += [
        partial(skeletons[k].to_parent, skeletons[k - 1], corner) for k in children for corner in corners
    ]
    data, layout = shared_matrices(job, recipes)
    far, upward = np.split(layout, [len(skeletons) * len(offsets)])
    levels = {
        k: Expansion.of(skeleton, Matrices(data, rows), job.team)
        for (k, skeleton), rows in zip(skeletons.items(), far.reshape(-1, len(offsets), 3), strict=True)
    }
    to_parent = {
        k: Matrices(data, rows) for k, rows in zip(children, upward.reshape(-1, len(corners), 3), strict=True)
    }
    return Expansions(levels, to_parent, reach, profile.edge)
