"""A factor in shards that any number of ranks can read.

Each rank writes some shards with its rows of the panels, and one with the supernodes that it leads. A small
index comes last, so it marks a whole factor. Version 1 has all supernodes in its index, and whole panels.
"""

from collections import defaultdict
from collections.abc import Callable, Iterator
from pathlib import Path

import numpy as np

from hpcdual.io.pieces import is_intact, read_expected, read_piece, write_piece
from hpcdual.parallel.job import Job
from hpcdual.parallel.runs import Runs
from hpcdual.solvers.sparse.cholesky import Cholesky
from hpcdual.solvers.sparse.graph import by_label
from hpcdual.solvers.sparse.schedule import Outline
from hpcdual.solvers.sparse.supernodes import NO_PARENT, Supernode

_SHARD_ENTRIES = 2**22  # Writing a shard takes a copy of it, which should be small beside a rank's panels.
_READINGS = 3  # The supernodes may be late in the first, and the rows in the second.

Arrays = dict[str, np.ndarray]
Rows = list[tuple[int, np.ndarray, np.ndarray]]  # A supernode's start, some rows of L, and their values.


def _path(folder: Path, identity: str, suffix: str = "") -> Path:
    return folder / f"{identity[:12]}-factor{suffix}.h5"


def _joined(arrays: list[np.ndarray]) -> np.ndarray:
    return np.concatenate([np.empty(0, np.int64), *arrays]).astype(np.int32)


def _split(array: np.ndarray, lengths: np.ndarray) -> list[np.ndarray]:
    return np.split(array.astype(np.int64), np.cumsum(lengths))[:-1]


def _pack_supernodes(nodes: list[Supernode]) -> Arrays:
    return {
        "outline": Outline.rows_of(nodes),
        "unknowns": _joined([node.unknowns for node in nodes]),
        "below": _joined([node.below for node in nodes]),
    }


def _unpack_supernodes(arrays: Arrays) -> list[Supernode]:
    starts, widths, heights, parents = arrays["outline"].T
    unknowns, below = _split(arrays["unknowns"], widths), _split(arrays["below"], heights)
    return list(map(Supernode, starts.tolist(), unknowns, below, parents.tolist()))


def _pack_rows(factor: Cholesky, starts: np.ndarray) -> Arrays:
    rows = [factor.fronts[start].node.front[factor.fronts[start].own] for start in starts]
    return {"starts": starts, "rows": _joined(rows)} | {str(start): factor.panels[start] for start in starts}


def _unpack_rows(arrays: Arrays) -> Rows:
    starts = arrays["starts"].tolist()
    panels = [arrays[str(start)] for start in starts]
    return list(zip(starts, _split(arrays["rows"], np.array([len(p) for p in panels])), panels, strict=True))


