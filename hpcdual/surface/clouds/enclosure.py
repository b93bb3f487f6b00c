"""Normals under which a cloud encloses a volume, and a measure of how well it does."""

import numpy as np

from hpcdual.parallel.job import Job
from hpcdual.surface.clouds.shares import nearest, search_tree, shared_out
from hpcdual.surface.clouds.winding import Winding
from hpcdual.surface.mesh import unit_vectors

_STEPS, _NARROWING_STEPS = 24, 12  # Thin walls take the longest.
_FIRST_WIDTH = 3.0  # Times the last. A blurred shape has fewer wrong solutions.
_POLISHING_STEPS = 3
# Widths over the noise. Under less blur, the outermost points alone could make all the others ½.
_BLUR, _POLISHING_BLUR, _MEASURING_BLUR = 1.7, 1.1, 0.7
_AVERAGED = 24  # Neighbours.


class Enclosure:
    """Of points that each stand for an area. All methods are collective."""

    def __init__(self, job: Job, points: np.ndarray, areas: np.ndarray, noise: float) -> None:
        self._winding, self._areas = Winding(job, points, areas), areas
        self._half_spacings = np.sqrt(areas) / 2
        self._widths = np.maximum(self._half_spacings, _MEASURING_BLUR * noise)
        tree = search_tree(points)
        self._near = shared_out(
            job, len(points), lambda part: nearest(tree, points[part], _AVERAGED)[1].astype("i4")
        )

    def averaged(self, values: np.ndarray, times: int = 1) -> np.ndarray:
        """Over each point's neighbours."""
        for _ in range(times):
            values = values[self._near].mean(axis=1)
        return values

    def winding(self, normals: np.ndarray) -> np.ndarray:
        """At the points: ½ on a closed surface with outward normals, and 0 on a plane."""
        return self._winding(normals * self._areas[:, None], self._widths)[0]

    def _from_the_others(self, normals: np.ndarray, widths: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The winding number, and the outward direction without a point's own share in it."""
        vectors = normals * self._areas[:, None]
        values, outwards = self._winding(vectors, widths)
        return values, unit_vectors(outwards - vectors / (4 * np.pi * widths[:, None] ** 3))

    def misfits(self, normals: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """How far each point's winding number is from its neighbours', and its cosine with their normal."""
        values, outwards = self._from_the_others(normals, self._widths)
        return np.abs(values - self.averaged(values, times=2)), np.vecdot(outwards, normals)

    def normals(self, noise: float) -> np.ndarray:
        """By the iteration of Lin, Shi and Liu (2024), which needs no local planes and so suits thin parts.

        The area vectors take a step of steepest descent on Σ area · (winding number − ½)², and then turn
        along the gradient of their own winding number. On an open sheet the result is meaningless.
        """
        areas, vectors = self._areas, np.zeros((len(self._areas), 3))
        for step in range(_STEPS):
            widening = max(_FIRST_WIDTH - (_FIRST_WIDTH - 1) * step / _NARROWING_STEPS, 1)
            widths = np.maximum(widening * self._half_spacings, _BLUR * noise)
            values, outwards = self._winding(vectors, widths)
            misses = areas * (0.5 - values)
            descent = areas[:, None] * self._winding.transposed(misses, widths)
            change, turn = self._winding(descent, widths)
            length = np.sum(misses * change) / max(np.sum(areas * change**2), 1e-300)
            sizes = np.linalg.norm(vectors + length * descent, axis=1, keepdims=True)
            vectors = sizes * unit_vectors(outwards + length * turn)
        normals = unit_vectors(vectors)
        if _POLISHING_BLUR * noise > np.median(self._half_spacings):
            widths = np.maximum(self._half_spacings, _POLISHING_BLUR * noise)
            for _ in range(_POLISHING_STEPS):
                normals = self._from_the_others(normals, widths)[1]
        return normals
