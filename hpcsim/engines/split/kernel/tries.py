"""Advances one tile of a state model through one window, by tries that come at a fixed rate."""

import math

import numpy as np

from hpcsim.compiler import generated
from hpcsim.compiler.decorators import entry, inline, outline
from hpcsim.compiler.intrinsics import (
    from_bits,
    offset,
    plus,
    rarely,
    scratch,
    select,
    shift_right,
    times,
    times_high,
    to_bits,
    widen,
)
from hpcsim.engines.rates.layout import Words
from hpcsim.engines.split.kernel.geometry import beyond, label_of, place_of
from hpcsim.engines.split.kernel.record import (
    FINISHED,
    close_account,
    count_tally,
    note_event,
    open_account,
    pass_outputs,
)
from hpcsim.engines.split.kernel.slabs import SITE, list_cells, open_slab
from hpcsim.engines.split.layout import (
    AWAKE,
    AXIS_SIZE,
    CUT_SHORT,
    EARLIEST,
    HIGH,
    LOW,
    REACHED,
    SIDE,
    SITE_BITS,
    Block,
    Tile,
    Window,
    Work,
)
from hpcsim.random import streams
from hpcsim.random.philox import scramble, stream

LOOKS, CHOICES, STIR, DIM = generated.LOOKS, generated.CHOICES, generated.STIR, generated.DIM
_SWAP = 1 << 16  # in a result
_TICK = 2.0 ** (SITE_BITS - 63)


@outline
def _copy(tile: Tile, work: Work, block: Block, inward: bool) -> None:
    """The whole tile out of its block, or its own sites back."""
    skip0, skip1, skip2 = (0, 0, 0) if inward else (tile.halo0, tile.halo1, tile.halo2)
    for i in range(skip0, tile.side0 - skip0):
        for j in range(skip1, tile.side1 - skip1):
            own = offset(work.sites.state, (i * tile.side1 + j) * tile.side2 + skip2)
            kept = offset(block.cells, tile.corner + i * tile.stride0 + j * tile.stride1 + skip2)
            source, target = (kept, own) if inward else (own, kept)
            for k in range(tile.side2 - 2 * skip2):
                target[k] = source[k]


@outline
def _find_life(tile: Tile, work: Work, box: Words) -> bool:
    """Set the box, [axis, end], that needs tries. Returns whether there is one."""
    marks, safe, reach = work.slab.alive, work.slab.safe, work.tries.reach
    background, unusable = np.uint8(work.tries.background), np.uint8(work.rules.unusable)
    for place in range(tile.side0 + tile.side1 + tile.side2):
        marks[place] = 0
    rows, columns = offset(marks, tile.side0), offset(marks, tile.side0 + tile.side1)
    for i in range(tile.side0):
        for j in range(tile.side1):
            states, some = offset(work.sites.state, (i * tile.side1 + j) * tile.side2), False
            for k in range(tile.side2):
                alive = (states[k] != background) & (states[k] != unusable)
                columns[k] |= alive
                some |= alive
            marks[i] |= some
            rows[j] |= some
    for axis in range(3):
        row = offset(tile.axes, axis * AXIS_SIZE)
        low, high = 0, row[SIDE]
        while low < high and not marks[low]:
            low += 1
        while low < high and not marks[high - 1]:
            high -= 1
        if low == high:
            return False
        low, high = low - row[AWAKE], high + row[AWAKE]
        box[2 * axis], box[2 * axis + 1] = max(low, row[LOW]), min(high, row[HIGH])
        safe[2 * axis] = low + reach if low > row[LOW] else 0
        safe[2 * axis + 1] = high - reach if high < row[HIGH] else row[SIDE]
        marks = offset(marks, row[SIDE])
    return True


@inline
def _partner(tile: Tile, work: Work, site: int, step: int, wraps: bool) -> int:
    if wraps:
        return beyond(tile, work.rules.spans, site, step)
    return site + work.slab.offsets[step]


@inline
def _try_pair(tile: Tile, work: Work, site: int, word: int, wraps: bool) -> int:
    tries, state = work.tries, work.sites.state
    slot, level = times_high(word, tries.slots), shift_right(times(word, tries.slots), 1)
    proposal = 2 * slot + (level > tries.cuts[slot])
    partner = _partner(tile, work, site, proposal, wraps)
    pair = widen(state[site]) * (work.rules.unusable + 1) + widen(state[partner])
    result = widen(tries.results[tries.rows[proposal] + pair])
    state[partner] = result >> 8
    state[site] = result
    return result


@inline
def _try_site(tile: Tile, work: Work, site: int, word: int, wraps: bool) -> int:
    """The steps are the neighbourhood's, and then one along each axis."""
    tries, state, level = work.tries, work.sites.state, shift_right(word, 1)
    own = code = widen(state[site])
    if STIR and level < tries.stirring:
        partner = _partner(tile, work, site, LOOKS + times_high(scramble(word), DIM), wraps)
        other = widen(state[partner])
        swaps = (own != other) & (max(own, other) != work.rules.unusable)
        state[site], state[partner] = select(swaps, other, own), select(swaps, own, other)
        return select(swaps, _SWAP | own << 8 | other, 0)
    for step in range(LOOKS):
        code += work.rules.weight[state[_partner(tile, work, site, step, wraps)]]
    choice = own * (CHOICES + 1)
    for index in range(CHOICES):
        choice += level >= tries.thresholds[code * CHOICES + index]
    state[site] = result = widen(tries.results[choice])
    return result


