"""The section `kernel`."""

from typing import Literal, Self

from pydantic import model_validator

from hpcdual.kernels.families import Gaussian, Kernel, Matern
from hpcdual.system.settings import (
    Auto,
    Positive,
    Real,
    Section,
)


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


def make_kernel(config: KernelConfig) -> Kernel:
    if config.family == "gaussian":
        return Gaussian(config.length_scale, config.rotation)
    return Matern(config.nu or 0.5, config.length_scale, config.rotation)
