"""The pair approximation, against closed forms and the plain reference's rates."""

import itertools

import numpy as np
import pytest
import sympy

import hpcsim
from hpcsim.errors import InputError
from hpcsim.theory.pair_rates import PairRates
from hpcsim.theory.pairs import folded
from tests.reference import world
from tests.reference.whole import Whole, after
from tests.support import point

PAIR = {"run.approach": "pair"}


def contact_density(rate, z):
    return (rate * (z - 1) - z) / (rate * (z - 1) - 1)


def space(shape, neighbourhood="diamond", radius=1):
    return {"space": {"shape": shape, "neighbourhood": neighbourhood, "radius": radius}}


@pytest.mark.parametrize(
    ("z", "lattice"),
    [
        (2, space([50])),
        (4, space([50, 50])),
        (6, space([9, 9, 9])),
        (8, space([50, 50], "square")),
        (24, space([50, 50], "square", 2)),
    ],
)
def test_the_contact_process(z, lattice):
    settings = lattice | {"parameters.lambda": 3}
    density = hpcsim.Simulation("contact", settings | PAIR).advance(200).density
    _, inner = hpcsim.equilibria("contact", settings, approach="pair")["equilibria"]
    for found in density, inner["density"]:
        assert found["occupied"] == pytest.approx(contact_density(3, z), rel=1e-8)
    assert inner["stability"] == "stable"


def test_its_branches_meet_at_the_threshold():
    scan = hpcsim.equilibria("contact", approach="pair", vary="lambda", values=[1, 2, 3])
    assert scan["thresholds"][0]["value"] == pytest.approx(4 / 3, rel=1e-6)
    found = {(len(one["residents"]), one["stability"]): one for one in scan["branches"]}
    assert set(found) == {(1, "stable"), (1, "unstable"), (2, "stable")}
    living = found[2, "stable"]
    assert living["density"]["occupied"] == pytest.approx(contact_density(living["values"], 4))
    ends = living["values"][0], found[1, "stable"]["values"][-1], found[1, "unstable"]["values"][0]
    assert ends == pytest.approx([4 / 3] * 3, abs=2e-4)


MODELS = {
    "nonlinear": ("neuhauser-pacala", {}),
    "around the partner": ("prisoners-dilemma", {}),
    "lines": ("pair-contact", {}),
    "partners": ("lotka-volterra", {}),
    "stirred": ("rock-paper-scissors", {"model.stir": 0.7}),
    "automaton": ("dry-land", {"parameters.c": 0, "parameters.delta": 0}),
}


def exact_change(run, labels, chances, sites):
    """How the chances of each ordered pair on two sites change, over all these lattices."""
    count, whole = len(run.model.species), Whole(run, world.usable_sites(run))
    states = (labels[..., None] == np.arange(count)).astype(np.int16)

    def pairs(weights, states):
        return np.einsum("n,na,nb->ab", weights, states[:, sites[0]], states[:, sites[1]])

    if run.model.kind == "automaton":
        following = states.astype(float)
        for rule in run.model.rules:
            change = whole.tally(rule.right) - whole.tally(rule.left)
            following += whole.rate(rule, states)[..., None] * change
        return pairs(chances, following) - pairs(chances, states)
    found = np.zeros((count, count))
    for rates, changes in whole.channels(states):
        rows, at = np.nonzero(rates)
        flows = chances[rows] * rates[rows, at]
        found += pairs(flows, after(states, rows, at, changes)) - pairs(flows, states[rows])
    return found


@pytest.mark.parametrize("name", MODELS)
def test_its_rates_are_exact_where_the_sites_form_a_markov_chain(name):
    model, settings = MODELS[name]
    run = point(model, settings | space([8]))
    count = len(run.model.species)
    ordered = np.random.default_rng(1).random((count, count))
    ordered = (ordered + ordered.T) / (2 * ordered.sum())
    density = ordered.sum(axis=1)
    labels = np.array(list(itertools.product(range(count), repeat=8)))
    steps = (ordered / density[:, None])[labels[:, :-1], labels[:, 1:]]
    truth = exact_change(run, labels, density[labels[:, 0]] * steps.prod(axis=1), (3, 4))
    assert PairRates(run)(folded(ordered)) == pytest.approx(folded(truth), rel=1e-9)


