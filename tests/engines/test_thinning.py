"""A rate that has a bound is run, however it is spelt. One that passes its bound stops the run."""

import numpy as np
import pytest
from scipy import integrate

from hpcsim.engines.changing.steps import with_steps_cut
from hpcsim.engines.serial import particle_tries
from hpcsim.errors import ModelError
from hpcsim.expressions.algebra import multiply
from hpcsim.expressions.tree import Number
from hpcsim.process import thinning
from hpcsim.process.bounds import Bounds
from hpcsim.simulation import Simulation
from tests.engines.changing.worlds import changing, ends, p_value
from tests.engines.driving import advance, started
from tests.reference.agreement import LEVEL
from tests.reference.changing_law import law
from tests.reference.closed_forms import poisson_p

slow, validation = pytest.mark.slow, pytest.mark.validation


def particles(rates, shape=(3,), **run):
    return {
        "model": {"species": ["A", "B"], "rates": rates},
        "space": {"shape": list(shape)},
        "initial": {"A": 1, "region": [{"from": [0], "to": [1], "A": 0, "B": 1}]},
        "run": {"until": 1, "seed": 1, **run},
    }


def states(rates, shape=(3,), **run):
    start = [{"from": [0], "to": [1], "E": 1}, {"from": [1], "to": [2], "B": 1}]
    model = {"kind": "states", "species": ["E", "A", "B"], "rates": rates}
    return particles({}, shape, **run) | {"model": model, "initial": {"A": 1, "region": start}}


def arrivals(rate, until, sites=20_000):
    document = particles({"0 -> A": rate}, [sites], until=until)
    return document | {"initial": {"A": 0}, "parameters": {"K1": 20, "K2": 10}}


@pytest.mark.parametrize(
    ("rate", "until", "integral"),
    [
        ("(1 - t / 7.3)^1.5", 7.3, 7.3 / 2.5),
        ("(1 - exp(-t)) / t", 9, integrate.quad(lambda t: -np.expm1(-t) / t, 0, 9)[0]),
        ("(t - 5) / (exp(t - 5) - 1)", 6, integrate.quad(lambda s: s / np.expm1(s), -5, 1.0)[0]),
        ("40 / ((t < 5) * K1 + (t >= 5) * K2)", 7, 5 * 2 + 2 * 4),
        ("40 / ((mod(t, 2) < 1) * K1 + (mod(t, 2) >= 1) * K2)", 3, 2 + 4 + 2),
        ("3000 * (t >= 4000.3) * (t <= 4000.301)", 10_000, 3),
    ],
)
@slow
def test_a_bounded_rate_in_time_gives_poisson_arrivals(rate, until, integral):
    counts = ends(changing(arrivals(rate, until)), 1)[0, :, 0]
    assert poisson_p(counts, integral) > LEVEL > poisson_p(counts, 1.03 * integral)


def test_steps_are_cut_where_thinning_would_be_slow_or_have_no_bound():
    def steps(rate, sites):
        return len(with_steps_cut(changing(arrivals(rate, 1, sites))).steps)

    assert steps("3000 * (t >= 4000.3) * (t <= 4000.301)", 16) == 2
    assert steps("1 / ((t < 5) * (1 + x) + (t >= 5) * (2 + x))", 16) == 2
    assert steps("1 + (sin(1000 * t) > 0)", 16) == 0


@slow
def test_a_step_moves_with_a_parameter_that_is_set():
    simulation = Simulation(arrivals("3000 * (t >= 100 * K1) * (t <= 100 * K1 + 0.001)", 1))
    simulation.advance(10).set_parameter("K1", 1).advance(91)
    assert poisson_p(simulation.state[0], 3) > LEVEL


_LOTTERY = "(sin(3 * t)^2 * near(A))"
_WRAPPED = particles({"A -> B": "0.3 * near(A) + frac(B)"}, [2]) | {"initial": {"A": 1}}
_WRAPPED |= {
    "space": {"shape": [2], "radius": 2},
    "model": _WRAPPED["model"] | {"count_self": False},
}
SPELLINGS = {
    "time inside a sum": states({"A -> B": "exp(-near((A - E) * sin(t)^2))"}),
    "a mean inside a sum": states({"A -> B": "near((A - mean(A))^2)", "B -> A": 1}),
    "time on the partner": states({"A | E -> A | A": "exp(there((A - 1) * sin(3 * t)))"}),
    "a lottery": states({"E -> A": f"{_LOTTERY} / ({_LOTTERY} + near(B))", "B -> E": 1}),
    "one who is needed there": particles({"B | A -> B | B": "1 / there(A + B)"}, approach="patch"),
    "a neighbourhood that wraps": _WRAPPED,
    "a share there": particles({"A -> 0 | A": "there(B) / there(A + B)"}, approach="patch"),
}


@pytest.mark.parametrize(
    "name",
    [pytest.param(name, marks=validation if n else slow) for n, name in enumerate(SPELLINGS)],
)
def test_a_tiny_system_follows_its_master_equation(name):
    run = changing(SPELLINGS[name])
    assert p_value(law(run, 3), ends(run, 4000)) > LEVEL


def _halved(function):
    def wrapped(*arguments):
        found = function(*arguments)
        return multiply(Number(0.5), found) if hasattr(found, "name") else found and found / 2

    return wrapped


_SEASON, _SHARE, _LINKED = "1.5 + sin(t)", "0.1 + frac(A)", "1 / (1 + 0.1 * there(near(B)))"
#: A model, and the function whose bound is spoilt.
PATHS = {
    "gates of states": (states({"A -> B": _SEASON}, [300]), thinning, "_bound"),
    "gates of particles": (particles({"A -> B": _SEASON}, [300]), thinning, "_bound"),
    "gates that look around": (
        states({"A -> B": f"({_SEASON})^near(A)"}, [300]),
        thinning,
        "_bound",
    ),
    "gates with no space": (
        states({"A -> B": _SEASON}, [300], approach="patch"),
        thinning,
        "_bound",
    ),
    "a site's bound": (particles({"A -> B": _SHARE}, [300]), Bounds, "useful"),
    "partners of states": (states({"A | A -> A | B": _LINKED}, [300]), Bounds, "useful"),
    "partners of particles": (particles({"A -> 0 | B": _LINKED}, [300]), Bounds, "useful"),
}
WAYS = [
    (name, way)
    for name in PATHS
    for way in ([None] if "no space" in name else ["tries", "rates", "split"])
    if (name, way) not in [("a site's bound", "tries"), ("partners of particles", "tries")]
] + [("gates of states", "split-tries")]


@validation
@pytest.mark.parametrize(("name", "way"), WAYS)
def test_a_rate_above_its_bound_stops_the_run(name, way, monkeypatch):
    document, owner, function = PATHS[name]
    advance(started(run := changing(document), way=way), run, [1])
    monkeypatch.setattr(owner, function, _halved(getattr(owner, function)))
    with pytest.raises(ModelError, match="above the bound"):
        advance(started(run := changing(document), way=way), run, [1])


@slow
@pytest.mark.parametrize(
    "rate", [_SHARE, "0.1 + A", pytest.param("0.1 + near(A, neighbourhood)", marks=validation)]
)
def test_so_does_one_above_the_bound_of_an_individual(rate, monkeypatch):
    monkeypatch.setattr(particle_tries, "_ROUNDING", 0.5)
    with pytest.raises(ModelError, match="above the bound"):
        advance(started(run := changing(particles({"A -> B": rate}, [300])), way="tries"), run, [1])
