"""Counts the work behind a run, for `hpcsim info` and the benchmarks."""

from collections.abc import Sequence

import numpy as np

from hpcsim.engines.split.layout import CANDIDATES, OWNED
from hpcsim.parallel.grid import Grid
from hpcsim.parallel.team import Team

_BATCH = 1024  # windows between comparisons of the ranks' times


class Counters:
    def __init__(self, team: Team) -> None:
        self._team = team
        self.reset()

    def reset(self) -> None:
        self._windows = self._retries = self._candidates = self._useful = 0
        self._messages = self._bytes = 0
        self._busy = self._slowest = 0.0
        self._recent: list[float] = []

    def busy(self, seconds: float, grid: Grid) -> None:
        """Note this rank's time in one window, and what it has sent since the last. Collective."""
        self._messages, self._bytes = self._messages + grid.messages, self._bytes + grid.bytes_sent
        grid.messages = grid.bytes_sent = 0
        self._busy += seconds
        self._recent.append(seconds)
        if len(self._recent) == _BATCH:
            self._compare()

    def _compare(self) -> None:
        team, recent = self._team, self._recent
        if team.size > 1:
            team.reduce(slowest := np.array(recent), "max")
            recent = slowest.tolist()
        self._slowest += sum(recent)
        self._recent = []

    def count(self, sums: Sequence[int], *, accepted: bool) -> None:
        self._windows += 1
        self._retries += not accepted
        self._candidates += sums[CANDIDATES]
        self._useful += sums[OWNED] * accepted

    def totals(self) -> dict[str, float]:
        self._compare()
        own = [self._busy, self._slowest, self._messages, self._bytes]
        if self._team.size > 1:
            self._team.reduce(summed := np.array(own))
            own = summed.tolist()
        return {
            "windows": self._windows,
            "retries": self._retries,
            "candidates": self._candidates,
            "redundant": self._candidates - self._useful,
            **dict(
                zip(
                    ("busy_seconds", "slowest_seconds", "messages", "bytes"),
                    own,
                    strict=True,
                )
            ),
        }
