"""One rank's access to the blocks of a factor."""

from pathlib import Path

from hpcdual.footprints.block import Block
from hpcdual.io.pieces import is_intact, read_expected, write_piece


class Shards:
    """It keeps the first `budget` bytes in memory and rereads the rest. Without a folder it keeps all."""

    def __init__(self, folder: Path | None, identity: str, budget: float) -> None:
        self._folder, self._identity, self._budget = folder, identity, budget
        self.kept: dict[int, Block] = {}

    def _path(self, number: int) -> Path:
        assert self._folder is not None
        return self._folder / f"{self._identity[:12]}-{number:06d}.h5"

    def is_stored(self, number: int) -> bool:
        return self._folder is not None and is_intact(self._path(number), self._identity)

    def store(self, number: int, block: Block) -> None:
        if self._folder is not None:
            write_piece(self._path(number), self._identity, block._asdict())

    def keep(self, number: int, block: Block) -> None:
        if number not in self.kept and (self._folder is None or block.nbytes <= self._budget):
            self.kept[number] = block
            self._budget -= block.nbytes

    def __getitem__(self, number: int) -> Block:
        if number in self.kept:
            return self.kept[number]
        return Block(**read_expected(self._path(number), self._identity))
