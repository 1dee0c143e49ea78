"""Runs under mpiexec for scaling.py, and prints the engine's counters over a span of time."""

import json
import sys

import numpy as np

from hpcsim.engines.choose import make_engine
from hpcsim.parallel.world import world
from tests.benchmarks.harness import timed
from tests.benchmarks.work import HAWK_DOVE
from tests.support import point

if __name__ == "__main__":
    shape, warm, span = json.loads(sys.argv[1])
    team = world()
    settings = {"space.shape": shape, "run.seed": 1, "run.method": "split"}
    engine = make_engine(point(HAWK_DOVE, settings), team)
    density = np.empty((1, 2))
    engine.start(0)
    engine.advance(np.array([warm], float), density)  # the windows find their length
    before = {**engine.counters(), "events": engine.events}
    seconds = timed(engine.advance, np.array([warm + span], float), density)
    after = {**engine.counters(), "events": engine.events}
    if team.rank == 0:
        print(json.dumps({"seconds": seconds, **{key: after[key] - before[key] for key in after}}))
