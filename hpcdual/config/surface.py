"""The section `surface`."""

from typing import Annotated, Literal

from pydantic import Field

from hpcdual.config.fields import Reals
from hpcdual.system.settings import (
    Count,
    Natural,
    NonNegative,
    Positive,
    Section,
)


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
