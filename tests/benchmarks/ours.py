"""hpcsim as a contender: an engine in this process, or the command line in another."""

import sys
import time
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


def engine(source, overrides, *, warm, span, observe=None, restart=False):
    """A contender whose every round advances one run by `span`, after `warm` untimed.

    With `restart`, each round is a new replicate. The observable is `observe(engine)`, or else
    the first species' density.
    """
    run = point(source, {"run.seed": 1, "run.until": warm + 1000 * span, **overrides})
    made = make_engine(run)
    density = np.empty((1, len(run.model.names)))
    rounds = 0

    def advance(by):
        made.advance(np.array([made.time + by], float), density)

    def contender():
        nonlocal rounds
        if restart or not rounds:
            made.start(rounds)
            advance(warm)
        rounds += 1
        before = made.events
        seconds = timed(advance, span)
        physics = observe(made) if observe else density[0, 0]
        return Sample(seconds, int(made.events - before), float(physics))

    return contender


class Cost(NamedTuple):
    seconds: float  # wall time, start-up included
    peak: int  # resident bytes of the largest rank


def command(*args, ranks=1, status=0, timeout=1800, env=None):
    """What `hpcsim ARGS` costs in a new process."""
    env = {"MPIR_CVAR_ENABLE_HEAVY_YIELD": None, **(env or {})}
    words = [sys.executable, "-S", "-c", _PEAK, *mpiexec(ranks), *HPCSIM, *args]
    begin = time.perf_counter()
    done = launch(*words, status=status, timeout=timeout, env=env)
    return Cost(time.perf_counter() - begin, int(done.stdout.split()[-1]))
