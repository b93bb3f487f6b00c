"""Which ranks take which supernodes. Rank 0 plans it from their sizes alone."""

import heapq
from collections import defaultdict
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from hpcdual.parallel.team import Team
from hpcdual.solvers.sparse.supernodes import (
    FLOPS_PER_MOVE,
    FLOPS_PER_NODE,
    NO_PARENT,
    Supernode,
    children_of,
)

STEP = 256  # Columns that the ranks of a shared front eliminate at once: enough for BLAS's full speed.
_FLOPS_PER_ENTRY = 400  # Clearing, storing and solving with an entry of L take as long as so many flops.
_SLACK = 0.03  # Of a rank's mean work: how uneven one halving of a group may be.
_LEAST_SLACK = 1e7  # Flops. Sharing less work than this costs more than it saves.
_THREAD_SLACK = 1.1  # The heaviest subtree against a thread's share.


class Group(NamedTuple):
    """Consecutive ranks. Row i of a front that they share belongs to the rank `first + i % size`."""

    first: int
    size: int

    @property
    def ranks(self) -> range:
        return range(self.first, self.first + self.size)


class Outline:
    """The sizes of some supernodes, in ascending order: k columns with r rows below them."""

    def __init__(self, table: np.ndarray) -> None:
        """`table` is as `rows_of` gives it. A parent that is not in it counts as none."""
        self.starts, k, r, parents = table[np.argsort(table[:, 0])].T
        self.parents = np.where(
            np.isin(parents, self.starts), np.searchsorted(self.starts, parents), NO_PARENT
        )
        self.children, self.widths = children_of(self.parents), k
        self.stored, self.flops = k * (k + r), k**3.0 / 3 + k**2.0 * r + k * r**2.0
        moves = FLOPS_PER_MOVE * r**2.0 / 2
        self.subtree_work = self.flops + moves + _FLOPS_PER_ENTRY * self.stored + FLOPS_PER_NODE
        for node, parent in enumerate(self.parents.tolist()):
            if parent != NO_PARENT:
                self.subtree_work[parent] += self.subtree_work[node]

    @staticmethod
    def rows_of(supernodes: list[Supernode]) -> np.ndarray:
        rows = [(node.start, node.width, len(node.below), node.parent) for node in supernodes]
        return np.array(rows, np.int64).reshape(len(rows), 4)

    def hand_down(self, labels: np.ndarray) -> None:
        """A supernode with a negative label takes its parent's."""
        for node in reversed(np.flatnonzero(labels < 0).tolist()):
            labels[node] = labels[self.parents[node]]


def _even_cut(work: np.ndarray, ranks: int, slack: float) -> tuple[int, int] | None:
    """How many of the trees go to how many of the ranks, so that all ranks get about the same work."""
    left, total = np.cumsum(work)[:-1], work.sum()
    counts = np.clip(np.rint(ranks * left / total), 1, ranks - 1)
    unevenness = np.abs(np.array([left / counts, (total - left) / (ranks - counts)]) - total / ranks).max(
        axis=0
    )
    even = np.flatnonzero(unevenness <= slack)
    if not len(even):
        return None
    best = even[np.lexsort((unevenness[even], np.abs(counts[even] - ranks / 2)))[0]]
    return int(best) + 1, int(counts[best])


def _groups(outline: Outline, ranks: int) -> tuple[np.ndarray, np.ndarray]:
    """The first rank and the size of each supernode's group, which lies within that of its parent.

    A group that can be cut in proportion to the work of its trees is cut. Otherwise it shares the root of
    the heaviest tree, whose children take its place.
    """
    work, roots = outline.subtree_work, outline.children[NO_PARENT]
    slack = max(_SLACK * work[roots].sum() / ranks, _LEAST_SLACK)
    firsts, sizes = np.full(len(work), -1), np.ones(len(work), np.int64)
    pending = [(list(roots), Group(0, ranks))]
    while pending:
        forest, group = pending.pop()
        if group.size == 1 or work[forest].sum() <= slack:
            firsts[forest] = group.first
        elif cut := _even_cut(work[forest], group.size, slack):
            trees, count = cut
            pending.append((forest[:trees], Group(group.first, count)))
            pending.append((forest[trees:], Group(group.first + count, group.size - count)))
        else:
            heaviest = int(work[forest].argmax())
            firsts[forest[heaviest]], sizes[forest[heaviest]] = group
            forest[heaviest : heaviest + 1] = outline.children[forest[heaviest]]
            pending.append((forest, group))
    outline.hand_down(firsts)
    return firsts, sizes


