"""Steps a synchronous automaton in place, 64 sites of a row at a time.

Old states live on in a ring of partial neighbourhood sums, which runs ahead of the update. A site
compares one 62-bit random number with the cumulative chances of its next states. The top 16 bits
almost always decide; the others are drawn only on a tie, so the step stays exact.
"""

from typing import Any

import numpy as np

from hpcsim.kernels import lanes, streams
from hpcsim.kernels.bits import lowest_bit, offset, rarely, shift_right
from hpcsim.kernels.jit import entry, inline, outline
from hpcsim.kernels.lanes import WIDTH, filled, load, store, to_word, where, widen
from hpcsim.kernels.model import TABULATED, WORDS, rule_values
from hpcsim.kernels.random import philox, stream
from hpcsim.kernels.state_layout import BURST, SLACK, Rules, Sheet, Steps, Table, Window

_CERTAIN = 2**62
_LOW_BITS = 46
_LOW = 0xFFFFFFFF
_UNUSABLE = 255
_BAD_WORD = 1  # its first two bounds fall, as no others do


@inline
def _random_lanes(key: int, block: int, step: int) -> Any:
    """16 bits for each site of a block: `philox` at the counters (8 block + 0..7, step)."""
    a = lanes.counting() + 8 * block
    b, c, d = a >> 32, a * 0 + step, a * 0 + (step >> 32)
    key_a, key_c = key & _LOW, shift_right(key, 32)
    for _ in range(10):
        left, right = (a & _LOW) * 0xD2511F53, (c & _LOW) * 0xCD9E8D57
        a, b = (right >> 32) ^ (b ^ key_a), right
        c, d = (left >> 32) ^ (d ^ key_c), left
        key_a += 0x9E3779B9
        key_c += 0xBB67AE85
    return lanes.quarters((a & _LOW) | (b << 32), (c & _LOW) | (d << 32))


@inline
def _set_bounds(rules: Rules, own: int, chances: Any, bounds: Any) -> bool:
    """Accumulate the chances of each next state. False if they are not probabilities."""
    for state in range(rules.states):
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
    for state in range(1, rules.states):
        bounds[state] += bounds[state - 1]
    return True


@entry
def tabulate(rules: Rules, table: Table) -> int:
    for index in range(table.entries):
        chances = offset(table.chances, index * table.most_rules)
        good = _set_bounds(rules, index % rules.states, chances, table.bounds)
        for word in range(WORDS):
            packed = 0
            for part in range(4):
                bound = table.bounds[min(4 * word + part, rules.states - 1)]
                packed |= min(bound >> _LOW_BITS, 0xFFFF) << (16 * part)
            table.words[word * table.entries + index] = packed if good else _BAD_WORD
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
def _sum_along(sheet: Sheet, window: Window, states: int, front: int) -> None:
    """Put the sums along the row for a burst of places into the ring."""
    for layer in range(1 if TABULATED else window.layers):
        for place in range(0, BURST + 2 * window.along, WIDTH):
            old = load(sheet.state, front - window.along + place)
            weight = filled(0, np.uint16)
            for state in range(states):
                weight = where(old == state, window.weights[layer * states + state], weight)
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
def _look_up(table: Table, index: Any, top: Any) -> tuple[Any, int]:
    """The next states as the top bits tell them, and the lanes that need a closer look."""
    new, unsure = filled(0, np.uint8), 0
    for word in range(WORDS):
        a, b, c, d = lanes.gather_quarters(offset(table.words, word * table.entries), index)
        new = new + widen(a < top, np.uint8) + widen(b < top, np.uint8)
        new = new + widen(c < top, np.uint8) + widen(d < top, np.uint8)
        unsure |= to_word((a == top) | (b == top) | (c == top) | (d == top) | (b < a))
    return new, unsure


@inline
def _choose(bounds: Any, states: int, top: int, job: Steps, site: int, step: int) -> int:
    chance = top << _LOW_BITS
    tied = False
    for state in range(states):
        tied |= bounds[state] >> _LOW_BITS == top
    if rarely(tied):
        key = stream(job.seed, job.replicate, streams.AUTOMATON_TIES, 0)
        chance |= shift_right(philox(key, site, step)[0], 64 - _LOW_BITS)
    new = 0
    for state in range(states):
        new += bounds[state] <= chance
    return new


