"""Events of rules that span sites, in the next-subvolume method. A clock runs at its offer."""

from typing import Any

import numpy as np

from hpcsim.compiler import generated
from hpcsim.compiler.decorators import inline, outline
from hpcsim.compiler.intrinsics import rarely, scratch, view
from hpcsim.engines.gates.kernel import LIVE, set_time
from hpcsim.engines.rates.layout import FAULTY
from hpcsim.engines.spans import events
from hpcsim.engines.spans.events import SITES
from hpcsim.engines.spans.layout import NOTHING
from hpcsim.engines.spans.world import PARTICLES, SPECIES, World
from hpcsim.engines.split.kernel.clocks import change_rate, restarted, rounded_up
from hpcsim.engines.split.kernel.queue import Calendar, set_clock
from hpcsim.engines.split.kernel.traits import TRAITS, with_traits
from hpcsim.engines.split.layout import FINEST, Tile, Work
from hpcsim.random.philox import scramble, uniform
from hpcsim.types import Floats

PLANES = SPECIES if PARTICLES else 1


@inline
def cells(work: Work) -> Any:
    return work.sites.counts if PARTICLES else work.sites.state


@inline
def _world(tile: Tile, work: Work) -> World:
    sites, rules = work.sites, work.rules
    sums = view(sites.near, np.int64)
    return World(
        tile,
        cells(work),
        sites.ground,
        sites.maps,
        sums,
        rules.spans,
        rules.gates,
        rules.constants,
        sites.traits,
    )


@outline
def clock_rate(tile: Tile, work: Work, site: int) -> float:
    return rounded_up(work.rules, events.offer(_world(tile, work), site))


@inline
def prepare(tile: Tile, work: Work) -> None:
    events.sum_all(_world(tile, work), work.rules, 0, tile.size)


@outline
def describe(tile: Tile, work: Work, site: int, out: Floats) -> None:
    """For a fault's message, write the site's counts or state, and then `Spans.blamed`."""
    w = _world(tile, work)
    events.find_blame(w, site)
    for plane in range(PLANES):
        out[plane] = w.cells[site * PLANES + plane]
    for index in range(2 + 2 * TRAITS):
        out[PLANES + index] = w.spans.blamed[index]


@inline
def fire(
    tile: Tile, work: Work, calendar: Calendar, site: int, time: float, word: int, wait: float
) -> tuple[int, int]:
    """Run one candidate. Returns its outcome (-1 for a fault), and a summary for the digest."""
    w, rate = _world(tile, work), work.sites.rate[site]
    if rarely(rate >= FAULTY or rate * time > FINEST or events.is_overfull(w, work.rules, site)):
        return -1, -1
    if LIVE:
        set_time(work.rules, time)
    action, entry = generated.choose(w, site, uniform(word) * rate, scramble(word))
    if rarely(action < -1):
        return -1, -1
    outcome = summary = NOTHING
    if action >= 0:
        if rarely(not events.change_traits(w, site, action, entry, word)):
            return -1, -1
        places = scratch(np.int64, SITES)
        outcome, ends = events.carry_out(w, site, action, entry, places)
        summary = (action + 1 << 32) + (entry if ends > 1 else 0)
        work.sites.clock[site] = FAULTY  # keeps it out of the queue until it is set below
        for end in range(ends):
            summary = with_traits(work, summary, places[end])
            for index in range(events.list_stale(w, places[end], action, end)):
                other = w.spans.stale[index]
                rate = rounded_up(work.rules, events.offer(w, other))
                change_rate(tile, work, calendar, other, time, rate)
    set_clock(tile, work, calendar, site, restarted(time, wait, work.sites.rate[site]), True)
    return outcome, summary
