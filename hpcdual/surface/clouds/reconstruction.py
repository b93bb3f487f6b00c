"""The steps from the points of a scan to surfels. Lengths are in units of the scan's longest side."""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from hpcdual.parallel.job import Job
from hpcdual.parallel.runs import put
from hpcdual.surface.clouds.enclosure import Enclosure
from hpcdual.surface.clouds.guide import feet_of, nearest_normals
from hpcdual.surface.clouds.orientation import NOISY, Orientation, Oriented, Walls
from hpcdual.surface.clouds.scales import Flattened, Scales, flattened
from hpcdual.surface.clouds.shares import nearest, search_tree, shared_out, spatial_order
from hpcdual.surface.clouds.smoothing import Smoother
from hpcdual.surface.clouds.surfels import Surfels, areas_of, even_sample, total_area
from hpcdual.surface.clouds.winding import Winding
from hpcdual.surface.openness import Form, form_of
from hpcdual.surface.sampling import FEWEST_POINTS, MOST_SURFACE_POINTS, Sampling

_MOST_ORIENTED = 60_000  # Points. The others take their signs from these.
_FEWEST_SURFELS = 50_000  # Of a clean cloud. So many cost little, and keep the model fine on a coarse grid.
_NOISELESS = 0.02  # Noise over spacing, below which the points are taken as they are.
_ORIENTED_SPACING, _SURFEL_SPACING = 0.7, 0.8  # Over the noise. Closer points would add nothing.
_GRAZING = 0.3  # The cosine below which the way to the scanner tells no side.
_ROUNDED = 0.28  # The mean winding number on a hemisphere, as the points give it.
_ALONE = 1.2  # Spacings to the nearest other. One random point in a hundred is so far from all.
_OFF_SURFACE = 0.25  # The winding number differs by ½ between a surface and the space beside it.
_ASTRAY = 0.4  # The cosine between a normal and that of its neighbours.
_REVERSED = -0.8  # The same cosine for a normal with the wrong sign.
_HARDLY_ANY = 0.002  # So few are better left out as misfits than turned by a coarser sample.
_FORM_PROBES = 20_000


@dataclass(frozen=True)
class Knowledge:
    """What the user has said. Vectors belong to the points, and are 0 where nothing is known."""

    normals: np.ndarray | None = None
    to_scanner: np.ndarray | None = None
    trust_normals: bool = False
    noise: float | None = None
    is_open: bool = False
    keep_strays: bool = False


class Reconstruction(NamedTuple):
    """`confidence` is the share of the surface with a sure side, and `turned` that of the given normals.

    `rejected` are the indices of the points whose surfels did not fit in.
    """

    surfels: Surfels
    areas: np.ndarray
    is_sheet: bool
    is_wall: bool
    noise: float
    confidence: float
    turned: float
    rejected: np.ndarray

    def is_off(self, points: np.ndarray) -> np.ndarray:
        """Which points are farther from the surface than noise and spacing explain. Not collective."""
        distances, closest = (a[:, 0] for a in nearest(search_tree(self.surfels.points), points, 1))
        near, spacings = self.surfels.take(closest), np.sqrt(self.areas[closest])
        heights = np.abs(np.vecdot(points - near.points, near.normals))
        return (heights > 4.5 * self.noise + spacings / 2) | (distances > 4.5 * self.noise + 4 * spacings)


