"""hpcsim as a contender: an engine in this process, or the command line in another."""

import json
import sys
import time
from pathlib import Path
from typing import NamedTuple

import numpy as np

from hpcsim.engines.choose import make_engine
from tests.benchmarks.harness import Sample, timed
from tests.support import HPCSIM, launch, mpiexec, point

# The kernel's high-water mark misses no short peak, as sampling would.
_PEAK = """
import resource, subprocess, sys
status = subprocess.call(sys.argv[1:])
peak = resource.getrusage(resource.RUSAGE_CHILDREN).ru_maxrss
print("peak", peak * (1 if sys.platform == "darwin" else 1024))
sys.exit(status)
"""


#: As `observe`: events per site and unit of time, which any wrong rate or wrong count would move.
ACTIVITY = object()


def engine(source, overrides, *, warm, span, observe=None, restart=0, make=make_engine):
    """A contender whose every round advances one run by `span`, after `warm` untimed.

    With `restart`, a round is that many new replicates. The observable is `observe(engine)`, or
    else the first species' density. `make` may build the reference simulator instead.
    """
    until = warm + 100 * span
    run = point(source, {"run.seed": 1, "run.until": until, "output.times": [0], **overrides})
    made = make(run)
    density = np.empty((1, len(run.model.names)))
    started = 0

    def advance(by):
        times = np.array([made.time + by], float)
        if make is make_engine:
            made.advance(times, density)
        else:
            density[:] = made.advance(times)

    def contender():
        nonlocal started
        seconds = events = 0
        for _ in range(restart or 1):
            if restart or not started:
                made.start(started)
                started += 1
                advance(warm)
            before = made.events
            seconds += timed(advance, span)
            events += int(made.events - before)
        if observe is ACTIVITY:
            return Sample(seconds, events, events / (made.sites * span * (restart or 1)))
        return Sample(seconds, events, float(observe(made) if observe else density[0, 0]))

    return contender


def counted(model, settings, warm, span, ranks=1, env=None):
    """The counters of a run in new processes, with its `seconds`, over `span` after `warm`.

    `working_seconds` is the first rank's processor time outside MPI. With several ranks, `between`
    is the part of that which a typical window spends outside the kernel.
    """
    job = json.dumps([model, {"run.seed": 1, "output.snapshots": []} | settings, warm, span])
    env = {"MPIR_CVAR_ENABLE_HEAVY_YIELD": 1 if ranks > 2 else None, **(env or {})}
    script = Path(__file__).with_name("_count.py")
    words = [sys.executable, "-m", "mpi4py", script, job]
    return json.loads(launch(*words, ranks=ranks, cwd=script.parent, env=env, timeout=3600).stdout)


def process(*job, **options):
    """The same as a contender. The observable is the number of events."""

    def contender():
        found = counted(*job, **options)
        return Sample(found["seconds"], found["events"], found["events"])

    return contender


class Cost(NamedTuple):
    seconds: float  # wall time, start-up included
    peak: int  # resident bytes of the largest rank


def command(*args, ranks=1, status=0, timeout=1800, env=None):
    """What `hpcsim ARGS` costs in a new process."""
    env = {"MPIR_CVAR_ENABLE_HEAVY_YIELD": None, "PYTHONDONTWRITEBYTECODE": None, **(env or {})}
    words = [sys.executable, "-S", "-c", _PEAK, *mpiexec(ranks), *HPCSIM, *args]
    begin = time.perf_counter()
    done = launch(*words, status=status, timeout=timeout, env=env)
    return Cost(time.perf_counter() - begin, int(done.stdout.split()[-1]))
