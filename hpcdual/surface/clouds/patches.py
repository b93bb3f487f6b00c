"""Planes and quadrics through the neighbourhoods of points."""

from typing import NamedTuple

import numpy as np

_RIDGE = [0, 1e-5, 1e-5, 1e-5, 1e-5, 1e-5]  # A thousandth of what evenly spread points give a term.


class Planes(NamedTuple):
    """The columns of `axes` (m, 3, 3) are the normal and two tangents. `spreads` are the deviations there."""

    centres: np.ndarray
    axes: np.ndarray
    spreads: np.ndarray

    @classmethod
    def through(cls, groups: np.ndarray) -> "Planes":
        """Of points (m, k, 3), by their principal axes."""
        centres = groups.mean(axis=1)
        spokes = groups - centres[:, None]
        variances, axes = np.linalg.eigh(spokes.mT @ spokes / groups.shape[1])
        return cls(centres, axes, np.sqrt(np.maximum(variances, 0)))

    @property
    def normals(self) -> np.ndarray:
        return self.axes[:, :, 0]


def frames(normals: np.ndarray) -> np.ndarray:
    """Axes (m, 3, 3) as in `Planes`, for unit normals."""
    first = np.cross(normals, np.eye(3)[np.abs(normals).argmin(axis=1)])
    first /= np.linalg.norm(first, axis=1, keepdims=True)
    return np.stack([normals, first, np.cross(normals, first)], axis=2)


def quadric_terms(u: np.ndarray, v: np.ndarray) -> np.ndarray:
    return np.stack([np.ones_like(u), u, v, u * u, u * v, v * v], axis=-1)


class Quadrics(NamedTuple):
    """Heights over planes: `coefficients` · (1, u, v, u², uv, v²), with u and v in units of `radii`.

    `variances` are those of the residuals, and `counts` the effective numbers of points, (Σw)² / Σw².
    """

    centres: np.ndarray
    axes: np.ndarray
    radii: np.ndarray
    coefficients: np.ndarray
    variances: np.ndarray
    counts: np.ndarray

    @classmethod
    def fitted(
        cls, groups: np.ndarray, weights: np.ndarray, centres: np.ndarray, axes: np.ndarray
    ) -> "Quadrics":
        """To points (m, k, 3) by weighted least squares. Terms that the points leave open become 0."""
        heights, u, v = np.moveaxis((groups - centres[:, None]) @ axes, 2, 0)
        weights = weights / weights.sum(axis=1, keepdims=True)
        radii = np.maximum(2 * np.sqrt(np.vecdot(weights, u * u + v * v)), 1e-100)
        terms = quadric_terms(u / radii[:, None], v / radii[:, None])
        weighted = (terms * weights[:, :, None]).mT
        inverse = np.linalg.inv(weighted @ terms + np.diag(_RIDGE))
        coefficients = inverse @ (weighted @ heights[:, :, None])
        squares = np.vecdot(weights, (heights - (terms @ coefficients)[:, :, 0]) ** 2)
        # The fit takes up the share tr((TᵀWT)⁻¹ TᵀW²T) of white noise.
        freedom = 1 - (inverse * (weighted @ weighted.mT)).sum(axis=(1, 2))
        variances = squares / np.maximum(freedom, 0.05)
        return cls(centres, axes, radii, coefficients[:, :, 0], variances, 1 / np.vecdot(weights, weights))

    def take(self, indices: np.ndarray) -> "Quadrics":
        return Quadrics(*(np.take(array, indices, axis=0) for array in self))

    def distances(self, points: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Of a point from each quadric, signed and to first order; and the unit normal there."""
        local = np.einsum("...i,...ij->...j", points - self.centres, self.axes)
        u, v, c = (
            local[..., 1] / self.radii,
            local[..., 2] / self.radii,
            np.moveaxis(self.coefficients, -1, 0),
        )
        height = np.vecdot(self.coefficients, quadric_terms(u, v))
        slopes = [-self.radii, c[1] + 2 * c[3] * u + c[4] * v, c[2] + c[4] * u + 2 * c[5] * v]
        gradient = -np.stack(slopes, axis=-1) / self.radii[..., None]
        length = np.sqrt(np.vecdot(gradient, gradient))
        normals = np.einsum("...ij,...j->...i", self.axes, gradient / length[..., None])
        return (local[..., 0] - height) / length, normals

    def table(self) -> np.ndarray:
        """A row for each."""
        return np.column_stack([self.centres, self.axes.reshape(-1, 9), *self[2:]])

    @classmethod
    def from_table(cls, table: np.ndarray) -> "Quadrics":
        parts = map(np.ascontiguousarray, np.hsplit(table, [3, 12, 13, 19, 20]))
        centres, axes, radii, coefficients, variances, counts = parts
        return cls(centres, axes.reshape(-1, 3, 3), radii[:, 0], coefficients, variances[:, 0], counts[:, 0])
