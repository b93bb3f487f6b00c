"""A scikit-learn estimator. It needs the extra `sklearn`."""

from typing import Any, Self

import numpy as np
from numpy.typing import ArrayLike
from sklearn.base import BaseEstimator, MultiOutputMixin, RegressorMixin
from sklearn.utils.validation import check_is_fitted, validate_data

from hpcdual.api.fit import fit
from hpcdual.kernels.families import Gaussian, Matern


class KernelRegressor(MultiOutputMixin, RegressorMixin, BaseEstimator):
    """`hpcdual.fit` with a Matérn kernel, or the Gaussian for nu = inf. `model_` is the fitted model."""

    def __init__(
        self,
        *,
        nu: float | str = 0.5,
        length_scale: Any = "auto",
        regularization: float | str = "auto",
        trend: str = "constant",
        anisotropy: bool | str = "auto",
        rtol: float = 1e-6,
        max_iterations: int = 1000,
        seed: int = 0,
    ) -> None:
        self.nu = nu
        self.length_scale = length_scale
        self.regularization = regularization
        self.trend = trend
        self.anisotropy = anisotropy
        self.rtol = rtol
        self.max_iterations = max_iterations
        self.seed = seed

    def fit(self, X: ArrayLike, y: ArrayLike) -> Self:
        points, values = validate_data(self, X, y, multi_output=True, y_numeric=True)
        settings = self.get_params()
        nu, length_scale = settings.pop("nu"), settings.pop("length_scale")
        kernel = Gaussian(length_scale) if nu == np.inf else Matern(nu, length_scale)
        self.model_ = fit(points, values, kernel=kernel, **settings)
        return self

    def predict(self, X: ArrayLike, return_std: bool = False) -> Any:
        """As in `GaussianProcessRegressor` with a `WhiteKernel`, the deviation includes the noise."""
        check_is_fitted(self)
        points = validate_data(self, X, reset=False)
        return (
            (self.model_(points), self.model_.std(points, noise=True)) if return_std else self.model_(points)
        )
