"""The arguments of the `automaton` and `well_mixed` kernels."""

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

SLACK = 1e-12  # rounding may take a probability this far outside [0, 1]
BURST = 512  # sites whose weights are summed along the row in one go
STRETCH = 512  # sites of a row that go through each stage of a step together


class Rules(NamedTuple):
    """A model's rules, in order of the state that they leave."""

    first: NDArray[np.int64]  # each state's first rule; last, the number of rules
    target: NDArray[np.int64]
    constants: NDArray[np.float64]
    near: NDArray[np.int64]  # work space: each counted set, the site itself included
    values: NDArray[np.float64]  # work space: the rules' rates or probabilities


class Sheet(NamedTuple):
    """A padded block as one flat array, with spare room at both ends. It has three axes."""

    state: NDArray[np.uint8]
    origin: int  # the place of the first owned site
    planes: int  # owned
    rows: int
    columns: int
    plane_step: int  # places between neighbours on that axis
    row_step: int
    halo: NDArray[np.int64]  # its depth on each axis
    wraps: int  # 1 if the block is a whole periodic lattice
    first_row: int  # of the owned sites, among all the lattice's rows
    first_column: int
    rows_in_plane: int  # of the whole lattice
    row_length: int


class Window(NamedTuple):
    """Sums over the neighbourhood, made along the row first and then across rows."""

    layers: int  # separate sums; each gives every state a weight
    weights: NDArray[np.uint16]  # (layer, state)
    along: int  # sites on either side in the first sum
    across: NDArray[np.int64]  # the offsets of the second sum
    terms: int  # how many there are
    reach: int  # the largest offset of any neighbour
    ring: NDArray[np.uint16]  # (layer, ring_size + 64): the first sums near the current site
    ring_size: int  # a power of two
    line: NDArray[np.uint16]  # work space: the weights of a burst
    sums: NDArray[np.uint16]  # work space: (layer, site of a stretch)
    live: NDArray[np.int64]  # work space: a bit for each site of a stretch that is to be stepped
    random: NDArray[np.uint16]  # work space: for each site of a stretch
    found: NDArray[np.int64]  # work space: (word, site of a stretch), from the table


class Table(NamedTuple):
    """Each entry is a state, a neighbourhood and a kind of site."""

    entries: int
    chances: NDArray[np.float64]  # (entry, rule of its state)
    most_rules: int
    words: NDArray[np.int64]  # (word, entry): the top 16 bits of four bounds each
    kinds: NDArray[np.uint8]  # of each place
    kind_step: int
    maps: NDArray[np.float64]  # without a table: (place, map)
    map_count: int
    bounds: NDArray[np.int64]  # work space: cumulative chances of the next state, out of 2^62


class Steps(NamedTuple):
    seed: int
    replicate: int
    step: int  # the first to take
    length: int
    totals: NDArray[np.int64]  # (step, state), zeroed
    watched: NDArray[np.uint8]  # (name, state): return as soon as one of these is gone
    watches: int
    fault: NDArray[np.int64]  # the first bad site's global index, its state, and its sums


class Population(NamedTuple):
    """A well-mixed run, and the times at which to sample it."""

    seed: int
    replicate: int
    totals: NDArray[np.int64]
    last_loss: NDArray[np.float64]
    clock: NDArray[np.float64]  # the last event's time: whole units, and the rest
    progress: NDArray[np.int64]  # events or steps so far; times reached in this call
    counted: NDArray[np.uint8]  # (set, state)
    arrivals: NDArray[np.int64]  # work space
    members: NDArray[np.uint8]  # (name, state)
    watched: NDArray[np.uint8]  # for each name
    names: int
    may_stop: int
    times: NDArray[np.float64]
    length: int
    density: NDArray[np.float64]
    budget: int  # events before the call returns


class Pools(NamedTuple):
    """Sites that start alike."""

    length: int
    sizes: NDArray[np.int64]
    shares: NDArray[np.float64]  # (pool, state)


class Deal(NamedTuple):
    """Shuffles `left[state]` sites of each state."""

    left: NDArray[np.int64]
    out: NDArray[np.uint8]
    sites: int


FINISHED, UNFINISHED, STOPPED, FAULT = range(4)  # FAULT has the faulty state added
