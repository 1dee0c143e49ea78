"""Takes single time steps of the PDE on a rank's block, and sums and checks its fields."""

import math
from collections.abc import Callable, Collection, Mapping
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from hpcsim.compiler.load import Packed, load_kernel
from hpcsim.engines.codegen import header
from hpcsim.engines.densities import NEGLIGIBLE
from hpcsim.engines.pde.layout import CHUNK, NODES, STAGES, TIMES, Cells, Step, Work
from hpcsim.engines.pde.reach import Reach
from hpcsim.engines.pde.source import stencil_source
from hpcsim.engines.pde.terrain import Terrain, cells_per_side
from hpcsim.expressions.algebra import SIZE, softened
from hpcsim.expressions.tree import Parameter, is_live, parameters, terms
from hpcsim.parallel.files import strides_of
from hpcsim.parallel.team import Team
from hpcsim.spec.lowering import structure_of
from hpcsim.spec.run import Map, Run
from hpcsim.theory.faults import Fault
from hpcsim.theory.limit import Limit, constants, limit_of
from hpcsim.theory.numeric import Formulas
from hpcsim.theory.poisson import MOST_COUNTS
from hpcsim.theory.pulses import instant

Field = NDArray[np.float64]  # (species, padded sides...)

_BATCH = 1 << 14  # cells given to numpy at once, so that its temporaries stay in cache
_WIDTH = Parameter("|width|")
_FLOOR = 1e-6  # errors are relative to a cell's density plus this share of the species' peak


class Outcome(NamedTuple):
    error: float  # the largest relative error; NaN if a rate was not finite
    negative: bool
    peaks: NDArray[np.float64]


def reach_of(run: Run, limit: Limit, mapped: Collection[str]) -> Reach | None:
    return (
        Reach(run, limit, mapped, _WIDTH)
        if any(one.is_nonlocal for one in structure_of(run).channels)
        else None
    )


