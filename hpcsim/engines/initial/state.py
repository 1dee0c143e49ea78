"""The habitat and initial state of a rank's block. Both are functions of the global site."""

import math
from collections.abc import Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager, suppress
from functools import cache
from typing import Any

import numpy as np
from numpy.typing import NDArray

from hpcsim.compiler.load import Packed, load_kernel
from hpcsim.engines.initial.layout import Draw, Fill
from hpcsim.errors import HpcsimError
from hpcsim.parallel.grid import Grid
from hpcsim.parallel.team import Team
from hpcsim.random import streams
from hpcsim.spec.run import UNUSABLE, Destroyed, Map, Poisson, Region, Run, Uniform


def _poisson_range(mean: float) -> range:
    """The counts whose chance is not far below 2^-53."""
    deviation = 10 * math.sqrt(mean) + 30
    return range(max(0, int(mean - deviation)), int(mean + deviation) + 1)


def _poisson_chances(mean: float) -> NDArray[np.float64]:
    """Up to a factor, by ratios from the mode: they round alike on every machine."""
    counts = _poisson_range(mean)
    below = np.cumprod(np.arange(int(mean), counts.start, -1) / mean)
    above = np.cumprod(mean / np.arange(int(mean) + 1, counts.stop))
    return np.concatenate([below[::-1], [1.0], above])


def largest_count(run: Run) -> float:
    """No species of a particle model starts with more than this on a site."""
    largest = 0.0
    for region in run.initial:
        for fill in region.fills.values():
            if isinstance(fill, Map):
                fill = float(np.fmax.reduce(fill.values, axis=None, initial=0))
            elif isinstance(fill, Poisson):
                fill = _poisson_range(fill.mean).stop
            elif isinstance(fill, Uniform):
                fill = fill.top
            largest = max(largest, fill)
    return largest


@cache
def _load_alone() -> None:
    with suppress(HpcsimError):  # `InitialState` meets the same error, on all ranks
        load_kernel("hpcsim.engines.initial.kernel")


@contextmanager
def preparing(team: Team) -> Iterator[None]:
    """Compile this module's kernel on another core, while a model's own compiles."""
    if team.rank or _load_alone.cache_info().currsize:
        yield
        return
    with ThreadPoolExecutor(1) as pool:
        pool.submit(_load_alone)
        yield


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
        self._run, self._grid, self._halo = run, grid, halo
        self._fill = load_kernel("hpcsim.engines.initial.kernel", "", grid.team).function("fill")
        self._draw = Packed(Draw(run.seed, 0))
        self._state = grid.inner(state, halo)
        self._usable = None if usable is None else grid.inner(usable, halo)
        self._blank = 0 if run.model.kind == "particles" else unusable
        self._habitat: Packed | None = None
        self._steps: list[Packed | tuple[NDArray[Any], NDArray[Any]]] = []
        if grid.idle:
            return
        if isinstance(habitat := run.space.habitat, Destroyed) and usable is not None:
            chances = np.array([habitat.share, 1 - habitat.share])
            self._habitat = self._job(usable, grid.box, streams.HABITAT, 0, chances=chances)
        for index, region in enumerate(run.initial):
            self._add(region, index, state)

    def _add(self, region: Region, index: int, state: NDArray[Any]) -> None:
        grid = self._grid
        low, high = np.maximum(region.start, grid.start), np.minimum(region.stop, grid.stop)
        if (low >= high).any():
            return
        box = tuple(map(slice, low.tolist(), high.tolist()))
        local = tuple(map(slice, low - grid.start, high - grid.start))
        species_count = len(self._run.model.species)

        def draw(out: NDArray[Any], species: int, **law: Any) -> None:
            part = index * species_count + species
            self._steps.append(self._job(out, box, streams.INITIAL, part, **law))

        if region.states is not None:
            self._steps.append((self._state[local], self._read(region.states, box)))
        elif self._run.model.kind != "particles":
            draw(state, 0, chances=np.array([region.fills.get(s, 0) for s in range(species_count)]))
        else:
            for species in range(species_count) if index == 0 else region.fills:
                fill = region.fills.get(species, 0.0)
                if isinstance(fill, Map):
                    self._steps.append((self._state[species][local], self._read(fill, box)))
                elif isinstance(fill, Poisson):
                    least = _poisson_range(fill.mean).start
                    draw(state[species], species, least=least, chances=_poisson_chances(fill.mean))
                elif isinstance(fill, Uniform):
                    draw(state[species], species, top=fill.top)
                else:
                    draw(state[species], species, least=fill)

    def _read(self, source: Map, box: tuple[slice, ...]) -> NDArray[Any]:
        return np.nan_to_num(source.values[box]).astype(self._state.dtype)

    def _job(
        self,
        out: NDArray[Any],
        box: tuple[slice, ...],
        purpose: int,
        part: int,
        least: float = 0.0,
        top: float = 0.0,
        chances: NDArray[Any] | None = None,
    ) -> Packed:
        cumulative = np.zeros(0)
        if chances is not None:
            (possible,) = np.nonzero(chances)
            least += possible[0]
            sums = np.cumsum(chances[possible[0] : possible[-1] + 1], dtype=np.float64)
            cumulative = sums[:-1] / sums[-1]
        grid = self._grid
        axes = [(1, 0, 0)] * (3 - len(box))
        site = place = 0
        for axis, span in enumerate(box):
            stride, step = math.prod(out.shape[axis + 1 :]), math.prod(grid.shape[axis + 1 :])
            axes.append((span.stop - span.start, stride, step))
            site += span.start * step
            place += (span.start - grid.start[axis] + self._halo[axis]) * stride
        table = np.array(axes, np.int64)
        law = (least, top, cumulative, len(cumulative))
        return Packed(Fill(purpose, part, *law, table, site, place, out.view("u1"), out.itemsize))

    def draw_habitat(self, replicate: int) -> None:
        """Set `usable` to 1 or 0. A resume needs only this."""
        self._draw.set(replicate=replicate)
        habitat = self._run.space.habitat
        if self._habitat is not None:
            self._fill(self._draw, self._habitat)
        elif isinstance(habitat, Map) and self._usable is not None:
            values = habitat.values[self._grid.box]
            self._usable[...] = (values != 0) & ~np.isnan(values)

    def draw(self, replicate: int) -> None:
        """Set `usable` and `state`."""
        self.draw_habitat(replicate)
        for step in self._steps:
            if isinstance(step, Packed):
                self._fill(self._draw, step)
            else:
                step[0][...] = step[1]
        if self._usable is not None and self._run.space.habitat is not None:
            np.copyto(self._state, self._state.dtype.type(self._blank), where=self._usable == 0)
