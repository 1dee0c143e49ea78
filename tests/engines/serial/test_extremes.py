"""Rates and times far from 1, where rounding would show."""

import ast
import re

import numpy as np
import pytest
from scipy import stats

import hpcsim
from hpcsim.engines.serial.plan import SerialPlan
from tests.engines.driving import SERIAL, advance, started
from tests.reference import tiny
from tests.reference.agreement import LEVEL, frequencies_agree, mean_agrees
from tests.support import point


def decay(rates, sites):
    model = {"kind": "states", "species": ["A", "B", "C"], "rates": rates}
    source = {"model": model, "space": {"shape": [sites]}, "initial": {"A": 1}}
    return point(source, {"run.seed": 1, "run.until": 1})


def losses(run, way, until, replicates):
    engine, found = started(run, way=way), []
    for replicate in range(replicates):
        engine.start(replicate)
        advance(engine, run, [until])
        found.append(engine.extinction_times())
    return np.array(found)


@pytest.mark.parametrize("way", SERIAL)
@pytest.mark.parametrize("rate", [1e-12, 1, 1e12])
def test_the_last_of_many_goes_at_the_greatest_of_their_waits(rate, way):
    run = decay({"A -> B": rate, "B -> C": 0}, 700)
    waits = losses(run, way, 60 / rate, 3000)[:, 0] * rate
    fits = [stats.kstest((-np.expm1(-k * waits)) ** 700, "uniform").pvalue for k in (1, 1.03)]
    assert fits[0] > LEVEL > fits[1]


def test_a_short_wait_counts_after_a_long_one():
    """Its mean is a few dozen of the smallest steps that a float can take at that time."""
    run = decay({"A -> B": 1e-8, "B -> C": 1e6}, 1)
    times = losses(run, "serial", 1e11, 40_000)
    waits = (times[:, 1] - times[:, 0]) * 1e6
    assert mean_agrees(waits, 1) > LEVEL > mean_agrees(waits, 1.03)


@pytest.mark.parametrize("way", SERIAL)
def test_a_million_on_one_site_die_at_their_rate(way):
    settings = {"space.shape": [1], "initial": {"walker": 10**6}, "run.max_count": 2 * 10**6}
    run = point("logistic", settings | {"parameters.k": 1e-6, "parameters.b": 0, "run.seed": 1})
    left = advance(started(run, way=way), run, [0.25])[0, 0]
    assert abs(left - 8e5) < 4 * np.sqrt(1e6 * 0.8 * 0.2)  # n' = -k n^2, with less noise than this


def test_the_master_equation_sees_every_part_of_the_kernel():
    seen = set()
    for name in tiny.CASES.keys() - tiny.COSTLY:
        if (run := tiny.case(name)).method:
            lines = re.findall(r"^([A-Z_]+) = (True|False|\d+)$", SerialPlan(run).source(), re.M)
            constants = {key: ast.literal_eval(value) for key, value in lines}
            constants["DEBTS"] = constants.get("KINDS", 0) > constants.get("ACTORS", np.inf)
            constants["INFLOW"] = constants.get("ACTORS", 0) > constants["SPECIES"]
            seen |= {(key, bool(value)) for key, value in constants.items()}
    parts = "TRIES DENSE LOOKS SHARES FACTORS DEBTS INFLOW PATCHES ONE_CLASS TABLE STIR WALLS MAPS"
    assert {(part, on) for part in parts.split() for on in (False, True)} <= seen


@pytest.mark.validation
@pytest.mark.parametrize("boundary", ["periodic", "absorbing"])
def test_arrivals_on_a_single_site_are_poisson(boundary):
    """A move goes nowhere on a periodic lattice, and over an absorbing edge is a loss."""
    rules = {"species": ["A"], "rates": {"0 -> A": 6, "A -> 0": 0.5}, "move": {"A": 1}}
    space = {"shape": [1], "boundary": boundary}
    keys = {"initial.A": 0, "run.until": 1.5, "run.seed": 1, "run.replicates": 20_000}
    assert "direct method" in hpcsim.check({"model": rules, "space": space}, keys)["algorithm"]
    found = hpcsim.run({"model": rules, "space": space}, keys).density[0, :, -1, 0].values
    loss = 0.5 + (boundary == "absorbing")
    mean, counts = 6 / loss * -np.expm1(-1.5 * loss), np.bincount(found.astype(int), minlength=60)
    true, off = (stats.poisson.pmf(range(60), factor * mean) for factor in (1, 1.03))
    assert frequencies_agree(counts, true) > LEVEL > frequencies_agree(counts, off)
