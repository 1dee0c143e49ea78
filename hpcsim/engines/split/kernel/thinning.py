"""Thins a try whose rate depends on its site or its time: it passes with chance factor x gate.

A *factor* is the formula of maps in a rate, over its bound. A byte for each site, its *grade*,
brackets it, and `squeeze` brackets the gates over a batch. That settles nearly all tries with no
branch (`at_a_glance`). The rest get their exact chance (`passes`). Both agree, so no result depends
on where a batch begins.
"""

import math

import numpy as np

from hpcsim.compiler import generated
from hpcsim.compiler.decorators import inline, outline
from hpcsim.compiler.intrinsics import offset, scratch, select, shift_right, times, widen
from hpcsim.engines.gates.kernel import (
    GATES,
    LIVE,
    LOOKED_UP,
    ONE,
    is_chance,
    look_up,
    set_limits,
    set_time,
)
from hpcsim.engines.split.kernel.geometry import global_index, label_of, place_of
from hpcsim.engines.split.kernel.maps import value_at
from hpcsim.engines.split.kernel.slabs import GAMMA, SITE, time_of
from hpcsim.engines.split.layout import (
    CLASSES,
    FAULTS,
    GATE_SHIFT,
    MOST_FACTORS,
    NOT_OWNED,
    TIER_SHARES,
    ZONE_SHIFT,
    Block,
    Tile,
    Work,
)

MAPS, FACTORS = generated.MAPS, generated.FACTORS
THINS = FACTORS > 0 or GATES > 0
_ROW = MAPS + 1


@inline
def _grade(factor: float) -> int:
    """Its 256ths, rounded down. A factor may be no number on a site that is not usable."""
    return int(min(factor * 256.0, 255.0)) if factor > 0.0 else 0


@outline
def grade_sites(tile: Tile, work: Work, block: Block) -> None:
    table, maps = scratch(np.uint8, CLASSES), block.maps
    for factor in range(FACTORS):
        layer = MAPS + factor
        first = maps.firsts[layer]
        for number in range(CLASSES):
            table[number] = _grade(maps.tables[layer * CLASSES + number])
        for i in range(tile.side0):
            for j in range(tile.side1):
                out = offset(work.slab.grades, (i * tile.side1 + j) * tile.side2 * FACTORS + factor)
                at = tile.corner + i * tile.stride0 + j * tile.stride1
                if first < 0:
                    values = offset(maps.values, ~first + at)
                    for k in range(tile.side2):
                        out[k * FACTORS] = _grade(values[k])
                else:
                    numbers = offset(maps.numbers, first + at)
                    for k in range(tile.side2):
                        out[k * FACTORS] = table[numbers[k]]


@outline
def choose_tier(work: Work, since: float, end: float) -> None:
    """Set `slab.tier` to the fewest tries that serve at `since`, and `slab.outgrown` if by `end`.

    Times are those of the whole run. The tier does not depend on later forced values, so rows that
    are added to a series alter nothing before them.
    """
    rules, low, high = work.rules, scratch(np.float64, LIVE), scratch(np.float64, LIVE)
    tier, work.slab.outgrown[0] = -1, math.inf
    while since <= end:
        if LOOKED_UP:
            look_up(rules, since)
        for place in range(LIVE):
            low[place] = high[place] = rules.constants[place]
        for mean in range(LIVE - LOOKED_UP - 1):  # a refresh may come within the slab
            band = offset(rules.gates.bands, 2 * mean)
            low[1 + mean], high[1 + mean] = band[0], band[1]
        low[0], high[0], most = since, end, 0
        set_limits(rules, low, high)
        for gate in range(1, GATES + 1):
            most = max(most, rules.gates.limits[2 * gate + 1])
        if tier < 0:
            tier = 0
            while tier + 1 < len(TIER_SHARES) and most <= TIER_SHARES[tier + 1] * ONE:
                tier += 1
            work.slab.tier[0] = tier
        elif most > TIER_SHARES[tier] * ONE:
            work.slab.outgrown[0] = since
            return
        since = rules.gates.during[1] if LOOKED_UP else math.inf


