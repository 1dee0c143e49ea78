"""Keeps idle tiles out of a window."""

from collections.abc import Sequence
from typing import Any

import numpy as np
from numpy.typing import NDArray

from hpcsim.engines.split.blocks import Blocks
from hpcsim.engines.split.tiling import Tiling, rim


class ActiveTiles:
    """Which tiles have anything to do in a window. Idle ones are neither run nor copied."""

    def __init__(self, tiling: Tiling, blocks: Blocks) -> None:
        self._tiling, self._blocks = tiling, blocks
        count = len(tiling.boxes)
        self.earliest = np.zeros(count)  # the first clock that each tile owns
        self._halo_earliest = np.zeros(count)
        self._halo_changed = np.ones(count, bool)
        self._back_differs = np.ones(count, bool)
        places = np.indices(tiling.counts).reshape(len(tiling.counts), -1).T[:count]
        ends = (places == 0) | (places == np.array(tiling.counts) - 1)
        self.on_edge = (ends & (np.array(tiling.halo) > 0)).any(axis=1)

    def reset(self) -> None:
        """Every site may have changed, so every tile runs next."""
        self.earliest[:] = 0.0
        self._back_differs[:] = True
        self._blocks.outdate_halos()

    def due(self, end: float) -> list[int]:
        """Get ready for a window, and list the tiles to run. Collective."""
        blocks, tiling = self._blocks, self._tiling
        if not blocks.front.halo_is_current:
            blocks.exchange()
            self._halo_changed |= self.on_edge
        due = self.earliest <= end
        for tile in np.flatnonzero(self._halo_changed & ~due):
            slabs = rim(tiling.boxes[tile], tiling.halo)
            self._halo_earliest[tile] = min(map(blocks.earliest, slabs))
            self._halo_changed[tile] = False
        due |= self._halo_earliest <= end
        for tile in np.flatnonzero(self._back_differs & ~due):
            blocks.carry_over(tiling.boxes[tile])
        self._back_differs = due
        return np.flatnonzero(due).tolist()

    def accept(self, tiles: Sequence[int], earliest: NDArray[Any], edge_ran: bool) -> None:
        self.earliest[tiles] = earliest[tiles]
        if edge_ran:
            self._blocks.outdate_halos()
        if len(tiles):
            near = self._back_differs.reshape(self._tiling.counts).copy()
            for axis in range(near.ndim):
                line = near.swapaxes(0, axis)
                line[1:] |= line[:-1].copy()
                line[:-1] |= line[1:].copy()
            self._halo_changed |= near.ravel()
