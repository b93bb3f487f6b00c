"""From a patch of sites to finished blocks, by the route that suits each footprint's size."""

import numpy as np

from hpcdual.footprints.block import Block, number_rows
from hpcdual.footprints.lanczos import lanczos_columns
from hpcdual.footprints.landmarks import Landmarks
from hpcdual.footprints.local import (
    Footprints,
    Jitter,
    Rounding,
    assemble,
    newton_columns,
    newton_to_lagrange,
    root_columns,
    suits_single,
)
from hpcdual.footprints.low_rank import LowRankSolver
from hpcdual.footprints.plan import Layout, Rule
from hpcdual.footprints.sparse_landmarks import NearLandmarks
from hpcdual.footprints.union import groups, shared_newton_columns
from hpcdual.kernels.profile import AnyProfile
from hpcdual.system.halos import Patch

_LANCZOS_FROM = 24  # Sites in a footprint, from which the shared union beats LAPACK on each.
_SHARED_FROM = 320
_LOW_RANK_FROM = 700  # Sites in the mean. Smaller footprints leave no room for the rank that they need.
_LOW_RANK_TOLERANCE = 1e-4  # Nor do tighter tolerances.
_ROUNDING = Rounding(2e-3)  # Cutting a column off at its footprint changes it far more.


def solve_footprints(
    profile: AnyProfile,
    rule: Rule,
    footprints: Footprints,
    features: np.ndarray,
    rounding: Rounding | None = None,
) -> tuple[np.ndarray, Jitter]:
    """The columns' entries, and the jitter that they needed.

    Similar `features` mean similar footprints. `rounding` is for the small ones.
    """
    sizes, values = np.diff(footprints.offsets), np.empty(len(footprints.members))
    large = sizes >= (_LANCZOS_FROM if rule.method == "sqrt" else _SHARED_FROM)
    single, typical = [np.flatnonzero(~large)], int(sizes[large].mean()) if large.any() else 0
    shared = np.flatnonzero(large)
    # A Lagrange column's error also counts beyond its footprint, where the low rank leaves it unchecked.
    if rule.method != "lagrange" and typical >= _LOW_RANK_FROM and rule.tolerance >= _LOW_RANK_TOLERANCE:
        power = -0.5 if rule.method == "sqrt" else -1.0
        solver = LowRankSolver(profile, footprints, values, power=power, tolerance=rule.tolerance)
        shared = solver.solve(features, shared)
    if rule.method == "sqrt":
        for group in groups(features, shared, 96 if typical > 500 else 48):
            single.append(lanczos_columns(profile, footprints, group, values, tolerance=rule.tolerance))
        return values, root_columns(profile, footprints, np.concatenate(single), values)
    for group in groups(features, shared, min(typical // 5, 400)):
        if not shared_newton_columns(profile, footprints, features, group, values, tolerance=rule.tolerance):
            single.append(group)
    jitter = newton_columns(
        profile, footprints, np.concatenate(single), values, lapack=rule.lapack, rounding=rounding
    )
    return newton_to_lagrange(values, footprints.offsets) if rule.method == "lagrange" else values, jitter


class BlockSolver:
    """Solves the blocks whose sites a patch holds. `solve` may run on several threads."""

    def __init__(
        self,
        profile: AnyProfile,
        layout: Layout,
        patch: Patch,
        shift: np.ndarray,
        landmarks: Landmarks | NearLandmarks | None,
    ) -> None:
        self._profile, self._layout, self._patch, self._finder = profile, layout, patch, patch.finder()
        self._points, self._shift, self._rows = patch.points, shift, patch.positions
        self._landmarks = landmarks
        if landmarks:
            self._points = np.hstack([patch.points, landmarks.points])
            self._shift = np.append(shift, np.broadcast_to(landmarks.shift, len(landmarks.numbers)))
            self._rows = np.append(patch.positions, layout.bounds[-1] + landmarks.numbers)

    def solve(self, number: int, *, mixed: bool) -> Block:
        layout, patch, rule = self._layout, self._patch, self._layout.rule
        own = np.arange(*np.searchsorted(patch.positions, layout.bounds[number : number + 2]))
        queries, order = patch.points[:, own], patch.elimination_order[own]
        before = order if rule.triangular else None
        near = self._finder.search(queries, count=rule.count, radius=rule.radius, before=before)
        extra = self._landmarks.nearest(queries) + len(patch.keys) if self._landmarks else None
        offsets, members = assemble(own, near, extra)
        rows, indices = number_rows(members, len(self._shift))
        footprints = Footprints(np.take(self._points, rows, axis=1), self._shift[rows], offsets, indices)
        features = queries
        if rule.triangular and not rule.neighbors:  # A later site has more of the same ball before it.
            features = np.vstack([queries, order * (rule.radius / layout.bounds[-1])])
        mixed = mixed and not rule.lapack
        rounding = _ROUNDING if mixed and suits_single(self._profile, footprints, _ROUNDING) else None
        values, jitter = solve_footprints(self._profile, rule, footprints, features, rounding)
        block = Block(
            self._rows[rows],
            offsets,
            indices,
            values,
            np.array([jitter.matrices]),
            np.array([jitter.largest]),
        )
        return block.compacted(layout.bounds[-1] * self._profile.total_weight) if mixed else block
