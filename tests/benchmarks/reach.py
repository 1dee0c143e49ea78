"""What a wide neighbourhood costs under the split method, and a third dimension."""

from tests.benchmarks import ours
from tests.benchmarks.harness import benchmark, race, ratio
from tests.benchmarks.work import HAWK_DOVE, shared


@benchmark
def reach(quick):
    side, cube, plane = (256, 64, 512) if quick else (2048, 256, 4096)
    wide = {"space.radius": 10, "space.neighbourhood": "square"}
    solid, nearest = {"space.shape": [cube] * 3}, {"space.radius": 1}
    for name, model, settings, other, span in [
        (
            f"contact process {side}x{side}, radius 10 over radius 1",
            "contact",
            shared(side),
            wide,
            6,
        ),
        (
            f"contact process, {cube}x{cube}x{cube} over {plane}x{plane}",
            "contact",
            shared(plane),
            solid,
            3,
        ),
        ("hawk-dove at radius 1, the same", HAWK_DOVE, shared(plane) | nearest, solid, 0.3),
    ]:
        given = settings, settings | other
        results = race(
            {n: ours.engine(model, one, warm=span, span=span) for n, one in enumerate(given)}
        )
        yield ratio(f"{name}: cost per event by split", results, 0, 1, at_most=2)