class Reconstructor:
    """Of distinct points in random order, without strays. Making it and its methods are collective."""

    def __init__(self, job: Job, points: np.ndarray, known: Knowledge) -> None:
        self._job, self._points, self._known, self._scales = job, points, known, Scales(points)
        self._area = total_area(job, points)
        self.noise = self._scales.thickness() if known.noise is None else known.noise
        self._spacing = float(np.sqrt(self._area / len(points)))

    @property
    def resolution(self) -> float:
        """The size of the finest detail that the points can hold."""
        return max(self._spacing, self.noise)

    @property
    def is_noisy(self) -> bool:
        return self.noise > _NOISELESS * self._spacing

    def _count_at(self, spacing: float) -> int:
        return int(max(self._area / max(spacing, 1e-9) ** 2, FEWEST_POINTS))

    def _oriented_sample(self) -> tuple[np.ndarray, Oriented]:
        """Its indices, and its normals."""
        job, known = self._job, self._known
        count = min(self._count_at(_ORIENTED_SPACING * self.noise), _MOST_ORIENTED)
        chosen = even_sample(job, self._points, count)
        points = self._points[chosen]
        flat, hints = flattened(job, self._scales, points, self.noise), None
        if known.normals is not None:
            hints = known.normals[chosen]
            flat = Flattened(flat.points, np.where(hints.any(axis=1, keepdims=True), hints, flat.normals))
        if known.to_scanner is not None and not known.trust_normals:
            views = known.to_scanner[chosen]
            hints = np.where(np.abs(np.vecdot(views, flat.normals))[:, None] > _GRAZING, views, 0)
        orientation = Orientation(job, self._scales, points, flat, self.noise)
        walls = Walls(allowed=not known.is_open, least_noise=known.noise or 0.0)
        if hints is None:
            found = orientation.estimated(walls)
        else:
            found = orientation.checked(hints, trust=known.trust_normals, walls=walls)
        self.noise = orientation.noise if known.noise is None else known.noise
        return chosen, found

    def _all_normals(self, chosen: np.ndarray, sample: Surfels) -> np.ndarray:
        """A given normal keeps its direction, and its sign too if hardly any of the sample were turned."""
        normals, given = nearest_normals(self._job, sample, self._points), self._known.normals
        if given is None:
            return normals
        if np.mean(np.vecdot(given[chosen], sample.normals) < 0) > _HARDLY_ANY:
            given = given * np.where(np.vecdot(given, normals) < 0, -1, 1)[:, None]
        return np.where(given.any(axis=1, keepdims=True), given, normals)

    def _surfels(
        self, cloud: Surfels, sample: Surfels, chosen: np.ndarray, cell: float
    ) -> tuple[Surfels, float]:
        """For the chosen points, and the noise."""
        job, known, order = self._job, self._known, spatial_order(cloud.points)
        places = put(np.arange(len(order)), order, 0)[chosen]
        ordered, ascending = cloud.take(order), np.argsort(places)
        if self.is_noisy:
            smoother = Smoother(job, ordered.points, feet_of(job, ordered, sample, self.noise), self.noise)
            surfels, noise = smoother.smoothed(places[ascending], known.noise, cell)
            return Surfels(*(put(array, ascending, 0) for array in surfels)), noise
        given = cloud.take(chosen)
        normals = Smoother(job, ordered.points, ordered, self.noise).finest(given).surface.normals
        if known.normals is not None:
            normals = np.where(known.normals[chosen].any(axis=1, keepdims=True), given.normals, normals)
        return Surfels(given.points, normals), self.noise

    def _misfits(self, surfels: Surfels, noise: float) -> np.ndarray:
        """Surfels beside the surface that the others make, or at odds with it. They would leave blobs."""
        job, (points, normals) = self._job, surfels
        areas, tree = areas_of(job, points), search_tree(points)
        offsets, cosines = Enclosure(job, points, areas, noise).misfits(normals)
        if noise > NOISY * self._spacing:
            return (offsets > _OFF_SURFACE) | (cosines < _ASTRAY)
        gaps = shared_out(job, len(points), lambda part: nearest(tree, points[part], 2)[0][:, 1])
        strays = (offsets > _OFF_SURFACE) & (gaps > _ALONE * np.sqrt(areas)) & (not self._known.keep_strays)
        return strays | ((cosines < _REVERSED) & (not self._known.trust_normals))

    def _form(self, surfels: Surfels) -> Form:
        job, (points, normals) = self._job, surfels.take(slice(_FORM_PROBES))
        areas = areas_of(job, points)
        dipoles = normals * areas[:, None], np.sqrt(areas) / 2
        mean = float(np.average(Winding(job, points, areas)(*dipoles)[0], weights=areas))
        is_rounded = mean > _ROUNDED and not self._known.is_open
        return form_of(points, mean, lambda at: Winding(job, points, areas, at)(*dipoles)[0], is_rounded)

    def reconstruction(self, plan: Sampling) -> Reconstruction:
        """With at least as many surfels as the plan names, if there are so many points."""
        sampled, oriented = self._oriented_sample()
        known, sample = self._known, Surfels(self._points[sampled], oriented.normals)
        cloud = Surfels(self._points, self._all_normals(sampled, sample))
        count = min(
            int(np.clip(self._area / plan.cell**2, _FEWEST_SURFELS, MOST_SURFACE_POINTS)),
            self._count_at(_SURFEL_SPACING * self.noise),
        )
        asked = len(self._points) if plan.surface_points == "vertices" else int(plan.surface_points or 0)
        chosen = even_sample(self._job, cloud.points, max(count, asked))
        surfels, noise = self._surfels(cloud, sample, chosen, plan.cell)
        misfits = self._misfits(surfels, noise)
        surfels = surfels.take(~misfits)
        form, side = self._form(surfels), 1
        if form == "inverted body" and known.to_scanner is None and not known.trust_normals:
            form, side = "body", -1
        turned = 0 if known.normals is None else np.mean(side * np.vecdot(known.normals, cloud.normals) < 0)
        return Reconstruction(
            surfels=Surfels(surfels.points, side * surfels.normals),
            areas=areas_of(self._job, surfels.points),
            is_sheet=form != "body",
            is_wall=oriented.is_wall,
            noise=noise,
            confidence=float(oriented.sure.mean()),
            turned=float(turned),
            rejected=chosen[misfits],
        )
