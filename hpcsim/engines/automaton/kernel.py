"""Steps a synchronous automaton in place, 64 sites of a row at a time.

Old states live on in a ring of partial neighbourhood sums, which runs ahead of the update. A site
compares one 62-bit random number with the cumulative chances of its next states. The top 16 bits
almost always decide; the others are drawn only on a tie, so the step stays exact.
"""

from typing import Any

import numpy as np

from hpcsim.compiler import lanes
from hpcsim.compiler.decorators import entry, inline, outline
from hpcsim.compiler.generated import LIVE, STATES, TABULATED, rule_values
from hpcsim.compiler.intrinsics import lowest_bit, offset, rarely, shift_right, view
from hpcsim.compiler.lanes import WIDTH, filled, load, resize, store, to_word, where
from hpcsim.engines.automaton.layout import BURST, STRETCH, Sheet, Steps, Table, Window
from hpcsim.engines.state_layout import SLACK, Rules
from hpcsim.random import streams
from hpcsim.random.philox import philox, stream
from hpcsim.random.vectors import philox_lanes

_CERTAIN = 2**62
_LOW_BITS = 46
_UNUSABLE = 255
_BOUNDS = max(STATES - 1, 1)  # the last state's is certainty
_WORDS = (_BOUNDS + 3) // 4
_BAD = 0xFFFF  # as top bits, it is kept for entries whose probabilities are bad
_SHORT = 32  # bounds in a table
_EVERY_FOURTH = 0x1111111111111111


@inline
def _random_lanes(key: int, block: int, step: int) -> Any:
    """16 bits a site, for some blocks: `philox` at the counters (8 block + 0, 1, ...; step)."""
    first, second = philox_lanes(key, lanes.counting() + 8 * block, step)
    return lanes.by_eights(first, second)


@inline
def _set_bounds(rules: Rules, own: int, chances: Any, bounds: Any) -> bool:
    """Accumulate the chances of each next state. False if they are not probabilities."""
    for state in range(STATES):
        bounds[state] = 0
    first, total, stay = rules.first[own], 0.0, _CERTAIN
    for rule in range(rules.first[own + 1] - first):
        total += chances[rule]
        if not (chances[rule] >= -SLACK and total <= 1 + SLACK):
            return False
        share = int(max(chances[rule], 0.0) * _CERTAIN)
        bounds[rules.target[first + rule]] += share
        stay -= share
    bounds[own] = max(stay, 0)
    for state in range(1, STATES):
        bounds[state] += bounds[state - 1]
    return True


@entry
def tabulate(rules: Rules, table: Table) -> int:
    for index in range(table.entries):
        chances = offset(table.chances, index * table.most_rules)
        good = _set_bounds(rules, index % STATES, chances, table.bounds)
        for word in range(_WORDS):
            packed = 0
            for part in range(4):
                bound = table.bounds[min(4 * word + part, STATES - 1)]
                packed |= (min(bound >> _LOW_BITS, _BAD - 1) if good else _BAD) << (16 * part)
            table.words[word * table.entries + index] = packed
    return 0


@inline
def _wrap(state: Any, start: int, length: int, depth: int) -> None:
    """Repeat `length` places for `depth` more on both sides."""
    for away in range(depth):
        state[start - 1 - away] = state[start - 1 - away + length]
    for away in range(depth):
        state[start + length + away] = state[start + away]


@outline
def _wrap_halo(sheet: Sheet) -> None:
    state, halo, row_step, plane_step = sheet.state, sheet.halo, sheet.row_step, sheet.plane_step
    for plane in range(sheet.planes):
        start = sheet.origin + plane * plane_step
        for row in range(sheet.rows):
            _wrap(state, start + row * row_step, sheet.columns, halo[2])
        _wrap(state, start - halo[2], sheet.rows * row_step, halo[1] * row_step)
    start = sheet.origin - halo[2] - halo[1] * row_step
    _wrap(state, start, sheet.planes * plane_step, halo[0] * plane_step)


@inline
def _sum_along(sheet: Sheet, window: Window, front: int) -> None:
    """Put the sums along the row for a burst of places into the ring."""
    for layer in range(1 if TABULATED else window.layers):
        for place in range(0, BURST + 2 * window.along, WIDTH):
            old = load(sheet.state, front - window.along + place)
            weight = filled(0, np.uint16)
            for state in range(STATES):
                weight = where(old == state, window.weights[layer * STATES + state], weight)
            store(window.line, place, weight)
        ring = offset(window.ring, layer * (window.ring_size + WIDTH))
        start = front & (window.ring_size - 1)
        for place in range(0, BURST, WIDTH):
            total = load(window.line, place)
            for away in range(window.along):
                total = total + load(window.line, place + 2 * away + 1)
                total = total + load(window.line, place + 2 * away + 2)
            store(ring, start + place, total)
        if start == 0:  # so that a load may run over the end
            store(ring, window.ring_size, load(ring, 0))


