"""hpcsim beside its peers and the reference simulator, on the same work.

Lattices go by the split method, the slower on one core. The serial method's peer is `handwritten`.
"""

import time
from functools import partial

import numpy as np

from hpcsim.engines.choose import make_engine
from tests.benchmarks import ours, peers
from tests.benchmarks.harness import Sample, benchmark, race, ratio
from tests.benchmarks.work import HAWK_DOVE, ISING, LOGISTIC, RING, shared
from tests.support import point


def _reference(run):
    from tests.reference.gillespie import Reference

    return Reference(run)


@benchmark
def ecell4(quick):
    for side, target in [(128, None)] if quick else [(256, 45), (1024, 90)]:
        effort = 0.1 if quick else 1
        # The walkers start stationary, so each side can take a span that suits its speed.
        peer = peers.ecell4_walkers(side, effort * 12_000 / side**2)
        mine = ours.engine(
            LOGISTIC, shared(side), warm=1, span=effort * 5e5 / side**2, observe=ours.ACTIVITY
        )
        results = race({"hpcsim": mine, "E-Cell4": peer})
        work = f"logistic walkers {side}x{side}, against E-Cell4"
        yield ratio(work, results, "hpcsim", "E-Cell4", at_least=target, within=0.02)


@benchmark
def rebop(quick):
    side = 64 if quick else 256
    peer = peers.rebop_site(200 if quick else 6000)
    results = race(
        {
            "hpcsim": ours.engine(LOGISTIC, shared(side), warm=2, span=10, observe=ours.ACTIVITY),
            "rebop": peer,
        }
    )
    work = f"logistic walkers {side}x{side}, cost per event over rebop's on one site"
    yield ratio(work, results, "rebop", "hpcsim", at_most=3, within=0.02)


@benchmark
def spparks(quick):
    sizes = [(128, 5, 5, None)] if quick else [(256, 100, 100, 2.5), (1024, 10, 6, 8)]
    for side, warm, span, target in sizes:
        # Domains are still growing, so both must cover the same stretch of time.
        with peers.spparks_ising(side, warm, span) as peer:
            mine = ours.engine(ISING, shared(side), warm=warm, span=span, observe=ours.ACTIVITY)
            results = race({"hpcsim": mine, "SPPARKS": peer})
        work = f"critical Ising {side}x{side}, against SPPARKS"
        yield ratio(work, results, "hpcsim", "SPPARKS", at_least=target, within=_ising_noise(side))


def _ising_noise(side):
    """About four standard deviations of the difference in activity between two honest runs."""
    return 0.02 + 12 / side


@benchmark
def reference(quick):
    side = 64 if quick else 256
    for name, model, warm, span, target, within in [
        ("hawk-dove 5x5", HAWK_DOVE, 1, 4, 12, 0.01 + 8 / side),
        ("critical Ising", ISING, 100, 100, 5, _ising_noise(side)),
    ]:
        contender = partial(
            ours.engine, model, shared(side), warm=warm, span=span, observe=ours.ACTIVITY
        )
        results = race({"hpcsim": contender(), "reference": contender(make=_reference)})
        work = f"{name} {side}x{side}, against the reference simulator"
        yield ratio(work, results, "hpcsim", "reference", at_least=target, within=within)


@benchmark
def ring(quick):
    run = point(RING)
    density = np.empty((len(run.times), len(run.model.names)))
    mine, plain = make_engine(run), _reference(run)

    def ensemble(simulator, *arguments):
        replicates = iter(range(10**6))

        def contender(runs=5 if quick else 20):
            events = lived = 0
            begin = time.perf_counter()
            for _ in range(runs):
                simulator.start(next(replicates))
                simulator.advance(*arguments)
                events += simulator.events
                lived += simulator.time
            return Sample(time.perf_counter() - begin, events, events / lived / run.space.sites)

        contender(1)
        return contender

    results = race(
        {"hpcsim": ensemble(mine, run.times, density), "reference": ensemble(plain, run.times)}
    )
    work = "ensembles of the ten-patch hawk-dove ring, against the reference simulator"
    yield ratio(work, results, "hpcsim", "reference", at_least=1, within=0.08 if quick else 0.04)
