"""A config file as a whole. docs/config.md describes its keys."""

from typing import Annotated, Literal, Self

from pydantic import Field, model_validator

from hpcdual.config.data import Data
from hpcdual.config.evaluate import Evaluate
from hpcdual.config.fields import Counts, File, OneOrMore, Positives
from hpcdual.config.kernel import KernelConfig
from hpcdual.config.surface import Surface
from hpcdual.system.settings import (
    Auto,
    Bytes,
    Count,
    Methods,
    Natural,
    NonNegative,
    Positive,
    Real,
    Section,
    Trend,
)


class PerSite(Section):
    per_site: NonNegative


class Validation(Section):
    method: Annotated[tuple[Literal["random", "blocks"], ...], *OneOrMore] = ("random", "blocks")
    folds: Annotated[Count, Field(ge=2, le=100)] = 5
    block_size: Positive | None = None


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