@inline
def _sum_across(window: Window, layer: int, place: int) -> Any:
    ring = offset(window.ring, layer * (window.ring_size + WIDTH))
    total = filled(0, np.uint16)
    for term in range(window.terms):
        total = total + load(ring, (place + window.across[term]) & (window.ring_size - 1))
    return total


@inline
def _fetch(window: Window, table: Table, at: int) -> None:
    """Copy a block's table entries, so that every fourth lane's lie together.

    This goes word by word, because on many processors a microcode patch has made the gather
    instruction five times as slow.
    """
    for word in range(_WORDS):
        words = offset(table.words, word * table.entries)
        found, index = offset(window.found, word * STRETCH + at), offset(window.sums, at)
        for lane in range(WIDTH // 4):
            for part in range(4):
                found[16 * part + lane] = words[index[4 * lane + part]]


@inline
def _least(a: Any, b: Any) -> Any:
    return where(a < b, a, b)


@inline
def _is_short(table: Table) -> bool:
    return table.entries * _BOUNDS <= _SHORT


@inline
def _bound(window: Window, table: Table, at: int, number: int) -> Any:
    """Each lane's. A short table is gone through whole, which is quicker than fetching."""
    if _is_short(table):
        index, bound = load(window.sums, at), filled(0, np.uint16)
        parts = offset(
            view(offset(table.words, number // 4 * table.entries), np.uint16), number % 4
        )
        for row in range(table.entries):
            bound = where(index == row, parts[4 * row], bound)
        return bound
    found = view(offset(window.found, number // 4 * STRETCH + at), np.uint16)
    bound = load(found, number % 4)
    for part in range(1, 4):  # staggered loads bring each lane its own entry
        moved = load(found, part * (WIDTH - 1) + number % 4)
        bound = where(lanes.to_flags(_EVERY_FOURTH << part), moved, bound)
    return bound


@inline
def _compare(window: Window, table: Table, at: int) -> tuple[Any, int]:
    """The next states as the top bits tell them, and the lanes that need a closer look."""
    top, new = load(window.random, at), filled(0, np.uint16)
    gap = top ^ _BAD
    for number in range(_BOUNDS):
        bound = _bound(window, table, at, number)
        new = where(bound < top, new + 1, new)
        gap = _least(gap, bound ^ top)
        if number == 0:
            gap = _least(gap, bound ^ _BAD)
    return resize(new, np.uint8), to_word(gap == 0)


@inline
def _choose(bounds: Any, top: int, job: Steps, site: int, step: int) -> int:
    chance = top << _LOW_BITS
    tied = False
    for state in range(STATES):
        tied |= bounds[state] >> _LOW_BITS == top
    if rarely(tied):
        key = stream(job.seed, job.replicate, streams.AUTOMATON_TIES, 0)
        chance |= shift_right(philox(key, site, step)[0], 64 - _LOW_BITS)
    new = 0
    for state in range(STATES):
        new += bounds[state] <= chance
    return new


@inline
def _settle(sheet: Sheet, window: Window, rules: Rules, table: Table, job: Steps, at: Any) -> bool:
    """Step one site from its sums, with all its bits. False on a bad probability."""
    lane, place, site, step = at
    own = np.int64(sheet.state[place])
    if TABULATED:
        chances = offset(table.chances, window.sums[lane] * table.most_rules)
    else:
        for layer in range(window.layers):
            rules.near[layer] = window.sums[layer * STRETCH + lane]
        maps, chances = offset(table.maps, place * table.map_count), rules.values
        rule_values(own, rules.near, rules.constants, maps, chances)
    if not _set_bounds(rules, own, chances, table.bounds):
        job.fault[0], job.fault[1] = site, own
        for layer in range(window.layers):
            job.fault[2 + layer] = window.sums[layer * STRETCH + lane]
        return False
    sheet.state[place] = _choose(table.bounds, np.int64(window.random[lane]), job, site, step)
    return True


@inline
def _sum_stretch(sheet: Sheet, window: Window, table: Table, stretch: Any, front: int) -> int:
    """Set `sums`, and `live` to the lanes that are owned and usable. Returns the new front."""
    place, column, length = stretch
    for at in range(0, length, WIDTH):
        while front < place + at + WIDTH + window.reach:
            _sum_along(sheet, window, front)
            front += BURST
        old = load(sheet.state, place + at)
        live = ~to_word(old == _UNUSABLE) & (-1 << max(sheet.first_column - column - at, 0))
        live &= shift_right(-1, max(at + WIDTH - length, 0))
        window.live[at >> 6] = live
        if TABULATED:
            index = _sum_across(window, 0, place + at) + resize(old, np.uint16)
            if table.kind_step:
                index = index + resize(load(table.kinds, place + at), np.uint16) * table.kind_step
            store(window.sums, at, where(lanes.to_flags(live), index, filled(0, np.uint16)))
        else:
            for layer in range(window.layers):
                store(window.sums, layer * STRETCH + at, _sum_across(window, layer, place + at))
    return front


@inline
def _count(states: Any, live: Any, length: int, totals: Any) -> None:
    for state in range(STATES):
        count = 0
        for at in range(0, length, WIDTH):
            count += lanes.count_bits(to_word(load(states, at) == state) & live[at >> 6])
        totals[state] += count


@inline
def _step(sheet: Sheet, window: Window, rules: Rules, table: Table, job: Steps, done: int) -> bool:
    step, totals = job.step + done, offset(job.totals, done * STATES)
    key = stream(job.seed, job.replicate, streams.AUTOMATON, 0)
    blocks_in_row = (sheet.row_length + WIDTH - 1) // WIDTH
    front = (sheet.origin - window.reach) & -BURST
    end = sheet.first_column + sheet.columns
    for plane in range(sheet.planes):
        for row in range(sheet.rows):
            line = sheet.first_row + plane * sheet.rows_in_plane + row
            start = sheet.origin + plane * sheet.plane_step + row * sheet.row_step
            # Blocks are cut from the whole lattice's row, so they are the same on any team.
            for column in range(sheet.first_column & -WIDTH, end, STRETCH):
                place, length = start + column - sheet.first_column, min(end - column, STRETCH)
                front = _sum_stretch(sheet, window, table, (place, column, length), front)
                for at in range(0, length, 8 * lanes.WORDS):
                    block = line * blocks_in_row + ((column + at) >> 6)
                    store(window.random, at, _random_lanes(key, block, step))
                if TABULATED:
                    for at in range(0, length * (not _is_short(table)), WIDTH):
                        _fetch(window, table, at)

                for at in range(0, length, WIDTH):
                    unsure = live = window.live[at >> 6]
                    if TABULATED:
                        new, tied = _compare(window, table, at)
                        unsure &= tied
                        old = load(sheet.state, place + at)
                        new = where(lanes.to_flags(live & ~unsure), new, old)
                        store(sheet.state, place + at, new)
                    while rarely(unsure != 0):
                        lane = at + lowest_bit(unsure)
                        unsure &= unsure - 1
                        here = (lane, place + lane, line * sheet.row_length + column + lane, step)
                        if not _settle(sheet, window, rules, table, job, here):
                            return False
                _count(offset(sheet.state, place), window.live, length, totals)
    return True


@outline
def _bring_up_to_date(rules: Rules, table: Table, job: Steps, done: int) -> None:
    """Set the time and the means, and any table's chances."""
    totals = offset(job.totals, (done - 1) * STATES) if done else job.before
    rules.constants[0] = job.origin + (job.step + done)
    for mean in range(LIVE - 1):
        total = sites = 0
        for state in range(STATES):
            total += job.means[mean * STATES + state] * totals[state]
            sites += totals[state]
        rules.constants[1 + mean] = total / max(sites, 1)
    if TABULATED:
        for index in range(table.entries):
            row, chances = index // STATES, offset(table.chances, index * table.most_rules)
            near, maps = (
                offset(table.near, row * table.counts),
                offset(table.maps, row * table.map_count),
            )
            rule_values(index % STATES, near, rules.constants, maps, chances)
        tabulate(rules, table)


@entry
def advance(sheet: Sheet, window: Window, rules: Rules, table: Table, job: Steps) -> int:
    """Returns the steps taken. A bad probability ends the call, and sets `job.fault`."""
    for done in range(job.length):
        if LIVE:
            _bring_up_to_date(rules, table, job, done)
        if sheet.wraps:
            _wrap_halo(sheet)
        if not _step(sheet, window, rules, table, job, done):
            return done
        for name in range(job.watches):
            left = 0
            for state in range(STATES):
                member = job.watched[name * STATES + state]
                left += member * job.totals[done * STATES + state]
            if left == 0:
                return done + 1
    return job.length
