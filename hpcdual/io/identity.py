"""Fingerprints of data that lie on many ranks, and of the work that was stored for them."""

import functools
from collections.abc import Iterator
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import xxhash

from hpcdual.io.files import Streamed, fingerprint
from hpcdual.io.pieces import FirstVersion, first_version_names
from hpcdual.io.text import checked_size, read_range, reading
from hpcdual.parallel.runs import Runs
from hpcdual.parallel.team import Team

_CHUNK = 4096  # Items. It is part of the stored formats.
_FILE_CHUNK = 2**24  # Bytes, and so is this.


class Spread(NamedTuple):
    """This rank's run of a distributed array of shape (n, ...), or with `axis` 1 of shape (c, n)."""

    array: np.ndarray
    axis: int = 0


def _whole_shape(part: Spread, runs: Runs) -> tuple[int, ...]:
    return tuple(runs.n if axis == part.axis else size for axis, size in enumerate(part.array.shape))


def checksum(team: Team, part: Spread) -> str:
    """The sum of the hashes of fixed chunks of items, each seeded by its number. Collective."""
    runs = Runs.of(team, part.array.shape[part.axis])
    chunks = Runs(team, np.minimum(-(-runs.bounds // _CHUNK) * _CHUNK, runs.n))
    items = np.moveaxis(runs.route_to(chunks).forward(part.array, part.axis), part.axis, 0)
    total = sum(
        xxhash.xxh3_128_intdigest(items[start : start + _CHUNK].tobytes(), (chunks.first + start) // _CHUNK)
        for start in range(0, len(items), _CHUNK)
    )
    return f"{part.array.dtype}{_whole_shape(part, runs)}{sum(team.all_gather(total)) % 2**128:032x}"


def file_checksum(team: Team, path: Path) -> str:
    """Of a file's bytes, of which each rank reads its share. Collective."""
    size, total = team.from_root(lambda: checked_size(path, np.inf)), 0
    with team.together(), reading(path):
        for k in Runs.even(team, -(-size // _FILE_CHUNK)).numbers.tolist():
            total += xxhash.xxh3_128_intdigest(read_range(path, k * _FILE_CHUNK, (k + 1) * _FILE_CHUNK), k)
    return f"{sum(team.all_gather(total)) % 2**128:032x}"


def _through_root(team: Team, part: Spread) -> Streamed:
    """Rank 0 sees the whole array pass in C order, one rank's piece at a time."""

    def pieces() -> Iterator[np.ndarray]:
        for line in part.array if part.axis else [part.array]:
            if team.is_root:
                yield line
                yield from (team.receive(rank) for rank in range(1, team.size))
            else:
                team.send(line, 0)

    shape = _whole_shape(part, Runs.of(team, part.array.shape[part.axis]))
    return Streamed(part.array.dtype, shape, pieces())


class Identity:
    """What some stored work depends on: parts as for `fingerprint`, `Spread` arrays, and other identities.

    Each property is collective on first use, and gives the same on any number of ranks.
    """

    def __init__(self, team: Team, *parts: Any) -> None:
        self._team, self._parts = team, parts

    @functools.cached_property
    def current(self) -> str:
        def short(part: Any) -> Any:
            if isinstance(part, Spread):
                return checksum(self._team, part)
            return part.current if isinstance(part, Identity) else part

        return fingerprint(*map(short, self._parts))

    @functools.cached_property
    def first_version(self) -> str:
        """As format version 1 has it: one hash of the whole arrays, which only one rank can compute."""

        def whole(part: Any) -> Any:
            if isinstance(part, Spread):
                return _through_root(self._team, part)
            return part.first_version if isinstance(part, Identity) else part

        return FirstVersion(self._team.broadcast(fingerprint(*map(whole, self._parts))))

    def stored_in(self, folder: Path | None) -> str | None:
        """The fingerprint of version 1, if `folder` holds pieces of that version with it. Collective."""
        names = self._team.from_root(lambda: first_version_names(folder)) if folder else set()
        return self.first_version if names and self.first_version[:12] in names else None

    def for_folder(self, folder: Path | None) -> str:
        """The fingerprint to read and write pieces with. Collective."""
        return self.stored_in(folder) or self.current
