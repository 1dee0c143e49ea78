"""Sums particles over a wide kernel by strips: counts that lie side by side, and fill a vector."""

import numpy as np

from hpcsim.compiler.decorators import inline
from hpcsim.compiler.intrinsics import offset, scratch
from hpcsim.compiler.lanes import load_some, resize, store
from hpcsim.engines.rates.layout import Ints
from hpcsim.engines.serial.kernel.cells import KINDS
from hpcsim.engines.serial.layout import STRIP, Lattice


@inline
def is_inland(lattice: Lattice, site: int) -> bool:
    """Whether no step from the site leads into the margin, so that none needs `home`."""
    low, high = site - lattice.first, site + lattice.first
    return (lattice.home[low] == low) & (lattice.home[high] == high)


@inline
def sum_strips(lattice: Lattice, site: int, strips: Ints, first: int, stop: int) -> int:
    """Return the weighted sum over the rows [first, stop) of `Tries.strips`, around the site."""
    counts, lanes = offset(lattice.counts, site * KINDS), scratch(np.int64, STRIP)
    sums = resize(load_some(strips, 0, STRIP), np.int64) * 0
    for row in range(first, stop):
        strip = offset(strips, row * (STRIP + 1))
        found = resize(load_some(counts, strip[STRIP], STRIP), np.int64)
        sums = sums + found * resize(load_some(strip, 0, STRIP), np.int64)
    store(lanes, 0, sums)
    total = 0
    for lane in range(STRIP):
        total += lanes[lane]
    return total