def save_factor(factor: Cholesky, folder: Path, identity: str) -> None:
    """Collective."""
    team, starts = factor.job.team, np.array(list(factor.fronts), np.int64)

    def clear() -> None:
        for path in folder.glob(_path(folder, identity, "*").name):
            path.unlink()

    team.on_root(clear)
    shards = list(by_label(np.cumsum([factor.panels[start].size for start in starts]) // _SHARD_ENTRIES))
    numbers = Runs.of(team, len(shards))
    led = [front.node for front in factor.fronts.values() if front.group.first == team.rank]
    with team.together():
        write_piece(_path(folder, identity, f"-supernodes-{team.rank}"), identity, _pack_supernodes(led))
        for number, (_, chosen) in zip(numbers.numbers, shards, strict=True):
            write_piece(
                _path(folder, identity, f"-rows-{number}"), identity, _pack_rows(factor, starts[chosen])
            )
    team.on_root(lambda: write_piece(_path(folder, identity), identity, {"shards": numbers.bounds}))


def _fill(factor: Cholesky, shards: Iterator[Rows], count: int) -> Cholesky | None:
    """In turns, each rank reads one of its `count` shards and sends the rows to their owners."""
    team = factor.job.team
    panels = {start: np.empty((len(front.own), front.node.width)) for start, front in factor.fronts.items()}
    filled = {start: np.zeros(len(panel), bool) for start, panel in panels.items()}
    for _ in range(int(team.max(count))):
        outgoing = defaultdict[int, Rows](list)
        for start, rows, values in next(shards, []):
            group = factor.schedule.group(start)
            for member, chosen in by_label(rows % group.size):
                outgoing[group.first + member].append((start, rows[chosen], values[chosen]))
        for share in team.exchange(outgoing).values():
            for start, rows, values in share:
                places = np.searchsorted(factor.fronts[start].node.front[factor.fronts[start].own], rows)
                panels[start][places], filled[start][places] = values, True
    if team.any(not all(rows.all() for rows in filled.values())):
        return None
    factor.adopt(panels)
    return factor


def _read_factor(
    job: Job, runs: Runs, bounds: np.ndarray, read: Callable[[str], Arrays | None]
) -> Cholesky | None:
    """Writer k has the shards of rows from `bounds[k]` on."""
    team = job.team
    writers = Runs(team, bounds) if len(bounds) == team.size + 1 else None
    pieces = [read(f"-supernodes-{k}") for k in Runs.even(team, len(bounds) - 1).numbers]
    if team.any(None in pieces):
        return None
    factor = Cholesky(job, runs, [node for piece in pieces if piece for node in _unpack_supernodes(piece)])
    numbers = (writers or Runs.even(team, bounds[-1])).numbers  # As many ranks read what they wrote.
    shards = (read(f"-rows-{number}") for number in numbers)
    return _fill(factor, (_unpack_rows(shard) for shard in shards if shard), len(numbers))


def load_factor(job: Job, runs: Runs, folder: Path, identity: str) -> Cholesky | None:
    """Collective. None unless every part is intact.

    A host may not see a part yet that rank 0 sees. Only such parts are waited for.
    """
    team = job.team
    index = team.from_root(lambda: read_piece(_path(folder, identity), identity))
    if index is None:
        return None
    missed: list[Path] = []

    def read(suffix: str) -> Arrays | None:
        if (arrays := read_piece(path := _path(folder, identity, suffix), identity)) is None:
            missed.append(path)
        return arrays

    def wait_for_missed() -> bool:
        paths = [path for share in team.gather(missed) for path in share]
        if not team.from_root(lambda: bool(paths) and all(is_intact(path, identity) for path in paths)):
            return False
        with team.together():
            while missed:
                read_expected(missed.pop(), identity)
        return True

    for _ in range(_READINGS):
        if (factor := _read_factor(job, runs, index["shards"], read)) or not wait_for_missed():
            return factor
    return None


def load_first_version(
    job: Job, runs: Runs, folder: Path, identity: str, unknowns: Callable[[np.ndarray], np.ndarray]
) -> Cholesky | None:
    """The same for version 1. `unknowns` tells which unknowns its numbers stand for."""
    team = job.team
    index = team.from_root(lambda: read_piece(_path(folder, identity), identity))
    if index is None:
        return None
    starts = index["starts"]
    parents = np.where(index["parents"] < 0, NO_PARENT, starts[index["parents"]])
    outline = np.column_stack([starts[:-1], np.diff(starts), np.diff(index["offsets"]), parents])
    nodes = _unpack_supernodes(
        {"outline": outline, "unknowns": unknowns(index["order"]), "below": index["rows"]}
    )
    factor = Cholesky(job, runs, nodes[team.rank :: team.size])
    paths = team.from_root(lambda: sorted(folder.glob(_path(folder, identity, "-*").name)))[
        team.rank :: team.size
    ]

    def rows_of(path: Path) -> Rows:
        panels = read_piece(path, identity) or {}
        return [(nodes[int(k)].start, nodes[int(k)].front, panel) for k, panel in panels.items()]

    return _fill(factor, map(rows_of, paths), len(paths))
