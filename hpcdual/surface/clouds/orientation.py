"""Outward normals for a sample of a cloud, from its shape and from what the user knows.

Votes between neighbours orient smooth sheets, open or not, and fail at thin and sharp parts. The winding
number orients whatever encloses a volume, and fails on open sheets. Each is used where it can be trusted.
"""

from typing import NamedTuple

import numpy as np

from hpcdual.parallel.job import Job
from hpcdual.surface.clouds.enclosure import Enclosure
from hpcdual.surface.clouds.scales import Flattened, Scales, flattened
from hpcdual.surface.clouds.signs import Votes, agreeing_signs, neighbour_votes
from hpcdual.surface.clouds.surfels import areas_of

# Winding numbers at the points, where a closed surface has ½ and a plane 0. The two halves of a noisy
# sheet, taken for a wall, reach 0.25.
_ENCLOSING, _CLOSED, _SOLID = 0.27, 0.33, 0.4
_CLEAR_VOTES = 2.8  # Their sum for a point, which is 4.6 on a plane.
_WALL_DEPTH = 2.2  # The deviation of a wall's points over their noise, where the two sides start to part.
_WALL_VARIANCE = 1.3  # Their variance over that of the noise, for the thinnest wall that can be told.
_WALL_BLUR = 0.7  # Of the usual blur, which would merge the sides of such a wall again.
_TWO_LAYERS = -0.25  # The excess kurtosis of two Gaussian layers that are 1.5 deviations apart.
_HIDING = 0.005  # Noise, of the scan's size. From a cell of the default grid on, a hidden wall can be drawn.
_MOUTH = 0.15  # Of the area. A smaller lid does little harm if it is wrong.
_UPRIGHT = 0.7  # The cosine of 45°.
_LAYER_SHARE = 0.7  # Of the deviation across a hidden wall: noise and wall get half of the variance each.
_OUTVOTED = -0.8  # The balance of votes at which one normal is turned.
_FEW_CONTRADICTIONS = 1e-4  # Of the votes. A seam across 50,000 points has ten times more.
NOISY = 0.3  # Noise over spacing, from which points may stand in the wrong order.
_SMOOTH = 0.1  # The same ratio, below which the heights over the quadrics come from the shape.
_FEW_POINTS = 0.002
_CLEARLY_LEAKIER = 0.02  # A tenth of the way from a closed surface to random signs.
_FAR_FEWER = 0.3
_APART = 0.25  # The mean height over its root mean square: 0 for one layer, 0.45 for two a deviation apart.
_DISPUTED = 0.02  # Of the points of a clean scan: more than an estimate gets wrong.


class Oriented(NamedTuple):
    """`sure` tells the points that enclose a volume or agree with their neighbours."""

    normals: np.ndarray
    sure: np.ndarray
    is_wall: bool = False


class Walls(NamedTuple):
    """Whether an open sheet of two layers may become a thin wall, and the least noise of a layer."""

    allowed: bool
    least_noise: float


def _signs(values: np.ndarray) -> np.ndarray:
    return np.where(values < 0, -1.0, 1.0)


