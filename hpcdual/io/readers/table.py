"""What the readers of all formats take and give."""

import abc
import contextlib
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import Literal, NamedTuple

import numpy as np

from hpcdual.errors import HpcdualError, InputError
from hpcdual.geometry.grid import Grid
from hpcdual.io.text import reading
from hpcdual.parallel.runs import Route
from hpcdual.parallel.team import Team

Column = str | int
Kind = Literal["number", "date", "text"]
NUMBER: Kind = "number"


class ReadOptions(NamedTuple):
    """Most are the keys of `data` with these names.

    `limit` is in bytes. The columns `wanted` help to find a header, or the variables of a grid. With
    `glance`, a reader may stop after the first rows. Messages name the keys of the config's `section`.
    """

    limit: float
    wanted: Sequence[Column] = ()
    delimiter: str | None = None
    decimal: str | None = None
    encoding: str | None = None
    dataset: str | None = None
    sheet: str | None = None
    classes: Sequence[int] | None = None
    date_format: str | None = None
    no_data: Sequence[float] | None = None
    glance: bool = False
    section: str = "data"

    @property
    def names(self) -> list[str]:
        return [name for name in self.wanted if isinstance(name, str)]


class Rows(NamedTuple):
    """Numbers (n, columns), NaN where missing, and the number of each row for messages."""

    numbers: np.ndarray
    lines: np.ndarray


class Table(abc.ABC):
    """The attributes are the same on all ranks. A table can be read once."""

    names: tuple[str, ...] | None
    width: int
    kinds: tuple[Kind, ...]
    crs: str | None = None
    own_coordinates: tuple[int, ...] = ()  # Where the format says which columns these are.
    own_values: tuple[int, ...] = ()
    blanks: tuple[int, ...] = ()  # Columns that are known to be empty in every row.
    counters: tuple[int, ...] = ()  # Columns that only number the rows.
    grid: Grid | None = None  # The centres of a raster's cells, along `own_coordinates`.
    extent: float | None = None  # The longer side of a lidar survey.
    is_empty = False  # Known to have no rows, which leaves `kinds` without meaning.
    share = 1.0  # The part of the rows that a glance has read.
    remarks: tuple[str, ...] = ()  # What the user should be warned of, once it is read.

    def is_readable(self, column: int) -> bool:
        """Whether the first rows give no reason to refuse a column."""
        return True

    def read(self, columns: Sequence[int]) -> Rows:
        """This rank's even run of the rows, with dates as days. Collective: all ranks raise an error."""
        return self.read_with_text(columns, ())[0]

    @abc.abstractmethod
    def read_with_text(self, columns: Sequence[int], texts: Sequence[int]) -> tuple[Rows, np.ndarray]:
        """As `read`, and the cells (n, texts) of further columns as strings."""


def move_text(team: Team, route: Route, texts: np.ndarray) -> np.ndarray:
    """`Route.forward` for cells (n, k) that are in the order of their ranks. Collective."""
    if not texts.shape[1]:
        return np.empty((route.received.sum(), 0), object)
    parts = np.split(texts, np.cumsum(route.sent)[:-1])
    arrived = team.exchange({rank: part for rank, part in enumerate(parts) if len(part)})
    return np.concatenate([texts[:0], *arrived.values()])


@contextlib.contextmanager
def decoding(path: Path) -> Iterator[None]:
    """Around a library that reads a file. On damage they raise errors of every kind, and Rust's panics."""
    with reading(path):
        try:
            yield
        except (HpcdualError, PermissionError):
            raise
        except MemoryError:
            raise InputError(f"{path} is damaged, or too large for the memory of this process") from None
        except BaseException as error:
            if not isinstance(error, Exception) and type(error).__name__ != "PanicException":
                raise
            reason = " ".join(str(error.__cause__ or error).split()) or type(error).__name__
            raise InputError(
                f"{path} is damaged or cut short ({reason:.200}); copy or export it again"
            ) from None
