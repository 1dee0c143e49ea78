"""A model's rates, with the constants that the split kernel adds, and how far its events reach."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import lru_cache, partial

import numpy as np

from hpcsim.engines.gates.bounded import gated
from hpcsim.engines.gates.plan import gate_constants, gate_fault
from hpcsim.engines.rates import faults
from hpcsim.engines.rates.particle_plan import particle_plan
from hpcsim.engines.rates.plan import RatePlan, radius_of
from hpcsim.engines.rates.state_plan import state_plan
from hpcsim.engines.spans import faults as span_faults
from hpcsim.engines.spans.plan import span_plan
from hpcsim.engines.spans.simpler import simplest
from hpcsim.engines.split.layout import Tries
from hpcsim.errors import ModelError
from hpcsim.spec.run import Run

_WIDE = 26  # with more neighbours, a change of state is not worth a rescale of each


@dataclass(frozen=True)
class SplitPlan(RatePlan):
    reach: int  # the farthest that an event changes a site's rates or state
    stride: int  # how far a wrong event is likely to spoil a clock
    visits: int  # about how many sites an event goes through
    cost: float  # rough nanoseconds for a candidate
    explain: Callable[[float, int, Sequence[float]], ModelError] | None = (
        None  # tries have no faults
    )
    tries: Tries | None = None
    rate: float = 0.0  # of those, on each site


def _spanning(run: Run) -> SplitPlan:
    rates = span_plan(run)
    own = {"DIM": len(run.space.shape), "RADIUS": 0, "DIAMOND": False, "FORESEES": False}
    own |= {"MARGIN": int(np.abs(rates.rules.spans.steps).max(initial=1)), "KEEPS_RATES": True}
    return SplitPlan(
        rates.constants | own | {"KINDS": len(run.model.species)},
        "from hpcsim.engines.split.kernel.geometry import beyond\n" + rates.functions,
        rates.rules,
        rates.maps,
        reach=max(rates.reads + rates.writes, 1),
        stride=max(rates.reads, rates.writes, 1),
        visits=len(rates.rules.spans.steps),
        cost=150 + len(rates.rules.spans.steps),
        explain=partial(span_faults.explain, run, rates.families),
    )


@lru_cache(maxsize=1)  # a run's memory is estimated just before it is built
def plan_for(run: Run) -> SplitPlan:
    run = gated(simplest(run))
    plan = _spanning(run) if run.model.spans else _plain(run)

    def explain(time: float, site: int, details: Sequence[float]) -> ModelError:
        if gate := int(details[0]):
            return gate_fault(run, gate, faults.located(run, time, site))
        assert plan.explain is not None
        return plan.explain(time, site, details[1:])

    return replace(plan, constants=plan.constants | gate_constants(run), explain=explain)


def _plain(run: Run) -> SplitPlan:
    radius, dimensions = radius_of(run), len(run.space.shape)
    diamond = run.space.neighbourhood == "diamond" and radius > 0 and dimensions > 1
    own = {"DIM": dimensions, "RADIUS": radius, "DIAMOND": diamond, "FORESEES": False}
    own["MARGIN"] = max(radius, 1)
    if run.model.kind == "particles":
        rates = particle_plan(run)
        watching, moves = rates.constants["WATCHING"], rates.constants["MOVES"]
        own["KEEPS_RATES"] = watching
        narrow = len(run.space.offsets()) <= _WIDE + 1 and not run.model.gates
        own["FORESEES"] = len(run.model.species) <= 4 and (narrow or not watching)
        reach = max(radius + moves, 1)
        stride = radius + moves if watching else max((radius + 1) // 2, 1)
    else:
        own["WIDE"] = wide = radius > 0 and len(run.space.offsets()) - 1 > _WIDE
        rates = state_plan(run, coarse=2**52 - 1 if wide else 0)  # to a power of two
        stirred = rates.constants["STIR"]
        own["KEEPS_RATES"] = stirred or not rates.constants["TABLE"]
        reach = stride = max(radius, 1) + stirred  # a swap brings in a state from further out
    return SplitPlan(
        rates.constants | own,
        rates.functions,
        rates.rules,
        rates.maps,
        reach,
        stride,
        visits=(stride > 1) * len(run.space.offsets()),
        cost=30 + 3 * len(run.space.offsets()) * bool(radius),
        explain=partial(faults.explain, run),
    )
