"""A world that changes: seasons beside constant rates."""

from tests.benchmarks import ours
from tests.benchmarks.harness import benchmark, race, ratio
from tests.benchmarks.work import square

_SEASON = "(1 + 0.5 * sin(2 * pi * t / 10))"
#: A built-in model, and the key and the formula of a rate that is made seasonal.
_SEASONAL = [
    ("seasonal-sirs", "model.let.season", "1", _SEASON),
    (
        "contact",
        'model.rates."empty -> occupied"',
        *(f"3 * {s} * frac(occupied)" for s in ("1", _SEASON)),
    ),
    ("logistic", 'model.rates."walker -> 2 walker"', "b", f"b * {_SEASON}"),
]


@benchmark
def seasons(quick):
    side, span = (64, 10) if quick else (256, 20)
    for model, key, *formulas in _SEASONAL:
        for method in ("serial", "split"):
            settings = square(side) | {"run.method": method}
            contenders = {
                name: ours.engine(model, settings | {key: formula}, warm=3 * span, span=span)
                for name, formula in zip(("constant", "seasonal"), formulas, strict=True)
            }
            work = f"{model} by {method}: cost per event with seasons over that without"
            yield ratio(work, race(contenders, 9), "constant", "seasonal", at_most=1.5)
