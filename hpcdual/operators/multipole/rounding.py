"""How much single precision may change the sums of a product."""

import numpy as np

from hpcdual.parallel.team import Team

_SHARE = 0.3  # Of the tolerance, for the near field and again for the far. Errors add up in squares.


def allowed_rounding(team: Team, weights: np.ndarray, tolerance: float) -> np.ndarray:
    """A root mean square for each column of distributed weights. Collective."""
    with np.errstate(over="ignore"):
        sizes = team.norm(weights) / np.sqrt(team.sum(weights.shape[1]))
    return np.where(np.isfinite(sizes), _SHARE * tolerance * sizes, 0.0)


def is_within(changes: np.ndarray, allowed: np.ndarray, count: float) -> bool:
    """For the `changes` (columns, ·) to so many sums. Numbers beyond single precision's range fail."""
    with np.errstate(all="ignore"):
        return bool(np.all(np.sum((changes / allowed[:, None]) ** 2, axis=1) <= count))
