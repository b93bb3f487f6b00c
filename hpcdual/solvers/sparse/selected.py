"""Selected inversion, and panels as SciPy arrays. These serve the Python API, whose results are whole."""

from collections import defaultdict
from typing import Any

import numpy as np
from scipy.sparse import coo_array

from hpcdual.solvers.sparse.cholesky import Cholesky
from hpcdual.solvers.sparse.fronts import invert
from hpcdual.solvers.sparse.matrix import Columns, Entries
from hpcdual.solvers.sparse.shared import Front
from hpcdual.solvers.sparse.supernodes import NO_PARENT

Panels = dict[int, np.ndarray]


def _whole_panels(factor: Cholesky) -> Panels:
    """Each on the first rank of its group."""
    team, outgoing = factor.job.team, defaultdict[int, Panels](dict)
    for front in factor.shared:
        outgoing[front.group.first][front.node.start] = factor.panels[front.node.start]
    panels = {front.node.start: factor.panels[front.node.start] for front in factor.alone}
    for rank, share in team.exchange(outgoing).items():
        for start, rows in share.items():
            front = factor.fronts[start]
            if start not in panels:
                panels[start] = np.empty((len(front.slots), front.node.width), rows.dtype)
            panels[start][front.owners(front.node.front) == rank] = rows
    return panels


def _own_rows(factor: Cholesky, panels: Panels) -> Panels:
    """The inverse of `_whole_panels`."""
    outgoing = defaultdict[int, Panels](dict)
    for front in factor.shared:
        if front.group.first == front.rank:
            whole, owners = panels.pop(front.node.start), front.owners(front.node.front)
            for rank in front.group.ranks:
                outgoing[rank][front.node.start] = whole[owners == rank]
    for share in factor.job.team.exchange(outgoing).values():
        panels |= share
    return panels


def inverse_panels(factor: Cholesky) -> Panels:
    """S⁻¹ on the places of this rank's panels, from the roots down. One rank inverts a front. Collective."""
    job, team, panels = factor.job, factor.job.team, _whole_panels(factor)
    known = {root.start: np.zeros((0, 0)) for root in factor.children[NO_PARENT]}

    def process(fronts: list[Front]) -> None:
        for node in (front.node for front in reversed(fronts)):
            whole = invert(panels[node.start], known.pop(node.start))
            panels[node.start] = whole[:, : node.width].copy()
            for child in factor.children[node.start]:
                places = np.searchsorted(node.front, child.below)
                known[child.start] = whole[places][:, places]

    with job.threaded_blas():
        for front in reversed(factor.shared):
            sender = front.group.first
            if team.rank == sender:
                process([front])
            for child in factor.children[front.node.start]:
                receiver = factor.schedule.group(child.start).first
                if sender != receiver and team.rank == sender:
                    team.send(known.pop(child.start), receiver)
                elif sender != receiver and team.rank == receiver:
                    known[child.start] = team.receive(sender)
        process(factor.joints)
    job.map(process, factor.subtrees)
    return _own_rows(factor, panels)


def _whole_matrix(factor: Cholesky, parts: list[Entries]) -> Any:
    rows, columns, values = Entries.join(factor.job.team.all_gather(Entries.join(parts)))
    return coo_array((values, (rows, columns)), shape=(factor.runs.n,) * 2)


def on_factor_pattern(factor: Cholesky, panels: Panels) -> Any:
    """Panels as a COO lower triangle with the pattern of L, in the factor's order, on every rank."""
    parts = []
    for start, front in factor.fronts.items():
        rows, columns = np.nonzero(factor.panels[start])
        parts.append(
            Entries(front.node.front[front.own[rows]], start + columns, panels[start][rows, columns])
        )
    return _whole_matrix(factor, parts)


def on_matrix_pattern(factor: Cholesky, panels: Panels, matrix: Columns) -> Any:
    """The same with the pattern of the matrix that was dealt."""
    parts = []
    for start, front in factor.fronts.items():
        offsets = matrix.offsets[front.slots[0] : front.slots[0] + front.node.width + 1]
        slots, columns = (
            matrix.rows[offsets[0] : offsets[-1]],
            np.repeat(np.arange(front.node.width), np.diff(offsets)),
        )
        values = panels[start][np.searchsorted(front.slots[front.own], slots), columns]
        parts.append(Entries(factor.reached[slots], start + columns, values))
    return _whole_matrix(factor, parts)


def elimination_order(factor: Cholesky) -> np.ndarray:
    """The unknown of each column of L, on every rank."""
    led = {
        start: front.node.unknowns
        for start, front in factor.fronts.items()
        if front.rank == front.group.first
    }
    every = {
        start: unknowns for share in factor.job.team.all_gather(led) for start, unknowns in share.items()
    }
    return np.concatenate([every[start] for start in sorted(every)])
