"""An intervention on sites, as a job for the kernel in `intervening`."""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any, cast

import numpy as np
from numpy.typing import NDArray

from hpcsim.compiler.load import Kernel, Packed, load_kernel
from hpcsim.engines.initial.fills import Fills
from hpcsim.engines.initial.layout import ACTIONS, Act
from hpcsim.errors import ModelError
from hpcsim.messages import dotted
from hpcsim.parallel.grid import Grid
from hpcsim.parallel.team import ALONE, Team
from hpcsim.spec.run import UNUSABLE, Run

ACTING = "hpcsim.engines.initial.intervening"


def acting_kernel(team: Team = ALONE) -> Kernel:
    return load_kernel(ACTING, "", team)


def act_of(
    run: Run, number: int, grid: Grid, halo: Sequence[int], state: NDArray[Any], axis: int = 0
) -> Packed:
    """`state` holds uint8 states, or int32 counts with the species along `axis`."""
    one, states = run.interventions[number], len(run.model.species) * (state.itemsize == 1)
    region, survival = one.region, np.ones(UNUSABLE + 1)
    chances = cast(Mapping[int, float], region.fills)
    if states and one.action == "survive":
        survival[list(chances)] = list(chances.values())
        region = replace(region, fills={0: 1.0})
    elif states and one.action == "add":
        region = replace(region, fills={**chances, 0: max(1 - sum(chances.values()), 0.0)})
    jobs = Fills(run, grid, halo).region(1 + number, state, axis, region)
    return Packed(Act(ACTIONS.index(one.action), states, survival, jobs, len(jobs)))


def too_many(run: Run, number: int, time: float) -> ModelError:
    return ModelError(
        f"{dotted('intervention', number)} took a site past {run.max_count:,} of one "
        f"species at t = {time:g}. Add fewer, or raise run.max_count."
    )
