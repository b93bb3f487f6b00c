"""The axes of an anisotropic kernel: from angles to a matrix, and back."""

import itertools
import math
from collections.abc import Sequence

import numpy as np

from hpcdual.errors import InputError

Numbers = float | Sequence[float]


def rotation_matrix(degrees: Numbers, dim: int) -> np.ndarray:
    """Its columns are the kernel's axes: one angle in 2D; angles about z, the new y, the new x in 3D."""
    angles = np.radians(np.atleast_1d(np.asarray(degrees, dtype=float)))
    planes = {2: [(0, 1)], 3: [(0, 1), (2, 0), (1, 2)]}.get(dim, [])
    if len(angles) != len(planes):
        raise InputError(f"kernel.rotation takes one angle in 2D and three in 3D; the data are {dim}D")
    matrix = np.eye(dim)
    for angle, (a, b) in zip(angles, planes, strict=True):
        turn = np.eye(dim)
        turn[[a, b, b, a], [a, b, a, b]] = np.cos(angle), np.cos(angle), np.sin(angle), -np.sin(angle)
        matrix = matrix @ turn
    return matrix


def lengths_and_rotation(metric: np.ndarray) -> tuple[np.ndarray, Numbers | None]:
    """The length scales and angles for which r/δ = |metric · (x - y)|, with the least turn of the axes."""
    dim = len(metric)
    if dim > 3:
        return 1 / np.linalg.norm(metric, axis=0), None
    _, inverse_lengths, axes = np.linalg.svd(metric)
    order = list(max(itertools.permutations(range(dim)), key=lambda rows: np.abs(axes[list(rows)]).trace()))
    turn = axes[order].T * np.where(axes[order].diagonal() < 0, -1, 1)
    angles = [np.arctan2(turn[1, 0], turn[0, 0])]
    if dim == 3:
        angles += [-np.arcsin(turn[2, 0]), np.arctan2(turn[2, 1], turn[2, 2])]
    degrees = tuple(map(math.degrees, angles))
    return 1 / inverse_lengths[order], degrees[0] if dim == 2 else degrees
