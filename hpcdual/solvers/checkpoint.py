"""A solver's state on disk: one piece from each rank, readable by any number of ranks."""

import itertools
import re
from collections import defaultdict
from pathlib import Path

import numpy as np

from hpcdual.io.pieces import read_piece, write_piece
from hpcdual.parallel.runs import Runs
from hpcdual.solvers.krylov import State

_NAME = re.compile(r"solver-(\w+)-(\d+)-(\d+)-(\d+)\.h5")


class Checkpoints:
    """Files are named by problem, generation and range of sites. Two generations are kept. Collective."""

    def __init__(self, sites: Runs, folder: Path, identity: str) -> None:
        self._sites, self._folder, self._identity = sites, folder, identity
        self._stored = sites.team.from_root(self._list)
        self._generation = max(self._stored, default=0)

    def _path(self, generation: int, start: int, stop: int) -> Path:
        return self._folder / f"solver-{self._identity[:12]}-{generation}-{start}-{stop}.h5"

    def _list(self) -> dict[int, list[tuple[int, int]]]:
        generations = defaultdict(list)
        for path in self._folder.glob("solver-*.h5"):
            if (match := _NAME.fullmatch(path.name)) and match[1] == self._identity[:12]:
                generations[int(match[2])].append((int(match[3]), int(match[4])))
        return {generation: sorted(ranges) for generation, ranges in generations.items()}

    def save(self, state: State, operator_tolerance: float) -> None:
        sites = self._sites
        self._generation += 1
        arrays = {
            "vectors": np.stack([state.x, state.residual, state.direction]),
            "rho": state.rho,
            "history": np.array(state.history),
            "operator_tolerance": np.array([operator_tolerance]),
        }
        with sites.team.together():
            if sites.n_own:
                path = self._path(self._generation, sites.first, sites.first + sites.n_own)
                write_piece(path, self._identity, arrays)
        self._stored[self._generation] = [
            run for run in itertools.pairwise(sites.bounds.tolist()) if run[0] < run[1]
        ]
        for generation in [old for old in self._stored if old < self._generation - 1]:
            for start, stop in self._stored.pop(generation)[sites.team.rank :: sites.team.size]:
                self._path(generation, start, stop).unlink(missing_ok=True)

    def load(self) -> tuple[State, float] | None:
        """The newest generation that is whole, with the tolerance that the operator had."""
        sites = self._sites
        first = min(sites.first, sites.n - 1)  # A rank without sites still needs the history.
        last = first + max(sites.n_own, 1)
        for generation, ranges in sorted(self._stored.items(), reverse=True):
            mine = [(start, stop) for start, stop in ranges if start < last and stop > first]
            pieces = [p for span in mine if (p := read_piece(self._path(generation, *span), self._identity))]
            complete = sum(stop - start for start, stop in ranges) == sites.n and len(pieces) == len(mine)
            if not sites.team.any(not complete):
                skip, piece = first - mine[0][0], pieces[0]
                vectors = np.concatenate([p["vectors"] for p in pieces], axis=2)[
                    :, :, skip : skip + sites.n_own
                ]
                x, residual, direction = vectors.copy()
                state = State(x, residual, direction, piece["rho"].copy(), list(piece["history"].copy()))
                return state, float(piece["operator_tolerance"][0])
        return None
