"""One lattice on several ranks, with its life spread evenly, in a corner, or behind a front."""

import os

from tests.benchmarks import ours
from tests.benchmarks.harness import Row, Skip, benchmark, race, ratio
from tests.benchmarks.work import HAWK_DOVE, shared


def _works(side):
    """Each one's model, settings, time to warm up, and span. The corner is a quarter."""

    def start(life, stop):
        region = {"from": [0, 0], "to": stop, **life}
        return shared(side) | {"initial": {**dict.fromkeys(life, 0), "region": [region]}}

    corner, band, closed = [side // 2] * 2, [side // 64, side], {"space.boundary": "closed"}
    seeds = {"parameters.lambda": 6, "space.radius": 3, "space.neighbourhood": "square"}
    seeds["model.rates.empty -> occupied"] = "lambda * near(occupied) / 48"
    return {
        "contact process, even": ("contact", shared(side), 10, 30),
        "hawk-dove, even": (HAWK_DOVE, shared(side), 0.5, 2),
        "contact process, corner": ("contact", start({"occupied": 0.6}, corner), 10, 100),
        "hawk-dove, corner": ("hawk-dove", start(HAWK_DOVE["initial"], corner), 1, 8),
        # It goes from one edge nearly to the other.
        "contact process, front": (
            "contact",
            start({"occupied": 1}, band) | closed | seeds,
            1,
            side / 13,
        ),
    }


@benchmark
def ranks(quick):
    if (os.cpu_count() or 1) < 2:
        raise Skip("it needs two cores")
    side = 256 if quick else 2048
    for name, work in _works(side).items():
        contenders = {"one rank": ours.process(*work), "two ranks": ours.process(*work, ranks=2)}
        results = race(contenders, rounds=1 if quick else 3 if "front" in name else 7)
        title, least = (
            f"{name}, {side}x{side}: two ranks against one",
            1.75 if "even" in name else 1.6,
        )
        yield ratio(title, results, "two ranks", "one rank", at_least=least, within=0)


@benchmark(default=False)
def balance(quick):
    """Counts do not depend on how many cores there are."""
    side = 512 if quick else 2048
    for name, work in _works(side).items():
        for count in () if "even" in name else [4] if quick else [16, 64]:
            found = ours.counted(*work, ranks=count)
            title = (
                f"{name}, {side}x{side} on {count} ranks: the busiest one's events over the mean"
            )
            detail = f"window by window; {found['redundant'] / found['candidates']:.0%} redundant"
            yield Row(title, found["busiest"], at_most=1.3, detail=detail, data=found)
