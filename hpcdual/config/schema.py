"""A config file as a whole. docs/config.md describes its keys."""

from typing import Annotated, Any, Literal, Self

from pydantic import (
    Field,
    SerializationInfo,
    SerializerFunctionWrapHandler,
    field_serializer,
    model_validator,
)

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
    uncertainty: Literal["auto", "stationary", "local"] = "auto"
    evaluate: Evaluate = Field(default_factory=Evaluate)
    validation: Validation | None = None
    surface: Surface | None = None
    study: Study | None = None
    seed: Natural = 0
    report: bool = True
    memory_per_rank: Bytes | None = None
    shards: File | None = None
    output: File

    @model_validator(mode="before")
    @classmethod
    def _automatic_kernel(cls, given: Any) -> Any:
        """`kernel: auto` is the same as no kernel."""
        if isinstance(given, dict) and "kernel" in given and given["kernel"] in ("auto", None):
            return {key: value for key, value in given.items() if key != "kernel"}
        return given

    @field_serializer("kernel", mode="wrap")
    def _dump_kernel(
        self, kernel: KernelConfig, dump: SerializerFunctionWrapHandler, info: SerializationInfo
    ) -> Any:
        """Fingerprints exclude the defaults, and must not see a kernel that was left out."""
        return "auto" if self.chooses_kernel and not info.exclude_defaults else dump(kernel)

    @model_validator(mode="after")
    def _fits_task(self) -> Self:
        for name in ("surface", "study"):
            if getattr(self, name) is not None and self.task != name:
                raise ValueError(f"the section {name} needs 'task: {name}'")
        if self.task == "study" and self.study is None:
            raise ValueError("'task: study' needs a section study")
        if self.data.shape if self.task != "surface" else self.data.uniform:
            raise ValueError("data.shape is for 'task: surface', and data.uniform for the other tasks")
        for_fits = {
            "uncertainty": self.uncertainty != "auto",
            "data.covariates": self.data.covariates,
            "data.transform": self.data.transform,
            "data.outliers": self.data.outliers != "auto",
        }
        for key, is_set in for_fits.items():
            if is_set and self.task != "fit":
                raise ValueError(f"{key} is for 'task: fit'")
        return self

    @property
    def chooses_kernel(self) -> bool:
        """Whether ν and the terms are left to the data. A section `kernel` without `nu` means ν = 0.5."""
        return self.task == "fit" and "kernel" not in self.model_fields_set

    @property
    def methods(self) -> Methods:
        return Methods(**{name: getattr(self, name) for name in Methods.model_fields})
