"""Changes traits under tries. No rate reads them, so a batch's states may all change first."""

from hpcsim.compiler import generated
from hpcsim.compiler.decorators import inline, outline
from hpcsim.compiler.intrinsics import plus, rarely, select, widen
from hpcsim.engines.gates.kernel import LOOKED_UP, set_time
from hpcsim.engines.spans.world import World
from hpcsim.engines.split.kernel.geometry import global_index, label_of
from hpcsim.engines.split.kernel.slabs import SITE, time_of
from hpcsim.engines.split.kernel.traits import with_traits
from hpcsim.engines.split.layout import FAULTS, NOT_OWNED, ZONE_SHIFT, Batch, Tile, Work


@outline
def _note_fault(tile: Tile, work: Work, one: int, site: int) -> None:
    """Note a value that is not valid, from the try `one`. In the halo it may be false."""
    rules, fault = work.rules, work.report.fault
    blamed, rules.gates.blamed[0] = rules.gates.blamed[0], 0
    time, index = time_of(work, one), global_index(label_of(tile, site))
    if (label_of(tile, one & SITE) >> ZONE_SHIFT) & NOT_OWNED:
        return
    if not work.report.sums[FAULTS] or time < fault[0] or (time == fault[0] and index < fault[1]):
        fault[0], fault[1], fault[2], fault[5] = time, index, blamed, rules.spans.blamed[1]
    work.report.sums[FAULTS] = 1


@inline
def change_traits(tile: Tile, work: Work, batch: Batch, index: int, one: int, summary: int) -> int:
    """Carry out the effects of the try `one`, which is an event. Returns its whole summary."""
    sites, rules, number = work.sites, work.rules, widen(batch.effects[index])
    first, second = widen(batch.sites[index]), widen(batch.partners[index])
    site, partner = select(number < 0, second, first), select(number < 0, first, second)
    state, traits = sites.state, sites.traits
    w = World(
        tile, state, state, sites.maps, traits, rules.spans, rules.gates, rules.constants, traits
    )
    if LOOKED_UP:  # a new value may read a forced parameter
        set_time(rules, time_of(work, one))
    # Tries at one time share their word, and must not share a new label.
    word = plus(batch.words[index], global_index(label_of(tile, site)))
    if rarely(not generated.affect(w, abs(number), site, partner, 0, word)):
        _note_fault(tile, work, one, site)
    return with_traits(work, with_traits(work, summary, site), partner)
