"""Traits follow their laws under the serial method: on lattices, on networks and in patches."""

import math

import numpy as np
import pytest
from scipy import stats

import hpcsim
from tests.engines.driving import advance, engine_by, outcome, restored, started
from tests.engines.traits.strains import (
    EDGES,
    PATCH,
    SHAPE,
    SLOW,
    STRAINS,
    TRIED,
    VALIDATION,
    document,
)
from tests.reference import master, traits
from tests.reference.agreement import LEVEL, assert_agrees, frequencies_agree, mean_agrees
from tests.support import point


def as_states(source):
    """The same model, with v = 0 and v = 1 written out as the states L and H."""
    around = "" if source is TRIED else " + 0.3 * near(H) / (1 + near(L + H))"
    rates = {
        "L | S -> L | L": "b * (1 - mu)",
        "L | S -> L | H": "b * mu",
        "H | S -> H | H": "3 * b * (1 - mu)",
        "H | S -> H | L": "3 * b * mu",
        "L | H -> L | L": "c",
        "L -> S": f"g / top{around}",
        "H -> S": f"2 * g / (top - 1){around}",
    }
    parameters = {name: source["parameters"][name] for name in ("b", "c", "g", "top", "mu")}
    return document(["S", "L", "H"], {}, rates, parameters=parameters)


@pytest.mark.parametrize(
    ("source", "space", "way"),
    [
        pytest.param(TRIED, "lattice", "tries", id="tries"),
        pytest.param(TRIED, "lattice", "alternating", id="alternating", marks=VALIDATION),
        pytest.param(STRAINS, "lattice", "rates", id="rates", marks=VALIDATION),
        pytest.param(STRAINS, "patch", "serial", id="patch", marks=SLOW),
        pytest.param(STRAINS, "network", "serial", id="network", marks=VALIDATION),
    ],
)
def test_a_trait_with_two_values_has_the_law_of_two_states(source, space, way):
    def tiny(model, first, **parameters):
        where = {"network": {"edges": EDGES, "directed": True}}
        start = {first: 0, "region": [{"from": [0], "to": [1], first: 1}]}
        model = model | {"space": where if space == "network" else {"shape": [4]}, "initial": start}
        keys = {f"parameters.{name}": value for name, value in parameters.items()}
        return point(model, keys | {"run.until": 0.8} | (PATCH if space == "patch" else {}))

    run, states = tiny(source, "I"), np.zeros((60_000, 4), int)
    engine = engine_by(way, run)
    for replicate, row in enumerate(states):
        engine.start(replicate)
        advance(engine, run, [run.until])
        row[:] = engine.snapshot() + engine.traits()[0]

    def agreement(**parameters):
        law = master.solve(tiny(as_states(source), "L", **parameters))
        whole = frequencies_agree(law.tally(np.eye(3, dtype=int)[states])[:-1], law.chances)
        infected = mean_agrees((states > 0).sum(axis=1), law.mean_totals()[1:].sum())
        return min(whole, infected)

    assert agreement() > LEVEL
    assert agreement(b=1.5 * 1.04) < LEVEL


@VALIDATION
@pytest.mark.parametrize("way", ["tries", "rates", "split"])
@pytest.mark.parametrize("space", ["kernel", "neighbourhood"])
def test_rates_that_read_widely_follow_their_master_equation(space, way):
    over, far = ("far", ", far") if space == "kernel" else (space, "")
    rates = {
        "I | S -> I | I": {"rate": "b * (1 + v)", "over": over, "pass": {"v": "abs(v - 1)"}},
        "I | I -> I | I": {"rate": "b * v * (v > there(v))", "over": over, "set": {"kind": "new"}},
        "I -> S": f"0.3 + a * same(kind{far})",
    }
    kernels = {"far": {"weights": [1] * 12 + [9, 30, 0, 20, 5] + [1] * 12}} if far else {}
    source = document(
        ["S", "I"],
        {"v": {"of": "I", "start": 1}, "kind": {"of": "I", "label": True, "start": 0}},
        rates,
        space={"shape": [4], "boundary": "closed", "radius": 1 if far else 14, "kernels": kernels},
        initial={"I": 0, "region": [{"from": [0], "to": [3], "I": 1}]},
        parameters={"b": 2 if far else 8, "a": (a := 3 if far else 0.7)},
    )
    run, other = (point(source, {"run.until": 1, "parameters.a": one}) for one in (a, a * 1.06))
    found = traits.ends(run, 40_000, way)
    assert_agrees(traits.against_law(run, found, traits.solve(run)))
    assert traits.against_law(run, found, traits.solve(other))[0] < LEVEL


