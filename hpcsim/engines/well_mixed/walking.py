"""Moves the walkers of a weighted ensemble (Aristoff and Zuckerman 2020), by the direct method."""

import math

from hpcsim.compiler.decorators import entry
from hpcsim.compiler.generated import STATES
from hpcsim.compiler.intrinsics import offset
from hpcsim.engines.state_layout import Rules
from hpcsim.engines.well_mixed import layout as at
from hpcsim.engines.well_mixed.kernel import run_through
from hpcsim.engines.well_mixed.layout import FAULT, UNFINISHED, Population, Walk
from hpcsim.random import streams
from hpcsim.random.philox import stream


@entry
def walk(rules: Rules, run: Population, step: Walk) -> int:
    """Take each walker to the run's one time. Returns a fault's status, or else 0."""
    sites = step.sites
    for walker in range(step.length):
        cells = offset(step.before, step.parents[walker] * sites)
        for state in range(STATES):
            total = 0
            for site in range(sites):
                total += cells[site] == state
            run.totals[state] = total
        for name in range(run.names):
            run.first_loss[name] = math.nan
        run.clock[0] = run.clock[1] = 0.0
        run.progress[at.DRAWN] = run.progress[at.REACHED] = run.progress[at.REJECTED] = 0
        key = stream(run.seed, run.replicate, streams.WALKERS, step.first + walker)
        status = UNFINISHED
        while status == UNFINISHED:
            status = run_through(rules, run, key, run.density)
        if status >= FAULT:
            return status
        step.events[0] += run.progress[at.DRAWN] - run.progress[at.REJECTED]

        place, soonest = walker * sites, math.inf
        for state in range(STATES):
            for site in range(place, place + run.totals[state]):
                step.after[site] = state
            place += run.totals[state]
        for name in range(run.names):
            if run.watched[name] and run.first_loss[name] < soonest:
                soonest = run.first_loss[name]
        for name in range(run.names):
            first = run.first_loss[name] == soonest
            step.lost[walker * run.names + name] = run.watched[name] * first
    return 0
