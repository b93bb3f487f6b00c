"""The far field: translations between the expansions of separated cells."""

import math

import numpy as np

from hpcdual.native.memory import aligned_zeros
from hpcdual.native.simd import LANES
from hpcdual.operators.multipole.expansion import offset_codes
from hpcdual.operators.multipole.hierarchy import Hierarchy
from hpcdual.operators.multipole.rounding import is_within
from hpcdual.operators.multipole.translation import Translation, padded
from hpcdual.parallel.job import Job

_SAMPLED_TARGETS = 8
_SINGLE_FROM = 2e7  # Flops on a level. Fewer take no longer than the test of their rounding.
_TEST_ENTRIES = 1e5  # The test reads every matrix twice. For more entries than these, it takes longer.


class FarField:
    """For pairs (target box, source box). The `single` levels work in that precision."""

    def __init__(self, pairs: np.ndarray, targets: Hierarchy, sources: Hierarchy) -> None:
        self._targets, self._translations, self.single = targets, dict[int, Translation](), set[int]()
        dim, levels = len(targets.parts.coordinates), targets.tree.level[pairs[:, 0]]
        for level, expansion in targets.expansions.levels.items():
            to, origin = np.compress(levels == level, pairs, axis=0).T
            if len(to):
                offsets = np.take(sources.tree.cell, origin, axis=0) - np.take(targets.tree.cell, to, axis=0)
                rows = to - targets.boxes[level].start, origin - sources.boxes[level].start
                self._translations[level] = Translation(expansion.far, *rows, offset_codes(offsets[:, :dim]))
        self.flops = sum(translation.flops for translation in self._translations.values())

    @property
    def single_flops(self) -> int:
        return sum(self._translations[level].flops for level in self.single)

    def _arriving(
        self, job: Job, level: int, translation: Translation, source: np.ndarray, boxes: int, dtype: type
    ) -> np.ndarray:
        """The field at the skeletons of so many boxes."""
        rank = source.shape[1]
        arriving = aligned_zeros(boxes, padded(rank, 2 * LANES) if dtype == np.float32 else rank, dtype=dtype)
        translation(job, source.astype(dtype, copy=False), arriving)
        return arriving[:, :rank] @ self._targets.expansions.levels[level].grading.astype(dtype, copy=False)

    def choose_precision(
        self, job: Job, graded: dict[int, np.ndarray], allowed: np.ndarray, uses: int
    ) -> None:
        """As `NearField.choose_precision`, for so many `uses`. The levels share what is `allowed`."""
        limits = allowed / math.sqrt(len(self._translations) or 1)
        for level, translation in self._translations.items():
            if translation.flops > _SINGLE_FROM * max(translation.entries / (_TEST_ENTRIES * uses), 1):
                sample, boxes = translation.sampled(_SAMPLED_TARGETS)
                with np.errstate(all="ignore"):
                    single, double = (
                        np.array([self._arriving(job, level, sample, x, boxes, dtype) for x in graded[level]])
                        for dtype in (np.float32, np.float64)
                    )
                if is_within((single - double).reshape(len(limits), -1), limits, double[0].size):
                    self.single.add(level)

    def __call__(self, job: Job, graded: dict[int, np.ndarray], y: np.ndarray) -> None:
        for level, translation in self._translations.items():
            dtype = np.float32 if level in self.single else np.float64
            for source, target in zip(graded[level], self._targets.level(y, level), strict=True):
                target += self._arriving(job, level, translation, source, len(target), dtype)