class Orientation:
    """Of `points`, which `flat` has without their noise. Making it and its methods are collective."""

    def __init__(self, job: Job, scales: Scales, points: np.ndarray, flat: Flattened, noise: float) -> None:
        self._scales = scales
        self._job, self._points, self._flat, self.noise = job, points, flat, noise
        self._areas, self._votes = areas_of(job, flat.points), neighbour_votes(job, *flat)
        self._enclosure = Enclosure(job, points, self._areas, noise)
        self._roughness = noise / np.median(np.sqrt(self._areas))
        self._is_clean = self._roughness < NOISY

    def _signs_of(self, normals: np.ndarray) -> np.ndarray:
        return _signs(np.vecdot(normals, self._flat.normals))

    def _balances(self, normals: np.ndarray) -> np.ndarray:
        """For each point, from −1 if all votes are against its normal to 1 if all are for it."""
        weights, first = self._votes.given(self._signs_of(normals)), self._votes.first
        return np.bincount(first, weights) / np.maximum(np.bincount(first, np.abs(weights)), 1e-300)

    def _contradictions(self, normals: np.ndarray) -> float:
        weights = self._votes.given(self._signs_of(normals))
        return float(np.maximum(-weights, 0).sum() / max(np.abs(weights).sum(), 1e-300))

    def _leakiness(self, normals: np.ndarray) -> float:
        """0 for a closed surface, whichever way it faces, and 0.2 for a plane or for random signs."""
        values = self._enclosure.winding(normals)
        return float(np.maximum(np.abs(_signs(values.mean()) * values - 0.45) - 0.25, 0).mean())

    def _inside_out(self, normals: np.ndarray) -> float:
        """The share of the points on closed parts that face the other way than the rest."""
        values = self._enclosure.averaged(self._enclosure.winding(normals))
        return float(np.mean(_signs(values.mean()) * values < -_CLOSED))

    def _facing(self, normals: np.ndarray, pieces: np.ndarray, hints: np.ndarray | None) -> np.ndarray:
        """A sign for each piece: as most hints say, else up if it lies like a terrain, else outwards."""

        def means(values: np.ndarray) -> np.ndarray:
            return np.bincount(pieces, self._areas * values) / np.bincount(pieces, self._areas)

        points = self._flat.points
        away = means(np.vecdot(normals, points - np.column_stack([means(axis) for axis in points.T])[pieces]))
        up = means(normals[:, 2])
        guess = np.where(np.abs(up) > 0.5, up, away)
        told = np.zeros(len(up)) if hints is None else means(np.vecdot(normals, hints))
        return _signs(np.where(told != 0, told, guess))

    def _spread(self, known: np.ndarray, hints: np.ndarray | None = None) -> np.ndarray:
        """The flat normals with the signs that are `known` as ±1, and by the votes where those are 0."""
        n, votes = len(known), self._votes
        nodes, signs = np.where(known != 0, n, np.arange(n)), _signs(known)  # Node n is all that is known.
        joined = Votes(nodes[votes.first], nodes[votes.second], votes.given(signs))
        turns, pieces = agreeing_signs(joined, n + 1)
        normals = self._flat.normals * (signs * turns[nodes] * turns[n])[:, None]
        numbers = np.unique(pieces[nodes], return_inverse=True)[1]
        facing = np.where(pieces[nodes] == pieces[n], 1, self._facing(normals, numbers, hints)[numbers])
        return normals * facing[:, None]

    def _noise_of_layers(self, least: float) -> float | None:
        """σ, if the heights come from two layers at ±a: m₂ = a² + σ² and m₄ = 3 m₂² − 2 a⁴."""
        heights = np.vecdot(self._points - self._flat.points, self._flat.normals)
        second, fourth = np.mean(heights**2), np.mean(heights**4)
        is_noise = np.mean(np.abs(heights) < 2.9 * self.noise) > 0.9
        by_chance = -3 * np.sqrt(24 / len(heights))  # Three standard errors of a kurtosis.
        if not is_noise or second < _WALL_VARIANCE * least**2:
            return None
        if fourth >= (3 + min(_TWO_LAYERS, by_chance)) * second**2:
            return None
        return float(np.sqrt(max(second - np.sqrt((3 * second**2 - fourth) / 2), least**2)))

    def _is_upright_vessel(self, outwards: np.ndarray) -> bool:
        """Whether a wide opening faces up. Scanners miss the undersides of things, so that is no gap.

        The area vectors of a closed surface add up to 0, which gives that of the opening.
        """
        mouth = -self._areas @ outwards / self._areas.sum()
        return bool(mouth[2] > max(_MOUTH, _UPRIGHT * np.linalg.norm(mouth)))

    def _is_smooth(self, votes: Votes) -> np.ndarray:
        """Where the flat points form a sheet whose normals vote clearly."""
        clarity = np.bincount(votes.first, np.abs(votes.weights))
        return self._enclosure.averaged(clarity, times=2) > _CLEAR_VOTES

    def _as_wall(self, noise: float) -> Oriented:
        """Where the cloud is a sheet but thicker than the noise, each point faces away from its middle."""
        middle = flattened(self._job, self._scales, self._points, max(self.noise, _WALL_DEPTH * noise))
        self.noise = min(self.noise, noise)
        heights = np.vecdot(self._points - middle.points, middle.normals)
        is_wall = self._enclosure.averaged(heights**2, times=3) > _WALL_VARIANCE * self.noise**2
        is_wall &= self._is_smooth(neighbour_votes(self._job, *middle))
        sides = middle.normals * _signs(heights)[:, None]
        normals = np.where(is_wall[:, None], sides, self._enclosure.normals(_WALL_BLUR * self.noise))
        return Oriented(normals, is_wall | (self._balances(normals) > 0.5), is_wall=True)

    def estimated(self, walls: Walls, hints: np.ndarray | None = None) -> Oriented:
        """`hints` only choose the sides of open pieces."""
        voted = self._spread(np.zeros(len(self._points)), hints)
        closure = np.median(np.abs(self._enclosure.winding(voted)))
        # The rounding of a clean cloud has no tails either.
        may_be_wall = walls.allowed and closure < _SOLID and not self._is_clean
        if may_be_wall and (noise := self._noise_of_layers(walls.least_noise)) is not None:
            return self._as_wall(noise)
        may_hide_wall = may_be_wall and self.noise > _HIDING and not walls.least_noise and hints is None
        if may_hide_wall and closure > _ENCLOSING and self._is_upright_vessel(voted):
            return self._as_wall(_LAYER_SHARE * self.noise)
        enclosing = self._enclosure.normals(self.noise)
        values = self._enclosure.averaged(self._enclosure.winding(enclosing), times=3)
        if np.median(values) < np.clip(closure + 0.1, _ENCLOSING, _CLOSED):
            return Oriented(voted, self._balances(voted) > 0.5)
        encloses = values > _ENCLOSING
        trusted = encloses | ~self._is_smooth(self._votes)
        spread = self._spread(np.where(trusted, self._signs_of(enclosing), 0), hints)
        normals = np.where(trusted[:, None], enclosing, spread)
        return Oriented(normals, encloses | (self._balances(normals) > 0.5))

    def _is_better(self, found: np.ndarray, told: np.ndarray) -> bool:
        """It closes the surface better, or as well with far fewer contradictions."""
        leaks, told_leaks = self._leakiness(found), self._leakiness(told)
        if abs(leaks - told_leaks) > _CLEARLY_LEAKIER:
            return leaks < told_leaks
        if self._inside_out(found) < _FAR_FEWER * (self._inside_out(told) - _FEW_POINTS):
            return True
        disputed = (1 - abs(np.mean(np.vecdot(found, told)))) / 2
        if self._is_clean and disputed > _DISPUTED and leaks < min(told_leaks, _CLEARLY_LEAKIER / 2):
            return True
        return self._contradictions(found) < _FAR_FEWER * self._contradictions(told)

    def _face_apart(self, normals: np.ndarray) -> bool:
        """Whether they point away from the cloud's middle, as on a wall whose sides the noise has merged."""
        heights = np.vecdot(self._points - self._flat.points, normals)
        return self._roughness > _SMOOTH and heights.mean() > _APART * np.sqrt(np.mean(heights**2))

    def checked(self, hints: np.ndarray, *, trust: bool, walls: Walls) -> Oriented:
        """The flat normals on the side of `hints`, which may be 0, unless an estimate is clearly better."""
        told = self._spread(np.sign(np.vecdot(hints, self._flat.normals)))
        everywhere = np.ones(len(told), bool)
        if trust or self._face_apart(told):
            return Oriented(told, everywhere)
        if self._is_clean:
            told = told * _signs(self._balances(told) - _OUTVOTED)[:, None]
        if self._contradictions(told) < _FEW_CONTRADICTIONS and self._inside_out(told) < _FEW_POINTS:
            return Oriented(told, everywhere)
        estimate = self.estimated(walls, hints)
        found = self._flat.normals * self._signs_of(estimate.normals)[:, None]
        agreement = np.mean(np.vecdot(found, told))
        if estimate.is_wall:
            return estimate._replace(normals=found)
        if self._is_better(found, told):
            is_room = agreement < -0.5  # Most hints point inwards.
            return Oriented(-found if is_room else found, estimate.sure)
        return Oriented(told, (self._balances(told) > 0.5) | (np.vecdot(found, told) * agreement > 0))
