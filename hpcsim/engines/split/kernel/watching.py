"""As `foresight`, for particles whose events change the rates all around them.

Each event goes through the same number of sites: those around its own, and around that to which it
would move. It stands if no earlier event has come near.
"""

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from hpcsim.compiler import generated
from hpcsim.compiler.decorators import inline
from hpcsim.compiler.intrinsics import offset, rarely, scratch, select
from hpcsim.engines.rates.layout import IDLE, USABLE, Ints
from hpcsim.engines.split.kernel.clocks import rescaled, restarted, rounded_up
from hpcsim.engines.split.kernel.geometry import DIM, OFFSETS, RADIUS, split
from hpcsim.engines.split.kernel.nearness import (
    AHEAD,
    PLACES,
    follows_another,
    near_edge,
    note_place,
)
from hpcsim.engines.split.kernel.particles import (
    COLUMNS,
    EFFECTS,
    MOVES,
    SPECIES,
    WALLS,
    count_in_columns,
    inputs_of,
    is_faulty,
)
from hpcsim.engines.split.kernel.queue import Calendar, slice_of
from hpcsim.engines.split.layout import FINEST, Tile, Work
from hpcsim.types import Floats


def _touched(direction: int) -> NDArray[np.int64]:
    """Rows of a step, and whether it is around each end. The two ends come first."""
    jump = np.eye(3, dtype=int)[2 - direction // 2] * (direction % 2 * 2 - 1) * MOVES
    ends, around = [(0, 0, 0), tuple(jump)], [set(map(tuple, OFFSETS + n * jump)) for n in (0, 1)]
    rest = sorted(around[0] | around[1], key=lambda step: [step in one for one in around])
    return np.array([(*s, s in around[0], s in around[1]) for s in dict.fromkeys(ends + rest)])


STEPS = np.array([_touched(direction) for direction in range(2 * DIM)])
TOUCHED = STEPS.shape[1]
NEAR = 2 * (RADIUS + 1)
_ALL = TOUCHED * AHEAD
NOTE_FLOATS = (2 + COLUMNS) * _ALL + (1 + 2 * COLUMNS) * AHEAD
NOTE_INTS = (2 + SPECIES) * _ALL + (2 + EFFECTS) * AHEAD + PLACES + 2 * DIM * TOUCHED
#: In a smaller tile, too many events are near another.
_LEAST_SITES = 2 * AHEAD * (2 * NEAR + 1) ** DIM


class Notes(NamedTuple):
    """Of the sites that events touch, all is by [..., site, event]: first as it was, then after."""

    clock: Floats
    rate: Floats
    near: Floats  # [column, ...]
    level: Floats  # [event]
    added: Floats  # [end, column, event]
    site: Ints
    due: Ints  # and before that, the ground
    counts: Ints  # [species, ...]
    direction: Ints
    outcome: Ints  # -1 where the event needs care, or the heap
    effects: Ints  # [effect, event]
    places: Ints
    offsets: Ints  # [direction, site]


@inline
def notes_in(floats: Floats, ints: Ints) -> Notes:
    level, direction = offset(floats, (2 + COLUMNS) * _ALL), offset(ints, (2 + SPECIES) * _ALL)
    return Notes(
        floats,
        offset(floats, _ALL),
        offset(floats, 2 * _ALL),
        level,
        offset(level, AHEAD),
        ints,
        offset(ints, _ALL),
        offset(ints, 2 * _ALL),
        direction,
        offset(direction, AHEAD),
        offset(direction, 2 * AHEAD),
        offset(direction, (2 + EFFECTS) * AHEAD),
        offset(direction, (2 + EFFECTS) * AHEAD + PLACES),
    )


@inline
def _aim(tile: Tile, work: Work, first: int, count: int, notes: Notes) -> None:
    for direction in range(2 * DIM):
        for index in range(TOUCHED):
            row = STEPS[direction, index, 0] * tile.side1 + STEPS[direction, index, 1]
            notes.offsets[direction * TOUCHED + index] = (
                row * tile.side2 + STEPS[direction, index, 2]
            )
    for slot in range(count):
        notes.direction[slot], notes.level[slot] = split(work.queue.word[first + slot])
        note_place(tile, notes.places, slot, np.int64(work.queue.site[first + slot]))


@inline
def _gather(tile: Tile, work: Work, first: int, count: int, notes: Notes) -> int:
    """Returns a bit for each event that is near an edge, or an earlier event."""
    sites, doubts = work.sites, near_edge(tile, notes.places, NEAR)
    margin = (RADIUS + 1) * (1 + tile.side2 * (DIM > 1) + tile.side2 * tile.side1 * (DIM > 2))
    for slot in range(count):
        doubts |= follows_another(notes.places, slot, NEAR) << slot
        centre = min(max(work.queue.site[first + slot], margin), tile.size - 1 - margin)
        offsets = offset(notes.offsets, notes.direction[slot] * TOUCHED)
        for index in range(TOUCHED):
            site, at = centre + offsets[index], index * AHEAD + slot
            notes.site[at], notes.clock[at], notes.rate[at] = (
                site,
                sites.clock[site],
                sites.rate[site],
            )
            for species in range(SPECIES):
                notes.counts[species * _ALL + at] = sites.counts[site * SPECIES + species]
            for column in range(COLUMNS):
                notes.near[column * _ALL + at] = sites.near[site * COLUMNS + column]
            if WALLS:
                notes.due[at] = sites.ground[site]
    return doubts


@inline
def _choose(work: Work, first: int, count: int, notes: Notes) -> None:
    counts, effects = scratch(np.int32, SPECIES), scratch(np.int32, EFFECTS)
    near = scratch(np.float64, COLUMNS)
    for slot in range(count):
        for species in range(SPECIES):
            counts[species] = notes.counts[species * _ALL + slot]
        for column in range(COLUMNS):
            near[column] = notes.near[column * _ALL + slot]
        rate, time = notes.rate[slot], work.queue.time[first + slot]
        _, _, constants, maps = inputs_of(work, np.int64(notes.site[slot]))
        outcome = generated.choose(counts, near, constants, maps, notes.level[slot] * rate)
        hard = is_faulty(work, counts, rate) | (rate * time > FINEST) | (notes.clock[slot] != time)
        if WALLS and MOVES:
            hard |= generated.is_move(outcome) & (notes.due[AHEAD + slot] != USABLE)
        notes.outcome[slot] = select(hard, -1, outcome)
        generated.effects(outcome, effects)
        for index in range(EFFECTS):
            notes.effects[index * AHEAD + slot] = effects[index]
        for end in range(2):
            count_in_columns(work, offset(effects, end * SPECIES), near)
            for column in range(COLUMNS):
                notes.added[(end * COLUMNS + column) * AHEAD + slot] = near[column]


@inline
def _work_out(
    work: Work, calendar: Calendar, first: int, count: int, notes: Notes, index: int, end: int
) -> None:
    """One of the sites of each event. `end` is 0 or 1 for the two whose counts change, else 2."""
    counts, near = scratch(np.int32, SPECIES), scratch(np.float64, COLUMNS)
    by_site, by_target = float(STEPS[0, index, 3]), float(STEPS[0, index, 4])
    for slot in range(count):
        at, time = index * AHEAD + slot, work.queue.time[first + slot]
        for species in range(SPECIES):
            counts[species] = notes.counts[species * _ALL + at]
            if end < 2:
                counts[species] += notes.effects[(end * SPECIES + species) * AHEAD + slot]
                notes.counts[species * _ALL + at] = counts[species]
        for column in range(COLUMNS):
            added = by_site * notes.added[column * AHEAD + slot]
            added += by_target * notes.added[(COLUMNS + column) * AHEAD + slot]
            notes.near[column * _ALL + at] = near[column] = notes.near[column * _ALL + at] + added
        _, _, constants, maps = inputs_of(work, np.int64(notes.site[at]))
        rate = rounded_up(work.rules, generated.bound(counts, near, constants, maps))
        if WALLS:
            rate = select(notes.due[at] == USABLE, rate, IDLE)
        if end == 0:
            clock = restarted(time, work.queue.wait[first + slot], rate)
        else:
            clock = rescaled(notes.clock[at], time, notes.rate[at], rate)
        due = slice_of(calendar, clock)
        late = (due <= calendar.open) & (clock != notes.clock[at])
        notes.outcome[slot] = select(late, -1, notes.outcome[slot])
        notes.rate[at], notes.clock[at], notes.due[at] = rate, clock, due


@inline
def foresee(
    tile: Tile, work: Work, calendar: Calendar, first: int, count: int, notes: Notes
) -> int:
    """Returns a bit for each event that does not stand."""
    narrowest = min(
        tile.side2, tile.side1 if DIM > 1 else tile.size, tile.side0 if DIM > 2 else tile.size
    )
    if tile.size < _LEAST_SITES or narrowest < 4 * NEAR:
        return -1
    _aim(tile, work, first, count, notes)
    doubts = _gather(tile, work, first, count, notes)
    _choose(work, first, count, notes)
    _work_out(work, calendar, first, count, notes, 0, 0)
    if MOVES:
        _work_out(work, calendar, first, count, notes, 1, 1)
    for index in range(1 + MOVES, TOUCHED):
        _work_out(work, calendar, first, count, notes, index, 2)
    return doubts


@inline
def confirm(
    tile: Tile, work: Work, site: int, time: float, notes: Notes, slot: int, doubts: int
) -> int:
    """Carry out a foreseen event and return its outcome, or -1 if it does not stand."""
    sites = work.sites
    if rarely(doubts >> slot & 1 != 0 or notes.outcome[slot] < 0):
        return -1
    for index in range(TOUCHED):
        at = index * AHEAD + slot
        other = np.int64(notes.site[at])
        sites.clock[other], sites.rate[other] = notes.clock[at], notes.rate[at]
        sites.due[other] = notes.due[at]
        for column in range(COLUMNS):
            sites.near[other * COLUMNS + column] = notes.near[column * _ALL + at]
        for species in range(SPECIES * (index <= MOVES)):
            sites.counts[other * SPECIES + species] = notes.counts[species * _ALL + at]
    return notes.outcome[slot]
