"""The compressed kernel matrix: its parameters, and its parts on the ranks and in shards."""

import math
from collections import defaultdict
from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from hpcdual.errors import InputError
from hpcdual.io.files import format_bytes
from hpcdual.io.identity import Identity, Spread
from hpcdual.io.pieces import FirstVersion, first_version_names, read_piece, write_piece
from hpcdual.kernels.profile import Term
from hpcdual.parallel.job import Job
from hpcdual.samplets.assembly import Blocks, Span, Work, assemble_clusters
from hpcdual.samplets.basis import Basis
from hpcdual.samplets.clusters import Shape
from hpcdual.samplets.dealing import first_version_positions, subtree_starts
from hpcdual.samplets.tables import ABSENT, Tables, make_tables, place_of
from hpcdual.solvers.sparse.matrix import Entries
from hpcdual.system.linear import System
from hpcdual.system.settings import SampletSettings

_ADVICE = "raise samplets.threshold, lower samplets.moments or samplets.degree, or use fmm with cg"
_ALWAYS_ALLOWED = 2**29  # Bytes. A budget below this is meant for footprints, which can be streamed.


@dataclass(frozen=True)
class Parameters:
    moments: int
    degree: int
    cutoff: float
    threshold: float

    @property
    def identity(self) -> str:
        return (
            f"Parameters(moments={self.moments}, degree={self.degree}, cutoff={self.cutoff}, "
            f"threshold={self.threshold})"
        )

    @classmethod
    def for_system(cls, settings: SampletSettings, system: System, tolerance: float) -> "Parameters":
        return cls.of(settings, system.n, system.dim, tolerance, system.profile.total_weight)

    @classmethod
    def of(
        cls, settings: SampletSettings, n: int, dim: int, tolerance: float, at_zero: float = 1.0
    ) -> "Parameters":
        """With a threshold, the rest defaults to the paper's.

        Without, all follows from the error of a product, which allows ε = tolerance / √n in each entry of A.
        What the cutoff η drops falls like η^(2 moments), and what the expansions miss like (η / 3.5)^degree.
        The factors are fitted to measured errors, and the degree is capped where its nodes get too many.
        """
        moments = settings.moments or {1: 6, 2: 6, 3: 4}[dim]
        if settings.threshold is not None:
            return cls(
                moments,
                settings.degree or {1: 10, 2: 10, 3: 6}[dim],
                settings.cutoff or 0.5,
                settings.threshold,
            )
        entry = tolerance / math.sqrt(n) / at_zero  # Relative to K(x, x).
        cutoff = settings.cutoff or round(min(0.5, 2 * entry ** (0.5 / moments)), 2) or 0.01
        degree = math.ceil(math.log(entry) / math.log(min(cutoff / 3.5, 0.5))) - 2
        return cls(
            moments,
            settings.degree or int(np.clip(degree, moments, {1: 20, 2: 16, 3: 8}[dim])),
            cutoff,
            tolerance / 30,
        )


def check_size(job: Job, n: int, dim: int, parameters: Parameters, *, whole: bool = False) -> None:
    """A rank's share of the basis and its expansions, or with `whole` all of them."""
    shape, nodes = Shape(n, dim, parameters.moments), min((parameters.degree + 1) ** dim, n)
    share = n if whole else n / min(job.team.size, 2**shape.top)
    # For each site and scaling distribution: two copies of two filters, and weights on each level that
    # keeps its sites as nodes, and on all the levels above together.
    needed = 16.0 * share * shape.scaling * (5 + math.log2(max(nodes / shape.scaling, 1))) + 8.0 * nodes**2
    if n >= 2**31 or needed > max(job.memory, _ALWAYS_ALLOWED):
        raise InputError(f"the samplet basis needs about {format_bytes(needed)} on each rank: {_ADVICE}")


def matrix_identity(system: System, basis: Basis, parameters: Parameters) -> Identity:
    """Collective."""
    order = basis.to_tree(system.sites.runs.numbers[None])[0]
    return Identity(system.team, Spread(basis.points, axis=1), Spread(order), system.profile, parameters)


