"""A model of the time of a fit on many ranks, behind `--dry-run` and `scripts/benchmark scale`.

Five quantities are measured on 4 and on 32 ranks with `SHARE` sites each, and on 4 with four times as
many. Each is taken to go on growing as it did, by a fixed amount for each doubling of the ranks P and in
proportion to the added sites. Then

    time = critical path + (steps · log₂P + messages) · latency + wide steps · P · gap + bytes/bandwidth.

A step is a collective call, and a wide one has an entry or a message for every rank. The file system and
the start of the processes are left out.
"""

import math
from typing import NamedTuple

SHARE = 39_063  # 1e8 sites on the paper's 2,560 cores.
LATENCY = 5e-6  # Seconds. Cluster networks reach 1 to 2 µs when they are idle.
BANDWIDTH = 2e8  # Bytes a second for each rank: 128 ranks on a link of 200 Gbit/s.
GAP = 5e-7  # Seconds between two small messages of one rank.


class Growth(NamedTuple):
    """One quantity on 4 ranks, on 32, and on 4 with four times the sites."""

    on_4: float
    on_32: float
    fourfold: float

    def at(self, share: float, ranks: int) -> float:
        """A quantity that fell is taken to stay, and one that grew to be at least that on 4 ranks."""
        by_ranks = self.on_4 + max(self.on_32 - self.on_4, 0) * max(math.log2(ranks / 4), 0) / 3
        return by_ranks * (1 + min(max(self.fourfold / self.on_4 - 1, 0) / 3, 1) * (share / SHARE - 1))


class Costs(NamedTuple):
    """From reading to the report; bytes and messages are those of the busiest rank."""

    critical_seconds: Growth
    collective_steps: Growth
    wide_steps: Growth
    messages_sent: Growth
    bytes_sent: Growth

    def seconds(self, n: float, ranks: int) -> float:
        work, steps, wide_steps, messages, size = (growth.at(n / ranks, ranks) for growth in self)
        if ranks == 1:
            return work
        return (
            work
            + (steps * math.log2(ranks) + messages) * LATENCY
            + wide_steps * ranks * GAP
            + size / BANDWIDTH
        )


# By dimension, as `scripts/benchmark scale` prints them for uniform sites; see docs/clusters.md.
MEASURED = {
    2: Costs(
        critical_seconds=Growth(1.41, 1.81, 3.0),
        collective_steps=Growth(712, 752, 726),
        wide_steps=Growth(149, 154, 152),
        messages_sent=Growth(1080, 3520, 1120),
        bytes_sent=Growth(16.9e6, 23.2e6, 50.6e6),
    ),
    3: Costs(
        critical_seconds=Growth(3.52, 4.26, 8.47),
        collective_steps=Growth(790, 886, 837),
        wide_steps=Growth(170, 175, 173),
        messages_sent=Growth(1240, 5390, 1340),
        bytes_sent=Growth(49.4e6, 116e6, 125e6),
    ),
}
