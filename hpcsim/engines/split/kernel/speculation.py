"""Speculative execution of the next 64 particle events, in loops that LLVM can vectorise.

One event is a long chain of dependent steps, and few events touch the same sites. So `speculate`
works each out as if it came first. When its turn comes, `confirm` applies that result if the sites
are unchanged. If not, `particles.fire` does the same arithmetic again.
"""

from typing import NamedTuple

import numpy as np

from hpcsim.compiler import generated
from hpcsim.compiler.decorators import inline
from hpcsim.compiler.intrinsics import (
    lowest_bit,
    offset,
    prefetch,
    rarely,
    scratch,
    select,
    shift_right,
    to_bits,
    view,
)
from hpcsim.compiler.lanes import load, to_word
from hpcsim.engines.gates.kernel import GATES
from hpcsim.engines.rates.layout import Ints
from hpcsim.engines.split.kernel.geometry import RADIUS, split, step
from hpcsim.engines.split.kernel.nearness import (
    AHEAD,
    PLACES,
    follows_another,
    near_edge,
    note_place,
)
from hpcsim.engines.split.kernel.particles import (
    EFFECTS,
    MOVES,
    SPECIES,
    THINNED,
    inputs_of,
    is_faulty,
    is_open,
    look_around,
    own_clock,
    target_clock,
    through_gate,
)
from hpcsim.engines.split.kernel.queue import Calendar, slice_of
from hpcsim.engines.split.layout import FINEST, Tile, Work
from hpcsim.types import Floats

NEAR = RADIUS + 1  # an event further off cannot change a neighbourhood
NOTE_FLOATS, NOTE_INTS = (4 + SPECIES) * AHEAD, (6 + 2 * EFFECTS) * AHEAD + PLACES


class Notes(NamedTuple):
    level: Floats  # where the event's random number falls among the rates
    own: Floats  # the site's clock after the event
    other: Floats  # the target's clock after it
    clock_seen: Floats  # the target's clock before it
    near: Floats  # [species, event]: the counts in the neighbourhood
    outcome: Ints  # -1 where `fire` must run it: a fault, a move that fails, or a `push`
    target: Ints  # the site itself, unless the event is a move
    looks: Ints  # whether the outcome depends on the neighbourhood
    gated: Ints  # a list of the events that have gates
    own_due: Ints  # the slice in which `own` falls
    other_due: Ints  # likewise for `other`. Until `_work_out` it holds `is_open`
    before: Ints  # [site or target, species, event]: the counts
    after: Ints
    places: Ints  # see `nearness`


@inline
def notes_in(floats: Floats, ints: Ints) -> Notes:
    return Notes(
        floats,
        offset(floats, AHEAD),
        offset(floats, 2 * AHEAD),
        offset(floats, 3 * AHEAD),
        offset(floats, 4 * AHEAD),
        ints,
        offset(ints, AHEAD),
        offset(ints, 2 * AHEAD),
        offset(ints, 3 * AHEAD),
        offset(ints, 4 * AHEAD),
        offset(ints, 5 * AHEAD),
        offset(ints, 6 * AHEAD),
        offset(ints, (6 + EFFECTS) * AHEAD),
        offset(ints, (6 + 2 * EFFECTS) * AHEAD),
    )


@inline
def _aim(tile: Tile, work: Work, first: int, count: int, notes: Notes) -> None:
    for slot in range(count):
        direction, notes.level[slot] = split(work.queue.word[first + slot])
        site = np.int64(work.queue.site[first + slot])
        notes.target[slot] = step(tile, site, direction)
        if THINNED:
            note_place(tile, notes.places, slot, site)


