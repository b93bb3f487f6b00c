"""The section `evaluate`."""

from pathlib import Path
from typing import Annotated, Any, Literal, Self

from pydantic import BeforeValidator, StrictBool, model_validator

from hpcdual.config.data import Crs, Sheet
from hpcdual.config.fields import Columns, File, OneOrMore
from hpcdual.errors import InputError
from hpcdual.geometry.dates import DateReader
from hpcdual.system.settings import Count, Fraction, Positive, Real, Section

_FOR_FITS = ("sheet", "crs", "keep", "spacing", "formats", "mask", "covariates")
_FOR_POINTS = ("gradient", "sheet", "crs", "keep")
_FOR_GRIDS = ("bounds", "blank_beyond", "formats", "mask")


def _date_as_days(value: Any) -> Any:
    days = DateReader(()).days(value) if isinstance(value, str) else None
    return value if days is None else days


_Bound = Annotated[Real, BeforeValidator(_date_as_days)]


class Evaluate(Section):
    points: File | None = None
    coordinates: Columns | None = None
    sheet: Sheet | None = None
    crs: Crs | None = None
    keep: StrictBool | Columns | None = None
    grid: Count | tuple[Count, ...] | None = None
    spacing: Positive | tuple[Positive, ...] | None = None
    bounds: tuple[tuple[_Bound, _Bound], ...] | None = None
    formats: Annotated[tuple[Literal["geotiff", "netcdf"], ...], *OneOrMore] | None = None
    mask: File | None = None
    covariates: dict[str, File] | None = None
    tolerance: Fraction | None = None
    gradient: bool = False
    std: bool = False
    blank_beyond: Positive | None = None

    @model_validator(mode="after")
    def _one_grid(self) -> Self:
        if self.grid and self.spacing:
            raise ValueError("give grid or spacing, not both")
        return self

    @property
    def files(self) -> list[Path]:
        return [path for path in (self.points, self.mask, *(self.covariates or {}).values()) if path]

    def check_complete(self, has_own_grid: bool = False) -> None:
        """For a fit. A surface has a grid by default, and a raster its own for `formats`."""
        has_grid = self.grid or self.spacing or (has_own_grid and self.formats and not self.bounds)
        for key in _FOR_GRIDS:
            if getattr(self, key) and not has_grid:
                raise InputError(f"evaluate.{key} needs evaluate.grid or evaluate.spacing")
        for key in _FOR_POINTS:
            if getattr(self, key) and not self.points:
                raise InputError(f"evaluate.{key} needs evaluate.points")
        if self.covariates and not (has_grid or self.points):
            raise InputError("evaluate.covariates needs evaluate.grid, evaluate.spacing or evaluate.points")

    def check_task(self, task: str) -> None:
        for key in _FOR_FITS:
            if task != "fit" and getattr(self, key):
                raise InputError(f"evaluate.{key} is for 'task: fit'")