def system_basis(system: System, parameters: Parameters, folder: Path | None) -> Basis:
    """With the tree of version 1 if `folder` holds a matrix or factor of that version for it. Collective."""
    job, sites, shape = system.job, system.sites, Shape(system.n, system.dim, parameters.moments)
    check_size(job, system.n, system.dim, parameters)
    if folder and job.team.from_root(lambda: first_version_names(folder)):
        basis = Basis(job, sites, shape, first_version_positions(sites, shape))
        stored = matrix_identity(system, basis, parameters), Identity(job.team, system.identity, parameters)
        if found := [name for identity in stored if (name := identity.stored_in(folder))]:
            job.work_in_use.extend(found)  # A later run needs them to choose this tree again.
            return basis
    return Basis(job, sites, shape, subtree_starts(sites, shape))


class _Piece(NamedTuple):
    """The columns of a subtree, or of one cluster above them, and the blocks that its parent needs."""

    entries: Entries
    root_blocks: np.ndarray


class _Shards:
    """A file for each piece. Version 1 has one for all clusters above the subtrees, which rank 0 reads."""

    def __init__(self, folder: Path | None, identity: str, top: int) -> None:
        self._folder, self._identity, self._top = folder, identity, top

    def _name(self, level: int, index: int) -> str:
        return f"{index + 1:06d}" if level == self._top else f"top-{level}-{index}"

    def _read(self, name: str) -> _Piece | None:
        if self._folder is None:
            return None
        arrays = read_piece(self._folder / f"{self._identity[:12]}-samplets-{name}.h5", self._identity)
        return (
            _Piece(Entries(*(arrays[key] for key in Entries._fields)), arrays["root_blocks"])
            if arrays
            else None
        )

    def read(self, level: int, index: int) -> _Piece | None:
        return self._read(self._name(level, index))

    def read_whole_top(self) -> _Piece | None:
        return self._read("000000") if isinstance(self._identity, FirstVersion) else None

    def write(self, level: int, index: int, piece: _Piece) -> None:
        if self._folder is not None:
            path = self._folder / f"{self._identity[:12]}-samplets-{self._name(level, index)}.h5"
            write_piece(path, self._identity, piece.entries._asdict() | {"root_blocks": piece.root_blocks})


def _assemble(tables: Tables, work: Work, root: int, height: int, below: np.ndarray) -> _Piece:
    """The cluster at the place `root` and `height` levels of its descendants, whose children have `below`."""
    clusters, firsts, parts = tables.clusters, [root], []
    for _ in range(height + 1):
        firsts.append(int(clusters["first_child"][firsts[-1]]))
    blocks = Blocks(below, 0 if firsts[-1] == ABSENT else int(clusters["near_start"][firsts[-1]]))
    for generation in reversed(range(height + 1)):
        first, stop = firsts[generation], firsts[generation] + 2**generation
        first_pair = int(clusters["near_start"][first])
        above = Blocks(
            np.empty((clusters["near_stop"][stop - 1] - first_pair) * tables.scaling**2), first_pair
        )
        while first < stop:
            first += assemble_clusters(tables, work, Span(first, stop - first), blocks, above)
            parts.append(Entries(*(array[: work.n_found[0]].copy() for array in work.found)))
        blocks = above
    return _Piece(Entries.join(parts), blocks.values)


