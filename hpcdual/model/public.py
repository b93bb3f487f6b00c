"""A fitted function, and its file."""

import functools
import io
import json
import os
from dataclasses import dataclass, field
from pathlib import Path
from typing import TYPE_CHECKING, Any

import h5py
import numpy as np
from numpy.typing import ArrayLike

from hpcdual import __version__
from hpcdual.errors import InputError
from hpcdual.geometry import sphere
from hpcdual.geometry.points import as_points, bounding_box
from hpcdual.geometry.polynomials import DEGREES, Polynomials
from hpcdual.io.files import plain, write_bytes
from hpcdual.kernels.families import Gaussian, Kernel, Matern, metric_of, profile_of, scaled_for
from hpcdual.kernels.profile import Profile
from hpcdual.operators.field import Sources, field_at
from hpcdual.parallel.job import Job

if TYPE_CHECKING:
    from hpcdual.model.uncertainty import Uncertainty

FORMAT, VERSION = "hpcdual-model", 1


@dataclass(frozen=True, eq=False, kw_only=True)
class Model:
    """s(x) = Σ_j α_j K(x, x_j) + p(x), from `fit` or `load`.

    `points` (N, d) are the x_j and `coefficients` the α_j, shaped like the values that were fitted.
    `regularization` is λ, or one λ per site, and `variance` the signal variance of each column. `info`
    tells how the solver fared. No method is collective.
    """

    kernel: Kernel
    points: np.ndarray = field(repr=False)
    coefficients: np.ndarray = field(repr=False)
    regularization: float | np.ndarray
    variance: np.ndarray
    geographic: bool = False
    coordinate_names: tuple[str, ...] = ()
    value_names: tuple[str, ...] = ()
    info: dict[str, Any] = field(default_factory=dict, repr=False)
    _trend: Polynomials = field(repr=False)
    _spread: np.ndarray = field(repr=False)  # The root mean square of each column, less its trend.
    _noise: float = field(repr=False)  # λ for a new measurement.
    _tolerance: float = field(repr=False)

    @property
    def trend(self) -> str:
        return next(name for name, degree in DEGREES.items() if degree == self._trend.degree)

    @property
    def converged(self) -> bool:
        return bool(self.info["converged"])

    @property
    def iterations(self) -> int:
        return int(self.info["iterations"])

    def __call__(self, targets: ArrayLike, *, tolerance: float | None = None) -> np.ndarray:
        """The values at targets (M, d), with shape (M,) or (M, c).

        `tolerance` bounds the error relative to the spread of the data. It defaults to that of the fit,
        and to 1e-6 at most.
        """
        with Job().running() as job:
            return self._shaped(predict(job, self, self._targets(targets), tolerance))

    def gradient(self, targets: ArrayLike, *, tolerance: float | None = None) -> np.ndarray:
        """Shape (M, d) or (M, c, d). For ν ≤ 1/2 a site's own term has a kink there, and counts as flat."""
        with Job().running() as job:
            return self._shaped(predict_gradient(job, self, self._targets(targets), tolerance))

    def std(self, targets: ArrayLike, *, noise: bool = False) -> np.ndarray:
        """The kriging standard deviation of the function, or with `noise` of a new measurement of it."""
        points, uncertainty = self._targets(targets), self._uncertainty
        with Job().running() as job:
            return self._shaped(uncertainty(job, points, noise=noise).T)

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write a self-contained HDF5 file. An existing file is replaced only once the new one is whole."""
        kernel, image = self.kernel, io.BytesIO()
        description = {
            "kernel": {"family": "matern", "nu": kernel.nu}
            if isinstance(kernel, Matern)
            else {"family": "gaussian"},
            "trend": self.trend,
            "noise": self._noise,
            "tolerance": self._tolerance,
            **{
                name: getattr(self, name)
                for name in ("geographic", "coordinate_names", "value_names", "info")
            },
        }
        description["kernel"] |= {"length_scale": kernel.length_scale, "rotation": kernel.rotation}
        arrays = {
            name: getattr(self, name) for name in ("points", "coefficients", "regularization", "variance")
        }
        arrays |= {
            f"trend_{name}": getattr(self._trend, name) for name in ("centre", "scale", "coefficients")
        }
        with h5py.File(image, "w") as file:
            file.attrs.update(format=FORMAT, format_version=VERSION, written_by=f"hpcdual {__version__}")
            file["description"] = json.dumps(plain(description))
            for name, array in (arrays | {"spread": self._spread}).items():
                file.create_dataset(name, data=array, fletcher32=np.size(array) > 1)
        write_bytes(Path(path), image.getbuffer())

    def _targets(self, targets: ArrayLike) -> np.ndarray:
        return as_points(targets, "targets", self.points.shape[1])

    def _shaped(self, values: np.ndarray) -> np.ndarray:
        return values[:, 0] if self.coefficients.ndim == 1 else values

    def _positions(self, points: np.ndarray) -> np.ndarray:
        return sphere.to_space(points) if self.geographic else points

    def _scaled(self, points: np.ndarray) -> np.ndarray:
        """(n, d) in the user's units as the kernel's coordinates (d, n), about the middle of the sites."""
        return scaled_for(self.kernel, self._positions(points) - self._trend.centre)

    def _sources(self) -> Sources:
        return Sources(self._scaled(self.points), self.coefficients.reshape(len(self.points), -1).T)

    def _field_tolerance(self, tolerance: float | None) -> float:
        """A tolerance relative to the data as one relative to the coefficients."""
        if tolerance is not None and not 0 < tolerance < 1:
            raise InputError(f"tolerance must lie between 0 and 1, not {tolerance}")
        sizes = np.linalg.norm(self.coefficients.reshape(len(self.points), -1), axis=0) / np.sqrt(
            len(self.points)
        )
        ratio = np.min(self._spread[sizes > 0] / sizes[sizes > 0], initial=1e4)
        return float(np.clip(0.3 * (tolerance or self._tolerance) * ratio, 1e-14, 1e-2))

    @functools.cached_property
    def _uncertainty(self) -> "Uncertainty":
        from hpcdual.model.uncertainty import Uncertainty

        with Job().running() as job:
            return Uncertainty(job, self)


def predict(job: Job, model: Model, points: np.ndarray, tolerance: float | None = None) -> np.ndarray:
    """The values (M, c). Collective; the model, the points and the result are rank 0's."""
    team = job.team
    problem = team.on_root(
        lambda: (model._sources(), model._scaled(points), model._field_tolerance(tolerance))
    )
    values = field_at(job, team.from_root(lambda: profile_of(model.kernel)), *(problem or (None,) * 3))
    return team.on_root(lambda: (values + model._trend(model._positions(points))).T)


