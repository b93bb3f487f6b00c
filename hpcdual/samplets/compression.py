"""The compressed kernel matrix: its parameters, and its parts on the ranks and in shards."""

import math
from dataclasses import dataclass
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from hpcdual.errors import InputError
from hpcdual.io.files import fingerprint, format_bytes
from hpcdual.io.pieces import read_piece, write_piece
from hpcdual.kernels.profile import Profile
from hpcdual.parallel.job import Job
from hpcdual.samplets.assembly import Work, assemble_clusters
from hpcdual.samplets.basis import Basis
from hpcdual.samplets.tables import Tables, make_tables
from hpcdual.system.settings import SampletSettings

_ADVICE = "raise samplets.threshold, lower samplets.moments or samplets.degree, or use fmm with cg"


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
    def of(cls, settings: SampletSettings, n: int, dim: int, tolerance: float) -> "Parameters":
        """With a threshold, the rest defaults to the paper's.

        Without, all follows from the error of a product.
        """
        moments = settings.moments or {1: 6, 2: 6, 3: 4}[dim]
        if settings.threshold is not None:
            return cls(
                moments,
                settings.degree or {1: 10, 2: 10, 3: 6}[dim],
                settings.cutoff or 0.5,
                settings.threshold,
            )
        entry = tolerance / math.sqrt(n)
        cutoff = settings.cutoff or round(min(0.5, 2 * entry ** (0.5 / moments)), 2) or 0.01
        degree = math.ceil(math.log(entry) / math.log(min(cutoff / 3.5, 0.5))) - 2
        return cls(
            moments,
            settings.degree or int(np.clip(degree, moments, {1: 20, 2: 16, 3: 8}[dim])),
            cutoff,
            tolerance / 30,
        )


class Entries(NamedTuple):
    """Entries on and above the diagonal."""

    rows: np.ndarray
    columns: np.ndarray
    values: np.ndarray

    @classmethod
    def join(cls, parts: list["Entries"]) -> "Entries":
        empty = cls(np.empty(0, np.int32), np.empty(0, np.int32), np.empty(0))
        return cls(*(np.concatenate(arrays) for arrays in zip(empty, *parts, strict=True)))


def check_size(job: Job, n: int, dim: int, parameters: Parameters) -> None:
    """The basis and its expansions, which every rank holds."""
    scaling, nodes = (
        min(math.comb(parameters.moments - 1 + dim, dim), n),
        min((parameters.degree + 1) ** dim, n),
    )
    needed = 16.0 * n * scaling * (5 + math.log2(max(nodes / scaling, 1))) + 8.0 * nodes**2
    if n >= 2**31 or needed > max(job.memory, 2**29):
        raise InputError(f"the samplet basis needs about {format_bytes(needed)} on each rank: {_ADVICE}")


class Compressed:
    """T A Tᵀ without its small entries. Collective. Each rank holds `parts`: the columns of its subtrees.

    Rank 0 also holds those of the top of the tree.
    """

    def __init__(
        self, job: Job, basis: Basis, profile: Profile, parameters: Parameters, folder: Path | None = None
    ) -> None:
        self._job, self._profile, self._parameters, self.basis, team = (
            job,
            profile,
            parameters,
            basis,
            job.team,
        )
        self._folder, shape = folder, basis.shape
        self._identity = fingerprint(basis.points, basis.order, profile, parameters) if folder else ""
        job.work_in_use.append(self._identity)
        own = range(basis.shares[team.rank], basis.shares[team.rank + 1])
        stored = {number: self._read(number) for number in (*own, *[-1] * team.is_root)}
        job.note_resumed("shards", int(team.sum(sum(part is not None for part in stored.values()))))
        tables = (
            make_tables(job, basis, parameters.degree, parameters.cutoff) if None in stored.values() else None
        )
        sizes: list[int] = []

        def subtree(number: int) -> tuple[Entries, np.ndarray]:
            job.stop_if_requested()
            part = stored[number] or self._assemble(
                tables, number, range(shape.top, shape.depth + 1), np.empty(0)
            )
            sizes.append(16 * len(part[0].values))
            if (expected := np.mean(sizes) * len(own)) > max(job.memory / 2, 2**28):
                raise InputError(
                    f"the compressed matrix would take about {format_bytes(expected)} on a rank: {_ADVICE}"
                )
            job.reporter.progress(len(sizes) / len(own), f"subtree {len(sizes)} of {len(own)} on rank 0")
            return part

        with team.together():
            results = job.map(subtree, own)
        self.parts = [entries for entries, _ in results]
        roots = [blocks for share in team.gather([blocks for _, blocks in results]) for blocks in share]
        team.on_root(
            lambda: self.parts.append(
                (stored[-1] or self._assemble(tables, -1, range(shape.top), np.concatenate(roots)))[0]
            )
        )
        self.nonzeros = 2 * int(team.sum(sum(len(part.values) for part in self.parts))) - shape.n

    def _path(self, number: int) -> Path:
        assert self._folder is not None
        return self._folder / f"{self._identity[:12]}-samplets-{number + 1:06d}.h5"

    def _read(self, number: int) -> tuple[Entries, np.ndarray] | None:
        arrays = read_piece(self._path(number), self._identity) if self._folder else None
        return (
            (Entries(*(arrays[name] for name in Entries._fields)), arrays["root_blocks"]) if arrays else None
        )

    def _assemble(
        self, tables: Tables | None, number: int, levels: range, below: np.ndarray
    ) -> tuple[Entries, np.ndarray]:
        """Subtree `number`, or the top for -1, from the finest of its levels up."""
        assert tables is not None
        work, parts, code, threshold = (
            Work.of(tables, self._parameters.moments),
            [],
            self._profile.code,
            self._parameters.threshold,
        )
        for level in reversed(levels):
            count = 2 ** (level - levels[0])
            first = 2**level - 1 + max(number, 0) * count
            last, start = first + count, tables.offsets[first]
            below_start = tables.offsets[min(2 * first + 1, len(tables.offsets) - 1)]
            above = np.empty((tables.offsets[last] - start) * tables.scaling**2)
            while first < last:
                first, size = assemble_clusters(
                    tables, code, work, level, first, last, below, below_start, above, start, threshold
                )
                parts.append(
                    Entries(work.rows[:size].copy(), work.columns[:size].copy(), work.values[:size].copy())
                )
            below = above
        entries = Entries.join(parts)
        if self._folder:
            write_piece(self._path(number), self._identity, entries._asdict() | {"root_blocks": below})
        return entries, below

    def upper(self) -> Any:
        """The upper triangle as a COO array on rank 0, and None elsewhere. Collective."""
        from scipy.sparse import coo_array

        parts, n = [part for share in self._job.team.gather(self.parts) for part in share], self.basis.shape.n
        rows, columns, values = Entries.join(parts)
        return coo_array((values, (rows, columns)), shape=(n, n)) if self._job.team.is_root else None


def symmetric(triangle: Any) -> Any:
    """The whole CSR array of which one triangle is given."""
    from scipy.sparse import diags_array

    return (triangle + triangle.T - diags_array(triangle.diagonal())).tocsr()
