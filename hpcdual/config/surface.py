"""The section `surface`."""

from typing import Annotated, Any, Literal

from pydantic import BeforeValidator, Field

from hpcdual.config.fields import OneOrMore, Reals
from hpcdual.system.settings import (
    Auto,
    Count,
    Natural,
    NonNegative,
    Positive,
    Real,
    Section,
)

_Position = tuple[Real, Real, Real]


def _positions(value: Any) -> Any:
    """One position needs no list around it."""
    is_single = isinstance(value, list | tuple) and value and not isinstance(value[0], list | tuple)
    return [value] if is_single else value


class Surface(Section):
    surface_points: Count | Literal["vertices"] | None = None
    box_points: Natural | None = None
    offset_points: Natural | None = None
    offset: Positive | None = None
    box: Literal["grid", "bounding"] = "grid"
    levels: Annotated[Reals, Field(max_length=100)] = (0.0,)
    level_unit: Positive | None = None
    padding: NonNegative | None = None
    write_grid: bool = True
    normals: Literal["auto", "given", "estimate"] = "auto"
    scanner: Annotated[tuple[_Position, ...], BeforeValidator(_positions), Field(min_length=1)] | None = None
    noise: NonNegative | Auto = "auto"
    strays: Literal["auto", "keep"] = "auto"
    trim: Positive | Auto | None = None
    formats: Annotated[tuple[Literal["ply", "stl", "obj"], ...], *OneOrMore] = ("ply",)
    origin: _Position | Auto | None = None
