"""The section `evaluate`."""

from pydantic import StrictBool

from hpcdual.config.data import Crs, Sheet
from hpcdual.config.fields import Columns, File
from hpcdual.errors import InputError
from hpcdual.system.settings import (
    Count,
    Fraction,
    Positive,
    Real,
    Section,
)

_FOR_FITS = ("sheet", "crs", "keep")
_FOR_POINTS = ("gradient", "sheet", "crs", "keep")
_FOR_GRIDS = ("bounds", "blank_beyond")


class Evaluate(Section):
    points: File | None = None
    coordinates: Columns | None = None
    sheet: Sheet | None = None
    crs: Crs | None = None
    keep: StrictBool | Columns | None = None
    grid: Count | tuple[Count, ...] | None = None
    bounds: tuple[tuple[Real, Real], ...] | None = None
    tolerance: Fraction | None = None
    gradient: bool = False
    std: bool = False
    blank_beyond: Positive | None = None

    def check_complete(self) -> None:
        """For a fit. A surface has a grid by default."""
        for keys, needed in ((_FOR_GRIDS, "grid"), (_FOR_POINTS, "points")):
            for key in keys:
                if getattr(self, key) and not getattr(self, needed):
                    raise InputError(f"evaluate.{key} needs evaluate.{needed}")

    def check_task(self, task: str) -> None:
        for key in _FOR_FITS:
            if task != "fit" and getattr(self, key):
                raise InputError(f"evaluate.{key} is for 'task: fit'")
