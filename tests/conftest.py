"""Settings for the whole suite."""

import os

from hypothesis import HealthCheck, settings

from tests.support import ROOT

# All workers, ranks and subprocesses share one kernel cache, which is not the user's own.
os.environ.setdefault("HPCSIM_CACHE", str(ROOT / ".out" / "cache"))
os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")

# The same examples on every run, and no clock: a first example may compile a kernel.
settings.register_profile(
    "seeded",
    derandomize=True,
    deadline=None,
    database=None,
    suppress_health_check=[HealthCheck.too_slow],
)
settings.load_profile("seeded")
