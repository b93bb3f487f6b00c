"""What `hpcdual run` was asked to do."""

from dataclasses import dataclass
from pathlib import Path

from hpcdual.config.schema import Config


@dataclass(frozen=True)
class Request:
    """`ranks` is the number that a dry run plans for, and `part` is (i, n) for a job array."""

    config: Config
    path: Path
    fresh: bool = False
    dry_run: bool = False
    ranks: int | None = None
    part: tuple[int, int] | None = None

    @property
    def inputs(self) -> list[Path]:
        return [path for path in (self.path, self.config.data.file, self.config.evaluate.points) if path]
