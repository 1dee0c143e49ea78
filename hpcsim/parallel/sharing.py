"""Shares out work that arises deep within a task that all ranks do alike, such as loading."""

from collections.abc import Callable, Sequence
from typing import TypeVar

from hpcsim.parallel.team import ALONE, Team

Item = TypeVar("Item")
Result = TypeVar("Result")


class Sharing:
    """Collective within a `with` block, and on its own after that.

    A rank may leave the block early, as on an error that it alone meets. The others then go on
    alone, where a plain collective call would wait for ever.
    """

    def __init__(self, team: Team = ALONE) -> None:
        self._team = team

    def __enter__(self) -> "Sharing":
        return self

    def __exit__(self, *_: object) -> None:
        team, self._team = self._team, ALONE
        team.wait()
        team.gather_all(None)

    def each(self, work: Callable[[Sequence[Item]], Result], items: Sequence[Item]) -> list[Result]:
        """What `work` makes of each rank's stretch of the items, in their order."""
        team = self._team
        mine = work(share_of(items, team.rank, team.size))
        team.wait()
        found = team.gather_all([mine])
        if any(one is None for one in found):
            self._team = ALONE
            return [work(items)]
        return [one[0] for one in found]


def share_of(items: Sequence[Item], rank: int, ranks: int) -> Sequence[Item]:
    return items[len(items) * rank // ranks : len(items) * (rank + 1) // ranks]
