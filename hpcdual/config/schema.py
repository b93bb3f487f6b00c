"""Every key of a config file. docs/config.md describes them."""

from pathlib import Path
from typing import Annotated, Any, Literal, Self

from pydantic import AfterValidator, BeforeValidator, Field, StrictStr, ValidationInfo, model_validator

from hpcdual.errors import InputError
from hpcdual.system.settings import (
    Auto,
    Bytes,
    Count,
    Fraction,
    Methods,
    Natural,
    NonNegative,
    Positive,
    Real,
    Section,
    Trend,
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


def _delimiter(value: str) -> str:
    value = {"tab": "\t", "\\t": "\t", "space": " ", "comma": ",", "semicolon": ";"}.get(value, value)
    if len(value) != 1 or value in '"\n\r' or not value.isascii():
        raise ValueError("must be one character, or tab or space")
    return value


OneOrMore = BeforeValidator(_listed), Field(min_length=1, max_length=10_000)
Column = Annotated[StrictStr | int, BeforeValidator(_column)]
Columns = Annotated[tuple[Column, ...], *OneOrMore]
File = Annotated[Path, BeforeValidator(_path)]
Reals = Annotated[tuple[Real, ...], *OneOrMore]
Positives = Annotated[tuple[Positive, ...], *OneOrMore]
Counts = Annotated[tuple[Count, ...], *OneOrMore]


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


class KernelConfig(Section):
    family: Literal["matern", "gaussian"] = "matern"
    nu: Positive | Auto | None = None
    length_scale: Positive | tuple[Positive, ...] | Auto = "auto"
    rotation: Real | tuple[Real, ...] | None = None
    anisotropy: bool | Auto = "auto"
    variance: Positive | Auto = "auto"

    @model_validator(mode="after")
    def _consistent(self) -> Self:
        if self.family == "gaussian" and self.nu is not None:
            raise ValueError("the gaussian family has no nu")
        return self


class PerSite(Section):
    per_site: NonNegative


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


class Validation(Section):
    method: Annotated[tuple[Literal["random", "blocks"], ...], *OneOrMore] = ("random", "blocks")
    folds: Annotated[Count, Field(ge=2, le=100)] = 5
    block_size: Positive | None = None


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


class Study(Section):
    experiment: Literal["lagrange", "samplets", "iterations", "bases", "samplet_bases", "pattern", "decay"]
    n: Counts | None = None
    nu: Positives | None = None
    kappa: Positives | None = None
    radius: Positives | None = None
    neighbors: Counts | None = None
    method: (
        Annotated[tuple[Literal["cholesky", "sqrt", "lagrange", "multiscale"], ...], *OneOrMore] | None
    ) = None
    threshold: Positives | None = None
    unit_radius: dict[Count, Positive] = Field(default_factory=dict)
    skip: tuple[
        dict[Literal["n", "nu", "kappa", "radius", "neighbors", "threshold", "method"], Real | str], ...
    ] = ()
    power_steps: Count = 200

    @model_validator(mode="after")
    def _complete(self) -> Self:
        if self.kappa and self.radius:
            raise ValueError("give kappa or radius, not both")
        if self.experiment == "lagrange" and not (self.kappa or self.radius or self.neighbors):
            raise ValueError("this experiment needs kappa, radius or neighbors")
        if self.experiment in ("samplets", "pattern") and not self.threshold:
            raise ValueError("this experiment needs threshold")
        return self


class Config(Methods):
    task: Literal["fit", "surface", "study"] = "fit"
    data: Data
    kernel: KernelConfig = Field(default_factory=KernelConfig)
    regularization: NonNegative | PerSite | Auto = "auto"
    trend: Trend | None = None
    evaluate: Evaluate = Field(default_factory=Evaluate)
    validation: Validation | None = None
    surface: Surface | None = None
    study: Study | None = None
    seed: Natural = 0
    report: bool = True
    memory_per_rank: Bytes | None = None
    shards: File | None = None
    output: File

    @model_validator(mode="after")
    def _fits_task(self) -> Self:
        for name in ("surface", "study"):
            if getattr(self, name) is not None and self.task != name:
                raise ValueError(f"the section {name} needs 'task: {name}'")
        if self.task == "study" and self.study is None:
            raise ValueError("'task: study' needs a section study")
        if self.data.shape if self.task != "surface" else self.data.uniform:
            raise ValueError("data.shape is for 'task: surface', and data.uniform for the other tasks")
        return self

    @property
    def methods(self) -> Methods:
        return Methods(**{name: getattr(self, name) for name in Methods.model_fields})
