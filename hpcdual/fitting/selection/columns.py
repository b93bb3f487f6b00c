"""Footprints of one size with the data at their sites, and their innovations under a model."""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from hpcdual.fitting.selection.whitening import Inputs, whiten
from hpcdual.geometry.neighbours import Neighbours
from hpcdual.kernels.profile import Profile, ProfileSum, Term
from hpcdual.parallel.job import Job

ABSENT = -1  # A member that only fills a footprint up.
_ABSENT_SHIFT = 1e30  # Such noise leaves it no say.
_FEWEST_A_THREAD = 256  # Footprints. Starting a thread takes as long as a hundred.


class Request(NamedTuple):
    """A model for `Columns.whiten`: for each term its weight, profile and matrix that scales the points.

    Site i has the shift `regularization` + noise_i² / `variance`. With `axes`, derivatives are wanted.
    """

    terms: list[tuple[float, Profile, np.ndarray]]
    regularization: float
    variance: float = 1.0
    axes: list[tuple[int, int]] | None = None


def scaled_by(metric: np.ndarray, points: np.ndarray) -> np.ndarray:
    """metric · points, axis by axis, so that the rounding does not depend on how the points are dealt."""
    return np.ascontiguousarray(sum(metric[:, [axis]] * points[axis] for axis in range(len(points))))


def member_table(near: Neighbours, own: np.ndarray, count: int) -> np.ndarray:
    """Rows of `count` neighbours, filled up in front where there are fewer, and then the own site."""
    table = np.full((len(own), count + 1), ABSENT)
    table[:, :-1][np.arange(count, 0, -1) <= np.diff(near.offsets)[:, None]] = near.indices
    table[:, -1] = own
    return table


@dataclass(frozen=True)
class Columns:
    """Each row of `members` is a footprint, with its own site last.

    They number the sites: their `points` (d, n), the standard deviations of their `noise`, and `data` (k, n).
    """

    points: np.ndarray
    noise: np.ndarray
    data: np.ndarray
    members: np.ndarray

    def __len__(self) -> int:
        return len(self.members)

    def part(self, rank: int, size: int) -> "Columns":
        """One of so many shares, with its sites alone."""
        members = np.array_split(self.members, size)[rank]
        is_used = np.zeros(len(self.noise) + 1, bool)
        is_used[members] = True
        is_used[ABSENT] = False
        numbers = np.append(np.cumsum(is_used[:-1]) - 1, ABSENT)
        points, noise, data = (array[..., is_used[:-1]] for array in (self.points, self.noise, self.data))
        return Columns(points, noise, data, numbers[members])

    def whiten(self, job: Job, request: Request) -> np.ndarray:
        """As `whitening.whiten`, with derivatives along the identity and the noise first. Not collective."""

        def padded(array: np.ndarray, value: float = 0.0) -> np.ndarray:
            result = np.full((*array.shape[:-1], array.shape[-1] + 1), value)
            result[..., :ABSENT] = array
            return result

        noise = self.noise**2 / request.variance
        diagonals = np.array([np.ones_like(noise), noise] if request.axes else np.empty((0, len(noise))))
        inputs = Inputs(
            points=padded(np.array([scaled_by(scaling, self.points) for _, _, scaling in request.terms])),
            shift=padded(request.regularization + noise, _ABSENT_SHIFT),
            data=padded(self.data),
            members=self.members,
            diagonals=padded(diagonals),
            axes=np.array(request.axes or (), np.int64).reshape(-1, 2),
        )
        codes = ProfileSum(tuple(Term(weight, profile) for weight, profile, _ in request.terms)).codes
        shares = np.array_split(self.members, max(min(job.threads, len(self) // _FEWEST_A_THREAD), 1))
        results = job.map(lambda members: whiten(codes, inputs._replace(members=members)), shares)
        return np.concatenate(results, axis=2)