@inline
def _boost(work: Work) -> float:
    """What the tier multiplies a gate by, since it has fewer tries."""
    return 1.0 / TIER_SHARES[work.slab.tier[0]]


@inline
def squeeze(work: Work, begin: float, end: float) -> int:
    """Bound each gate from below and above, between these times. Returns the lowest bound."""
    rules, low, high = work.rules, scratch(np.float64, LIVE), scratch(np.float64, LIVE)
    set_time(rules, begin)
    for place in range(LIVE):
        low[place] = high[place] = rules.constants[place]
    high[0] = rules.gates.origin[0] + end
    while LOOKED_UP and rules.gates.during[1] <= high[0]:
        look_up(rules, rules.gates.during[1])
        for place in range(LIVE - LOOKED_UP, LIVE):
            value = rules.constants[place]
            low[place], high[place] = min(low[place], value), max(high[place], value)
    set_limits(rules, low, high)
    lowest = ONE
    for place in range(2, 2 * GATES + 2):
        rules.gates.limits[place] = int(min(rules.gates.limits[place] * _boost(work), ONE))
        lowest = min(lowest, rules.gates.limits[place])
    return lowest


@inline
def level_of(word: int) -> int:
    """Uniform below `ONE`. The golden ratio spreads any band of words evenly over all levels."""
    return shift_right(times(word, GAMMA), 2)


@inline
def at_a_glance(work: Work, thinning: int, site: int, word: int) -> tuple[bool, bool]:
    """Whether the try surely passes, and whether the brackets leave that open."""
    low = high = ONE >> 8
    if GATES:
        limits = offset(work.rules.gates.limits, 2 * (thinning >> GATE_SHIFT))
        low, high = limits[0] >> 8, (limits[1] >> 8) + 1
    least = most = 256
    if FACTORS:
        factor = thinning & MOST_FACTORS
        grade = widen(work.slab.grades[site * FACTORS + max(factor - 1, 0) * (FACTORS > 1)])
        least, most = select(factor != 0, grade, 256), select(factor != 0, grade + 1, 256)
    level, low, high = level_of(word), low * least, high * most
    return level < low, (level - low) & (2**63 - 1) < high - low  # one branch, not two


@outline
def passes(
    tile: Tile, work: Work, block: Block, thinning: int, site: int, one: int, word: int
) -> bool:
    """Whether the try `one` passes, by the maps on `site`. Notes a chance that is no chance."""
    rules, gate, time = work.rules, thinning >> GATE_SHIFT, time_of(work, one)
    i, j, k = place_of(tile, site)
    at, chance = tile.corner + i * tile.stride0 + j * tile.stride1 + k, 1.0
    if FACTORS and thinning & MOST_FACTORS:
        chance = value_at(block.maps, MAPS + (thinning & MOST_FACTORS) - 1, at)
    if GATES and gate:
        maps = scratch(np.float64, _ROW)
        for layer in range(MAPS):
            maps[layer] = value_at(block.maps, layer, at)
        set_time(rules, time)
        chance *= generated.gate(gate, maps, rules.constants, maps)
    boosted = chance * _boost(work) if gate else chance
    # Rounding may leave a try at the very moment at which its tier is outgrown.
    outgrown = GATES and rules.constants[0] >= work.slab.outgrown[0]
    if is_chance(rules.gates, gate, chance if outgrown else boosted):
        return level_of(word) < boosted * ONE
    fault, blamed, rules.gates.blamed[0] = work.report.fault, rules.gates.blamed[0], 0
    owned = not (label_of(tile, one & SITE) >> ZONE_SHIFT) & NOT_OWNED  # else it may be false
    if owned and (not work.report.sums[FAULTS] or time < fault[0]):
        fault[0], fault[1], fault[2] = time, global_index(label_of(tile, site)), blamed
        work.report.sums[FAULTS] = 1
    return False
