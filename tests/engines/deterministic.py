"""Running a deterministic engine straight through, or with every kind of interruption."""

import json

import numpy as np

from hpcsim.engines.base import Saved
from hpcsim.engines.choose import make_engine
from hpcsim.parallel.team import ALONE


def solve(run, times, team=ALONE):
    """The engine at the last time, and the densities."""
    engine = make_engine(run, team)
    engine.start(0)
    density = np.empty((len(times), len(run.model.names)))
    assert engine.advance(np.array(times, float), density, may_stop=False) == len(times)
    return engine, density


def solve_with_resumes(run, times):
    """Pause whenever asked, and go on from a checkpoint in another engine."""
    engine, spare = make_engine(run), make_engine(run)
    engine.start(0)
    spare.start(7)
    times, done = np.array(times, float), 0
    density = np.empty((len(times), len(run.model.names)))
    while done < len(times):
        done += engine.advance(times[done : done + 2], density[done:], lambda: True, may_stop=False)
        fields, scalars, _ = engine.save()
        spare.restore(0, Saved(fields, json.loads(json.dumps(scalars))))
        np.testing.assert_array_equal(spare.snapshot(), engine.snapshot())
        np.testing.assert_array_equal(spare.extinction_times(), engine.extinction_times())
        engine, spare = spare, engine
    return engine, density
