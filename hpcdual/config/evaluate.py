"""The section `evaluate`."""

from hpcdual.config.fields import Columns, File
from hpcdual.errors import InputError
from hpcdual.system.settings import (
    Count,
    Fraction,
    Positive,
    Real,
    Section,
)


class Evaluate(Section):
    points: File | None = None
    coordinates: Columns | None = None
    grid: Count | tuple[Count, ...] | None = None
    bounds: tuple[tuple[Real, Real], ...] | None = None
    tolerance: Fraction | None = None
    gradient: bool = False
    std: bool = False
    blank_beyond: Positive | None = None

    def check_complete(self) -> None:
        """For a fit. A surface has a grid by default."""
        for key, needed in (("bounds", "grid"), ("blank_beyond", "grid"), ("gradient", "points")):
            if getattr(self, key) and not getattr(self, needed):
                raise InputError(f"evaluate.{key} needs evaluate.{needed}")
