"""The kinds of value that several sections share."""

from pathlib import Path
from typing import Annotated, Any

from pydantic import BeforeValidator, Field, StrictStr, ValidationInfo

from hpcdual.system.settings import (
    Count,
    Positive,
    Real,
)


def _listed(value: Any) -> Any:
    return value if isinstance(value, list | tuple) else [value]


def _column(value: Any) -> Any:
    if isinstance(value, bool) or not isinstance(value, str | int) or (isinstance(value, int) and value < 0):
        raise ValueError(
            f"a column is a name (in quotes if YAML would misread it) or a position from 0, not {value!r}"
        )
    return value


def _path(value: Any, info: ValidationInfo) -> Any:
    if (
        not isinstance(value, str | Path | int)
        or isinstance(value, bool)
        or not str(value)
        or "\0" in str(value)
    ):
        raise ValueError(f"must be a path, not {value!r}")
    return ((info.context or Path()) / Path(str(value)).expanduser()).absolute()


OneOrMore = BeforeValidator(_listed), Field(min_length=1, max_length=10_000)
Column = Annotated[StrictStr | int, BeforeValidator(_column)]
Columns = Annotated[tuple[Column, ...], *OneOrMore]
File = Annotated[Path, BeforeValidator(_path)]
Reals = Annotated[tuple[Real, ...], *OneOrMore]
Positives = Annotated[tuple[Positive, ...], *OneOrMore]
Counts = Annotated[tuple[Count, ...], *OneOrMore]
