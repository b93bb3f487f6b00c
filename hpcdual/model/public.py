"""The fitted function as users hold it: whole, in one process."""

import functools
import os
from dataclasses import dataclass, field, fields
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from hpcdual.errors import InputError
from hpcdual.geometry.frames import target_columns
from hpcdual.geometry.polynomials import Polynomials
from hpcdual.kernels.families import Kernel
from hpcdual.model.covariates import as_covariates
from hpcdual.model.file import load_function, save_function
from hpcdual.model.function import Function, Group, predict, predict_gradient
from hpcdual.model.uncertainty import Uncertainty
from hpcdual.parallel.job import Job
from hpcdual.parallel.team import Team


@dataclass(frozen=True, eq=False, kw_only=True)
class Model:
    """s(x) = Σ_j α_j K(x, x_j) + p(x), from `fit` or `load`.

    `points` (N, d) are the x_j and `coefficients` the α_j, shaped like the values that were fitted.
    `regularization` is λ, or one λ per site, and `variance` the signal variance of each column. `info`
    tells how the solver fared. No method is collective.

    A model with covariates needs them at the targets too. With the `transform` "log", s is the logarithm,
    and all methods answer in the data's units.
    """

    kernel: Kernel
    points: np.ndarray = field(repr=False)
    coefficients: np.ndarray = field(repr=False)
    regularization: float | np.ndarray
    variance: np.ndarray
    geographic: bool = False
    coordinate_names: tuple[str, ...] = ()
    value_names: tuple[str, ...] = ()
    covariate_names: tuple[str, ...] = ()
    transform: str | None = None
    crs: str | None = field(default=None, repr=False)
    info: dict[str, Any] = field(default_factory=dict, repr=False)
    _trend: Polynomials = field(repr=False)
    _spread: np.ndarray = field(repr=False)
    _noise: float = field(repr=False)
    _tolerance: float = field(repr=False)
    _covariates: np.ndarray | None = field(default=None, repr=False)
    _groups: tuple[Group, ...] = field(default=(), repr=False)
    _present: np.ndarray | None = field(default=None, repr=False)
    _roughness: np.ndarray | None = field(default=None, repr=False)
    _calibration: np.ndarray | None = field(default=None, repr=False)
    _column_facts: dict[str, Any] = field(default_factory=dict, repr=False)

    @property
    def trend(self) -> str:
        return self._trend.name

    @property
    def converged(self) -> bool:
        return bool(self.info["converged"])

    @property
    def iterations(self) -> int:
        return int(self.info["iterations"])

    def __call__(
        self, targets: ArrayLike, *, covariates: ArrayLike | None = None, tolerance: float | None = None
    ) -> np.ndarray:
        """The values at targets (M, d), with shape (M,) or (M, c).

        `tolerance` is the root mean square error to aim at, relative to the spread of the data; single
        values may be ten times further off. It defaults to that of the fit, and to 1e-6 at most.
        """
        points, given = self._inputs(targets, covariates)
        with Job().running() as job:
            return self._shaped(predict(job, function_of(self), points, tolerance, given))

    def gradient(
        self, targets: ArrayLike, *, covariates: ArrayLike | None = None, tolerance: float | None = None
    ) -> np.ndarray:
        """Shape (M, d) or (M, c, d). For ν ≤ 1/2 a site's own term has a kink there, and counts as flat."""
        points, given = self._inputs(targets, covariates)
        with Job().running() as job:
            return self._shaped(predict_gradient(job, function_of(self), points, tolerance, given))

    def std(
        self, targets: ArrayLike, *, covariates: ArrayLike | None = None, noise: bool = False
    ) -> np.ndarray:
        """The kriging standard deviation of the function, or with `noise` of a new measurement of it."""
        (points, given), function = self._inputs(targets, covariates), function_of(self)
        with Job().running() as job:
            deviations = self._uncertainty(job, points, noise=noise, covariates=given)
            if self.transform:
                deviations = function.finish_deviations(
                    deviations, predict(job, function, points, None, given)
                )
        return self._shaped(deviations)

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write a self-contained HDF5 file. An existing file is replaced only once the new one is whole."""
        save_function(Team(), function_of(self), Path(path))

    def _targets(self, targets: ArrayLike) -> np.ndarray:
        return target_columns(
            targets, self.points, self.coordinate_names, self._column_facts, self.geographic
        )

    def _inputs(
        self, targets: ArrayLike, covariates: ArrayLike | None
    ) -> tuple[np.ndarray, np.ndarray | None]:
        points = self._targets(targets)
        if self._covariates is None:
            if covariates is not None:
                raise InputError("this model was fitted without covariates")
            return points, None
        if covariates is None:
            raise InputError("this model was fitted with covariates: give them at the targets too")
        return points, as_covariates(covariates, len(points), self._covariates.shape[1], self.covariate_names)

    def _shaped(self, values: np.ndarray) -> np.ndarray:
        return values[:, 0] if self.coefficients.ndim == 1 else values

    @functools.cached_property
    def _uncertainty(self) -> Uncertainty:
        with Job().running() as job:
            return Uncertainty(job, function_of(self))

    def __getstate__(self) -> dict[str, Any]:
        """A pickle holds the fields alone, so that it outlives the classes behind `std`."""
        return {item.name: getattr(self, item.name) for item in fields(self)}

    def __setstate__(self, state: dict[str, Any]) -> None:
        vars(self).update(_column_facts={})  # Older pickles lack it; other defaults are the class's.
        vars(self).update({name: value for name, value in state.items() if name != "_uncertainty"})


def function_of(model: Model) -> Function:
    """For a job of one process. Both classes have the same fields, but a model keeps some to itself."""
    return Function(**{item.name.lstrip("_"): getattr(model, item.name) for item in fields(Model)})


def model_of(function: Function) -> Model:
    """From a function that holds all its sites."""
    return Model(**{item.name: getattr(function, item.name.lstrip("_")) for item in fields(Model)})


def load(path: str | os.PathLike[str]) -> Model:
    """Read a model that `Model.save` or `hpcdual run` wrote."""
    return model_of(load_function(Team(), Path(path)))