@inline
def _settle(
    sheet: Sheet, window: Window, rules: Rules, table: Table, job: Steps, at: Any, chosen: int
) -> bool:
    """Step the `chosen` lanes one by one, from `window.sums`. False on a bad probability."""
    place, site, step = at
    while chosen:
        lane = lowest_bit(chosen)
        chosen &= chosen - 1
        own = np.int64(sheet.state[place + lane])
        if TABULATED:
            chances = offset(table.chances, window.sums[lane] * table.most_rules)
        else:
            for layer in range(window.layers):
                rules.near[layer] = window.sums[layer * WIDTH + lane]
            maps, chances = offset(table.maps, (place + lane) * table.map_count), rules.values
            rule_values(own, rules.near, rules.constants, maps, chances)
        if not _set_bounds(rules, own, chances, table.bounds):
            job.fault[0], job.fault[1] = site + lane, own
            for layer in range(window.layers):
                job.fault[2 + layer] = window.sums[layer * WIDTH + lane]
            return False
        top = np.int64(window.sums[window.layers * WIDTH + lane])
        new = _choose(table.bounds, rules.states, top, job, site + lane, step)
        sheet.state[place + lane] = new
    return True


@inline
def _step(sheet: Sheet, window: Window, rules: Rules, table: Table, job: Steps, done: int) -> bool:
    step, totals = job.step + done, offset(job.totals, done * rules.states)
    key = stream(job.seed, job.replicate, streams.AUTOMATON, 0)
    blocks_in_row = (sheet.row_length + WIDTH - 1) // WIDTH
    front = (sheet.origin - window.reach) & -BURST
    end = sheet.first_column + sheet.columns
    for plane in range(sheet.planes):
        for row in range(sheet.rows):
            line = sheet.first_row + plane * sheet.rows_in_plane + row
            start = sheet.origin + plane * sheet.plane_step + row * sheet.row_step
            # Blocks are cut from the whole lattice's row, so they are the same on any team.
            for column in range(sheet.first_column & -WIDTH, end, WIDTH):
                place = start + column - sheet.first_column
                while front < place + WIDTH + window.reach:
                    _sum_along(sheet, window, rules.states, front)
                    front += BURST

                old = load(sheet.state, place)
                live = ~to_word(old == _UNUSABLE) & (-1 << max(sheet.first_column - column, 0))
                live &= shift_right(-1, max(column + WIDTH - end, 0))
                flags = lanes.to_flags(live)
                top = _random_lanes(key, line * blocks_in_row + (column >> 6), step)
                if TABULATED:
                    index = _sum_across(window, 0, place) + widen(old, np.uint16)
                    if table.kind_step:
                        index = index + widen(load(table.kinds, place), np.uint16) * table.kind_step
                    new, unsure = _look_up(table, where(flags, index, filled(0, np.uint16)), top)
                    unsure &= live
                    store(sheet.state, place, where(lanes.to_flags(live & ~unsure), new, old))
                    if rarely(unsure != 0):
                        store(window.sums, 0, index)
                else:
                    unsure = live
                    for layer in range(window.layers):
                        store(window.sums, layer * WIDTH, _sum_across(window, layer, place))
                if rarely(unsure != 0) if TABULATED else True:
                    store(window.sums, window.layers * WIDTH, top)
                    at = (place, line * sheet.row_length + column, step)
                    if not _settle(sheet, window, rules, table, job, at, unsure):
                        return False

                new = load(sheet.state, place)
                for state in range(rules.states):
                    totals[state] += lanes.count_bits(to_word(new == state) & live)
    return True


@entry
def advance(sheet: Sheet, window: Window, rules: Rules, table: Table, job: Steps) -> int:
    """Returns the steps taken. A bad probability ends the call, and sets `job.fault`."""
    for done in range(job.count):
        if sheet.wraps:
            _wrap_halo(sheet)
        if not _step(sheet, window, rules, table, job, done):
            return done
        for name in range(job.watches):
            left = 0
            for state in range(rules.states):
                member = job.watched[name * rules.states + state]
                left += member * job.totals[done * rules.states + state]
            if left == 0:
                return done + 1
    return job.count
