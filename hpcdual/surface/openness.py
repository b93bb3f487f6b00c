"""Whether an oriented surface is a body, whose holes can be closed, or an open sheet with two sides."""

from collections.abc import Callable
from typing import Literal

import numpy as np

Form = Literal["body", "inverted body", "sheet"]

# Of the winding number on the surface, which is ½ if it is closed, 0.3 on a hemisphere and 0 on a plane.
_NEARLY_CLOSED = 0.4
_END = 0.02  # The share of the surface that counts as one end.
_OPENING = (
    0.09  # The winding number is 0.15 one radius before the mouth of a tube, and 0 before a closed end.
)


def _ends(probes: np.ndarray) -> np.ndarray:
    """Two points beyond the ends of the longest principal axis."""
    centred = probes - probes.mean(axis=0)
    axis = np.linalg.eigh(centred.T @ centred)[1][:, -1]
    ends = []
    for direction in (axis, -axis):
        heights = probes @ direction
        last = probes[np.argsort(heights, kind="stable")[-max(int(_END * len(probes)), 20) :]]
        middle, width = last.mean(axis=0), np.linalg.norm(last.std(axis=0))
        ends.append(middle + direction * (heights.max() - middle @ direction + width))
    return np.array(ends)


def form_of(
    probes: np.ndarray, mean: float, winding: Callable[[np.ndarray], np.ndarray], is_rounded: bool
) -> Form:
    """From points all over the surface, the mean winding number on it, and that at other points.

    An open surface `is_rounded` if all of it would survive when the level ½ closes it. Normals that point
    inwards are a mistake only if the surface is nearly closed and no tunnel.
    """
    if mean > _NEARLY_CLOSED or (mean > 0 and is_rounded):
        return "body"
    if mean < -_NEARLY_CLOSED and (winding(_ends(probes)) > -_OPENING).any():
        return "inverted body"
    return "sheet"
