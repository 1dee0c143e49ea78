"""Rates that read the time or a mean, against exact laws."""

import dataclasses
import itertools
import json

import numpy as np
import pytest
from scipy import integrate, stats

from hpcsim.engines.changing import ranges
from hpcsim.errors import ModelError
from hpcsim.expressions.tree import Live, Parameter, rewrite
from tests.engines.changing.worlds import ARRIVALS, LIVE, changing, ends, p_value
from tests.engines.driving import SERIAL, advance, outcome, restored, started, ways
from tests.reference import changes, synchronous
from tests.reference.agreement import LEVEL, frequencies_agree
from tests.reference.closed_forms import poisson_p

slow, validation = pytest.mark.slow, pytest.mark.validation


def _ways(name):
    run = changing(LIVE[name])
    return SERIAL if run.model.means else ways(run)


def _cases(cases, in_ci=()):
    return [pytest.param(*case, marks=slow if case in in_ci else validation) for case in cases]


def exact(run, factor=1.0):
    states = changes.all_states(run, 5)
    return changes.followed(run, states, changes.through_time(run, states, factor))


@pytest.mark.parametrize(
    ("name", "way"),
    _cases([(name, way) for name in LIVE for way in _ways(name)], [("dry-land", "serial")]),
)
def test_a_tiny_system_follows_its_master_equation(name, way):
    run = changing(LIVE[name])
    assert p_value(exact(run), ends(run, 2500, way)) > LEVEL


@validation
@pytest.mark.parametrize("way", ["tries", "rates", "split"])
def test_that_fails_when_the_rates_are_three_percent_off(way):
    run = changing(LIVE["seasons"])
    counts = ends(run, 200_000, way)
    assert p_value(exact(run), counts) > LEVEL > p_value(exact(run, 1.03), counts)


@validation
@pytest.mark.parametrize("name", ["seasons", "decay"])
@pytest.mark.parametrize("way", ["serial", "split"])
def test_short_stretches_leave_the_law_as_it_is(name, way, monkeypatch):
    monkeypatch.setattr(ranges, "_LEG", 0.2)
    monkeypatch.setattr(ranges, "LEG_PER_SITE", 0)
    run = changing(LIVE[name])
    advance(engine := started(run, way=way), run, [run.until])
    assert engine.save().scalars["leg"] > 1
    assert p_value(exact(run), ends(run, 2500, way)) > LEVEL


@validation
@pytest.mark.parametrize("name", ["dry-land", "tangled", "pairs", "births", "seeds"])
def test_so_do_patches(name):
    model = LIVE[name]["model"] | {
        "let": {"room": "mean(A) < 4.5 / sites", "wave": "1 + sin(4 * t)"}
    }
    run = changing(LIVE[name], model=model, run={"approach": "patch"})
    law = exact(run) if run.model.kind == "particles" else exact(run).shuffled()
    assert p_value(law, ends(run, 4000)) > LEVEL


@pytest.mark.parametrize(("method",), _cases([("serial",), ("split",)]))
def test_a_mean_that_is_held_follows_its_own_chain(method):
    """From each refresh the state has a generator of its own, which an intervention leaves be."""
    rates = {"E -> A": "4 * mean(A)^2", "A -> B": "0.3 / (mean(B) + 0.1)", "B -> E": 1}
    cull = [{"time": time, "survive": {"A": 0.7}} for time in (0.5, 0.75)]
    settings = {"refresh": 0.5, "method": method}
    run = changing(LIVE["seasons"], model={"rates": rates}, run=settings, intervention=cull)
    states = changes.all_states(run, 0)

    def plain(node):
        return Parameter(node.name) if isinstance(node, Live) else node

    held = run.with_rules(
        dataclasses.replace(r, rate=rewrite(r.rate, plain)) for r in run.model.rules
    )
    thin = changes.on_sites(
        states, range(4), changes.between_states([[1, 0, 0], [0.3, 0.7, 0], [0, 0, 1]])
    )
    whole, cut = np.zeros((2, len(states), len(states)))
    for row, (_, a, b) in enumerate(states.mean(axis=1)):
        half = changes.linalg.expm(changes.flow(held, states, **{"mean(A)": a, "mean(B)": b}) / 4)
        whole[row], cut[row] = half[row] @ half, half[row] @ thin @ half
    assert (
        p_value(changes.followed(run, states, [whole, thin, cut, whole]), ends(run, 2500)) > LEVEL
    )


