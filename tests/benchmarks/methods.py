"""The serial method beside site clocks, on the work that suits it least."""

from tests.benchmarks import ours
from tests.benchmarks.harness import benchmark, race, ratio
from tests.benchmarks.work import FIRE, square

_MILLION = {"space.shape": [1], "initial": {"walker": 10**6}, "run.max_count": 2 * 10**6}
_HOLES = {"parameters.lambda": 3, "space.habitat": {"destroyed": 0.2}}


@benchmark
def methods(quick):
    side, effort = (64, 0.1) if quick else (256, 1)
    for name, model, settings, warm, span, within in [
        ("a forest fire with rates 1e6 apart", FIRE, square(side), 5, 10, 0.1),
        ("a clustered voter model", "voter", square(side), 500, 100, 0.3),
        ("a million on one site", "logistic", _MILLION | {"parameters.k": 7e-7}, 0, 1, 0.01),
        ("a contact process among holes", "contact", square(side) | _HOLES, 20, 20, 0.03),
        ("Neuhauser and Pacala's model", "neuhauser-pacala", square(side), 20, 50, 0.1),
        ("predator and prey", "predator-prey", square(side // 2), 0, 10, 0.05),
    ]:
        options = {"warm": warm, "span": span * effort, "observe": ours.ACTIVITY}
        results = race(
            {
                method: ours.engine(model, settings | {"run.method": method}, **options)
                for method in ("serial", "split")
            }
        )
        work = f"{name}: cost per event by the serial method over that by split"
        yield ratio(work, results, "split", "serial", at_most=1, within=within / effort**0.5)
