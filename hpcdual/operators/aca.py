"""The paper's operator: a hierarchical matrix whose far blocks come from adaptive cross approximation."""

from typing import Any

import numpy as np

from hpcdual.errors import InputError
from hpcdual.io.files import format_bytes, require_disk
from hpcdual.kernels.profile import Profile
from hpcdual.operators.crosses.blocks import BLOCK, DENSE, Chunk, stored_bytes, stored_numbers
from hpcdual.operators.crosses.compression import compress
from hpcdual.operators.crosses.store import Shard, Store
from hpcdual.operators.dense import sampled_error
from hpcdual.operators.multipole.expansion import Expansions
from hpcdual.operators.multipole.plan import Share, deal_pairs
from hpcdual.parallel.exchange import Exchange
from hpcdual.parallel.job import Job
from hpcdual.parallel.runs import split_by_cost
from hpcdual.system.sites import Sites
from hpcdual.system.trees import Census, own_tree

_LEAF_SIZE = {1: 48, 2: 96, 3: 160}
_TYPICAL_RANK = 30  # For the cost of a block whose rank is not known yet.
_SAMPLES = 400  # Blocks, drawn by their cost, from which the size of the matrix is estimated.
_ADVICE = "set operator.method to fmm, raise operator.tolerance, or use more nodes"


def _lay_out(share: Share, dim: int, edge: float) -> np.ndarray:
    """A block for each pair of cells. Those that touch, or straddle the kernel's `edge`, are dense."""
    tree, (a, b) = share.tree, (share.interactions.near >> 1).T
    sizes = 2.0 ** -tree.level[:, None]
    gaps = (
        np.abs((tree.cell[a] + 0.5) * sizes[a] - (tree.cell[b] + 0.5) * sizes[b]) - (sizes[a] + sizes[b]) / 2
    )
    layout = np.zeros(len(a), BLOCK)
    layout["top"], layout["m"] = tree.start[a], tree.size[a]
    layout["left"], layout["n"] = tree.start[b], tree.size[b]
    spans = np.linalg.norm((gaps + sizes[a] + sizes[b])[:, :dim], axis=1)
    is_smooth = (gaps[:, :dim].max(axis=1) > 0) & (spans <= edge)
    layout["rank"] = np.where(is_smooth, 0, DENSE)
    return layout


def _require_room(job: Job, store: Store, needed: float) -> None:
    """For this rank's bytes. Collective."""
    if (folder := store.folder) is not None:
        if beyond := float(job.team.sum(max(needed - store.room, 0.0))):
            job.team.on_root(lambda: require_disk(folder, beyond, "the aca matrix", _ADVICE))
    elif (most := float(job.team.max(needed))) > max(0.85 * job.memory, 2**26):
        raise InputError(
            f"the aca matrix would take about {format_bytes(most)} on a rank, which may use "
            f"{format_bytes(job.memory)} in all: give a folder to stream it from (shards=), {_ADVICE}"
        )


class HierarchicalMatrix:
    """x ↦ Ãx with stored blocks, one for each pair of cells, so Ã is symmetric. Collective.

    The tolerance means what it does for `FastMultipole`. The size is estimated from a sample of the
    blocks, and a matrix that the `store` has no room for is refused.
    """

    def __init__(
        self,
        job: Job,
        sites: Sites,
        profile: Profile,
        tolerance: float,
        leaf_size: int | None = None,
        store: Store | None = None,
    ) -> None:
        self._job, self._store, team = job, store or Store(), job.team
        leaf_size = leaf_size or _LEAF_SIZE[sites.dim]
        nothing = Expansions({}, {}, profile.reach(0.25 * tolerance / np.sqrt(sites.n)), profile.edge)
        prices = nothing.prices(Census.of(sites, own_tree(sites, leaf_size)).depth, sites.cube)
        share = deal_pairs(sites, leaf_size, prices, most_rank=_TYPICAL_RANK)
        self._halo = Exchange(team, sites.runs.bounds, share.sites)
        points, layout = self._halo.fetch(sites.points), _lay_out(share, sites.dim, prices.edge)
        costs = layout["m"] * np.minimum(layout["n"], float(_TYPICAL_RANK))
        each = tolerance / np.sqrt(6**sites.dim)  # So many blocks of a level meet a row.

        def build(part: np.ndarray) -> list[Chunk | Shard]:
            kept = []
            for chunk in compress(profile.code, points, part, each):
                job.stop_if_requested()
                kept.append(self._store.keep(chunk))
            return kept

        shares = (np.arange(_SAMPLES) + 0.5) / _SAMPLES if len(costs) else np.empty(0)
        sample = np.searchsorted(np.cumsum(costs), shares * costs.sum())
        tried = layout[sample]
        for _ in compress(profile.code, points, tried, each):
            pass
        self._store.room -= layout.nbytes
        _require_room(job, self._store, costs.sum() * (stored_bytes(tried) / costs[sample]).sum() / _SAMPLES)
        with team.together():
            self._parts = job.map(build, np.split(layout, split_by_cost(costs, job.threads)[1:-1]))
        shards = [kept for part in self._parts for kept in part if isinstance(kept, Shard)]
        numbers = stored_numbers(layout) * (1 + (layout["top"] != layout["left"]))
        self.details: dict[str, Any] = {
            "method": "aca",
            "tolerance": tolerance,
            "bytes": int(team.sum(stored_bytes(layout).sum())),
            "streamed_bytes": int(team.sum(sum(stored_bytes(shard.layout).sum() for shard in shards))),
            "compression_rate": float(team.sum(numbers.sum())) / sites.n**2,
            "error": sampled_error(job, sites, profile, self),
        }

    def __call__(self, x: np.ndarray) -> np.ndarray:
        halo = self._halo.fetch(x)

        def multiply(part: list[Chunk | Shard]) -> np.ndarray:
            y = np.zeros_like(halo)
            for kept in part:
                self._store.fetch(kept).multiply(halo, y)
            return y

        return self._halo.add_up(np.sum(self._job.map(multiply, self._parts), axis=0))
