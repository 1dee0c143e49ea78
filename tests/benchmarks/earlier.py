"""The split method beside that of the last release, which had no other."""

import subprocess
import tempfile

from tests.benchmarks import ours
from tests.benchmarks.harness import Skip, benchmark, race, ratio
from tests.benchmarks.work import HAWK_DOVE, ISING, shared, square
from tests.support import ROOT

RELEASE = "bb4ceb7"


@benchmark(default=False)
def earlier(quick):
    found = subprocess.run(["git", "archive", RELEASE, "hpcsim"], cwd=ROOT, capture_output=True)
    if found.returncode:
        raise Skip(f"it needs a clone that has commit {RELEASE}")
    side = 128 if quick else 2048
    with tempfile.TemporaryDirectory() as folder:
        subprocess.run(["tar", "-x", "-C", folder], input=found.stdout, check=True)
        for name, model, warm, span, least in [
            ("contact process", "contact", 5, 10, 1.8),
            ("rock-paper-scissors", "rock-paper-scissors", 10, 40, 1.8),
            ("critical Ising", ISING, 10, 20, 1.3),
            ("hawk-dove", HAWK_DOVE, 0.5, 1, 1.3),
            ("predator-prey", "predator-prey", 0.1, 0.2, 1.3),
        ]:
            contenders = {
                "now": ours.process(model, shared(side), warm, span),
                RELEASE: ours.process(model, square(side), warm, span, env={"PYTHONPATH": folder}),
            }
            results, work = (
                race(contenders, 1 if quick else 5),
                f"{name} {side}x{side}, against {RELEASE}",
            )
            assert (
                results["now"].samples[0].work != results[RELEASE].samples[0].work
                or name != "contact process"
            ), "the release was not imported"
            yield ratio(work, results, "now", RELEASE, at_least=least, within=20 / side)
