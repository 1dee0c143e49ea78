"""Events of particle models.

Where the model's rates have a bound in a site's own counts, the clock runs at that bound, and the
neighbourhood is summed only for a candidate that needs it. Otherwise (WATCHING) every site keeps
its sums, and an event rescales the clocks around it.
"""

from typing import Any

from hpcsim.kernels import model
from hpcsim.kernels.bits import offset, rarely, select, times, times_high
from hpcsim.kernels.events.clocks import change_rate, rescale, restart, rounded_up
from hpcsim.kernels.events.geometry import directions, over_neighbourhood, step
from hpcsim.kernels.events.layout import (
    BLOCKED,
    FAULTY,
    IDLE,
    USABLE,
    VOID,
    Floats,
    Ints,
    Tile,
    Work,
)
from hpcsim.kernels.events.queue import Calendar
from hpcsim.kernels.events.sums import COLUMNS, spread, sum_all
from hpcsim.kernels.jit import inline, outline
from hpcsim.kernels.random import uniform

SPECIES, MAPS, WALLS, MOVES = model.SPECIES, model.MAPS, model.WALLS, model.MOVES
WATCHING, THINNED, NOTHING = model.WATCHING, model.THINNED, model.NOTHING
PLANES = SPECIES
KEEPS_RATES = WATCHING


@inline
def cells(work: Work) -> Any:
    return work.sites.counts


@inline
def _inputs(work: Work, site: int) -> tuple[Ints, Floats, Floats, Floats]:
    sites = work.sites
    near = offset(sites.near, site * COLUMNS) if WATCHING else sites.near
    counts, maps = offset(sites.counts, site * SPECIES), offset(sites.maps, site * MAPS)
    return counts, near, work.rules.constants, maps


@inline
def clock_rate(work: Work, site: int) -> float:
    rate = model.bound(*_inputs(work, site))
    if WATCHING:
        rate = rounded_up(work.rules, rate)
    if WALLS:
        rate = select(work.sites.ground[site] == USABLE, rate, IDLE)
    return rate


@inline
def _count_in_columns(work: Work, counts: Ints, row: Floats) -> None:
    for column in range(COLUMNS):
        total = 0.0
        for species in range(SPECIES):
            total += counts[species] * work.rules.member[species * COLUMNS + column]
        row[column] = total


@inline
def prepare(tile: Tile, work: Work) -> None:
    if WATCHING:
        for site in range(tile.size):
            counts = offset(work.sites.counts, site * SPECIES)
            _count_in_columns(work, counts, offset(work.sites.spare, site * COLUMNS))
        sum_all(tile, work.sites)


@inline
def _count(site: int, counts: Ints) -> int:
    return counts[site * SPECIES]


_count_around = over_neighbourhood(_count)


@inline
def _look_around(tile: Tile, work: Work, site: int) -> None:
    """Without WATCHING there is a column for each species, and one row."""
    for species in range(SPECIES):
        work.sites.near[species] = _count_around(tile, site, (offset(work.sites.counts, species),))


@outline
def describe(tile: Tile, work: Work, site: int, out: Floats) -> None:
    """The site's counts, then the count of each species around it."""
    for species in range(SPECIES):
        counts = offset(work.sites.counts, species)
        out[species] = counts[site * SPECIES]
        out[SPECIES + species] = _count_around(tile, site, (counts,))


@inline
def _retime(site: int, tile: Tile, work: Work, calendar: Calendar, time: float) -> int:
    change_rate(tile, work, calendar, site, time, clock_rate(work, site))
    return 0


_retime_around = over_neighbourhood(_retime)


@inline
def _add(work: Work, site: int, amounts: Ints) -> None:
    for species in range(SPECIES):
        work.sites.counts[site * SPECIES + species] += amounts[species]


@inline
def _apply_watched(
    tile: Tile, work: Work, calendar: Calendar, time: float, site: int, target: int, outcome: int
) -> None:
    """All counts and sums change before any rate, so that no half-done move is judged."""
    seen = 0
    for end in range(1 + MOVES):
        place = target if end else site
        row = offset(work.rules.gain if end else work.rules.change, outcome * SPECIES)
        _add(work, place, row)
        _count_in_columns(work, row, work.sites.spare)
        seen |= spread(tile, work.sites, place) << end
    for end in range(1 + MOVES):
        place = target if end else site
        if seen >> end & 1:
            _retime_around(tile, place, (tile, work, calendar, time))
        else:
            _retime(place, tile, work, calendar, time)


@inline
def fire(
    tile: Tile, work: Work, calendar: Calendar, site: int, time: float, word: int, wait: float
) -> tuple[int, int]:
    """Run one candidate. Returns its outcome (-1 for a fault), and a number that sums it up."""
    rules, inputs = work.rules, _inputs(work, site)
    rate = work.sites.rate[site] if WATCHING else model.bound(*inputs)
    if rarely(rate >= FAULTY):
        return -1, -1
    for species in range(SPECIES):
        if rarely(inputs[0][species] > rules.max_count):
            return -1, -1

    # The high part of the product picks a direction, and the low part is still uniform.
    target = step(tile, site, times_high(word, directions(tile))) if MOVES else site
    level = uniform(times(word, directions(tile))) * rate
    if THINNED:
        outcome = model.choose_on_site(*inputs, level)
        if outcome == model.ON_SITE:
            _look_around(tile, work, site)
            outcome = model.choose(*inputs, level)
    else:
        outcome = model.choose(*inputs, level)

    if MOVES:
        ground = work.sites.ground[target] if WALLS else USABLE
        if rarely((ground != USABLE) | (target == site)):
            moved = 0
            for species in range(SPECIES):
                moved += rules.gain[outcome * SPECIES + species]
            outcome = select((moved > 0) & (ground == VOID), outcome + NOTHING + 1, outcome)
            outcome = select(
                (moved > 0) & ((ground == BLOCKED) | (target == site)), NOTHING, outcome
            )

    if WATCHING:
        if outcome != NOTHING:
            # Its own clock is set below; until then this keeps it out of the queue.
            work.sites.clock[site] = FAULTY
            _apply_watched(tile, work, calendar, time, site, target, outcome)
        rate = work.sites.rate[site]
    else:
        # Every event goes through the steps of a move: that costs less than a wrong guess.
        if MOVES:
            old = clock_rate(work, target)
            _add(work, target, offset(rules.gain, outcome * SPECIES))
            rescale(tile, work, calendar, target, time, old, clock_rate(work, target))
        _add(work, site, offset(rules.change, outcome * SPECIES))
        rate = model.bound(*inputs)
    restart(tile, work, calendar, site, time, wait, rate)
    return outcome, outcome