class _Compression:
    """One rank's work on the pieces of one term's matrix."""

    def __init__(
        self, system: System, term: Term, basis: Basis, parameters: Parameters, shards: _Shards
    ) -> None:
        self._job, self._term, self._parameters = system.job, term, parameters
        self._dealing, self._shards, team, top = basis.dealing, shards, system.team, basis.shape.top
        whole_top = team.on_root(shards.read_whole_top)
        self._levels = range(top if team.any(whole_top is not None) else 0, top + 1)
        self._parts = [whole_top.entries] if whole_top else []
        own = [
            (level, index)
            for level in self._levels
            for index in self._dealing.clusters[level].numbers.tolist()
        ]
        self._stored = {key: piece for key in own if (piece := shards.read(*key))}
        self._job.note_resumed("shards", int(team.sum(len(self._stored) + len(self._parts))))
        if team.any(len(self._stored) < len(own)):
            self._tables = make_tables(self._job, basis, parameters.degree, parameters.cutoff, term)

    def _piece(self, level: int, index: int, height: int, below: np.ndarray) -> _Piece:
        self._job.stop_if_requested()
        if (level, index) in self._stored:
            return self._stored[level, index]
        tables, parameters = self._tables, self._parameters
        work = Work.of(
            tables, self._term.profile.code, parameters.moments, parameters.threshold / self._term.weight
        )
        piece = _assemble(tables, work, place_of(tables, level, index), height, below)
        if self._term.weight != 1:
            piece.entries.values[:] *= self._term.weight
        self._shards.write(level, index, piece)
        return piece

    def _subtrees(self) -> dict[int, _Piece]:
        job, shape, own = self._job, self._dealing.shape, self._dealing.subtrees.numbers.tolist()
        sizes = []

        def subtree(index: int) -> _Piece:
            piece = self._piece(shape.top, index, shape.depth - shape.top, np.empty(0))
            sizes.append(sum(array.nbytes for array in piece.entries))
            if (expected := np.mean(sizes) * len(own)) > max(job.memory, _ALWAYS_ALLOWED) / 2:
                raise InputError(
                    f"the compressed matrix would take about {format_bytes(expected)} on a rank: {_ADVICE}"
                )
            job.reporter.progress(len(sizes) / len(own), f"subtree {len(sizes)} of {len(own)} on rank 0")
            return piece

        with job.team.together():
            return dict(zip(own, job.map(subtree, own), strict=True))

    def _parents(self, level: int, children: dict[int, _Piece]) -> dict[int, _Piece]:
        team, runs = self._job.team, self._dealing.clusters[level]
        outgoing = defaultdict[int, dict[int, np.ndarray]](dict)
        for index, piece in children.items():
            outgoing[int(runs.owners(np.array(index // 2)))][index] = piece.root_blocks
        below = {
            index: blocks for share in team.exchange(outgoing).values() for index, blocks in share.items()
        }

        def parent(index: int) -> _Piece:
            return self._piece(level, index, 0, np.append(below[2 * index], below[2 * index + 1]))

        with team.together():
            return dict(zip(runs.numbers.tolist(), self._job.map(parent, runs.numbers.tolist()), strict=True))

    def run(self) -> list[Entries]:
        levels = [self._subtrees()]
        for level in reversed(self._levels[:-1]):
            levels.append(self._parents(level, levels[-1]))
        return [piece.entries for pieces in levels for piece in pieces.values()] + self._parts


def compress(system: System, basis: Basis, parameters: Parameters, folder: Path | None) -> list[Entries]:
    """The upper triangle of T A Tᵀ without its small entries, numbered from coarse to fine. Collective.

    A rank gets the columns of its own clusters. Each term is compressed by the distances in its own metric.
    """
    whole, terms, parts = matrix_identity(system, basis, parameters), system.profile.terms, []
    for number, term in enumerate(terms):
        own = whole if len(terms) == 1 else Identity(system.team, whole, number)
        identity = own.for_folder(folder) if folder else ""
        system.job.work_in_use.append(identity)
        parts.append(
            _Compression(system, term, basis, parameters, _Shards(folder, identity, basis.shape.top)).run()
        )
    return parts[0] if len(terms) == 1 else [_added(pieces) for pieces in zip(*parts, strict=True)]


def _added(pieces: Sequence[Entries]) -> Entries:
    """With one entry in each place."""
    rows, columns, values = Entries.join(pieces)
    _, first, place = np.unique(columns.astype(np.int64) << 32 | rows, return_index=True, return_inverse=True)
    return Entries(rows[first], columns[first], np.bincount(place, values).astype(float))


def symmetric(triangle: Any) -> Any:
    """The whole CSR array of which one triangle is given."""
    from scipy.sparse import diags_array

    return (triangle + triangle.T - diags_array(triangle.diagonal())).tocsr()