@inline
def _try_all(tile: Tile, work: Work, first: int, stop: int, salt: int, wraps: bool) -> int:
    """Lists those that changed something in `counters`, with their results in `owners`."""
    slab, events = work.slab, 0
    for index in range(first, stop):
        one = slab.tries[index]
        word = scramble(plus(one >> SITE_BITS, salt))
        if LOOKS:
            result = _try_site(tile, work, one & SITE, word, wraps)
        else:
            result = _try_pair(tile, work, one & SITE, word, wraps)
        slab.counters[events], slab.owners[events] = one, result
        events += result >= _SWAP
    return events


@outline
def _try(tile: Tile, work: Work, first: int, stop: int, salt: int) -> int:
    if tile.wraps:
        return _try_all(tile, work, first, stop, salt, True)
    return _try_all(tile, work, first, stop, salt, False)


@inline
def _next_after(time: float) -> float:
    return from_bits(to_bits(time) + 1)


@inline
def _time_of(work: Work, start: float, one: int) -> float:
    time, least = start + (one >> SITE_BITS) * (_TICK * work.tries.slab), _next_after(start)
    return time if time > least else least


@outline
def _tries_until(work: Work, start: float, count: int, time: float) -> int:
    low, high = 0, count
    while low < high:
        middle = (low + high) >> 1
        if _time_of(work, start, work.slab.tries[middle]) <= time:
            low = middle + 1
        else:
            high = middle
    return low


@outline
def _note(tile: Tile, work: Work, start: float, events: int, salt: int) -> None:
    for index in range(events):
        one, result = work.slab.counters[index], work.slab.owners[index]
        word, label = scramble(plus(one >> SITE_BITS, salt)), label_of(tile, one & SITE)
        note_event(work, label, _time_of(work, start, one), word, result >> 16, result)


@outline
def _has_escaped(tile: Tile, work: Work, events: int) -> bool:
    safe, room = work.slab.safe, 0
    if (
        safe[1] + safe[3] + safe[5] - safe[0] - safe[2] - safe[4]
        == tile.side0 + tile.side1 + tile.side2
    ):
        return False
    for index in range(events):
        i, j, k = place_of(tile, work.slab.counters[index] & SITE)
        room |= i - safe[0] | j - safe[2] | k - safe[4]
        room |= safe[1] - 1 - i | safe[3] - 1 - j | safe[5] - 1 - k
    return room < 0


@inline
def _run(tile: Tile, work: Work, window: Window, cells: int) -> tuple[int, int]:
    """Returns the tries, and how many of them changed something."""
    key = stream(window.seed, window.replicate, streams.TRIES, window.epoch)
    salts = stream(window.seed, window.replicate, streams.PROPOSALS, window.epoch)
    number, spent, changes = int(window.begin / work.tries.slab), 0, 0
    mark = pass_outputs(tile, work, window, _next_after(window.begin))
    while mark != FINISHED:
        start, end = number * work.tries.slab, (number + 1) * work.tries.slab
        count, salt = open_slab(tile, work, cells, key, number), scramble(plus(salts, number))
        done = _tries_until(work, start, count, window.begin) if start < window.begin else 0
        while mark != FINISHED:
            stop = count if end <= mark else _tries_until(work, start, count, mark)
            events = _try(tile, work, done, stop, salt)
            _note(tile, work, start, events, salt)
            spent, changes, done = spent + stop - done, changes + events, stop
            if rarely(_has_escaped(tile, work, events)):
                work.report.sums[CUT_SHORT] += 1
                return spent, changes
            if end < mark:
                break
            mark = pass_outputs(tile, work, window, _next_after(mark))
        if window.follows:
            count_tally(work, window)
        if mark != FINISHED and spent > window.budget:
            tile.status[REACHED] = end
            work.report.sums[CUT_SHORT] += 1
            break
        number += 1
    return spent, changes


@inline
def _note_misses(tile: Tile, work: Work, box: Words, misses: int) -> None:
    """They are only counted, so those on the tile's own sites are estimated."""
    owned = float(misses)
    for axis, halo in enumerate((tile.halo0, tile.halo1, tile.halo2)):
        low, high = box[2 * axis], box[2 * axis + 1]
        inside = min(high, tile.axes[axis * AXIS_SIZE + SIDE] - halo) - max(low, halo)
        owned *= max(inside, 0) / max(high - low, 1)
    work.report.tally[work.rules.nothing] += int(owned)
    work.report.tally[work.rules.outcomes] += misses - int(owned)


@entry
def advance(tile: Tile, work: Work, window: Window, source: Block, target: Block) -> int:
    """Read the tile from `source`, and write it to `target`. Returns the work that it took."""
    box, spent = scratch(np.int64, 6), 0
    _copy(tile, work, source, True)
    open_account(tile, work)
    if _find_life(tile, work, box):
        for index in range(LOOKS + DIM if LOOKS else 2 * work.tries.slots):
            step = offset(work.rules.spans.steps, 3 * index)
            work.slab.offsets[index] = (step[0] * tile.side1 + step[1]) * tile.side2 + step[2]
        spent, changes = _run(tile, work, window, list_cells(tile, work, box))
        _note_misses(tile, work, box, spent - changes)
        tile.status[EARLIEST] = 0.0
    else:
        pass_outputs(tile, work, window, math.inf)
        tile.status[EARLIEST] = math.inf
    close_account(work, window)
    _copy(tile, work, target, False)
    return spent
