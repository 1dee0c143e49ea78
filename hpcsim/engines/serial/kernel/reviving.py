"""Entries that run the serial kernel from stored configurations (a stock).

`advance_reviving` is quasi-stationary simulation (de Oliveira and Dickman 2005): after a loss, the
run goes on from its own past. `walk` moves a weighted ensemble (Aristoff and Zuckerman 2020).
"""

import math

from hpcsim.compiler import generated
from hpcsim.compiler.decorators import entry, inline, outline
from hpcsim.compiler.intrinsics import offset
from hpcsim.engines.serial import layout as at
from hpcsim.engines.serial.kernel.actors import aim
from hpcsim.engines.serial.kernel.advance import run_through
from hpcsim.engines.serial.kernel.cells import KINDS, SPECIES, UNUSABLE
from hpcsim.engines.serial.kernel.kind import TRIES, tries
from hpcsim.engines.serial.kernel.places import pick
from hpcsim.engines.serial.kernel.start import count_and_list, rewind, turn_to
from hpcsim.engines.serial.kernel.timing import catch_up
from hpcsim.engines.serial.kernel.totals import NAMES
from hpcsim.engines.serial.layout import Job, Past, Stock, Walk, Work
from hpcsim.engines.spacing import DENSEST, FEWEST, FIRST_DUE
from hpcsim.random import streams
from hpcsim.random.philox import philox, stream
from hpcsim.types import Floats

PARTICLES = generated.PARTICLES
_STALE = SPECIES + 2


@outline
def _take_up(work: Work, stock: Stock, slot: int) -> None:
    lattice, sites = work.lattice, work.start.sites
    if PARTICLES:
        for species in range(SPECIES):
            counts = offset(stock.counts, (slot * SPECIES + species) * sites)
            for site in range(sites):
                lattice.counts[stock.places[site] * KINDS + species] = counts[site]
    else:
        for site in range(sites):
            lattice.cells[stock.places[site]] = min(stock.cells[slot * sites + site], UNUSABLE)
    count_and_list(work, lattice.first, lattice.first + lattice.extent)


@outline
def _put_down(work: Work, stock: Stock, slot: int) -> None:
    lattice, sites = work.lattice, work.start.sites
    if PARTICLES:
        for species in range(SPECIES):
            counts = offset(stock.counts, (slot * SPECIES + species) * sites)
            for site in range(sites):
                counts[site] = lattice.counts[stock.places[site] * KINDS + species]
    else:
        for site in range(sites):
            cell = lattice.cells[stock.places[site]]
            stock.cells[slot * sites + site] = cell - _STALE * (cell >= _STALE)


@inline
def _keep(work: Work, past: Past, due: Floats) -> None:
    """Store the configuration, and set when the next is due. It must match `stock.Memory.keep`."""
    ring, time = past.ring, due[0]
    while ring[1] == past.size or (ring[1] and past.times[ring[0]] < time / 2):
        ring[0], ring[1] = (ring[0] + 1) % past.size, ring[1] - 1
    slot = (ring[0] + ring[1]) % past.size
    _put_down(work, past.stock, slot)
    past.times[slot], ring[1] = time, ring[1] + 1
    spacings = min(FEWEST + 2.0 * past.losses[NAMES], DENSEST * past.size)
    due[0] = max(time + time / spacings, FIRST_DUE)


@entry
def advance_reviving(work: Work, job: Job, past: Past) -> int:
    while True:
        before = job.reached[0]
        status = run_through(work, job, job.density)
        for row in range(before, job.reached[0]):
            past.so_far[row] = past.losses[NAMES]
        if status == at.DUE:
            _keep(work, past, job.due)
            continue
        if status != at.LOST_ONE:
            return status
        for name in range(NAMES):
            if job.watched[name] and work.first_loss[name] >= 0.0:
                if not past.losses[name]:
                    past.first_loss[name] = work.first_loss[name]
                past.losses[name] += 1
                work.first_loss[name] = math.nan
        key = stream(work.start.seed, past.replicate, streams.REVIVAL, 0)
        word = philox(key, past.losses[NAMES], 0)[0]
        past.losses[NAMES] += 1
        _take_up(work, past.stock, (past.ring[0] + pick(word, past.ring[1])[0]) % past.size)
        work.progress[at.POSITION] = at.BATCH


@inline
def _share_batch(work: Work, position: int, slots: int, total_wait: float) -> None:
    """Go on with the tries that the last walker left unused, since a step may take only a few."""
    progress = work.progress
    if position < at.BATCH and progress[at.TRYING] and tries.resize(work):
        progress[at.POSITION], work.clock[at.TOTAL_WAIT] = position, total_wait
        catch_up(work)
        work.clock[at.ELAPSED] = 0.0
        if progress[at.SLOTS] != slots:
            aim(work, tries.directions(work))


@entry
def walk(work: Work, job: Job, step: Walk) -> int:
    """Take each walker to the job's one time, or to its first loss. Returns FINISHED or FAULT."""
    turn_to(work, 0)
    progress = work.progress
    for walker in range(step.length):
        # Skip the last walker's next try: its wait is biased, as it overshot the end of the step.
        shares = walker and (generated.ONE_SITE or progress[at.TRYING])
        unused = progress[at.POSITION] + 1 if shares else at.BATCH
        slots, total_wait = progress[at.SLOTS], work.clock[at.TOTAL_WAIT]
        work.key[0] = stream(work.start.seed, job.replicate, streams.WALKERS, step.first + walker)
        rewind(work)
        _take_up(work, step.before, step.parents[walker])
        if generated.ONE_SITE:
            progress[at.POSITION] = min(unused, at.BATCH)
        elif TRIES and not generated.GATES:
            _share_batch(work, unused, slots, total_wait)
        job.reached[0], job.budget[0] = 0, math.inf
        if run_through(work, job, job.density) == at.FAULT:
            return at.FAULT
        _put_down(work, step.after, walker)
        step.events[0] += progress[at.EVENTS]
        for name in range(NAMES):
            step.lost[walker * NAMES + name] = job.watched[name] * (work.first_loss[name] >= 0.0)
    return at.FINISHED
