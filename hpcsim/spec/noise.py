"""Parameters that change at random, alike on all sites. A path depends on no state of the run."""

import math
import zlib
from bisect import bisect_right
from collections.abc import Iterator
from dataclasses import dataclass
from itertools import accumulate, count, cycle
from statistics import NormalDist
from typing import Any

import numpy as np

from hpcsim.spec.times import repeats

Changes = Iterator[tuple[list[float], list[float]]]  # times from 0, and the value from each on
_BLOCK = 128  # changes that are drawn together


def _uniforms(seed: int, replicate: int, name: str) -> Iterator[list[float]]:
    """numpy keeps a generator's raw bits from release to release, but not its distributions."""
    key = np.array([seed % 2**64, zlib.crc32(name.encode()) << 32 | replicate], np.uint64)
    bits = np.random.Philox(key=key)
    while True:
        yield (((bits.random_raw(_BLOCK) >> np.uint64(12)) + 0.5) / 2**52).tolist()


@dataclass(frozen=True)
class Switch:
    values: tuple[float, ...]  # two; it starts with the first
    rates: tuple[float, ...]  # of leaving each

    @property
    def usual(self) -> tuple[float, ...]:
        return self.values

    def changes(self, uniforms: Iterator[list[float]]) -> Changes:
        times = [0.0]
        for block in uniforms:
            pairs = zip(block, cycle(self.rates))
            waits = (-math.log(chance) / rate if rate else math.inf for chance, rate in pairs)
            times = list(accumulate(waits, initial=times[-1]))
            yield times[:-1], list(self.values) * (_BLOCK // 2)


@dataclass(frozen=True)
class Normal:
    """A stationary Ornstein-Uhlenbeck process, looked at `every` so often."""

    mean: float
    sd: float
    correlation_time: float
    every: float

    @property
    def usual(self) -> tuple[float, ...]:
        return (self.mean,)

    def changes(self, uniforms: Iterator[list[float]]) -> Changes:
        kept = math.exp(-self.every / self.correlation_time) if self.correlation_time else 0.0
        levels, fresh = list[float](), math.sqrt(1 - kept * kept)
        for first, block in zip(count(0, _BLOCK), uniforms):
            earlier, levels = levels[-1:], list(map(NormalDist().inv_cdf, block))
            if kept:
                steps = accumulate(earlier + levels, lambda level, new: kept * level + fresh * new)
                levels = list(steps)[len(earlier) :]
            times = repeats(0.0, self.every, first + np.arange(_BLOCK))
            yield times.tolist(), (self.mean + self.sd * np.array(levels)).tolist()


Noise = Switch | Normal


class NoisePath:
    """One replicate's noise, read like a `Series`. It is drawn as far as it is asked for."""

    def __init__(self, noise: Noise, name: str, seed: int, replicate: int) -> None:
        self._changes = noise.changes(_uniforms(seed, replicate, name))
        self._times: list[float] = []
        self._values: list[float] = []

    def _place(self, time: float, more: int = 0) -> int:
        """Return the index of the first change after `time`, with `more` drawn beyond it."""
        while len(self._times) <= more or self._times[-1 - more] <= time:
            times, values = next(self._changes)
            self._times += times
            self._values += values
        return bisect_right(self._times, time)

    def at(self, time: Any) -> Any:
        if np.ndim(time):
            first, last = self._place(np.min(time)) - 1, self._place(np.max(time))
            places = np.searchsorted(self._times[first:last], time, "right") - 1
            return np.array(self._values[first:last])[places]
        return self._values[self._place(time) - 1]

    def next_change(self, after: float, skipping: int = 0) -> float:
        return self._times[self._place(after, skipping) + skipping]

    def between(self, begin: float, end: float) -> Any:
        return np.array([begin, *self._times[self._place(begin) : self._place(end)]])