class Stepper:
    def __init__(self, run: Run, team: Team, tolerance: float) -> None:
        self._run, self._team, self._process = run, team, structure_of(run)
        self._limit = limit = limit_of(run, floor=_WIDTH)
        drift, jumps = ([softened(f, _WIDTH) for f in part] for part in (limit.drift, limit.jumps))
        self._values = {**run.parameters, **constants(run), _WIDTH.name: tolerance**0.5}
        used = parameters(*drift, *jumps, *limit.rates)
        local_size = SIZE.name in used and run.space.habitat is not None
        self._mapped = [name for name in used if isinstance(self._values[name], Map)]
        self._mapped += [SIZE.name] * local_size
        self._reach = reach = reach_of(run, limit, self._mapped)
        plain = [name for name in used if name not in self._mapped]
        self._plain, self._jumps_live = plain, any(map(is_live, jumps))
        self._given = len(self._mapped)  # the other maps are worked out at each stage
        if reach:
            drift, self._mapped = reach.drift, [*self._mapped, *reach.planes]

        species, dimensions = len(drift), len(run.space.shape)
        source = stencil_source(drift, jumps, dimensions, plain, self._mapped)
        source = header(TIMED=run.model.timed) + source
        self._stages = load_kernel("hpcsim.engines.pde.kernel", source, team).function("stages")
        self.terrain = Terrain(run, team, local_size, reach.plan.depth if reach else 1)
        self.grid = grid = self.terrain.grid
        if reach:
            reach.allocate(grid, self._values)
        padded = grid.padded([1] * dimensions)
        self._shape = (species, *padded)
        self._shared = [int(parts > 1) for parts in grid.parts]
        self._exits, self._maps = np.zeros(padded), np.zeros((len(self._mapped), *padded))
        self._jumps = np.zeros((2, *self._shape))
        self._floors, self._report = np.zeros(species), np.zeros(2 + species, np.int64)

        strides = strides_of(padded, 1)
        wraps = [grid.periodic and not shared for shared in self._shared]
        axes = [(1, 0, 0)] * (3 - dimensions) + list(zip(grid.block, strides, wraps, strict=True))
        self._constants = np.array([self._values[name] for name in plain], np.float64)
        cells = Cells(
            size=math.prod(padded),
            axes=np.array(axes, np.int64),
            first=sum(strides),
            coupling=cells_per_side(run) ** 2 / (2 * dimensions),
            negligible=NEGLIGIBLE,
            exits=self._exits,
            constants=self._constants,
            maps=self._maps,
        )
        scratch = np.zeros(species * CHUNK), np.zeros((2 * MOST_COUNTS + 1) * NODES)
        self._cells = Packed(cells)
        self._work = Packed(Work(self._jumps, self.new_field(), self.new_field(), *scratch))
        self._step = Packed(
            Step(0, 0, 0, 0.0, self._floors, self._floors, self._floors, self._report)
        )

    def new_field(self) -> Field:
        return np.zeros(self._shape)

    def inner(self, field: Field) -> Field:
        return self.grid.inner(field, [1] * len(self.grid.shape))

    def lay_out(self) -> int:
        """Take the terrain's current habitat, and return the number of usable cells."""
        self.inner(self._exits)[...] = exits = self.terrain.exits()
        layers = dict(zip(self._mapped[: self._given], self.inner(self._maps), strict=False))
        for name, layer in layers.items():
            if isinstance(value := self._values[name], Map):
                layer[...] = self.terrain.read(value)
            else:
                layer[...] = self.terrain.neighbourhood_sizes()
        if self._reach:
            self._reach.lay_out(exits >= 0, layers.__getitem__)
        usable = np.array([np.count_nonzero(exits >= 0)], np.int64)
        self._team.reduce(usable)
        self._usable = int(usable[0])
        return self._usable

    def stable_length(self) -> float:
        """The longest step for which diffusion is stable, as far as it is known beforehand."""
        process = self._process
        pairs = zip(process.channels, self._limit.rates, strict=True)
        moves = [rate for one, rate in pairs if one.is_move and not one.spans]
        moves += [process.stirring.rate] if process.stirring else []
        moves = [rate for rate in moves if not (terms(rate) or is_live(rate))]
        rates = Formulas(moves, 0, self._values_at(self.inner(self._exits) >= 0))([])
        fastest = np.array([np.fmax.reduce(rates, axis=None, initial=0.0)])
        self._team.reduce(fastest, "max")
        known = 0 < fastest[0] < math.inf
        return 5.7 / (fastest[0] * cells_per_side(self._run) ** 2) if known else math.inf

    def look(self, time: float, field: Field) -> None:
        """Set the time and the means, if rates read them. Collective."""
        model = self._run.model
        totals = self.totals(field, self.peaks(field)) if model.means else np.zeros(0)
        means = (totals[list(one.species)].sum() / max(self._usable, 1) for one in model.means)
        self._values |= (live := self._process.live_values(self._run.origin + time, means))
        for name in live.keys() & self._plain:
            self._constants[self._plain.index(name)] = live[name]
        if self._reach:
            self._reach.take(live)

    def take(
        self,
        time: float,
        before: Field,
        peaks: Field,
        length: float,
        after: Field,
        stages: int = STAGES,
    ) -> Outcome:
        """Step from `before`, whose largest densities are `peaks`, into `after`. Collective."""
        scales = np.where(peaks > 0, peaks, peaks.max() or 1.0)
        self._floors[:] = np.maximum(_FLOOR * scales, 1e10 * NEGLIGIBLE)
        self._report[:] = 0
        self._step.set(length=length, before=before, after=after, begin=0, end=stages + 1)
        if not (any(self._shared) or self._reach or self.grid.idle or self._process.live):
            self._stages(self._cells, self._work, self._step)
        else:
            passing = length * (length > instant(self._run.origin + time))
            for stage in range(stages + 1):
                self._one_stage(stage, after)
                if stage < stages and self._process.live:
                    self.look(time + TIMES[stage] * passing, after)
                    if self._jumps_live:
                        self._one_stage(stage, after, only_jumps=True)
                if stage < stages and not self.grid.idle:
                    self.grid.exchange(self._jumps[stage % 2], self._shared)
        self._team.reduce(self._report, "max")
        floats = self._report.view(np.float64)
        return Outcome(float(floats[0]), bool(self._report[1]), floats[2:].copy())

    def _one_stage(self, stage: int, after: Field, only_jumps: bool = False) -> None:
        if not self.grid.idle:
            self._step.set(begin=stage, end=stage + 1, only_jumps=only_jumps)
            if stage and self._reach and not only_jumps:
                self._reach.update(self.inner(after), self.inner(self._maps)[self._given :])
            self._stages(self._cells, self._work, self._step)

    def peaks(self, field: Field) -> NDArray[np.float64]:
        peaks = field.reshape(len(field), -1).max(axis=1)
        self._team.reduce(peaks, "max")
        return peaks

    def totals(self, field: Field, peaks: Field) -> NDArray[np.float64]:
        """Each species' sum, in two words of fixed point, so that the order cannot matter."""
        bits = 62 - math.prod(self.grid.shape).bit_length()
        shifts = bits - np.frexp(peaks)[1]
        sums = np.zeros((len(field), 2), np.int64)
        for layer, shift, words in zip(field, shifts, sums, strict=True):
            flat = layer.reshape(-1)  # the padding holds zeros
            for first in range(0, flat.size, _BATCH):
                scaled = flat[first : first + _BATCH] * 2.0**shift
                high = scaled.astype(np.int64)
                words += high.sum(), ((scaled - high) * 2.0**bits).astype(np.int64).sum()
        self._team.reduce(sums)
        return np.ldexp(sums[:, 0] + sums[:, 1] / 2.0**bits, -shifts)

    def _values_at(self, where: Any) -> dict[str, Any]:
        layers = zip(self._mapped, self.inner(self._maps), strict=True)
        return {**self._values, **{name: layer[where] for name, layer in layers}}

    def find_fault(
        self,
        check: Callable[[Field, Mapping[str, Any]], Fault | None],
        field: Field,
        suspects: NDArray[np.bool_] | None = None,
    ) -> str | None:
        """What `check` says of the first usable cell that fails it, on any rank. Collective."""
        usable = self.inner(self._exits) >= 0
        cells = np.flatnonzero(usable) if suspects is None else np.flatnonzero(suspects)[:1]
        found = None
        for first in range(0, len(cells), _BATCH):
            where: Any = np.unravel_index(cells[first : first + _BATCH], self.grid.block)
            densities = np.array([layer[where] for layer in self.inner(field)])
            if fault := check(densities, self._values_at(where)):
                cell = [
                    int(x[fault.column]) + a for x, a in zip(where, self.grid.start, strict=True)
                ]
                found = (cell, fault.message)
                break
        if self._reach:
            found = min(filter(None, [found, self._reach.fault(self.inner(field))]), default=None)
        if not self._team.any(found is not None):
            return None
        cell, message = min(filter(None, self._team.gather_all(found)))
        return f"{message} (site {[index // cells_per_side(self._run) for index in cell]})"
