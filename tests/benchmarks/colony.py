"""What the empty land around a colony costs."""

import time

import numpy as np

from hpcsim.engines.choose import make_engine
from tests.benchmarks.harness import Row, Sample, benchmark, race, ratio, timed
from tests.benchmarks.work import CAPACITY, LOGISTIC, shared
from tests.support import point


def _colony(source, outside, inside, side, width, until):
    corner = (side - width) // 2
    region = {"from": [corner] * 2, "to": [corner + width] * 2, **inside}
    document = {**source, "initial": {**outside, "region": [region]}}
    run = point(document, {**shared(side), "run.until": until, "run.seed": 1, "output.every": 1})
    engine = make_engine(run)
    density = np.empty((len(run.times), len(run.model.names)))
    starts = []

    def contender():
        begin = time.perf_counter()
        engine.start(len(starts))
        starts.append(time.perf_counter() - begin)
        return Sample(timed(engine.advance, run.times, density), 1, engine.events)

    return contender, starts


@benchmark
def colony(quick):
    small, large, width = (128, 512, 50) if quick else (512, 4096, 100)
    contact = {"use": "contact", "parameters": {"lambda": 3}}
    for name, source, outside, inside, until in [
        ("logistic walkers", LOGISTIC, {"walker": 0}, {"walker": round(CAPACITY)}, 30),
        ("contact process", contact, {"empty": 1}, {"occupied": 1}, 150),
    ]:
        until = until // 10 if quick else until
        near, _ = _colony(source, outside, inside, small, width, until)
        far, starts = _colony(source, outside, inside, large, width, until)
        labels = f"{small}x{small}", f"{large}x{large}"
        results = race(dict(zip(labels, (near, far), strict=True)))
        work = f"{name}, a {width}x{width} colony, time in {labels[1]} over that in {labels[0]}"
        yield ratio(work, results, *labels, at_most=2, within=0.05, per="runs")
        yield Row(f"{name}, setting up that {labels[1]} (not in the above)", np.median(starts), "s")
