"""`hpcsim.Simulation`: one run, advanced and looked at step by step."""

import math
from typing import Any

import numpy as np
from numpy.typing import NDArray

from hpcsim.campaign.attempt import load_alike
from hpcsim.campaign.runner import snapshot_dtype
from hpcsim.engines.choose import make_engine
from hpcsim.errors import InputError
from hpcsim.parallel.world import world
from hpcsim.types import Model, Overrides


class Simulation:
    """One run of a run file, a built-in model or a dict. It writes nothing.

    It follows the same trajectory as `hpcsim.run` with that seed and replicate, whatever steps it
    is advanced by. `until`, `[output]` and `stop_when_extinct` play no part. Under MPI all ranks
    make the same calls, and share the lattice.
    """

    def __init__(
        self,
        model: Model,
        overrides: Overrides | None = None,
        replicate: int | None = None,
    ) -> None:
        self._team = world()
        study = load_alike(model, overrides, self._team)
        if len(study.points) > 1:
            raise InputError(
                f"{study.source}: sweep: a Simulation is one run, and this has {len(study.points)} "
                'points. Override the swept keys with one value each, or "sweep" with {}'
            )
        replicate = study.replicates.start if replicate is None else replicate
        if not isinstance(replicate, int | np.integer) or not 0 <= replicate < 2**63:
            raise InputError(f"replicate={replicate!r}: give a whole number that is not negative")
        self._run = study.points[0]
        self._density = np.empty((1, len(self._run.model.names)))
        self._engine = make_engine(self._run, self._team)
        self._engine.start(int(replicate))
        self.advance(0)

    def advance(self, by: float | None = None, *, until: float | None = None) -> "Simulation":
        """Go forward `by` so much time, or `until` a given time."""
        if (by is None) == (until is None):
            raise InputError("advance: give either a length of time, or until=")
        goal = float(self.time + (by or 0) if until is None else until)
        if not self.time <= goal < math.inf:
            raise InputError(f"advance: cannot go from time {self.time:g} to {goal:g}")
        if self._run.model.kind == "automaton" and not goal.is_integer():
            raise InputError(f"advance: an automaton goes by whole steps, not to time {goal:g}")
        self._engine.advance(np.array([goal]), self._density, may_stop=False)
        return self

    @property
    def time(self) -> float:
        return float(self._engine.time)

    @property
    def events(self) -> int:
        return int(self._engine.events)

    @property
    def seed(self) -> int:
        return self._run.seed

    @property
    def species(self) -> tuple[str, ...]:
        return self._run.model.species

    @property
    def density(self) -> dict[str, float]:
        """Of each species and group, per usable site."""
        return dict(zip(self._run.model.names, self._density[0].tolist(), strict=True))

    @property
    def extinction_time(self) -> dict[str, float]:
        """When each species and group was last lost, or NaN if it is present."""
        times = self._engine.extinction_times().tolist()
        return dict(zip(self._run.model.names, times, strict=True))

    @property
    def state(self) -> NDArray[Any]:
        """A copy of the whole lattice, laid out as one snapshot is. Every rank gets all of it."""
        grid, block = self._engine.grid, self._engine.snapshot()
        leading = block.shape[: block.ndim - len(grid.shape)]
        whole = np.empty(leading + grid.shape, snapshot_dtype(self._run, block))
        mine: Any = None if grid.idle else ((..., *grid.box), block)
        for box, values in filter(None, self._team.gather_all(mine)):
            whole[box] = values
        return whole

    def __repr__(self) -> str:
        densities = ", ".join(f"{name} {value:.4g}" for name, value in self.density.items())
        return f"<Simulation at time {self.time:g}: {densities}>"
