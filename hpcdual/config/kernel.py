"""The section `kernel`."""

from typing import Any, Literal, Self

from pydantic import model_validator

from hpcdual.kernels.families import FAMILIES, MOST_TERMS, Kernel, Polyharmonic, from_stored, stored_form
from hpcdual.system.settings import Auto, Positive, Real, Section

Family = Literal[
    "matern",
    "gaussian",
    "linear",
    "thin_plate",
    "cubic",
    "quintic",
    "multiquadric",
    "inverse_multiquadric",
    "inverse_quadratic",
    "spherical",
    "wendland",
]
_SCALE_FREE = [name for name, family in FAMILIES.items() if issubclass(family, Polyharmonic)]


class TermConfig(Section):
    family: Family = "matern"
    nu: Positive | Auto | None = None
    length_scale: Positive | tuple[Positive, ...] | Auto = "auto"
    rotation: Real | tuple[Real, ...] | None = None
    weight: Positive | None = None

    @model_validator(mode="before")
    @classmethod
    def _unit_length(cls, given: Any) -> Any:
        """A spline without a scale of its own measures distance in the data's unit."""
        if (
            isinstance(given, dict)
            and given.get("family") in _SCALE_FREE
            and given.get("anisotropy") is not True
        ):
            return {"length_scale": 1.0} | given
        return given

    @model_validator(mode="after")
    def _consistent(self) -> Self:
        if self.family != "matern" and self.nu is not None:
            raise ValueError(f"the {self.family} family has no nu")
        return self


class KernelConfig(TermConfig):
    anisotropy: bool | Auto = "auto"
    variance: Positive | Auto = "auto"
    plus: tuple[TermConfig, ...] | None = None

    @model_validator(mode="after")
    def _few_terms(self) -> Self:
        if len(self.plus or ()) >= MOST_TERMS:
            raise ValueError(f"a kernel has at most {MOST_TERMS} terms, so plus takes {MOST_TERMS - 1}")
        return self


def describe_kernel(config: KernelConfig) -> dict[str, Any]:
    """The keys that make the kernel. They are those of its stored form."""
    return config.model_dump(include={*TermConfig.model_fields, "plus"}, exclude_none=True)


def make_kernel(config: KernelConfig) -> Kernel:
    return from_stored(describe_kernel(config))


def with_kernel(config: KernelConfig, kernel: Kernel) -> KernelConfig:
    """The section that gives this kernel, with the `anisotropy` and `variance` of `config`."""
    kept = {"anisotropy": config.anisotropy, "variance": config.variance}
    return KernelConfig.model_validate(stored_form(kernel) | kept)