@pytest.mark.parametrize(("method",), _cases([("serial",), ("split",)], [("split",)]))
def test_arrivals_that_vary_in_time_and_place_are_poisson(method):
    rates = {"0 -> A": "exp(t / 2) * (1.1 + sin(3 * t + mod(x, 2))) + (y < 100 * t)", "A -> 0": 0.5}
    run = changing(
        ARRIVALS, model={"rates": rates}, space={"shape": [400, 300]}, run={"method": method}
    )
    counts = ends(run, 1).reshape(400, 300)

    def rate(t, x):
        return np.exp(t / 2) * (1.1 + np.sin(3 * t + x)) * np.exp((t - 3) / 2)

    front = 2 - 2 * np.exp((np.minimum(np.arange(400) / 100, 3) - 3) / 2)
    for x in 0, 1:
        steady = integrate.quad(rate, 0, 3, args=(x,))[0]
        assert (
            poisson_p(counts[300:, x::2], steady)
            > LEVEL
            > poisson_p(counts[300:, x::2], 1.03 * steady)
        )
        rows, means = counts[:, x::2].sum(axis=1), 150 * (steady + front)
        assert stats.chi2.sf(((rows - means) ** 2 / means).sum(), 400) > LEVEL


@validation
@pytest.mark.parametrize("way", ["tries", "rates", "alternating"])
def test_births_at_a_mean_make_a_yule_process_across_many_bands(way):
    model = {"rates": {"0 -> A": "mean(A)"}}
    start = {"A": 0, "region": [{"from": [0], "to": [1], "A": 3}]}
    run = changing(ARRIVALS, model=model, space={"shape": [16]}, initial=start, run={"until": 4})
    born = ends(run, 12_000, way).sum(axis=(1, 2)) - 3
    seen = np.bincount(born // 40, minlength=60)

    def law(rate):
        return np.diff(stats.nbinom.cdf(40 * np.arange(61) - 1, 3, np.exp(-4 * rate)))

    assert frequencies_agree(seen, law(1)) > LEVEL > frequencies_agree(seen, law(1.03))


AUTOMATA = {
    "table": {"E -> A": "(mean(A) + frac(A)) * (0.4 + 0.1 * sin(t)) * (1 - mod(x, 2) / 3)"},
    "around": {"E -> A": "near(A * mean(A + B) * cos(t)^2) / 8"},
}


def automaton(name, shape, **tables):
    chances = AUTOMATA[name] | {
        "A -> B": "0.1 + 0.3 * mod(t, 2)",
        "B -> E": "9 * mean(B) / (9 + sites)",
    }
    model = {"kind": "automaton", "species": ["E", "A", "B"], "probabilities": chances}
    document = {
        "model": model,
        "initial": {"A": 0.5},
        "space": {"shape": shape},
        "run": {"seed": 1},
    }
    return changing(document, **tables)


@pytest.mark.parametrize(
    ("name", "shape"),
    _cases([("table", [30, 70]), ("table", [3, 4]), ("around", [9, 11])], [("table", [30, 70])]),
)
def test_an_automaton_matches_the_plain_one(name, shape):
    run = automaton(name, shape)
    engine = started(run)
    expected = list(synchronous.trajectory(run, 0, engine.snapshot(), 12))
    for step in 1, 2, 7, 12:
        advance(engine, run, [step])
        np.testing.assert_array_equal(engine.snapshot(), expected[step - 1])


@validation
@pytest.mark.parametrize("approach", ["ode", "patch", "lattice"])
def test_an_automaton_s_time_goes_on_across_a_change(approach):
    model = {"probabilities": {"E -> A": "0.1 * t * mean(E)"}}
    cull = [{"time": 2, "survive": {"A": 0.5}}]
    run = automaton(
        "table", [1000, 1000], model=model, intervention=cull, run={"approach": approach}
    )
    empty = 0.5
    for step in range(5):
        empty -= 0.1 * step * empty**2
        empty += (1 - empty) / 2 * (step == 1)
    error = 1e-12 if approach == "ode" else 4 * 0.5 / 1000
    assert advance(started(run), run, [5])[0, 0] == pytest.approx(empty, abs=error)


def _limit(rates, approach, **tables):
    model = {"species": ["A"], "rates": rates} | tables.pop("model", {})
    settings = {"approach": approach, "tolerance": 1e-9, "until": 2000}
    document = {"model": model, "initial": {"A": 1}, "space": {"shape": [4]}, "run": settings}
    return changing(document, **tables)


@pytest.mark.parametrize(
    "approach", _cases([("ode",), ("pde",), ("poisson-ode",), ("poisson-pde",)], [("ode",)])
)
def test_a_limit_reads_both_and_steps_over_no_pulse(approach):
    rates = {
        "A -> 2 A": "1 + 0.5 * sin(t) * (t < 20) + (t > 900.3) * (t < 900.4)",
        "A -> 0": "mean(A)",
    }
    run = _limit(rates, approach, intervention=[{"time": 2, "survive": {"A": 0.5}}])

    def solved(start, begin, end, rate):
        return integrate.solve_ivp(
            lambda t, u: u * (rate(t) - u), (begin, end), [start], rtol=1e-11, atol=0
        ).y[0, -1]

    def season(t):
        return 1 + 0.5 * np.sin(t)

    early = solved(solved(1, 0, 2, season) / 2, 2, 5, season)
    late = solved(solved(1, 0, 0.1, lambda _: 2), 0, 0.6, lambda _: 1)
    np.testing.assert_allclose(advance(started(run), run, [5, 901])[:, 0], [early, late], rtol=1e-6)


@validation
@pytest.mark.parametrize("approach", ["ode", "pde"])
def test_a_limit_sees_a_jump_wherever_it_falls_in_a_step(approach):
    for moment in np.linspace(1.01, 1.99, 25):
        run = _limit({"0 -> A": "t > on"}, approach, parameters={"on": moment})
        assert advance(started(run), run, [3])[0, 0] == pytest.approx(4 - moment, rel=1e-7)


@validation
@pytest.mark.parametrize("approach", ["ode", "pde"])
def test_a_limit_comes_to_rest_on_a_threshold_in_a_mean(approach):
    run = _limit({"0 -> A": "5 * (mean(A) < 2)", "A -> 0": 1}, approach, run={"tolerance": 1e-5})
    assert advance(started(run), run, [5])[0, 0] == pytest.approx(2, rel=0.01)


@validation
def test_a_mean_within_a_poisson_sum():
    run, counts = _limit({"A -> 0": "sqrt(A + mean(A) + t)"}, "poisson-ode"), np.arange(60)

    def loss(t, u):
        return -stats.poisson.pmf(counts, u) @ (counts * np.sqrt(counts + u + t))

    expected = integrate.solve_ivp(loss, (0, 1), [1], rtol=1e-10, atol=0).y[:, -1]
    np.testing.assert_allclose(advance(started(run), run, [1])[0], expected, rtol=1e-6)


@validation
def test_a_pde_s_jumps_and_kernels_read_them_too():
    start = {"A": 0, "region": [{"from": [0], "to": [1], "A": 4}]}
    rates = {"A -> 0": "x * t / 4", "A -> A | A": "mean(A) * cos(t)^2"}
    run = _limit(rates, "pde", model={"move": {"A": "t + mean(A)"}}, initial=start)

    def change(t, u):
        around = (np.roll(u, 1) + np.roll(u, -1)) / 2
        return (
            (t + u.mean()) * (around - u)
            + u.mean() * np.cos(t) ** 2 * around
            - np.arange(4) * t / 4 * u
        )

    advance(engine := started(run), run, [0.9])
    expected = integrate.solve_ivp(change, (0, 0.9), [4, 0, 0, 0], rtol=1e-11, atol=1e-12).y[:, -1]
    np.testing.assert_allclose(engine.snapshot()[0], expected, rtol=1e-6)


def _safe(document):
    """A mean that is held may be 0 while its species is there, so no rate may divide by it."""
    return json.loads(json.dumps(document).replace("/ mean(B)", "/ (mean(B) + 0.01)"))


WAYS = [
    *itertools.product(["seasons", "decay"], [{"method": "serial"}, {"method": "split"}]),
    *itertools.product(
        ["dry-land", "births", "tangled"], [{}, {"refresh": 0.2, "method": "split"}]
    ),
    *(("dry-land", how) for how in [{"refresh": 0.2}, {"approach": "patch"}, {"approach": "ode"}]),
    ("births", {"approach": "pde"}),
]


@pytest.mark.parametrize(("name", "how"), _cases(WAYS, [("dry-land", {})]), ids=str)
def test_neither_outputs_nor_a_checkpoint_at_any_of_them_alter_the_end(name, how):
    holes = {} if how.get("approach") in ("patch", "ode") else {"habitat": {"destroyed": 0.1}}
    cull = [{"time": 0.6, "every": 0.3, "survive": {"A": 0.8}}]
    run = changing(_safe(LIVE[name]), space={"shape": [900]} | holes, run=how, intervention=cull)
    advance(straight := started(run, 3), run, [1.5])
    engine = started(run, 3)
    for time in [0, 0.01, 0.2, 0.33, 0.6, 0.9, 1, 1.5]:
        advance(engine, run, [time])
        engine = restored(engine, run, 3)
    np.testing.assert_equal(outcome(engine), outcome(straight))
    assert len(advance(many := started(run, 3), run, np.linspace(0, 1.5, 3001))) == 3001
    np.testing.assert_equal(outcome(many), outcome(straight))
    paused = started(run, 3)
    while not len(advance(paused, run, [1.5], pause=lambda: True)):
        paused = restored(paused, run, 3)
    np.testing.assert_equal(outcome(paused), outcome(straight))


@validation
@pytest.mark.parametrize("way", ["tries", "rates", "split", "patch"])
@pytest.mark.parametrize("name", ["seasons", "decay"])
@pytest.mark.parametrize("rate", ["(1 - t) * (1 + near(A))", "near(A) / 9 + 1 - t"])
def test_a_rate_that_turns_negative_ends_the_run(name, way, rate):
    rates = {"A -> B" if name == "seasons" else "A -> 0": f"0.1 * ({rate})"}
    how = {"until": 500} | ({"approach": "patch"} if way == "patch" else {})
    space = {"shape": [9 if (way, name) == ("patch", "seasons") else 4000]}
    model = {"rates": rates | {"B -> A": 50} if name == "seasons" else rates, "move": {}}
    run = changing(LIVE[name], model=model, space=space, run=how)
    with pytest.raises(ModelError, match=r'rates."A -> .*is negative.* time [1-9]') as caught:
        advance(started(run, way=None if way == "patch" else way), run, [0.5, 1, 500])
    assert caught.value.reached == 2


@validation
@pytest.mark.parametrize("method", ["serial", "split"])
def test_a_pole_is_run_up_to_and_named(method):
    model = {"rates": {"0 -> A": "1 / abs(2 - t + 0 * A)^0.5"}}
    run = changing(ARRIVALS, model=model, space={"shape": [30_000]}, run={"method": method})
    advance(engine := started(run), run, [1.99])
    assert poisson_p(engine.snapshot(), 2 * (2**0.5 - 0.1)) > LEVEL
    with pytest.raises(ModelError, match='"0 -> A".*has no bound'):
        advance(engine, run, [3])


@validation
@pytest.mark.parametrize(
    "how", [{"method": "serial"}, {"method": "split"}, {"approach": "pde"}], ids=str
)
def test_sites_counts_each_replicate_s_habitat(how):
    space = {"shape": [5], "habitat": {"destroyed": 0.4}}
    run = changing(ARRIVALS, model={"rates": {"0 -> A": "3e4 / sites"}}, space=space, run=how)
    engine, seen = started(run), set()
    for replicate in range(8):
        engine.start(replicate)
        seen.add(engine.sites)
        total = advance(engine, run, [1])[0, 0] * engine.sites
        assert not engine.sites or abs(total - 3e4) < 4 * 3e4**0.5
    assert len(seen) > 2