@inline
def _gather(work: Work, first: int, count: int, notes: Notes) -> None:
    """Load the counts one by one, since a vector gather is slower on most processors."""
    sites = work.sites
    for slot in range(count):
        site, target = np.int64(work.queue.site[first + slot]), np.int64(notes.target[slot])
        prefetch(sites.clock, site)  # for `confirm`, since a large batch outgrows the cache
        for species in range(SPECIES):
            notes.before[species * AHEAD + slot] = sites.counts[site * SPECIES + species]
            if MOVES:
                there = sites.counts[target * SPECIES + species]
                notes.before[(SPECIES + species) * AHEAD + slot] = there
        if MOVES:
            notes.clock_seen[slot] = sites.clock[target]
            notes.other_due[slot] = is_open(work, site, target)


@inline
def _choose_on_site(work: Work, first: int, count: int, notes: Notes) -> None:
    counts = scratch(np.int32, SPECIES)
    for slot in range(count):
        for species in range(SPECIES):
            counts[species] = notes.before[species * AHEAD + slot]
        _, near, constants, maps = inputs_of(work, np.int64(work.queue.site[first + slot]))
        rate = generated.bound(counts, near, constants, maps)
        notes.level[slot] = level = notes.level[slot] * rate
        outcome = generated.choose_on_site(counts, near, constants, maps, level)
        faulty = is_faulty(work, counts, rate) | (rate * work.queue.time[first + slot] > FINEST)
        notes.outcome[slot] = select(faulty, -1, outcome)
        if THINNED:
            notes.looks[slot] = outcome == generated.PAST_ON_SITE


@inline
def _look(tile: Tile, work: Work, first: int, count: int, notes: Notes) -> int:
    """Count the neighbours where needed. Returns a bit for each count that may go out of date."""
    sums, doubts = scratch(np.int64, SPECIES), near_edge(tile, notes.places, NEAR)
    lookers = ~to_word(load(notes.looks, 0) == 0) & shift_right(-1, AHEAD - count)
    while lookers:
        slot, lookers = lowest_bit(lookers), lookers & lookers - 1
        site = np.int64(work.queue.site[first + slot])
        look_around(tile, work, site, sums)
        for species in range(SPECIES):
            notes.near[species * AHEAD + slot] = sums[species]
        doubts |= follows_another(notes.places, slot, NEAR) << slot
    return doubts


@inline
def _thin(work: Work, first: int, count: int, notes: Notes) -> None:
    """Apply the gates. This is a loop of its own, since they call functions that vectors lack."""
    near, gated = scratch(np.float64, SPECIES), 0
    for slot in range(count):
        outcome = np.int64(notes.outcome[slot])
        if THINNED and outcome == generated.PAST_ON_SITE:
            counts, _, constants, maps = inputs_of(work, np.int64(work.queue.site[first + slot]))
            for species in range(SPECIES):
                near[species] = notes.near[species * AHEAD + slot]
            outcome = generated.choose(counts, near, constants, maps, notes.level[slot])
        notes.outcome[slot], notes.gated[gated] = outcome, slot
        gated += (outcome >= 0) & (work.rules.gates.numbers[select(outcome < 0, 0, outcome)] != 0)
    for index in range(gated):
        slot = notes.gated[index]
        site, time = np.int64(work.queue.site[first + slot]), work.queue.time[first + slot]
        word, outcome = work.queue.word[first + slot], np.int64(notes.outcome[slot])
        notes.outcome[slot] = through_gate(work, site, time, word, outcome)
    work.rules.gates.blamed[0] = 0  # `fire` will meet any fault again


