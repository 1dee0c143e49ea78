"""Draws and sorts the Poisson tries of uniformisation, for one slab of time. It reads no state.

The lattice is cut into cells, and time into slabs, alike for all tilings. In each slab a cell
gets a Poisson number of tries, with uniform sites and times: a Poisson process on every site.

A site in a cell is three bit fields, one per axis, with a spare bit above each. A cell's "shape"
packs two such numbers, and the tile's index of the cell's corner. Adding the first to a site sets a
spare bit from the box's lower end on, and adding the second does so from its upper end on.
"""

import numpy as np

from hpcsim.compiler import lanes
from hpcsim.compiler.decorators import inline, outline
from hpcsim.compiler.intrinsics import (
    bit_length,
    lowest_bit,
    offset,
    rarely,
    scratch,
    shift_right,
    times,
    widen,
)
from hpcsim.compiler.lanes import WORDS, load_some, store, to_word, where
from hpcsim.engines.rates.layout import Words
from hpcsim.engines.split.kernel.geometry import DIM, MARGIN, place_of, row_at
from hpcsim.engines.split.kernel.order import after, wins_tie
from hpcsim.engines.split.layout import (
    AXIS_SIZE,
    LENGTH,
    ORIGIN,
    SIDE,
    SITE_BITS,
    Guided,
    Tile,
    Work,
)
from hpcsim.random.vectors import philox_lanes, scramble_lanes

SITE = (1 << SITE_BITS) - 1
LAST = 2**63 - 1  # sorts after all tries
_OUTSIDE = -(2**63)  # in place of a try that misses the box
_HIGH, _CORNER = 16, 32  # the bits at which a shape's second number and its corner begin
GAMMA = 0x9E3779B97F4A7C15 - 2**64  # SplitMix64's step, which is 2^64 over the golden ratio
_WIDEST_SHORE = 24  # with longer steps, looking around a cell costs more than its tries
_TICK = 2.0 ** (SITE_BITS - 63)  # the unit of a try's time, as a share of its slab


@inline
def time_of(work: Work, one: int) -> float:
    """That of a try in the open slab."""
    return after(work.slab.start[0], (one >> SITE_BITS) * (_TICK * work.tries.slab))


@inline
def row_of(table: Guided, row: int) -> Guided:
    at_most, guide = offset(table.at_most, row * table.length), table.guide
    return Guided(at_most, offset(guide, row << 63 - table.shift), table.shift, table.length)


@inline
def pick(table: Guided, chance: int) -> int:
    """Draw from the first row by inversion. `chance` is uniform below 2^63."""
    found = widen(table.guide[chance >> table.shift])
    while rarely(chance > table.at_most[found]):
        found += 1
    return found


@outline
def list_cells(tile: Tile, work: Work, box: Words) -> int:
    """List the cells that meet `box`, [axis, end], with their shapes. Returns their number."""
    numbers, shapes = work.slab.numbers, work.slab.shapes
    numbers[0], shapes[0], count = 0, 0, 1
    field, stride, cell_stride = 0, 1, 1
    for axis in range(2, -1, -1):
        row, bits = offset(tile.axes, axis * AXIS_SIZE), work.tries.bits[axis]
        side, place, done = 1 << bits, box[2 * axis], count
        while place < box[2 * axis + 1]:
            at = (row[ORIGIN] + place) % row[LENGTH]
            low = at & (side - 1)
            high = low + min(side - low, row[LENGTH] - at, box[2 * axis + 1] - place)
            ends = ((side - low) | (side - high) << _HIGH) << field
            for cell in range(count):
                numbers[done + cell] = numbers[cell] + (at >> bits) * cell_stride
                shapes[done + cell] = shapes[cell] + ends + ((place - low) * stride << _CORNER)
            place, done = place + high - low, done + count
        for cell in range(done - count):
            numbers[cell], shapes[cell] = numbers[count + cell], shapes[count + cell]
        count, field = done - count, field + bits + 1
        stride, cell_stride = stride * row[SIDE], cell_stride * ((row[LENGTH] + side - 1) >> bits)
    return count


@inline
def _is_sea(tile: Tile, work: Work, shape: int) -> bool:
    """Whether a cell's tries would meet no usable site."""
    first, field, stride, ends = shape >> _CORNER, 0, 1, scratch(np.int64, 3)
    for axis in range(2, -1, -1):
        side = 1 << work.tries.bits[axis]
        low = side - (shape >> field & 2 * side - 1)
        ends[axis] = side - (shape >> _HIGH + field & 2 * side - 1) - low
        first, field = first + low * stride, field + work.tries.bits[axis] + 1
        stride *= tile.axes[axis * AXIS_SIZE + SIDE]
    i, j, k = place_of(tile, first)
    for a in range(i - MARGIN * (DIM > 2), i + ends[0] + MARGIN * (DIM > 2)):
        for b in range(j - MARGIN * (DIM > 1), j + ends[1] + MARGIN * (DIM > 1)):
            states = offset(work.sites.state, row_at(tile, a, b))
            for c in range(k, k + ends[2] + 2 * MARGIN):
                if states[tile.wrap2[c]] != work.rules.unusable:
                    return False
    return True


