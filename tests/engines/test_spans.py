"""Rules that span sites, against exact results. test_exactness.py has their master equations."""

import numpy as np
import pytest
from scipy import special

from hpcsim.engines.serial.plan import SerialPlan
from hpcsim.process.pairs import with_pairs_as_sums
from hpcsim.spec.lowering import lower
from tests.engines.driving import SERIAL, advance, started
from tests.engines.faulty import COSTLY, failure
from tests.reference import tiny
from tests.reference.agreement import LEVEL, against_master, assert_agrees, mean_agrees, sample
from tests.reference.closed_forms import finals
from tests.reference.master import solve
from tests.support import point

each_method = pytest.mark.parametrize("way", ["split", "serial"])


def on_a_line(rates, start):
    model = {"kind": "states", "species": ["empty", "A"], "rates": rates}
    return {"model": model, "space": {"shape": [100_000]}, "initial": {"A": start}}


@pytest.mark.validation
@each_method
def test_annihilating_walkers_thin_out_as_a_bessel_function(way):
    walkers = on_a_line({"A | empty -> empty | A": 1, "A | A -> empty | empty": 1}, 1)
    for time in (0.5, 4, 50):
        found = finals(walkers, {}, time, 200, way).mean(axis=1)
        assert mean_agrees(found, special.ive(0, 2 * time)) > LEVEL
        assert mean_agrees(found, special.ive(0, 2 * time * 1.03)) < LEVEL


@pytest.mark.validation
@each_method
def test_dimers_jam_at_flory_s_cover_and_then_cost_nothing(way):
    dimers = on_a_line({"empty | empty -> A | A": 1}, 0)
    found = finals(dimers, {"output.times": [0]}, 1e12, 20, way).mean(axis=1)
    assert mean_agrees(found, 1 - np.exp(-2)) > LEVEL > mean_agrees(found, 1 - np.exp(-2.06))


@pytest.mark.validation
@each_method
def test_cars_on_a_ring_have_their_exact_current(way):
    cars, sites, hops = 7, 20, []
    box = {"from": [0], "to": [cars], "car": 1}
    run = point(
        "exclusion", {"space.shape": [sites], "initial": {"car": 0, "region": [box]}, "run.seed": 1}
    )
    engine = started(run, way=way)
    for replicate in range(20):
        engine.start(replicate)
        advance(engine, run, [500])
        before = engine.events
        advance(engine, run, [5500])
        hops.append((engine.events - before) / 5000)
    exact = cars * (sites - cars) / (sites - 1)
    assert mean_agrees(hops, exact) > LEVEL > mean_agrees(hops, exact * 1.03)


@pytest.mark.parametrize("name", [name for name in tiny.SPANNING if "ring-long" in name])
def test_the_tiny_systems_meant_for_tries_can_go_by_them(name):
    assert (SerialPlan(tiny.case(name)).tries is not None) == name.startswith(
        ("herd", "mimic", "ape", "drift", "shade")
    )


def test_a_try_sums_a_kernel_only_where_the_rate_is_not_linear_in_it():
    def sums(rate):
        run = point("spatial-logistic", {'model.rates."plant -> 0"': rate})
        return "for " in SerialPlan(run).tries.functions

    near = "near(plant, shade)"
    assert not any(map(sums, [f"d + c * {near}", f"plant * {near} / c", "near(plant^2, shade)"]))
    assert all(map(sums, [f"{near} * {near}", f"{near} / (1 + {near})", f"exp(-{near})"]))


@pytest.mark.validation
def test_a_rate_that_tries_read_from_far_and_is_three_percent_off_is_caught():
    found = sample(tiny.case("shade-ring-long"), 16_000, way="tries")
    assert_agrees(against_master(found, tiny.solution("shade-ring-long")))
    for parameter in "shade", "turn", "roam", "food":
        wrong = tiny.solution("shade-ring-long", **{parameter: 1.03})
        assert against_master(found, wrong)[0] < LEVEL, parameter


def contact(rule="occupied | empty -> occupied | occupied", rate="lambda"):
    rates = {rule: rate, "occupied -> empty": 1}
    model = {"kind": "states", "species": ["empty", "occupied"], "rates": rates}
    return {"model": model, "parameters": {"lambda": 3}}


@pytest.mark.slow
@each_method
def test_a_contact_process_with_a_bar_is_run_as_a_sum_with_the_same_law(way):
    run = tiny.build(contact(), [[1, 0, 0], [0, 0, 1]], 2, boundary="closed")
    assert run.model.spans and not with_pairs_as_sums(lower(run)).spans
    assert_agrees(against_master(sample(run, 4000, way=way), solve(run)))


@pytest.mark.parametrize(
    ("source", "settings"),
    [
        (contact(), {"space.shape": [1, 9]}),  # a site would be its own neighbour
        (contact(), {"model.rates.occupied -> empty": "frac(empty)"}),  # of eight neighbours
        (contact(rate="lambda * (1 + dx)"), {}),
        (contact("occupied | empty -> empty | occupied"), {}),
    ],
)
def test_a_pair_that_is_not_a_plain_sum_is_left_alone(source, settings):
    assert with_pairs_as_sums(lower(point(source, settings))).spans


@pytest.mark.validation
@pytest.mark.parametrize("way", [*SERIAL, "split"])
def test_a_fault_with_a_partner_names_its_rule(way):
    make, words = COSTLY["partner"]
    message, _ = failure(started(make(), way=way), make())
    assert all(word in message for word in words), message


@pytest.mark.validation
def test_a_rate_that_grows_with_a_partner_patch_follows_its_master_equation_past_any_cap():
    source = {
        "model": {"kind": "particles", "species": ["A"], "move": {"A": "0.1 + there(A)^2 / 50"}}
    }
    run = tiny.build(source, [[9, 8, 0]], 2, approach="patch")
    assert_agrees(against_master(sample(run, 4000), solve(run)))


@pytest.mark.validation
@each_method
@pytest.mark.parametrize("rule", [("A | B -> B | B", 2), ("A -> 0 | B", "there(B + A)")])
def test_partners_from_a_wide_kernel_are_found_through_a_kept_sum(way, rule):
    rates = {rule[0]: {"rate": rule[1], "over": "far"}, "B -> A": 1}
    far = {"far": {"weights": np.arange(1.0, 32).tolist()}}
    source = {"model": {"kind": "particles", "species": ["A", "B"], "rates": rates}}
    run = tiny.build(source, [[2, 0, 0, 1], [0, 1, 0, 0]], 2, kernels=far)
    assert_agrees(against_master(sample(run, 8000, way=way), solve(run)))