@pytest.mark.slow
@pytest.mark.parametrize("name", ["nonlinear", "around the partner", "lines"])
def test_and_on_the_plane_where_they_are_independent(name):
    run, density = point(MODELS[name][0], space([4, 4])), np.array([0.3, 0.7])
    labels = np.array(list(itertools.product(range(2), repeat=16)))
    truth = exact_change(run, labels, density[labels].prod(axis=1), (5, 6))
    found = PairRates(run)(folded(np.outer(density, density)))
    assert found == pytest.approx(folded(truth), rel=1e-9)


@pytest.mark.parametrize("name", MODELS)
def test_the_written_equations_are_those_that_are_solved(name):
    model, settings = MODELS[name]
    run = point(model, settings)
    species, count = run.model.species, len(run.model.species)
    ordered = np.random.default_rng(2).random((count, count))
    ordered = (ordered + ordered.T) / (2 * ordered.sum())
    kinds = itertools.combinations_with_replacement(range(count), 2)
    at = {f"P({species[a]},{species[b]})": ordered[a, b] for a, b in kinds}
    values = at | dict(zip(species, ordered.sum(axis=1), strict=True)) | dict(run.parameters)
    values = {sympy.Symbol(name): value for name, value in values.items()}
    found = hpcsim.transform(model, settings, approach="pair", at=at)
    for equation in found["equations"].values():
        assert float(equation["sympy"].xreplace(values)) == pytest.approx(equation["value"])


@pytest.mark.parametrize(
    ("model", "state", "rates"),
    [
        # One that only dies, or leaves only products, does so at its own rate.
        ("lotka-volterra", "empty", {"predator": -0.2}),
        ("lotka-volterra", "prey", {"empty": -1}),
        ("sir", "R", {"I": -1}),
        # On a tree an infection has z - 1 ways on, and uses one up: beta (z - 2) / z - gamma.
        ("sir", "S", {"I": 4 * 6 / 8 - 1}),
    ],
)
def test_invasion_rates(model, state, rates):
    points = hpcsim.equilibria(model, approach="pair")["equilibria"]
    (alone,) = (one["invasion"] for one in points if one["density"][state] == 1)
    assert {name: alone[name] for name in rates} == pytest.approx(rates, rel=1e-5)
    assert max(abs(rate) for one in points for rate in one["invasion"].values()) < 4


def test_a_cull_thins_the_pairs_and_a_resume_keeps_them(tmp_path):
    cull = {"intervention": [{"time": 50, "survive": {"occupied": 0.5}}], "run.until": 50.001}
    settings = PAIR | cull | {"output": {"times": [50, 50.001], "snapshots": []}, "run.seed": 1}
    density = hpcsim.run("contact", settings).density.sel(species="occupied", time=[50, 50.001])
    before, later = density.values.ravel()
    # At rest half of an occupied site's neighbours are empty; after the cull, three quarters.
    assert before == pytest.approx(0.2)
    assert (later - before) / 0.001 == pytest.approx(0.2 * (2 * 0.75 - 1), rel=0.01)

    settings = PAIR | {"run.until": 3, "run.seed": 1, "output.snapshots": []}
    hpcsim.run("contact", settings | {"run.until": 1}, tmp_path / "a.h5")
    resumed = hpcsim.run("contact", settings, tmp_path / "a.h5", resume=True)
    assert np.array_equal(resumed.density, hpcsim.run("contact", settings).density)


def test_it_starts_from_the_pairs_of_a_clumped_start():
    block = {"occupied": 0, "region": [{"from": [0], "to": [50], "occupied": 1}]}
    start = hpcsim.Simulation("contact", PAIR | space([100]) | {"initial": block})
    # Two sites at the block's ends give birth at lambda / 2 each, and all 50 die at rate 1.
    assert (start.advance(1e-4).density["occupied"] - 0.5) / 1e-4 == pytest.approx(-0.48, rel=1e-3)


@pytest.mark.parametrize(
    ("model", "settings", "cause"),
    [
        ("hawk-dove", {}, "has particles"),
        ("nowak-may", {}, "reads theirs too"),
        ("exclusion", {}, "direction of a step"),
        ("contact", space([50, 50], "square", 9), "2 to 124 neighbours"),
        ("contact", {"space.habitat": {"destroyed": 0.1}}, "no space"),
    ],
)
def test_what_it_cannot_take_is_refused(model, settings, cause):
    with pytest.raises(InputError, match=cause):
        hpcsim.Simulation(model, settings | PAIR)