@VALIDATION
@pytest.mark.parametrize("way", ["rates", "split"])
@pytest.mark.parametrize(
    ("rule", "rate"),
    [("S | I -> I | I", "3 * there(v)"), ("S -> I", "0.4 * near(v)"), ("I | S -> I | I", "3 * v")],
)
def test_a_cap_far_above_a_trait_wastes_no_candidates(rule, rate, way):
    mutation = {"rate": 1, "set": {"v": "min(1000, max(0, v + normal(0, 0.01)))"}}
    rates = {rule: rate, "I -> I": mutation, "I -> S": 1}
    source = document(["S", "I"], {"v": {"of": "I", "start": 1}}, rates, initial={"I": 0.5})
    advance(engine := started(run := point(source, SHAPE), 0, way), run, [5])
    assert engine.counters()["candidates"] < 4 * engine.events


#: One case in a hundred has a weight of `big`, so a well-mixed actor is often picked by weight.
RARE = "1 + (big - 1) * binomial(1, 0.01)"
UNEVEN = document(
    ["S", "I"],
    {"v": {"of": "I", "start": 1}},
    {"I | S -> I | I": {"rate": "b * v * (1 + frac(S))", "pass": {"v": RARE}}, "I -> S": "v^0.2"},
    parameters={"b": 0.6, "big": 300},
    space={"shape": [1000]},
    initial={"I": {"count": 200}},
)


@SLOW
def test_very_uneven_weights_keep_the_law_and_waste_few_candidates():
    def infected(run):
        engine, found = engine_by(None, run), np.zeros(1500)
        for replicate in range(len(found)):
            engine.start(replicate)
            advance(engine, run, [6])
            found[replicate] = np.count_nonzero(engine.snapshot())
        return found, engine.counters().get("candidates", 0) / engine.events

    rates = {"L -> S": 1, "H -> S": "big^0.2"}
    for new, share in ("L", 0.99), ("H", 0.01):
        rates[f"S -> {new}"] = f"{share} * b * (frac(L) + big * frac(H)) * (1 + frac(S) + 1 / 999)"
    states = UNEVEN | document(["S", "L", "H"], {}, rates, initial={"L": {"count": 200}})
    found, wasted = infected(point(UNEVEN, PATCH))
    for b, agrees in (0.6, True), (0.6 * 1.03, False):
        truth = infected(point(states, PATCH | {"parameters.b": b}))[0]
        assert (stats.ttest_ind(found, truth).pvalue > LEVEL) == agrees
    assert wasted < 8


@SLOW
def test_picking_by_weight_outlasts_a_resume():
    run = point(UNEVEN, PATCH | {"parameters.big": 30})
    advance(whole := started(run, 3), run, [60])
    engine, by_weight = started(run, 3), []
    for time in np.arange(1, 121) / 2:
        advance(engine, run, [time])
        by_weight.append(engine._work.mixed.per_weight.any())
        engine = restored(engine, run, 3, None)
    assert np.count_nonzero(np.diff(by_weight)) > 3
    np.testing.assert_equal((outcome(engine), engine.traits()), (outcome(whole), whole.traits()))


@VALIDATION
def test_well_mixed_abundances_follow_the_formula_of_ewens():
    sites, theta, rows = 12, 2.0, 60_000
    rates = {
        "tree | tree -> tree | tree": {"rate": 1, "pass": {"kind": "kind"}},
        "tree -> tree": {"rate": theta / (sites - 1), "set": {"kind": "new"}},
    }
    forest = document(["tree"], {"kind": {"of": "tree", "label": True, "start": 0}}, rates)
    run = point(forest, {"space.shape": [sites]} | PATCH)
    engine, labels = started(run), np.empty((rows, sites), np.int64)
    # Each look is some ten lifetimes of a kind after the last.
    for number, row in enumerate(labels):
        advance(engine, run, [60.0 * (number + 1)])
        row[:] = engine.traits()[0]
    sizes = np.sort((labels[:, :, None] == labels[:, None]).sum(axis=2), axis=1)
    partitions, counts = np.unique(sizes, axis=0, return_counts=True)

    def chance(partition, theta):
        kinds = np.bincount(partition)[1:] // np.arange(1, partition.max() + 1)
        ways = ((theta / size) ** n / math.factorial(n) for size, n in enumerate(kinds, 1))
        return math.prod(ways) * math.factorial(sites) / np.prod(theta + np.arange(sites))

    def agreement(theta):
        chances = np.array([chance(one, theta) for one in partitions])
        whole = frequencies_agree(np.append(counts, 0), np.append(chances, 1 - chances.sum()))
        richness = np.sum(theta / (theta + np.arange(sites)))
        return min(whole, mean_agrees((1 / sizes).sum(axis=1), richness))

    assert agreement(theta) > LEVEL
    assert agreement(theta * 1.03) < LEVEL


