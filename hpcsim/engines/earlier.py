"""Checkpoints of formats 1 and 2, which may have been made under other bounds on the rates.

Their pending waits would then be wrong. What is left of an exponential wait is as good as a new
one, so such a run goes on from its lattice alone, as another sample of the same process.
"""

from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from hpcsim.engines.base import Saved
from hpcsim.expressions.algebra import ONE
from hpcsim.expressions.tree import Op, is_count, substitute, terms, walk
from hpcsim.parallel.grid import Grid
from hpcsim.process.pairs import as_sum_over_states
from hpcsim.spec.lowering import lower
from hpcsim.spec.run import UNUSABLE, Run
from hpcsim.types import Floats

_EVENTS = 7  # its index in the serial method's `progress`, as those formats had it


class Moment(NamedTuple):
    block: NDArray[Any]  # like a snapshot
    events: int
    first_losses: Floats
    last_losses: Floats


def has_same_bounds(run: Run, saved: Saved) -> bool:
    """Whether the run's engine can go on just as the one that saved it would have."""
    process = lower(run)
    if run.approach not in ("lattice", "patch") or process.in_steps:
        return True
    if run.method is None:
        return not process.timed
    by_clocks = run.method == "serial" and "epoch" in saved.scalars  # as patches were, in format 1
    one_site = run.method == "serial" and run.space.sites == 1  # it may have gone by tries
    # Beside walls, uniformisation had other slabs, whose random numbers must not be used again.
    tried = run.method == "split" and "by_tries" in saved.scalars.get("engine", saved.scalars)
    walled = tried and process.space.has_walls
    if by_clocks or one_site or walled or process.live or process.spans:
        return False
    for one in process.channels if process.holds_counts else ():
        curved = (n for n in walk(one.rate) if isinstance(n, Op) and n.name not in ("+", "-", "*"))
        in_near = substitute(one.rate, lambda term: ONE if is_count(term) else term)
        if any(terms(node.args[-1] if node.name == "/" else node) for node in curved):
            return False
        if not as_sum_over_states(in_near, len(process.species)):
            return False
        if one.excludes_actors and process.space.own_weight(None) > 1:
            return False
    return True


def moment_of(run: Run, saved: Saved, grid: Grid) -> Moment:
    """What a checkpoint of any continuous-time engine says of the process itself."""
    process, own = lower(run), saved.scalars.get("engine", saved.scalars)
    before, species = saved.scalars if "leg" in saved.scalars else {}, len(process.species)
    last = np.array(own["last_loss"], float)
    if run.method is None:  # it has totals, and a last loss for each state
        block = np.repeat(np.arange(species, dtype=np.uint8), own["totals"])
        block, last = block.reshape(grid.shape)[grid.box], (process.members * last).max(axis=1)
    elif process.holds_counts:
        block = np.asarray(saved.fields["cells"])[:species]
    else:  # after the states come two kinds of unusable cell, and the states again
        states = np.array([*range(species), UNUSABLE, UNUSABLE, *range(species)], np.uint8)
        block = states[np.asarray(saved.fields["cells"])[0]]
    origin = before.get("origin", 0.0)
    return Moment(
        block,
        before.get("events", 0) + (own["events"] if "events" in own else own["progress"][_EVENTS]),
        np.fmin(before.get("first_loss", np.nan), origin + np.array(own["first_loss"], float)),
        np.where(last > 0, origin + last, before.get("last_loss", 0.0)),
    )