def predict_gradient(
    job: Job, model: Model, points: np.ndarray, tolerance: float | None = None
) -> np.ndarray:
    """As `predict`, with shape (M, c, d).

    With g = φ'(r)/r, the gradient of Σ α_j φ(|x - x_j|) is x Σ α_j g_j - Σ α_j x_j g_j: d + 1 plain sums.
    """
    team = job.team

    def problem() -> tuple[Sources, np.ndarray, float]:
        sites, weights = model._sources()
        moments = (np.vstack([np.ones_like(sites[0]), sites]) * weights[:, None]).reshape(-1, sites.shape[1])
        lever = max(np.abs(bounding_box(sites.T)).max(), 1.0)
        return (
            Sources(sites, moments),
            model._scaled(points),
            max(model._field_tolerance(tolerance) / lever, 1e-14),
        )

    def combine() -> np.ndarray:
        targets, positions = model._scaled(points), model._positions(points)
        parts = sums.reshape(len(model._spread), len(targets) + 1, len(points))
        gradient = (targets * parts[:, :1] - parts[:, 1:]).transpose(2, 0, 1) @ metric_of(
            model.kernel, len(targets)
        )
        gradient += np.stack([model._trend(positions, axis).T for axis in range(len(targets))], axis=2)
        return gradient @ sphere.jacobian(points) if model.geographic else gradient

    profile = team.from_root(lambda: Profile(profile_of(model.kernel).nu, slope=True))
    sums = field_at(job, profile, *(team.on_root(problem) or (None,) * 3))
    return team.on_root(combine)


def load(path: str | os.PathLike[str]) -> Model:
    """Read a model that `Model.save` or `hpcdual run` wrote."""
    if not Path(path).is_file():
        raise InputError(f"{path}: no such file")
    try:
        with h5py.File(path, "r", locking=False) as file:
            name, version = file.attrs.get("format"), file.attrs.get("format_version", 0)
            if name != FORMAT:
                raise InputError(f"{path} is not an hpcdual model")
            if version > VERSION:
                raise InputError(f"{path} has format version {version}; upgrade hpcdual to read it")
            return _from_file({name: dataset[()] for name, dataset in file.items()})
    except InputError:
        raise
    except (OSError, KeyError, ValueError, TypeError, RuntimeError) as error:
        raise InputError(f"{path} is damaged or not an hpcdual model ({error})") from None


def _from_file(stored: dict[str, Any]) -> Model:
    description = json.loads(stored["description"])
    family = {"matern": Matern, "gaussian": Gaussian}[description["kernel"].pop("family")]
    trend = (stored[f"trend_{name}"] for name in ("centre", "scale", "coefficients"))
    return Model(
        kernel=family(**description["kernel"]),
        points=stored["points"],
        coefficients=stored["coefficients"],
        regularization=stored["regularization"]
        if stored["regularization"].ndim
        else float(stored["regularization"]),
        variance=stored["variance"],
        geographic=description["geographic"],
        coordinate_names=tuple(description["coordinate_names"]),
        value_names=tuple(description["value_names"]),
        info=description["info"],
        _trend=Polynomials(DEGREES[description["trend"]], *trend),
        _spread=stored["spread"],
        _noise=description["noise"],
        _tolerance=description["tolerance"],
    )
