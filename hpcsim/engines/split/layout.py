"""What the engine and the kernel pass to each other."""

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from hpcsim.engines.rates.layout import Bytes, Ints, Rules, Words
from hpcsim.types import Floats

#: Clocks count from the start of an epoch of this length, which keeps them precise in a long run.
EPOCH = 2.0**20
#: A site's rate times its clock. Past this, rounding is over 1/256 of a wait, and orders events.
FINEST = 2.0**44

#: A label is a site's global index, with its zone above this many bits. See `tiling` for zones.
ZONE_SHIFT = 48
ZONES = 512
NOT_OWNED = 0o444
#: Division by a side is a product with `Tile.inverse*` and a shift by this many bits.
INVERSE_SHIFT = 40

# Places in `Report.sums`, which the ranks add up. The kernel fills the first line's.
EVENTS, CANDIDATES, OWNED, OVERFLOWS, FAULTS, CUT_SHORT = range(6)
PROOF, GUARD, HEAVY, PAUSES, DROPPED, EDGES, LOGGED, SITES_RUN = range(6, 14)
#: Then come rows of net change since the window began, with a column for each name: a bound from
#: below over the whole window, the change at its end, and that at each output time.
ROWS = 14
LOWEST_ROW, END_ROW, OUTPUT_ROWS = range(3)
LOG_SIZE = 2**16  # events

# Places in `Tile.status`.
STATUS_SIZE = 5
SLICE_WIDTH, EARLIEST, PEAK_RATE, REACHED, OUTPUTS_DONE = range(STATUS_SIZE)

# Places in a row of `Tile.axes`: the tile's side, the global coordinate at which it begins, the
# lattice's side, the range in which tries are made, and how far that need go beyond any life.
AXIS_SIZE = 6
SIDE, ORIGIN, LENGTH, LOW, HIGH, AWAKE = range(AXIS_SIZE)

#: A try is one word: its time within the slab, above so many bits of its site in the tile.
SITE_BITS = 27
MOST_TRIES = 80  # in a cell and slab; more have a chance below 2^-63
BATCH = 256  # tries that go through each stage together
SWAP = 1 << 16  # the least result that changes anything


class Block(NamedTuple):
    """A rank's sites, with their halo."""

    clocks: Floats  # none, for tries
    cells: Bytes  # a plane of counts per species, or one plane of states
    width: int  # bytes per cell
    plane: int  # sites per plane
    ground: Bytes
    maps: Floats  # a plane per parameter map


class Tile(NamedTuple):
    """A box of the block, which the kernel treats as a torus. Missing axes come first."""

    size: int
    side0: int
    side1: int
    side2: int
    inverse1: int
    inverse2: int
    halo0: int
    halo1: int
    halo2: int
    corner: int  # the index in the block of the tile's first site
    stride0: int  # in the block
    stride1: int
    wrap0: Ints  # [coordinate + MARGIN] is that axis's share of a site's index in the tile
    wrap1: Ints
    wrap2: Ints
    label0: Words  # [coordinate] is that axis's share of a site's label
    label1: Words
    label2: Words
    status: Floats
    axes: Words  # [axis, AXIS_SIZE]
    wraps: int  # 1 if some axis has no halo


class Sites(NamedTuple):
    """The tile being advanced. Each model uses some of these."""

    clock: Floats
    due: Bytes  # the slice of time in which the clock falls
    counts: Ints  # [site, species]
    state: Bytes
    code: Ints  # the state and its neighbourhood, as a row of the rate table
    near: Floats  # [site, column]: sums over the neighbourhood
    rate: Floats  # at which the clock runs, where working it out again would not do
    ground: Bytes
    maps: Floats  # [site, map]
    spare: Floats


class Queue(NamedTuple):
    """The events of one slice of time."""

    site: Ints  # the batch that was due when the slice began, in order
    time: Floats
    label: Words
    word: Words
    wait: Floats
    late_site: Ints  # a heap of the clocks that have moved into the slice since
    late_time: Floats
    late: Words  # the heap's size, and how many more it will take in this slice
    allowance: int
    bins: Ints


class Guided(NamedTuple):
    """A distribution over 0, 1, 2, ..."""

    at_most: Words  # its running sums, out of 2^63
    guide: NDArray[np.uint16]  # [chance >> shift]: where in those to begin
    shift: int


class Tries(NamedTuple):
    """A result is the states of a site and of its partner, in a byte each, and then an outcome."""

    slab: float  # its length
    bits: Words  # [axis]: the logarithm of a cell's side
    counts: Guided  # of tries in a cell and slab
    background: int  # a state in which nothing happens until another comes near
    reach: int
    steps: int
    results: Ints  # for pairs [row + own state, partner's]; else [state, choice]
    # For pairs. `Spans.steps` has their steps.
    proposals: Guided
    rows: Ints  # [proposal]
    # For rates that are looked up by neighbourhood, out of 2^63
    stirring: int
    thresholds: Words  # [code, choice]


class Batch(NamedTuple):
    words: Words
    partners: Ints
    results: Ints  # and before that, rows


class Slab(NamedTuple):
    """Work space for the tries of a tile."""

    offsets: Ints  # [step]: in this tile
    alive: Bytes  # [axis, coordinate]
    safe: Words  # [axis, end]: events beyond could reach sites with no tries; and whether any do
    numbers: Words  # [cell]: its global index
    shapes: Words  # [cell]: see `kernel.slabs`
    owners: Words  # [try]: its cell's shape
    tries: Words
    spare: Words
    bins: Ints
    batch: Batch


class Report(NamedTuple):
    """What the owned sites of a rank's tiles did in a window."""

    sums: Words
    digests: Words  # [zone]
    loss: Floats  # [name]: the time of its last decrease
    fault: Floats  # the time, site and any gate of the first, its state or counts, and its sums
    tally: Words  # [outcome], since the last output time
    last: Floats  # [outcome]: when it last happened
    net: Words  # [name], in this tile
    lowest: Words  # [name]: it has been no lower
    logs: Bytes  # [outcome]: whether it goes into the log
    log: Floats  # [event]: its time and outcome
    logged: Words  # how many there are, or would be if they all fitted


class Work(NamedTuple):
    sites: Sites
    rules: Rules
    queue: Queue
    tries: Tries
    slab: Slab
    report: Report


class Window(NamedTuple):
    """A stretch of time. Events at `end` are in it."""

    seed: int
    replicate: int
    epoch: int
    begin: float
    end: float
    times: Floats  # output times, from the start of the run
    first: int  # those in this window
    outputs: int
    budget: int  # candidates after which a tile stops short
    fresh: int  # the clocks are yet to be drawn
    totals: Words  # [name], at `begin`
    watched: Ints  # the tile is the whole lattice, and stops when one of these names is gone
    watching: int
    follows: int  # keep `Report.lowest` close, as some name may be lost and return
