"""The habitat and initial state of a rank's block. Both are functions of the global site."""

from collections.abc import Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager
from contextvars import copy_context
from functools import partial
from typing import Any

import numpy as np
from numpy.typing import NDArray

from hpcsim.compiler.load import Packed, is_loaded, load_kernel
from hpcsim.engines.initial.fills import Fills
from hpcsim.engines.initial.layout import Draw
from hpcsim.parallel.grid import Grid
from hpcsim.parallel.team import ALONE, Team
from hpcsim.spec.maps.windowed import pieces
from hpcsim.spec.run import UNUSABLE, Run

_KERNEL = "hpcsim.engines.initial.kernel"


@contextmanager
def preparing(team: Team, *others: tuple[str, str]) -> Iterator[None]:
    """Compile this module's kernel, and any others, on more cores while a model's own compiles."""
    wanted = [] if team.rank else [one for one in [(_KERNEL, ""), *others] if not is_loaded(*one)]
    if not wanted:
        yield
        return
    with ThreadPoolExecutor(len(wanted)) as pool:
        for one in wanted:
            # Any error recurs when all ranks load the kernel. The context carries requests to stop.
            pool.submit(copy_context().run, partial(load_kernel, *one))
        yield


def filler(team: Team = ALONE) -> int:
    """The address of `fill_one`, for another kernel to call. A copy would double its compile."""
    return load_kernel(_KERNEL, "", team).address("fill_one")


class InitialState:
    """Fills the owned sites of arrays padded by `halo`, once for each replicate.

    `state` is (species, sides...) for particles, of uint8, uint16, int32 or float64. For the other
    kinds it is (sides...) of uint8, and gets `unusable` where there is no habitat. `usable`, of
    uint8, is needed only when the run has a habitat.
    """

    def __init__(
        self,
        run: Run,
        grid: Grid,
        halo: Sequence[int],
        state: NDArray[Any],
        usable: NDArray[np.uint8] | None = None,
        unusable: int = UNUSABLE,
    ) -> None:
        self._fill = load_kernel(_KERNEL, "", grid.team).function("fill_all")
        self._state = grid.inner(state, halo)
        self._usable = None if usable is None or not run.space.habitat else grid.inner(usable, halo)
        self._blank = 0 if run.model.kind == "particles" else unusable
        fills = Fills(run, grid, halo)
        with grid.team.together():  # a large map is read now, and that may fail on one rank
            habitat, numbers = fills.habitat(usable), range(len(run.initial))
            regions = [job for index in numbers for job in fills.region(index, state)]
        self._habitat, self._regions = (
            Packed(Draw(run.seed, 0, jobs, len(jobs))) for jobs in (habitat, regions)
        )

    def draw_habitat(self, replicate: int) -> None:
        """Set `usable` to 1 or 0. A resume needs only this."""
        self._habitat.set(replicate=replicate)
        self._fill(self._habitat)

    def draw(self, replicate: int) -> None:
        """Draw the habitat into `usable`, and the start into `state`."""
        self.draw_habitat(replicate)
        self._regions.set(replicate=replicate)
        self._fill(self._regions)
        if self._usable is not None:
            blank = self._state.dtype.type(self._blank)
            for box in pieces(self._usable) if self._usable.size else ():
                part: Any = (..., *box)
                np.copyto(self._state[part], blank, where=self._usable[box] == 0)