@outline
def drop_sea(tile: Tile, work: Work, cells: int) -> int:
    """Drop the listed cells in which nothing can ever happen. Returns how many are left."""
    slab, left = work.slab, 0
    for cell in range(cells):
        slab.numbers[left], slab.shapes[left] = slab.numbers[cell], slab.shapes[cell]
        left += MARGIN > _WIDEST_SHORE or not _is_sea(tile, work, slab.shapes[cell])
    return left


@outline
def _list_seeds(work: Work, cells: int, key: int, number: int) -> int:
    """Philox gives each cell its count, and the seed from which SplitMix64 gives its tries."""
    slab, counts, count = work.slab, row_of(work.tries.counts, work.slab.tier[0]), 0
    for cell in range(0, cells, WORDS):
        words = philox_lanes(key, load_some(slab.numbers, cell, WORDS), number)
        store(slab.tries, 2 * cell, words[0] >> 1)
        store(slab.tries, 2 * cell + WORDS, words[1])
    for cell in range(cells):
        at = cell + (cell & -WORDS)
        drawn = pick(counts, slab.tries[at])
        seeds = lanes.counting() * GAMMA + slab.tries[at + WORDS]
        shapes, done = seeds * 0 + slab.shapes[cell], 0
        while done == 0 or rarely(done < drawn):
            store(slab.spare, count + done, seeds + times(done, GAMMA))
            store(slab.owners, count + done, shapes)
            done += WORDS
        count += drawn
    return count


@outline
def _place(tile: Tile, work: Work, count: int) -> None:
    """Turn each seed in `spare` into a try: a time above a site's index, or else `_OUTSIDE`."""
    slab, bits = work.slab, work.tries.bits
    second, third = bits[2] + 1, bits[2] + bits[1] + 2
    spares = (1 << second | 1 << third | 2 << third + bits[0]) >> 1
    fields, middle = (2 << third + bits[0]) - 1 - spares, (1 << bits[1]) - 1 & SITE
    for at in range(0, count, WORDS):
        words, shapes = load_some(slab.spare, at, WORDS), load_some(slab.owners, at, WORDS)
        words = scramble_lanes(words)
        place = words & fields
        inside = ((place + shapes) ^ (place + (shapes >> _HIGH))) & spares == spares
        sites = (shapes >> _CORNER) + (place & (1 << second) - 1)
        if DIM > 1:
            sites = sites + (place >> second & middle) * (tile.side2 & SITE)
        if DIM > 2:
            sites = sites + (place >> third & SITE) * (tile.side1 * tile.side2 & SITE)
        store(
            slab.spare, at, where(inside, words & LAST - SITE | sites & SITE, words * 0 + _OUTSIDE)
        )


@outline
def _sort_roughly(work: Work, count: int) -> int:
    """Bucket-sort `spare` into `tries`, about one to a bin. Returns how many are in the box."""
    slab, digits = work.slab, max(bit_length(count + (count >> 1)) - 1, 4)
    bins, shift = slab.bins, 63 - digits
    for index in range((1 << digits) + 16):
        bins[index] = 0
    for index in range(count):
        bins[shift_right(slab.spare[index], shift)] += 1
    below = load_some(bins, 0, 16) * 0
    for index in range(0, (1 << digits) + 16, 16):
        own = load_some(bins, index, 16)
        sums = lanes.running_sums(own) + below
        store(bins, index, sums)
        below = lanes.last_in_all(sums)
    for index in range(count):
        one = slab.spare[index]
        bins[shift_right(one, shift)] = place = bins[shift_right(one, shift)] - 1
        slab.tries[place] = one
    count = bins[1 << digits]
    for index in range(count, count + 2 * WORDS):
        slab.tries[index] = LAST
    for turn in range(4):  # an odd-even transposition sort, enough for a bin of four
        for index in range(turn & 1, count, WORDS):
            store(slab.tries, index, lanes.pairs_in_order(load_some(slab.tries, index, WORDS)))
    return count


@outline
def _sink(tile: Tile, tries: Words, place: int) -> None:
    """One step of an insertion sort: move this try back to its place."""
    one = tries[place]
    while place > 0 and tries[place - 1] | SITE >= one:
        other = tries[place - 1]
        if other | SITE == one | SITE and not wins_tie(tile, one & SITE, other & SITE):
            break
        tries[place], place = other, place - 1
    tries[place] = one


@outline
def open_slab(tile: Tile, work: Work, cells: int, key: int, number: int) -> int:
    """Fill `slab.tries` with the tries of slab `number`, in order. Returns how many there are."""
    tries, work.slab.start[0] = work.slab.tries, number * work.tries.slab
    count = _list_seeds(work, cells, key, number)
    _place(tile, work, count)
    count = _sort_roughly(work, count)
    place = 1
    while place < count:
        later = load_some(tries, place, WORDS)
        rising = to_word(load_some(tries, place - 1, WORDS) | SITE < later)
        ordered = lowest_bit(~rising)
        if rarely(ordered < min(WORDS, count - place)):
            _sink(tile, tries, place + ordered)
            place += ordered + 1
        else:
            place += WORDS
    return count
