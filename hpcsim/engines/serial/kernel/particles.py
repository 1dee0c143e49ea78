"""The rates and events of a particle model, under composition and rejection.

A site costs the same however many it holds. Where the rates have a bound in a site's own counts
(THINNED), a site has that bound as its rate, and the neighbourhood is summed only for a candidate
that needs it. Otherwise (KEEPS_SUMS) every site keeps its sums, and an event changes those nearby.
THINNED has nothing to do with the thinning of live rates, which is GATES.
"""

from typing import Any

import numpy as np

from hpcsim.compiler import generated
from hpcsim.compiler.decorators import inline
from hpcsim.compiler.intrinsics import offset, rarely, scratch
from hpcsim.engines.gates.kernel import GATES, stands
from hpcsim.engines.gates.layout import ABOVE_BOUND
from hpcsim.engines.rates.layout import FAULTY, IDLE, USABLE, VOID, Ints
from hpcsim.engines.serial.kernel import classes, one_site
from hpcsim.engines.serial.kernel.cells import KINDS, MAPS, SPECIES, WALLS, look_around
from hpcsim.engines.serial.kernel.places import (
    neighbour,
    neighbours,
    pick,
    step,
    sum_neighbourhoods,
)
from hpcsim.engines.serial.layout import Work
from hpcsim.random.philox import scramble, uniform
from hpcsim.types import Floats

COLUMNS, MOVES, NOTHING = generated.COLUMNS, generated.MOVES, generated.NOTHING
KEEPS_SUMS, THINNED = generated.KEEPS_SUMS, generated.THINNED
ranking: Any = one_site if generated.ONE_SITE else classes
_EFFECTS = 2 * SPECIES  # changes of counts: on the site that fires, then on the site moved to


@inline
def _in_column(work: Work, counts: Ints, column: int) -> float:
    total = 0.0
    for species in range(SPECIES):
        total += counts[species] * work.rules.member[species * COLUMNS + column]
    return total


@inline
def prepare(work: Work) -> None:
    lattice, spare = work.lattice, work.classes.spare
    if KEEPS_SUMS:
        for place in range(2 * lattice.first + lattice.extent):
            counts = offset(lattice.counts, lattice.home[place] * KINDS)
            for column in range(COLUMNS):
                spare[place * COLUMNS + column] = _in_column(work, counts, column)
        sum_neighbourhoods(lattice, work.classes.near, spare, COLUMNS)


@inline
def _inputs(work: Work, site: int) -> tuple[Ints, Floats, Floats, Floats]:
    """What the model's functions read: counts, neighbourhood sums, constants and maps."""
    lattice = work.lattice
    near = offset(work.classes.near, site * COLUMNS) if KEEPS_SUMS else work.classes.near
    counts, maps = offset(lattice.counts, site * KINDS), offset(lattice.maps, site * MAPS)
    return counts, near, work.rules.constants, maps


@inline
def rate_of(work: Work, site: int) -> float:
    if WALLS and work.lattice.ground[site] != USABLE:
        return IDLE
    return generated.bound(*_inputs(work, site))


@inline
def _change(work: Work, site: int, amounts: Ints) -> bool:
    """Add `amounts` to the site's counts. Returns whether that changed its neighbours' sums."""
    lattice, seen = work.lattice, False
    for species in range(SPECIES):
        lattice.counts[site * KINDS + species] += amounts[species]
    for column in range(COLUMNS if KEEPS_SUMS else 0):
        amount = _in_column(work, amounts, column)
        if amount != 0.0:
            seen = True
            for index in range(neighbours(lattice)):
                work.classes.near[neighbour(lattice, site, index) * COLUMNS + column] += amount
    return seen


@inline
def _update(work: Work, site: int, seen: bool) -> None:
    lattice = work.lattice
    if not (KEEPS_SUMS and seen):
        ranking.set_rate(work, site, rate_of(work, site))
        return
    for index in range(neighbours(lattice)):  # for particles, these include the site itself
        other = neighbour(lattice, site, index)
        if not (WALLS and other == lattice.outside):
            ranking.set_rate(work, other, rate_of(work, other))


@inline
def fire(work: Work, site: int, level: float, word: int) -> int:
    """Run the rule at which the site's rates pass `level`. Returns the outcome; -1 for a fault."""
    lattice, inputs = work.lattice, _inputs(work, site)
    faulty = classes.rate_at(work.classes, site) >= FAULTY
    for species in range(SPECIES):
        faulty |= inputs[0][species] > work.rules.max_count
    if rarely(faulty):
        return -1
    outcome = generated.choose_on_site(*inputs, level)
    if (THINNED or KEEPS_SUMS) and outcome == generated.PAST_ON_SITE:
        if THINNED:
            look_around(lattice, site, inputs[1])
        outcome = generated.choose(*inputs, level)
        if THINNED and rarely(outcome < 0):
            work.rules.gates.blamed[0] = ABOVE_BOUND
            return -1
    if GATES:
        gates, chance = work.rules.gates, uniform(scramble(word))
        if not stands(work.rules, gates.numbers[outcome], inputs[0], inputs[3], chance):
            return -1 if gates.blamed[0] else NOTHING
    target = site
    if MOVES and generated.is_move(outcome):
        target = step(lattice, site, pick(word, lattice.directions)[0])
        ground = lattice.ground[target] if WALLS else USABLE
        if rarely(target == site or ground != USABLE):
            target, outcome = site, outcome + NOTHING + 1 if ground == VOID else NOTHING
    if outcome == NOTHING:
        return outcome

    # All counts and sums change before any rate, so that no half-done move is judged.
    effects = scratch(np.int32, _EFFECTS)
    generated.effects(outcome, effects)
    seen = _change(work, site, effects)
    if MOVES and target != site:
        _update(work, target, _change(work, target, offset(effects, SPECIES)))
    _update(work, site, seen)
    return outcome
