"""The usable sites of a finished run. Counts do not show them, and they are not stored."""

from dataclasses import replace
from typing import Any

import numpy as np
from numpy.typing import NDArray

from hpcsim.spec.run import Map, Run


def habitat_of(run: Run, replicate: int) -> NDArray[Any] | None:
    """A map that is 0 or NaN on unusable sites, or None if there are none."""
    habitat = run.space.habitat
    if habitat is None or isinstance(habitat, Map):
        return None if habitat is None else habitat.values
    from hpcsim.engines.initial import InitialState  # late, as it loads a kernel
    from hpcsim.parallel.grid import Grid

    usable = np.empty(run.space.shape, np.uint8)
    bare, no_halo = replace(run, initial=()), (0,) * usable.ndim
    InitialState(bare, Grid(usable.shape), no_halo, usable, usable).draw_habitat(replicate)
    return usable
