"""Thinning of rates that read `t` or `mean`, under the serial method.

The time of a try costs a logarithm. So `squeeze` first bounds each gate over a stretch of tries.
That settles nearly all of them (`at_a_glance`), and only the rest need the gate's value (`passes`).
"""

import numpy as np

from hpcsim.compiler import generated
from hpcsim.compiler.decorators import inline, outline
from hpcsim.compiler.intrinsics import offset, scratch, select, shift_right
from hpcsim.engines.gates.kernel import GATES, LIVE, ONE, set_limits, set_time, stands
from hpcsim.engines.serial import layout as at
from hpcsim.engines.serial.kernel.cells import KINDS, MAPS, SPECIES
from hpcsim.engines.serial.kernel.timing import time_after
from hpcsim.engines.serial.layout import BATCH, Work
from hpcsim.random.philox import scramble

FOLLOWED = generated.FOLLOWED  # how many means follow every event; none under `run.refresh`


@inline
def _mean(work: Work, number: int) -> float:
    total = 0
    for species in range(SPECIES):
        total += work.rules.gates.members[number * SPECIES + species] * work.totals[species]
    return total / max(work.progress[at.SITES], 1)


@inline
def set_live(work: Work, time: float) -> None:
    """Write the time and the current means into the constants that the gates read."""
    set_time(work.rules, time)
    for number in range(FOLLOWED):
        work.rules.constants[1 + number] = _mean(work, number)


@inline
def room(work: Work) -> int:
    """Return how many events can run before the means' bands need a check; 0 if one is out."""
    gates, least = work.rules.gates, float(BATCH)
    for number in range(FOLLOWED):
        mean, low = _mean(work, number), gates.bands[2 * number]
        slack = min(mean - low if low > 0.0 else np.inf, gates.bands[2 * number + 1] - mean)
        events = slack * work.progress[at.SITES] / gates.stride + 1.0
        least = min(least, events if slack >= 0.0 else 0.0)
    return int(least)


@outline
def squeeze(work: Work, end: int) -> None:
    """Bound each gate from below and above, for the tries up to the position `end`."""
    rules, gates, tries = work.rules, work.rules.gates, end - work.progress[at.POSITION]
    low, high = scratch(np.float64, LIVE), scratch(np.float64, LIVE)
    set_live(work, work.clock[at.ORIGIN] + work.clock[at.ELAPSED])
    for place in range(LIVE):
        drift = tries * gates.stride / work.progress[at.SITES] * (0 < place <= FOLLOWED)
        value = rules.constants[place]
        low[place], high[place] = max(value - drift, min(value, 0.0)), value + drift
    high[0] = gates.origin[0] + time_after(work, BATCH)
    set_limits(rules, low, high)


@inline
def _level(work: Work, position: int) -> int:
    return shift_right(scramble(work.words[at.PICKS + position]), 2)


@inline
def at_a_glance(work: Work, number: int, gate: int, position: int) -> tuple[int, bool]:
    """Gate the outcome at offset `number` by the limits. Also returns whether they left it open.

    A single gate only picks a half of the table, so the processor need not wait for the outcome.
    """
    limits = offset(work.rules.gates.limits, 2 * (1 if GATES == 1 else gate))
    level = _level(work, position)
    unsure = (level - limits[0]) & (2**63 - 1) < limits[1] - limits[0]  # one branch, not two
    if GATES == 1:
        return number + select(level < limits[0], 0, work.tries.shut), unsure
    return select(level < limits[0], number, 0), unsure


@outline
def passes(work: Work, gate: int, position: int, place: int) -> bool:
    """Whether the try passes its gate, at its exact time. The totals must be up to date."""
    lattice, time = work.lattice, time_after(work, position + 1)
    set_live(work, time)
    work.fault[0], work.clock[at.FAULT_TIME] = place, time
    counts, maps = offset(lattice.counts, place * KINDS), offset(lattice.maps, place * MAPS)
    return stands(work.rules, gate, counts, maps, _level(work, position) / ONE)
