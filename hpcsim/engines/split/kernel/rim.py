"""Stops the clocks at a tile's rim, layer by layer, as a window goes on.

An error far out has no time left to creep to the rings, so events there would be wasted. This is a
matter of speed alone: the rings are verified, whatever the rim does.
"""

import math

from hpcsim.compiler.decorators import inline, outline
from hpcsim.compiler.intrinsics import select
from hpcsim.engines.split.kernel.queue import SLICES
from hpcsim.engines.split.layout import Sites, Tile, Window


@inline
def can_stop(tile: Tile, window: Window, layer: int, now: float) -> bool:
    """The depth that runs follows the cube root of the time left, much as errors' reach does.

    Layer 0 is the outermost. It never runs, and only shows its sites to the next.
    """
    inside, left = tile.rim - 1 - layer, window.end - now
    return inside > 0 and left * (tile.rim - 1) ** 3 <= (window.end - window.begin) * inside**3


@outline
def stop_layer(tile: Tile, sites: Sites, layer: int) -> None:
    """Call it between slices. An infinite clock stays so when it is rescaled."""
    stride = tile.size
    for axis in range(3):
        side = select(axis == 0, tile.side0, select(axis == 1, tile.side1, tile.side2))
        halo = select(axis == 0, tile.halo0, select(axis == 1, tile.halo1, tile.halo2))
        period, stride = stride, stride // side
        for line in range(tile.size // period * (layer < halo)):
            for end in range(2):
                first = line * period + (side - 1 - layer if end else layer) * stride
                for site in range(first, first + stride):
                    sites.clock[site], sites.due[site] = math.inf, SLICES
