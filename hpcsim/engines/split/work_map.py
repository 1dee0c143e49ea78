"""Coarse maps of where the work is. All are collective, and the same for any cuts."""

import itertools
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
from numpy.typing import NDArray

from hpcsim.engines.split.blocks import Blocks
from hpcsim.parallel.grid import Grid

#: By dimension: about the side of the box to which a speck of life may bring tries.
_WOKEN = {1: 16384, 2: 256, 3: 64}


def _counted(
    grid: Grid, block: NDArray[Any], sides: Sequence[int], test: Callable[[Any], Any]
) -> NDArray[np.int64]:
    """How many sites pass the test, in each bin of the whole lattice."""
    counts = np.zeros([-(-n // side) for n, side in zip(grid.shape, sides, strict=True)], np.int64)
    axes = list(zip(grid.start, grid.stop, sides, strict=True))
    firsts = [np.arange(-(start % side), stop - start, side).clip(0) for start, stop, side in axes]
    corner = [start // side for start, _, side in axes]
    box: Any = [slice(at, at + len(some)) for at, some in zip(corner, firsts, strict=True)][1:]
    if block.ndim == 1 and not grid.idle:
        found = np.add.reduceat(test(block), firsts[0], dtype=np.int32)
        counts[corner[0] : corner[0] + len(found)] = found
    elif not grid.idle:
        for row, ends in enumerate(itertools.pairwise([*firsts[0], None]), corner[0]):
            found = test(block[slice(*ends)]).sum(axis=0, dtype=np.int32)
            for axis, along in enumerate(firsts[1:]):
                found = np.add.reduceat(found, along, axis)
            counts[(row, *box)] = found
    grid.team.reduce(counts)
    return counts


def _has_life(blocks: Blocks, background: int, sides: Sequence[int]) -> NDArray[np.bool_]:
    states = blocks.inner(blocks.front.cells[0])
    return _counted(blocks.grid, states, sides, lambda some: blocks.is_alive(some, background)) > 0


def awake_sites(blocks: Blocks, background: int) -> int:
    """About how many would get tries."""
    shape = blocks.grid.shape
    found: Any = _has_life(blocks, background, [side := _WOKEN[len(shape)]] * len(shape))
    for length in shape[::-1]:
        found = found @ np.diff([*range(0, length, side), length])
    return int(found)


def work_by_bin(blocks: Blocks, sides: Sequence[int], soon: float) -> NDArray[Any]:
    if not blocks.has_clocks:
        return _has_life(blocks, blocks.background, sides)
    clocks = blocks.inner(blocks.front.clocks)
    return _counted(blocks.grid, clocks, sides, lambda some: some <= soon)
