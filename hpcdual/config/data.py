"""The section `data`."""

from typing import Annotated, Any, Literal, Self

from pydantic import AfterValidator, BeforeValidator, Field, model_validator

from hpcdual.config.fields import Column, Columns, File, OneOrMore, Reals
from hpcdual.system.settings import (
    Count,
    Natural,
    Real,
    Section,
)


def _delimiter(value: str) -> str:
    value = {"tab": "\t", "\\t": "\t", "space": " ", "comma": ",", "semicolon": ";"}.get(value, value)
    if len(value) != 1 or value in '"\n\r' or not value.isascii():
        raise ValueError("must be one character, or tab or space")
    return value


def _as_text(value: Any) -> Any:
    """YAML reads the sheet 2024 as a number."""
    return str(value) if isinstance(value, int | float) and not isinstance(value, bool) else value


def _crs(value: Any) -> Any:
    """A bare number is an EPSG code."""
    return f"EPSG:{value}" if str(value).isdecimal() else value


Sheet = Annotated[str, BeforeValidator(_as_text)]
Crs = Annotated[str, BeforeValidator(_crs), Field(min_length=1)]
_Classes = Annotated[tuple[Annotated[Natural, Field(le=255)], ...], *OneOrMore]
_READING = ("delimiter", "decimal", "encoding", "dataset", "sheet", "classes", "date_format", "no_data")


class Uniform(Section):
    n: Count = 1000
    dim: Annotated[Count, Field(le=1000)] = 2
    seed: Natural = 0
    lattice: bool = False
    bounds: tuple[Real, Real] = (0.0, 1.0)


class Data(Section):
    file: File | None = None
    uniform: Uniform | None = None
    shape: Literal["sphere", "torus", "trefoil"] | None = None
    coordinates: Columns | None = None
    values: Columns | None = None
    noise: Column | None = None
    covariates: Columns | None = None
    transform: Literal["log"] | None = None
    outliers: Literal["auto", "keep", "drop"] = "auto"
    no_data: Reals | None = None
    geographic: bool = False
    delimiter: Annotated[str, AfterValidator(_delimiter)] | None = None
    decimal: Literal[".", ","] | None = None
    encoding: str | None = None
    dataset: str | None = None
    sheet: Sheet | None = None
    classes: _Classes | None = None
    date_format: Annotated[str, Field(pattern="%")] | None = None
    crs: Crs | None = None

    @property
    def reading(self) -> dict[str, Any]:
        """The options for `open_table`."""
        return self.model_dump(include=set(_READING))

    @model_validator(mode="after")
    def _one_source(self) -> Self:
        if sum(source is not None for source in (self.file, self.uniform, self.shape)) != 1:
            raise ValueError("give exactly one of file, uniform and shape")
        if self.uniform and not set(self.values or ()) <= {"ones", "sines"}:
            raise ValueError("the values of uniform sites are 'ones' or 'sines'")
        if not self.file and (self.noise is not None or self.geographic):
            raise ValueError("noise and geographic need a file")
        if not self.file and (self.sheet or self.classes or self.date_format or self.crs or self.covariates):
            raise ValueError("covariates, sheet, classes, date_format and crs need a file")
        return self
