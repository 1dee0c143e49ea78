"""Runs contenders in turn, so that a machine's changing load falls on all of them alike."""

import statistics
import time
from dataclasses import dataclass, field

#: Each benchmark by name, and whether it runs when none is named.
BENCHMARKS = {}


def benchmark(function=None, *, default=True):
    """Register `function(quick)`, which yields rows. `quick` asks for a check of a few seconds."""

    def register(function):
        BENCHMARKS[function.__name__.replace("_", "-")] = (function, default)
        return function

    return register(function) if function else register


class Skip(Exception):
    """Raised by a benchmark that cannot run here, with the reason."""


@dataclass(frozen=True)
class Sample:
    """One round of one contender, without its start-up."""

    seconds: float
    work: float = 1.0  # real events, site updates or runs
    physics: float | None = None  # an observable on which all contenders should agree


@dataclass(frozen=True)
class Result:
    """All the rounds of one contender."""

    samples: list[Sample]

    @property
    def rate(self):
        return statistics.median(s.work / s.seconds for s in self.samples)

    @property
    def seconds(self):
        return statistics.median(s.seconds for s in self.samples)

    @property
    def physics(self):
        values = [s.physics for s in self.samples if s.physics is not None]
        return statistics.fmean(values) if values else None


@dataclass(frozen=True)
class Row:
    """One line of the report. With no target it is only a record."""

    work: str
    value: float
    unit: str = "x"
    at_least: float | None = None
    at_most: float | None = None
    detail: str = ""  # the medians behind the value
    agrees: bool = True  # the contenders gave the same physics
    data: dict = field(default_factory=dict)  # goes to the JSON file only

    @property
    def verdict(self):
        if not self.agrees:
            return "PHYSICS DIFFERS"
        if self.at_least is not None:
            return "met" if self.value >= self.at_least else "MISSED"
        if self.at_most is not None:
            return "met" if self.value <= self.at_most else "MISSED"
        return ""


def timed(function, *args):
    """The wall seconds that a call takes."""
    begin = time.perf_counter()
    function(*args)
    return time.perf_counter() - begin


def race(contenders, rounds=5):
    """Call each `contender() -> Sample` in turn, `rounds` times. Warm them up beforehand."""
    samples = {name: [] for name in contenders}
    for _ in range(rounds):
        for name, contender in contenders.items():
            samples[name].append(contender())
    return {name: Result(values) for name, values in samples.items()}


def ratio(work, results, first, second, *, at_least=None, at_most=None, within=None, per="events"):
    """A row of `first`'s work per second over `second`'s: the median of the rounds' ratios.

    `within` is the relative difference allowed between the two contenders' mean `physics`.
    """
    a, b = results[first], results[second]
    ratios = [
        (x.work / x.seconds) / (y.work / y.seconds)
        for x, y in zip(a.samples, b.samples, strict=True)
    ]
    detail = f"{first} {_short(a.rate)}, {second} {_short(b.rate)} {per}/s"
    agrees = True
    if within is not None:
        agrees = abs(a.physics - b.physics) <= within * abs(b.physics)
        detail += f"; observable {a.physics:.4g}, {b.physics:.4g}"
    data = {"ratios": ratios, first: a.samples, second: b.samples}
    return Row(work, statistics.median(ratios), "x", at_least, at_most, detail, bool(agrees), data)


def _short(number):
    for size, prefix in ((1e9, " G"), (1e6, " M"), (1e3, " k")):
        if number >= size:
            return f"{number / size:.3g}{prefix}"
    return f"{number:.3g}"
