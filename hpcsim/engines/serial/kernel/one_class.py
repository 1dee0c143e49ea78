"""Composition and rejection with a single class, for a table of rates that lie close together.

It stands in for `classes`, with one list of the sites that can change. A site joins without a
branch, and those that have fallen idle are swept out now and then. Most candidates are rejected,
so several are looked at together, with no branch between them.
"""

from hpcsim.compiler.decorators import inline
from hpcsim.compiler.intrinsics import from_bits, lowest_bit, rarely, select, to_bits
from hpcsim.engines.rates.layout import Words
from hpcsim.engines.serial import layout as at
from hpcsim.engines.serial.kernel.actors import slots_for
from hpcsim.engines.serial.kernel.classes import note_rate
from hpcsim.engines.serial.kernel.places import pick
from hpcsim.engines.serial.layout import BATCH, Classes, Lattice, Work
from hpcsim.random.philox import uniform

# A site's entry is its position plus one, or 0. As with actors, a candidate picks among a few more
# slots than are filled. The empty ones hold place 0, which is in the margin and has no rate.
_LISTED = 0  # the index in `counts` of the list's length
TOGETHER = 6  # candidates that one call of `find` looks at


@inline
def classify_all(classes: Classes, lattice: Lattice) -> None:
    listed = 0
    for site in range(lattice.first, lattice.first + lattice.extent):
        active = classes.sites[2 * site] != 0
        listed += active
        classes.sites[2 * site + 1] = listed * active


@inline
def lay_out(classes: Classes, lattice: Lattice) -> None:
    for position in range(classes.counts[_LISTED]):
        classes.pool[position] = 0
    classes.counts[_LISTED] = 0
    for site in range(lattice.first, lattice.first + lattice.extent):
        if classes.sites[2 * site + 1]:
            classes.pool[classes.sites[2 * site + 1] - 1] = site
            classes.counts[_LISTED] += 1


@inline
def begin_batch(work: Work) -> None:
    """Sweep idle sites out, once the candidates since the last sweep outnumber the entries."""
    classes, progress, kept = work.classes, work.progress, 0
    progress[at.SINCE_SCAN] += BATCH
    if progress[at.SINCE_SCAN] > classes.counts[_LISTED]:
        for position in range(classes.counts[_LISTED]):
            site, classes.pool[position] = classes.pool[position], 0
            active = classes.sites[2 * site] != 0
            classes.pool[kept] = site * active
            kept += active
            classes.sites[2 * site + 1] = kept * active
        classes.counts[_LISTED], progress[at.SINCE_SCAN] = kept, 0
    progress[at.SLOTS] = slots_for(classes.counts[_LISTED])


@inline
def prepare_words(work: Work) -> None:
    for position in range(BATCH):
        level = uniform(work.words[at.PICKS + position]) * work.classes.ceiling[0]
        work.words[at.PICKS + position] = to_bits(level)


@inline
def set_rate(work: Work, site: int, rate: float) -> None:
    classes = work.classes
    listed, entry = classes.counts[_LISTED], classes.sites[2 * site + 1]
    joins = (note_rate(classes, site, rate) != 0) & (entry == 0)
    classes.pool[listed], classes.counts[_LISTED] = select(joins, site, 0), listed + joins
    classes.sites[2 * site + 1] = select(joins, listed + 1, entry)


@inline
def total_rate(work: Work) -> float:
    if rarely(work.classes.counts[_LISTED] > work.progress[at.SLOTS]):
        work.progress[at.SLOTS] = slots_for(work.classes.counts[_LISTED])
    return work.progress[at.SLOTS] * work.classes.ceiling[0]


@inline
def find(work: Work, words: Words, total: float) -> tuple[int, int, float]:
    """Find the first candidate kept, or else the last. Returns those skipped, site and level."""
    classes, slots = work.classes, work.progress[at.SLOTS]
    kept = 1 << TOGETHER - 1
    for index in range(TOGETHER - 1):
        site = classes.pool[pick(words[at.SPARES + index], slots)[0]]
        kept |= (words[at.PICKS + index] < classes.sites[2 * site]) << index
    index = lowest_bit(kept)
    site = classes.pool[pick(words[at.SPARES + index], slots)[0]]
    return index, site, from_bits(words[at.PICKS + index])
