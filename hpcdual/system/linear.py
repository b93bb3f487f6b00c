"""The linear system (A + Λ) α = f, as the methods see it."""

import copy
from collections.abc import Callable

import numpy as np

from hpcdual.io.identity import Identity, Spread
from hpcdual.kernels.families import Kernel, check_dimension, least_degree, metric_of, profile_of, scaled_for
from hpcdual.kernels.normalising import normalised
from hpcdual.parallel.job import Job
from hpcdual.parallel.runs import Runs, whole
from hpcdual.system.sites import Sites


class System:
    """Collective. Each rank gives its run of the points (·, d), in the user's order and units.

    λ is one number, or one for each of those points. Coordinates count from `origin`, or the first point.
    """

    def __init__(
        self,
        job: Job,
        kernel: Kernel,
        points: np.ndarray,
        regularization: float | np.ndarray,
        origin: np.ndarray | None = None,
    ) -> None:
        check_dimension(kernel, points.shape[1])
        self.job, self.team, self.kernel, self.profile = job, job.team, kernel, profile_of(kernel)
        if origin is None:
            origin = Runs.of(job.team, len(points)).pick(points, np.array([0]))[0]
        self.sites = Sites(job.team, scaled_for(kernel, points - origin))
        self.n, self.dim = self.sites.n, self.sites.dim
        self.shift = self.sites.scatter(np.broadcast_to(np.asarray(regularization, float), (1, len(points))))
        self.least_shift = float(self.team.min(self.shift.min(initial=np.inf)))
        self.metric = metric_of(kernel, self.dim)
        parts = Spread(self.sites.points, axis=1), Spread(self.sites.rows), Spread(self.shift[0])
        self.identity = Identity(job.team, *parts, self.profile)
        low, high = job.team.bounding_box(points) if least_degree(kernel) >= 0 else np.zeros((2, self.dim))
        self.normalised = normalised(kernel, high - low)

    def divided(self, kernel: Kernel) -> "System":
        """With one of the `normalised` kernels, and Λ over their magnitude. The sites stay as they are."""
        if kernel == self.kernel:
            return self
        result, magnitude = copy.copy(self), self.normalised.magnitude
        result.profile = profile_of(kernel, frame=self.kernel)
        result.shift, result.least_shift = self.shift / magnitude, self.least_shift / magnitude
        result.identity = Identity(self.team, self.identity, result.profile)
        return result

    def in_user_order(self, apply: Callable[[np.ndarray], np.ndarray], x: np.ndarray) -> np.ndarray:
        """Apply a map of distributed vectors to x (N, c), which is whole on every rank, as the result is."""
        result = self.sites.collect(apply(self.sites.scatter(x[self.sites.given.own].T)))
        return whole(self.team, result, axis=1).T

    def distributed(self, apply: Callable[[np.ndarray], np.ndarray], x: np.ndarray) -> np.ndarray:
        """The reverse: apply a map of whole vectors (N, c) in the user's order to a distributed vector."""
        result = apply(whole(self.team, self.sites.collect(x), axis=1).T)
        return self.sites.scatter(result[self.sites.given.own].T)

    @property
    def unit(self) -> float:
        """One of the user's units in scaled coordinates; the geometric mean over anisotropic axes."""
        return float(np.exp(np.linalg.slogdet(self.metric)[1] / self.dim))