@VALIDATION
@pytest.mark.parametrize("g", [0.1, 0.3])
def test_well_mixed_virulence_evolves_to_the_root_of_g(g):
    """Selection closes a gap in a time of about 200, so the first 1500 are left out."""
    rates = {
        "I | S -> I | I": {"rate": "3 * v", "pass": {"v": "max(0, v + normal(0, 0.01))"}},
        "I -> S": "g + v^2",
    }
    source = document(["S", "I"], {"v": {"of": "I", "start": 0.8}}, rates, parameters={"g": g})
    run = point(source, {"space.shape": [2000], "initial.I": 0.5} | PATCH)
    engine, means = engine_by(None, run), np.zeros(16)
    for replicate in range(len(means)):
        engine.start(replicate)
        for time in (times := np.arange(1500, 4000, 20)):
            advance(engine, run, [time])
            means[replicate] += engine.traits()[0][engine.snapshot() == 1].mean() / len(times)
    assert mean_agrees(means, math.sqrt(g)) > LEVEL
    assert mean_agrees(means, math.sqrt(g) * 1.03) < LEVEL


@VALIDATION
def test_compare_gives_patches_as_many_neighbours_as_the_lattice_has():
    """With one label in all, `same` is `near`, which would be 287 among these patches."""
    rates = {"I | S -> I | I": 4, "I -> S": "0.2 * same(kind)"}
    source = document(["S", "I"], {"kind": {"of": "I", "label": True, "start": 0}}, rates)
    found = hpcsim.compare(source, SHAPE | {"initial.I": 0.5, "run.until": 400})
    assert found["approaches"]["patch"]["mean"]["I"] == pytest.approx(4 / (4 + 0.2 * 8), abs=0.01)
    assert "reads a trait" in found["skipped"]["ode"]


@VALIDATION
def test_each_draw_has_its_law():
    laws = {
        "normal(2, 3)": stats.norm(2, 3),
        "uniform(-1, 4)": stats.uniform(-1, 5),
        "exponential(2)": stats.expon(scale=2),
        "poisson(3)": stats.poisson(3),
        "poisson(90)": stats.poisson(90),
        "binomial(70, 0.4)": stats.binom(70, 0.4),
        "negative_binomial(4, 0.5)": stats.nbinom(0.5, 0.5 / 4.5),
        "normal(0, 1) - normal(0, 1)": stats.norm(0, math.sqrt(2)),
    }
    starts = {f"x{number}": {"of": "A", "start": text} for number, text in enumerate(laws)}
    again = {name: one["start"] for name, one in starts.items()}
    run = point(
        document(["A"], starts, {"A -> A": {"rate": 1, "set": again}}), {"space.shape": [400, 400]}
    )
    engine = started(run)
    for time in 0, 15:  # at the start, and once every site has had an event
        advance(engine, run, [time])
        values = np.array(engine.traits()).reshape(len(laws), -1)
        for found, law in zip(values, laws.values(), strict=True):
            cuts = np.unique(law.ppf(np.linspace(0.001, 0.999, 40)))
            counts = np.bincount(cuts.searchsorted(found), minlength=len(cuts) + 1)
            assert frequencies_agree(counts, np.diff([0, *law.cdf(cuts), 1])) > LEVEL
        others = np.corrcoef([*values, *np.roll(values, 1, axis=1)]) - np.eye(2 * len(laws))
        assert np.abs(others).max() < 5 / math.sqrt(values.shape[1])
