"""How a system is solved. The config file and the Python API share these validated, frozen settings."""

import difflib
import re
from collections.abc import Mapping
from typing import Annotated, Any, Literal, Self, TypeVar

from pydantic import BaseModel, BeforeValidator, ConfigDict, Field, ValidationError, model_validator

from hpcdual.errors import InputError


def _number(value: Any) -> Any:
    """YAML 1.1 reads `1e-8` as text, and `yes` as a truth value that would pass for 1."""
    if isinstance(value, bool):
        raise ValueError(f"must be a number, not {str(value).lower()}")
    if isinstance(value, str):
        try:
            return int(value) if value.strip().isdigit() else float(value)
        except ValueError:
            raise ValueError(f"must be a number, not {value!r}") from None
    return value


def parse_bytes(value: Any) -> int:
    """`4GB`, `512 MiB` or a number of bytes."""
    match = re.fullmatch(r"([\d._]+(?:e\+?\d+)?)\s*(?:([kmgt])(i?))?b?", str(value).strip().lower())
    if not match or isinstance(value, bool) or not 0 < float(match[1]) < 1e18:
        raise ValueError(f"must be a size such as 4GB or 512MiB, not {value!r}")
    return max(int(float(match[1]) * (1024 if match[3] else 1000) ** " kmgt".index(match[2] or " ")), 1)


Real = Annotated[float, Field(allow_inf_nan=False), BeforeValidator(_number)]
Positive = Annotated[float, Field(gt=0, allow_inf_nan=False), BeforeValidator(_number)]
NonNegative = Annotated[float, Field(ge=0, allow_inf_nan=False), BeforeValidator(_number)]
Fraction = Annotated[float, Field(gt=0, lt=1), BeforeValidator(_number)]
Count = Annotated[int, Field(gt=0, lt=2**62), BeforeValidator(_number)]
Natural = Annotated[int, Field(ge=0, lt=2**62), BeforeValidator(_number)]
Bytes = Annotated[int, BeforeValidator(parse_bytes)]
Auto = Literal["auto"]
Trend = Literal["none", "constant", "linear", "quadratic"]


class Section(BaseModel):
    model_config = ConfigDict(frozen=True, extra="forbid", defer_build=True)

    @model_validator(mode="before")
    @classmethod
    def _known_keys(cls, given: Any) -> Any:
        if isinstance(given, str) and "method" in cls.model_fields:
            return {"method": given}
        for key in given if isinstance(given, Mapping) else ():
            if key not in cls.model_fields:
                nearest = difflib.get_close_matches(str(key).lower(), cls.model_fields, 1, 0.5)
                hint = f"did you mean '{nearest[0]}'?" if nearest else f"use {', '.join(cls.model_fields)}"
                raise ValueError(f"unknown key {key!r}; {hint}")
        return {} if given is None else given


S = TypeVar("S", bound=Section)


def validate(kind: type[S], given: Any, where: str = "", context: Any = None) -> S:
    """Raises an `InputError` that names the key."""
    try:
        return kind.model_validate(given, context=context)
    except ValidationError as failure:
        # A union reports each of its members. The most specific complaint is the one about a bound.
        errors = failure.errors()
        error = min(errors, key=lambda e: (not e["type"].startswith(("greater", "less")), -len(e["loc"])))
        for other in errors:
            if "unknown key" in other["msg"]:
                error = other
        path = [str(part) for part in error["loc"] if re.fullmatch(r"[a-z_]+", str(part))]
        key = ".".join(part for part in (where, *path) if part and part not in ("str", "int", "float"))
        message = error["msg"].removeprefix("Value error, ").replace("Input should", "should")
        if error["type"] == "missing":
            message = "this key is required"
        elif error["type"] == "model_type":
            message = "should hold keys and values"
        elif error["type"] != "value_error":
            message += f", not {error['input']!r:.60}"
        raise InputError(f"{key}: {message}" if key else message) from None


