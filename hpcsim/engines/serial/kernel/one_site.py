"""Gillespie's (1976) direct method, for particles on a single site.

It stands in for `classes`. There is no site to pick, so a candidate comes at the site's own rate.
"""

from hpcsim.compiler.decorators import inline
from hpcsim.engines.rates.layout import Words
from hpcsim.engines.serial import layout as at
from hpcsim.engines.serial.kernel.classes import note_rate, rate_at
from hpcsim.engines.serial.layout import Classes, Lattice, Work
from hpcsim.random.philox import uniform

TOGETHER = 1


@inline
def classify_all(classes: Classes, lattice: Lattice) -> None:
    """Do nothing, as there are no classes."""


@inline
def begin_batch(work: Work) -> None:
    """Do nothing."""


lay_out, prepare_words = classify_all, begin_batch


@inline
def set_rate(work: Work, site: int, rate: float) -> None:
    note_rate(work.classes, site, rate)


@inline
def total_rate(work: Work) -> float:
    return rate_at(work.classes, work.lattice.first)


@inline
def find(work: Work, words: Words, total: float) -> tuple[int, int, float]:
    return 0, work.lattice.first, uniform(words[at.PICKS]) * total