@inline
def _work_out(work: Work, calendar: Calendar, first: int, count: int, notes: Notes) -> None:
    queue = work.queue
    effects, counts = scratch(np.int32, EFFECTS), scratch(np.int32, EFFECTS)
    near = scratch(np.float64, SPECIES)
    for slot in range(count):
        site, time = np.int64(queue.site[first + slot]), queue.time[first + slot]
        for species in range(SPECIES):
            counts[species] = notes.before[species * AHEAD + slot]
            near[species] = notes.near[species * AHEAD + slot] if THINNED else 0.0
        inputs = (counts, near, work.rules.constants, inputs_of(work, site)[3])
        outcome = np.int64(notes.outcome[slot])
        if THINNED:
            chosen = generated.choose(*inputs, notes.level[slot])
            outcome = select(outcome == generated.PAST_ON_SITE, chosen, outcome)
        moved = generated.is_move(outcome)
        target = select(moved, notes.target[slot], site)

        generated.effects(outcome, effects)
        own = own_clock(inputs, effects, time, queue.wait[first + slot])
        for species in range(SPECIES):
            there = notes.before[(SPECIES + species) * AHEAD + slot]
            counts[SPECIES + species] = select(moved, there, counts[species])
        theirs = (offset(counts, SPECIES), near, work.rules.constants, inputs_of(work, target)[3])
        clock_seen = select(moved, notes.clock_seen[slot], time)
        other = select(moved, target_clock(theirs, clock_seen, effects, time), own)

        own_due, other_due = slice_of(calendar, own), slice_of(calendar, other)
        hard = moved & (notes.other_due[slot] == 0)
        hard |= (own_due <= calendar.open) | (other_due <= calendar.open)
        notes.outcome[slot], notes.target[slot] = select(hard, -1, outcome), target
        notes.own[slot], notes.own_due[slot] = own, own_due
        notes.other[slot], notes.other_due[slot] = other, other_due
        notes.clock_seen[slot] = clock_seen
        for index in range(EFFECTS):
            notes.before[index * AHEAD + slot] = counts[index]
            notes.after[index * AHEAD + slot] = counts[index] + effects[index]


@inline
def speculate(
    tile: Tile, work: Work, calendar: Calendar, first: int, count: int, notes: Notes
) -> int:
    """Fill `notes`. Returns a bit for each event whose neighbours `confirm` must count again.

    Short loops, one after another, let the processor overlap more events than one long loop.
    """
    _aim(tile, work, first, count, notes)
    _gather(work, first, count, notes)
    _choose_on_site(work, first, count, notes)
    doubts = _look(tile, work, first, count, notes) if THINNED else 0
    if GATES:
        _thin(work, first, count, notes)
    _work_out(work, calendar, first, count, notes)
    return doubts


@inline
def confirm(
    tile: Tile, work: Work, site: int, time: float, notes: Notes, slot: int, doubts: int
) -> int:
    """Apply a speculated event and return its outcome, or -1 if `fire` must run it instead."""
    sites, outcome, target = work.sites, notes.outcome[slot], notes.target[slot]
    here, there = (
        offset(sites.counts, site * SPECIES),
        offset(sites.counts, target * SPECIES),
    )
    clocks = view(sites.clock, np.int64)
    differs = (outcome >> 31) | (clocks[site] ^ to_bits(time))
    for species in range(SPECIES):
        differs |= here[species] ^ notes.before[species * AHEAD + slot]
        if MOVES:
            differs |= there[species] ^ notes.before[(SPECIES + species) * AHEAD + slot]
    if MOVES:
        differs |= clocks[target] ^ to_bits(notes.clock_seen[slot])
    if THINNED and rarely(doubts >> slot & notes.looks[slot] != 0):
        sums = scratch(np.int64, SPECIES)
        look_around(tile, work, site, sums)
        for species in range(SPECIES):
            differs |= sums[species] ^ int(notes.near[species * AHEAD + slot])
    if rarely(differs != 0):
        return -1
    if MOVES:
        sites.clock[target], sites.due[target] = (
            notes.other[slot],
            notes.other_due[slot],
        )
        for species in range(SPECIES):
            there[species] = notes.after[(SPECIES + species) * AHEAD + slot]
    sites.clock[site], sites.due[site] = notes.own[slot], notes.own_due[slot]
    for species in range(SPECIES):
        here[species] = notes.after[species * AHEAD + slot]
    return outcome
