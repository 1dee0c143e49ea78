"""Runs that between them take every path of the serial kernel, for many batches."""

import dataclasses

import numpy as np

from tests.benchmarks.work import FIRE
from tests.engines import lattices
from tests.engines.driving import advance, outcome
from tests.reference import tiny


def _case(name, until):
    times = np.linspace(0, until, 9)
    return dataclasses.replace(tiny.case(name), times=times, until=until)


def _crowd():
    """It outgrows every bound, and must leave tries in the middle of a batch."""
    settings = {"initial": {"walker": 3}, "parameters.k": 1e-4}
    return lattices.lattice("logistic", [2, 2], 16, settings)


_RUNS = {
    **{name: lambda name=name: lattices.build(name) for name in ("game-dying", "colony")},
    "game": lambda: lattices.lattice("hawk-dove", [31, 17], 3),
    "holes": lambda: lattices.lattice("contact", [31, 17], 30, habitat=lattices.HOLES),
    "fire": lambda: lattices.lattice(FIRE, [60, 50], 6),
    "crowd": _crowd,
    **{
        name: lambda name=name: _case(name, 3000)
        for name in ("chase-long", "ambush-long", "ambush-patch-long", "brawl-long", "cycle-long")
        + ("spread-long", "spread-map-long", "sown-line-long")
        + ("herd-ring-long", "graze-ring-long", "graze-patch", "shade-ring-long")
    },
}
RUNS = list(_RUNS)


def build(name):
    return dataclasses.replace(_RUNS[name](), method="serial")


def history(engine, run):
    return advance(engine, run, run.times), outcome(engine)