class OperatorSettings(Section):
    """How products with the kernel matrix are made. Without `tolerance`, it follows from the solver's."""

    method: Literal["fmm", "aca", "samplet", "dense"] = "fmm"
    tolerance: Fraction | None = None


class PreconditionerSettings(Section):
    """Footprints hold the nearest `neighbors`, or all sites within `radius` or within `kappa` · h |log h|."""

    method: Literal["multiscale", "cholesky", "sqrt", "lagrange", "none"] = "multiscale"
    neighbors: Count | None = None
    radius: Positive | None = None
    kappa: Positive | None = None
    landmarks: Natural | Auto = "auto"
    tolerance: Fraction = 1e-6
    spectral_error: bool = False
    local_solver: Literal["auto", "lapack"] = "auto"

    @model_validator(mode="after")
    def _one_footprint(self) -> Self:
        given = [key for key in ("neighbors", "radius", "kappa") if getattr(self, key) is not None]
        if len(given) > 1:
            raise ValueError(f"give only one of {' and '.join(given)}")
        if self.method == "multiscale" and given not in ([], ["neighbors"]):
            raise ValueError(f"multiscale takes neighbors; {given[0]} is for cholesky, sqrt and lagrange")
        if self.method != "multiscale" and self.landmarks not in ("auto", 0):
            raise ValueError("landmarks are for the method multiscale")
        return self


class SolverSettings(Section):
    """Each value column stops at a residual of max(rtol · ‖f‖, atol). `method` follows the preconditioner."""

    method: Literal["cg", "gmres", "samplet", "dense", "quasi"] | None = None
    rtol: NonNegative = 1e-6
    atol: NonNegative = 0.0
    max_iterations: Count = 1000
    restart: Count = 200
    checkpoint_seconds: NonNegative = 60.0

    @model_validator(mode="after")
    def _reachable(self) -> Self:
        if self.rtol == self.atol == 0:
            raise ValueError("rtol or atol must be positive")
        return self


class SampletSettings(Section):
    """The basis has `moments` = q + 1 vanishing moments. Entries below `threshold` are dropped."""

    moments: Annotated[int, Field(ge=1, le=16), BeforeValidator(_number)] | None = None
    degree: Annotated[int, Field(ge=1, le=24), BeforeValidator(_number)] | None = None
    cutoff: Positive | None = None
    threshold: NonNegative | None = None


class Methods(Section):
    """All settings of a solve."""

    operator: OperatorSettings = Field(default_factory=OperatorSettings)
    preconditioner: PreconditionerSettings = Field(default_factory=PreconditionerSettings)
    solver: SolverSettings = Field(default_factory=SolverSettings)
    samplets: SampletSettings = Field(default_factory=SampletSettings)

    @property
    def solver_method(self) -> str:
        return self.solver.method or ("gmres" if self.preconditioner.method == "lagrange" else "cg")

    def essentials(self, *ignored: str) -> dict[str, Any]:
        """The settings that decide the result, for fingerprints, by their dotted keys.

        Those at their defaults are left out, so that keys added by later releases change nothing.
        """
        flat: dict[str, Any] = {}
        for name, value in self.model_dump(exclude_defaults=True).items():
            flat |= {f"{name}.{k}": v for k, v in value.items()} if isinstance(value, dict) else {name: value}
        ignored = (*ignored, "solver.max_iterations", "solver.checkpoint_seconds")
        return {k: flat[k] for k in sorted(flat) if k not in ignored and k.split(".")[0] not in ignored}

    @model_validator(mode="after")
    def _compatible(self) -> Self:
        if self.solver.method == "cg" and self.preconditioner.method == "lagrange":
            raise ValueError("the lagrange preconditioner is not symmetric: set solver.method to gmres")
        if self.solver.method == "quasi" and self.preconditioner.method != "lagrange":
            raise ValueError("solver.method quasi needs preconditioner.method lagrange")
        return self
