"""Run by test_ranks.py under mpirun: each collective against its serial meaning."""

from unittest import mock

import numpy as np

from hpcdual.io.files import fingerprint
from hpcdual.io.identity import Identity, Spread
from hpcdual.parallel import wire
from hpcdual.parallel.host import Host
from hpcdual.parallel.launch import world
from hpcdual.parallel.runs import Route, Runs, Sorting, whole
from hpcdual.parallel.team import Team


def uneven(team, random, n):
    return Runs(team, np.array([0, *np.sort(random.integers(0, n + 1, team.size - 1)), n]))


def sorting(team, random):
    for n, distinct in ((0, 1), (2, 9), (3000, 1), (3000, 4), (3000, 2**63 - 1)):
        keys, given = random.integers(0, distinct, n, endpoint=True), uneven(team, random, n)
        order = np.argsort(keys[given.own], kind="stable")
        sort = Sorting(team, order, keys[given.own][order])
        numbers = sort.forward(given.numbers)
        np.testing.assert_array_equal(numbers, np.argsort(keys, kind="stable")[Runs.even(team, n).own])
        np.testing.assert_array_equal(sort.back(np.vstack([numbers, -numbers]), 1)[1], -given.numbers)


def messages(team, random):
    table = random.random((team.size, 20_000))
    np.testing.assert_array_equal(team.all_gather(table[team.rank]), table)
    np.testing.assert_array_equal(team.broadcast(table[team.rank], team.size - 1), table[-1])
    assert team.gather(team.rank, 1) == (list(range(team.size)) if team.rank == 1 else [])
    arrived = team.exchange({rank: (team.rank, rank) for rank in range(team.rank + 1)})
    assert arrived == {rank: (rank, team.rank) for rank in range(team.rank, team.size)}
    ranks = np.random.default_rng(team.rank).integers(team.size, size=900)
    route = Route.to(team, ranks)
    assert (route.forward(ranks) == team.rank).all()
    np.testing.assert_array_equal(route.back(route.forward(np.arange(900))), np.arange(900))


def balancing(team, random):
    costs, given = random.random(500) ** 8, uneven(team, random, 500)
    shares = np.add.reduceat(costs, given.balanced(costs[given.own]).bounds[:-1])
    assert np.abs(shares - costs.sum() / team.size).max() <= costs.max()


def identities(team, random):
    table, given = random.random((10_000, 3)), uneven(team, random, 10_000)
    np.testing.assert_array_equal(whole(team, given.evenly(table[given.own])), table)
    spread = Identity(team, Spread(table[given.own]), Spread(table[given.own].T, 1), "x")
    assert spread.first_version == fingerprint(table, table.T, "x")
    assert spread.current == Identity(Team(), Spread(table), Spread(table.T, 1), "x").current
    swapped = table[np.r_[4096:8192, :4096, 8192:10_000]]
    assert spread.current != Identity(Team(), Spread(swapped), Spread(table.T, 1), "x").current


def sharing(team, random):
    """Ranks 0 and 1 pretend to be on one host, and the others on another."""
    with mock.patch("socket.gethostname", lambda: str(min(team.rank // 2, 1))):
        host = Host(team)
    table = host.zeros(team.size)
    table[team.rank] = team.rank + 1
    team.sum(0)
    expected = [rank + 1 if (rank < 2) == (team.rank < 2) else 0 for rank in range(team.size)]
    assert table.tolist() == expected == host.sum((team.rank + 1) * np.eye(team.size)[team.rank]).tolist()
    with mock.patch("os.path.realpath", str):  # No rank can see another's files.
        assert Host(team).ranks == [team.rank]


if __name__ == "__main__":
    team = Team(world())
    with team.guard():
        for wire.CHUNK_BYTES in (2**30, 4096):
            for check in (sorting, messages, balancing, identities, sharing):
                check(team, np.random.default_rng(wire.CHUNK_BYTES))
