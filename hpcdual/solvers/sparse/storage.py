"""A factor in shards: its structure, and runs of panels that any number of ranks can read."""

from dataclasses import fields
from pathlib import Path

import numpy as np

from hpcdual.io.pieces import read_piece, write_piece
from hpcdual.parallel.job import Job
from hpcdual.solvers.sparse.cholesky import Cholesky
from hpcdual.solvers.sparse.symbolic import Structure

_SHARD_ENTRIES = 2**24


def save_factor(job: Job, factor: Cholesky, folder: Path, identity: str) -> None:
    """Collective. The structure comes last, so it marks a whole factor."""
    structure, own, prefix = factor.structure, np.array(factor.own, np.int64), f"{identity[:12]}-factor"
    with job.team.together():
        for path in folder.glob(f"{prefix}*.h5") if job.team.is_root else ():
            path.unlink()
    shards = np.cumsum(structure.stored[own]) // _SHARD_ENTRIES
    with job.team.together():
        for run in (
            np.split(own, np.flatnonzero((np.diff(own) > 1) | (np.diff(shards) > 0)) + 1) if len(own) else ()
        ):
            panels = {str(node): factor.panels[node] for node in run}
            write_piece(folder / f"{prefix}-{run[0]}-{run[-1]}.h5", identity, panels)
    arrays = {field.name: getattr(structure, field.name) for field in fields(structure)}
    job.team.on_root(lambda: write_piece(folder / f"{prefix}.h5", identity, arrays))


def load_factor(job: Job, folder: Path, identity: str) -> Cholesky | None:
    """Collective. None unless every part is intact."""
    prefix = f"{identity[:12]}-factor"
    arrays = job.team.from_root(lambda: read_piece(folder / f"{prefix}.h5", identity))
    if arrays is None:
        return None
    factor = Cholesky(job, Structure(**arrays))
    for path in folder.glob(f"{prefix}-*.h5"):
        first, last = map(int, path.stem.split("-")[-2:])
        wanted = first + np.flatnonzero(factor.schedule.owners[first : last + 1] == job.team.rank)
        if len(wanted) and (panels := read_piece(path, identity)):
            factor.panels |= {node: panels[str(node)].copy() for node in wanted.tolist()}
    return None if job.team.max(len(factor.panels) < len(factor.own)) else factor
