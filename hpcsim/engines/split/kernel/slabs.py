"""Makes a tile's tries for one slab of time, in order. None of this reads a state.

The lattice is cut into cells, and time into slabs, in one way for all tilings. A cell gets a Poisson
number of tries in each slab, with uniform sites and times. So every site has a Poisson process.

A site within a cell is three fields of bits, with a spare bit above each. A cell's shape holds two
such numbers, which carry into the spare bits at the ends of the part that is wanted. Above them
come its number of tries, and the index in the tile of its corner.
"""

from typing import Any

from hpcsim.compiler import lanes
from hpcsim.compiler.decorators import inline, outline
from hpcsim.compiler.intrinsics import bit_length, lowest_bit, offset, rarely, shift_right
from hpcsim.compiler.lanes import WORDS, load_some, store, to_word, where
from hpcsim.engines.rates.layout import Words
from hpcsim.engines.split.kernel.geometry import global_index, label_of
from hpcsim.engines.split.layout import (
    AXIS_SIZE,
    GUIDE_BITS,
    LENGTH,
    ORIGIN,
    SIDE,
    SITE_BITS,
    Tile,
    Work,
)
from hpcsim.random.vectors import philox_lanes

SITE = (1 << SITE_BITS) - 1
LAST = 2**63 - 1  # after all tries
_HIGH, _COUNT, _CORNER = 14, 28, 36  # places in a shape
_FOR_COUNT = 255  # in the low byte of a counter; the others are for pairs of tries


@outline
def list_cells(tile: Tile, work: Work, box: Words) -> int:
    """Those that meet a box of the tile, [axis, end]. Returns their number."""
    numbers, shapes = work.slab.numbers, work.slab.shapes
    numbers[0], shapes[0], count = 0, 0, 1
    field, stride, cell_stride = 0, 1, 256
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


@outline
def _list_counters(work: Work, cells: int, key: int, number: int) -> int:
    """One for every two tries."""
    slab, tries, count = work.slab, work.tries, 0
    for cell in range(0, cells, WORDS):
        counters = load_some(slab.numbers, cell, WORDS) + _FOR_COUNT
        store(slab.spare, cell, philox_lanes(key, counters, number)[0] >> 1)
    for cell in range(cells):
        chance = slab.spare[cell]
        drawn = tries.guide[chance >> (63 - GUIDE_BITS)] + 0
        while rarely(chance > tries.at_most[drawn]):
            drawn += 1
        counters = lanes.counting() + slab.numbers[cell]
        shapes = counters * 0 + (slab.shapes[cell] + (drawn << _COUNT))
        pairs, done = (drawn + 1) >> 1, 0
        while done < 16 or rarely(done < pairs):
            store(slab.counters, count + done, counters + done)
            store(slab.owners, count + done, shapes)
            done += WORDS
        count += pairs
    return count


@inline
def _placed(tile: Tile, bits: Words, words: Any, shapes: Any, wanted: Any) -> Any:
    """Tries, with the sign set on those that are not wanted, or fall outside the box."""
    second, third = bits[2] + 1, bits[2] + bits[1] + 2
    spares = (1 << second | 1 << third | 2 << third + bits[0]) >> 1
    place = words & ((2 << third + bits[0]) - 1 - spares)
    inside = ((place + shapes) ^ (place + (shapes >> _HIGH))) & spares == spares
    sites = (shapes >> _CORNER) + (place & (1 << second) - 1)
    sites = sites + (place >> second & (1 << bits[1]) - 1 & SITE) * (tile.side2 & SITE)
    sites = sites + (place >> third & SITE) * (tile.side1 * tile.side2 & SITE)
    tries = words & (LAST - SITE) | sites & SITE
    return where(inside & wanted, tries, tries | -LAST - 1)


@outline
def _draw(tile: Tile, work: Work, count: int, key: int, number: int) -> int:
    """Into `spare`. Returns how much of that is filled."""
    slab, bits = work.slab, work.tries.bits
    store(slab.owners, count, lanes.counting() * 0)
    for at in range(0, count, WORDS):
        words = philox_lanes(key, load_some(slab.counters, at, WORDS), number)
        store(slab.spare, 2 * at, words[0])
        store(slab.spare, 2 * at + WORDS, words[1])
    for at in range(0, count, WORDS):
        shapes, first = load_some(slab.owners, at, WORDS), load_some(slab.counters, at, WORDS)
        for half in range(2):
            wanted = (first & 255) * 2 + half < shapes >> _COUNT & 255
            words = load_some(slab.spare, 2 * at + half * WORDS, WORDS)
            store(slab.spare, 2 * at + half * WORDS, _placed(tile, bits, words, shapes, wanted))
    return 2 * ((count + WORDS - 1) & -WORDS)


@outline
def _sort_roughly(work: Work, drawn: int) -> int:
    """Those that are wanted, from `spare` to `tries`, by the first two digits of their times."""
    slab = work.slab
    digits = min((bit_length(drawn) + 7) >> 1, 12)
    base, first, second = 1 << digits, 63 - digits, 63 - 2 * digits
    low, high = slab.bins, offset(slab.bins, base)
    for index in range(2 * base):
        low[index] = 0
    count = 0
    for index in range(drawn):
        slab.tries[count] = one = slab.spare[index]
        wanted = 1 - shift_right(one, 63)
        low[one >> second & base - 1] += wanted
        high[one >> first & base - 1] += wanted
        count += wanted
    below = above = 0
    for index in range(base):
        low[index], below = below, below + low[index]
        high[index], above = above, above + high[index]
    for index in range(count):
        one = slab.tries[index]
        place = low[one >> second & base - 1]
        low[one >> second & base - 1] = place + 1
        slab.spare[place] = one
    for index in range(count):
        one = slab.spare[index]
        place = high[one >> first]
        high[one >> first] = place + 1
        slab.tries[place] = one
    return count


@outline
def _sink(tile: Tile, tries: Words, place: int) -> None:
    """Equal times go by global site."""
    one = tries[place]
    while place > 0 and tries[place - 1] | SITE >= one:
        other = tries[place - 1]
        if other | SITE == one | SITE and global_index(
            label_of(tile, other & SITE)
        ) <= global_index(label_of(tile, one & SITE)):
            break
        tries[place], place = other, place - 1
    tries[place] = one


@outline
def open_slab(tile: Tile, work: Work, cells: int, key: int, number: int) -> int:
    """Fill `tries`, and return their number."""
    tries = work.slab.tries
    count = _sort_roughly(
        work, _draw(tile, work, _list_counters(work, cells, key, number), key, number)
    )
    place = 1
    while place < count:
        rising = load_some(tries, place - 1, WORDS) | SITE < load_some(tries, place, WORDS)
        ordered = lowest_bit(~to_word(rising))
        if rarely(ordered < WORDS):
            place += ordered
            if place < count:
                _sink(tile, tries, place)
            place += 1
        else:
            place += WORDS
    return count
