"""The linear system (A + Λ) α = f, as the methods see it."""

import functools
from collections.abc import Callable

import numpy as np

from hpcdual.io.files import fingerprint
from hpcdual.kernels.families import Kernel, metric_of, profile_of, scaled_for
from hpcdual.parallel.job import Job
from hpcdual.system.sites import Sites


class System:
    """Collective. Rank 0 gives the points (N, d) in the user's units and λ, one number or one per site."""

    def __init__(
        self,
        job: Job,
        kernel: Kernel,
        points: np.ndarray,
        regularization: float | np.ndarray,
        origin: np.ndarray | None = None,
    ) -> None:
        self.job, self.team, self.kernel, self.profile = job, job.team, kernel, profile_of(kernel)
        scaled = job.team.on_root(
            lambda: scaled_for(kernel, points - (points[0] if origin is None else origin))
        )
        self.sites = Sites(job.team, scaled)
        self.n, self.dim = self.sites.n, self.sites.dim
        self._given = (
            np.broadcast_to(np.asarray(regularization, float), (1, self.n)) if self.team.is_root else None
        )
        self.shift = self.sites.scatter(self._given)
        self.least_shift = float(-self.team.max(-self.shift.min(initial=np.inf)))
        self.metric = metric_of(kernel, self.dim)

    @functools.cached_property
    def whole_shift(self) -> np.ndarray:
        """The diagonal of Λ in tree order. Rank 0 only."""
        assert self._given is not None
        return self._given[0][self.sites.whole.order]

    @functools.cached_property
    def fingerprint(self) -> str:
        """Collective on first use."""

        def identify() -> str:
            whole = self.sites.whole
            return fingerprint(whole.points, whole.order, self.whole_shift, self.profile)

        return self.team.from_root(identify)

    def in_user_order(self, apply: Callable[[np.ndarray], np.ndarray], x: np.ndarray) -> np.ndarray:
        """Apply a map of distributed vectors to x (N, c), which is whole on every rank, as the result is."""
        result = self.sites.collect(apply(self.sites.scatter(x.T)))
        return self.team.broadcast(result).T

    def distributed(self, apply: Callable[[np.ndarray], np.ndarray], x: np.ndarray) -> np.ndarray:
        """The reverse: apply a map of whole vectors (N, c) in the user's order to a distributed vector."""
        return self.sites.scatter(apply(self.team.broadcast(self.sites.collect(x)).T).T)

    @property
    def unit(self) -> float:
        """One of the user's units in scaled coordinates; the geometric mean over anisotropic axes."""
        return float(np.exp(np.linalg.slogdet(self.metric)[1] / self.dim))
