"""A model's rates, with the constants that the split kernel adds, and how far its events reach."""

from dataclasses import dataclass
from functools import lru_cache

from hpcsim.engines.rates.particle_plan import particle_plan
from hpcsim.engines.rates.plan import RatePlan, radius_of
from hpcsim.engines.rates.state_plan import state_plan
from hpcsim.spec.run import Run

_WIDE = 26  # with more neighbours, a change of state is not worth a rescale of each


@dataclass(frozen=True)
class SplitPlan(RatePlan):
    reach: int  # the farthest that an event changes a site's rates or state
    stride: int  # how far a wrong event is likely to spoil a clock


@lru_cache(maxsize=1)  # a run's memory is estimated just before it is built
def plan_for(run: Run) -> SplitPlan:
    radius, dimensions = radius_of(run), len(run.space.shape)
    diamond = run.space.neighbourhood == "diamond" and radius > 0 and dimensions > 1
    own = {"DIM": dimensions, "RADIUS": radius, "DIAMOND": diamond, "FORESEES": False}
    if run.model.kind == "particles":
        rates = particle_plan(run)
        watching, moves = rates.constants["WATCHING"], rates.constants["MOVES"]
        own["FORESEES"] = not watching and len(run.model.species) <= 4
        reach = max(radius + moves, 1)
        stride = radius + moves if watching else max((radius + 1) // 2, 1)
    else:
        own["WIDE"] = wide = radius > 0 and len(run.space.offsets()) - 1 > _WIDE
        rates = state_plan(run, coarse=2**52 - 1 if wide else 0)  # to a power of two
        stirred = rates.constants["STIR"]
        own["KEEPS_RATES"] = stirred or not rates.constants["TABLE"]
        reach = stride = max(radius, 1) + stirred  # a swap brings in a state from further out
    return SplitPlan(rates.constants | own, rates.functions, rates.rules, rates.maps, reach, stride)