@dataclass(frozen=True)
class Schedule:
    """The columns from `starts[i]` belong to the group of `sizes[i]` ranks from `firsts[i]`.

    Such a span is one shared front, or any number of supernodes of one rank. Messages travel in rounds that
    all ranks count alike, and a shared front has those from `first_rounds[i]` to `last_rounds[i]`.
    """

    starts: np.ndarray
    firsts: np.ndarray
    sizes: np.ndarray
    first_rounds: np.ndarray
    last_rounds: np.ndarray
    stored: int
    flops: float

    @classmethod
    def of(cls, outline: Outline, ranks: int) -> "Schedule":
        firsts, sizes = _groups(outline, ranks)
        rounds, clocks = np.zeros((2, len(sizes)), np.int64), np.zeros(ranks, np.int64)
        for node in sorted(np.flatnonzero(sizes > 1).tolist(), key=sizes.__getitem__):
            members = slice(firsts[node], firsts[node] + sizes[node])
            # One round to agree that all is well, one for each child, and two for each step.
            needed = 1 + len(outline.children[node]) + 2 * -(-outline.widths[node] // STEP)
            rounds[:, node] = clocks[members].max() + np.array([0, needed])
            clocks[members] = rounds[1, node]
        new = (sizes > 1) | (np.diff(sizes, prepend=0) != 0) | (np.diff(firsts, prepend=-1) != 0)
        totals = int(outline.stored.sum()), float(outline.flops.sum())
        return cls(outline.starts[new], firsts[new], sizes[new], rounds[0, new], rounds[1, new], *totals)

    def spans(self, columns: np.ndarray | int) -> np.ndarray:
        return np.asarray(np.searchsorted(self.starts, columns, "right") - 1)

    def group(self, start: int) -> Group:
        span = self.spans(start)
        return Group(int(self.firsts[span]), int(self.sizes[span]))

    def rounds(self, start: int) -> range:
        span = self.spans(start)
        return range(self.first_rounds[span], self.last_rounds[span])


def plan(team: Team, supernodes: list[Supernode]) -> tuple[Schedule, list[Supernode]]:
    """Deal the supernodes that the ranks give. Each rank gets its own and their children. Collective."""
    tables = team.gather(Outline.rows_of(supernodes))
    schedule: Schedule = team.from_root(lambda: Schedule.of(Outline(np.vstack(tables)), team.size))
    outgoing = defaultdict(list)
    for node in supernodes:
        for rank in schedule.group(node.start if node.parent == NO_PARENT else node.parent).ranks:
            outgoing[rank].append(node)
    arrived = [node for share in team.exchange(outgoing).values() for node in share]
    return schedule, sorted(arrived, key=lambda node: node.start)


def split_among_threads(outline: Outline, threads: int) -> np.ndarray:
    """The thread of each supernode, or `threads` for those above the subtrees, which all work on together."""
    work, labels = outline.subtree_work, np.full(len(outline.starts), -1)
    pool = sorted((-work[root], root) for root in outline.children[NO_PARENT])
    remaining = work[outline.children[NO_PARENT]].sum()
    while pool and -pool[0][0] > _THREAD_SLACK * remaining / threads:
        _, node = heapq.heappop(pool)
        labels[node] = threads
        remaining -= work[node] - work[outline.children[node]].sum()
        for child in outline.children[node]:
            heapq.heappush(pool, (-work[child], child))
    loads = np.zeros(threads)
    for _, root in sorted(pool):
        labels[root] = loads.argmin()
        loads[labels[root]] += work[root]
    outline.hand_down(labels)
    return labels
