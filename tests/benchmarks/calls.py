"""The fixed costs of `hpcsim.run`: of a call, of a point of a sweep, and of a change of a value."""

import statistics
import tempfile
import time
from functools import partial
from pathlib import Path
from unittest import mock

import numpy as np

import hpcsim
from hpcsim.campaign.runner import Runner
from tests.benchmarks.harness import Row, Sample, benchmark, race

_SWEEPS = {  # a model, its overrides, and the parameter that is swept between two values
    "contact": ("contact", {}, "lambda", [2, 4]),
    "contact in a patch": ("contact", {"run.approach": "patch"}, "lambda", [2, 4]),
    "logistic": ("logistic", {}, "b", [0.5, 1]),
    "hawk-dove": ("hawk-dove", {"space.radius": 1}, "kappa", [0.05, 0.1]),
}
_UNTIL = 10  # of the runs in which a value changes


def _settings(side, until):
    output = {"output.every": until, "output.snapshots": []}
    return {"space.shape": [side, side], "run.until": until, "run.seed": 1} | output


def _seconds(model, overrides):
    began = time.process_time()
    hpcsim.run(model, overrides)
    return Sample(time.process_time() - began)


def _one_call(rounds):
    settings, starts = _settings(16, 1) | {"output.every": 0.1}, []
    run_some, before, whole = Runner.run_some, [], []

    def noted(*arguments):  # by now the engine is built
        starts.append(time.process_time())
        return run_some(*arguments)

    hpcsim.run("contact", settings)  # to compile
    with mock.patch.object(Runner, "run_some", noted):
        for _ in range(rounds):
            starts.clear()
            began = time.process_time()
            hpcsim.run("contact", settings)
            whole.append(time.process_time() - began)
            before.append(starts[0] - began)
    yield Row("a call, before its first event", 1e3 * statistics.median(before), "ms", at_most=5)
    yield Row("a whole call", 1e3 * statistics.median(whole), "ms")


def _each_further(work, model, overrides, counts, rounds, at_most):
    """The difference between two calls leaves out their fixed cost. `overrides` takes a count."""
    calls = {count: partial(_seconds, model, overrides(count)) for count in counts}
    calls[counts[0]]()  # to compile
    few, many = (result.seconds for result in race(calls, rounds).values())
    detail = f"{counts[0]:,} in {1e3 * few:.3g} ms, {counts[1]:,} in {1e3 * many:.3g} ms"
    cost = 1e6 * (many - few) / (counts[1] - counts[0])
    return Row(work, cost, "µs", at_most=at_most, detail=detail)


def _sweep(overrides, parameter, ends, points):
    sweep = {f"parameters.{parameter}": {"linear": ends, "count": points}}
    return _settings(4, 0.01) | overrides | {"sweep": sweep}


def _changing(kind, folder, changes):
    every = _UNTIL / changes
    if kind == "series":
        times, path = np.linspace(0, _UNTIL, changes + 1), Path(folder, f"{changes}.csv")
        np.savetxt(path, np.c_[times, 3 + 0.5 * np.sin(np.arange(len(times)))], delimiter=",")
        change = {"parameters.lambda": {"series": str(path)}}
    elif kind == "noise":
        change = {"parameters.lambda": {"noise": "normal", "mean": 3, "sd": 0.3, "every": every}}
    else:  # it kills at the same rate, however often it comes
        cull = {"time": every, "every": every, "survive": {"occupied": 1 - every / 10}}
        change = {"parameters.lambda": 3, "intervention": [cull]}
    return _settings(8, _UNTIL) | change


@benchmark
def call(quick):
    yield from _one_call(5 if quick else 101)
    rounds = 1 if quick else 3
    points, changes = ((20, 60), (200, 400)) if quick else ((200, 4200), (2000, 20_000))
    for name, (model, *sweep) in _SWEEPS.items():
        work = f"each further point of a sweep, {name}"
        yield _each_further(work, model, partial(_sweep, *sweep), points, rounds, 50)
    with tempfile.TemporaryDirectory() as folder:
        for kind in "series", "noise", "intervention":
            work, overrides = f"each further change, {kind}", partial(_changing, kind, folder)
            yield _each_further(work, "contact", overrides, changes, rounds, 5)
