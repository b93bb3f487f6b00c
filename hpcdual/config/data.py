"""The section `data`."""

from typing import Annotated, Literal, Self

from pydantic import AfterValidator, Field, model_validator

from hpcdual.config.fields import Column, Columns, File, Reals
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
    no_data: Reals | None = None
    geographic: bool = False
    delimiter: Annotated[str, AfterValidator(_delimiter)] | None = None
    decimal: Literal[".", ","] | None = None
    encoding: str | None = None
    dataset: str | None = None

    @model_validator(mode="after")
    def _one_source(self) -> Self:
        if sum(source is not None for source in (self.file, self.uniform, self.shape)) != 1:
            raise ValueError("give exactly one of file, uniform and shape")
        if self.uniform and not set(self.values or ()) <= {"ones", "sines"}:
            raise ValueError("the values of uniform sites are 'ones' or 'sines'")
        if not self.file and (self.noise is not None or self.geographic):
            raise ValueError("noise and geographic need a file")
        return self
