"""Two ranks that tell each other which items they take, without waiting for each other."""

import contextlib
from collections.abc import Iterable, Iterator

from hpcdual.errors import HpcdualError
from hpcdual.parallel.team import Team

_DONE = -1


class Partner:
    """`rank` is None for a rank that works alone."""

    def __init__(self, team: Team, rank: int | None) -> None:
        self._team, self._rank, self._taken = team, rank, set[int]()

    def take(self, items: Iterable[int]) -> list[int]:
        """Those items that the other has not taken, as far as we have heard. Rarely, both take one."""
        if self._rank is None:
            return list(items)
        self._taken.update(self._team.notes_from(self._rank))
        free = [item for item in items if item not in self._taken]
        for item in free:
            self._team.note(item, self._rank)
        return free

    @contextlib.contextmanager
    def working(self) -> Iterator[None]:
        """At the end, both hear each other out, so that no message is left over."""
        try:
            yield
        except HpcdualError:  # Any other exception ends the job.
            self._finish()
            raise
        self._finish()

    def _finish(self) -> None:
        if self._rank is not None:
            self._team.note(_DONE, self._rank)
            while _DONE not in self._taken:
                self._taken.update(self._team.notes_from(self._rank, wait=True))
