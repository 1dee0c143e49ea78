"""Maps and habitats that change, against exact laws, and what must not alter a trajectory."""

import numpy as np
import pytest

from hpcsim.engines.changing import kept
from hpcsim.spec.load import load_study
from tests.engines.changing.landscapes import (
    AUTOMATON,
    COVER,
    CURVED,
    FIXED,
    HABITAT,
    PARTICLES,
    STATES,
    SUMS,
    K,
    document,
    law,
    patchwork,
    run_of,
    saved,
)
from tests.engines.changing.worlds import ends, p_value
from tests.engines.driving import SERIAL, SPLIT, advance, outcome, restored, started
from tests.reference import world
from tests.reference.agreement import LEVEL

slow, validation = pytest.mark.slow, pytest.mark.validation
WAYS = {
    "states": (STATES, [*SERIAL, *SPLIT]),
    "curved": (CURVED, ["serial", "split"]),
    "particles": (PARTICLES, [*SERIAL, "split"]),
    "automaton": (AUTOMATON, [None]),
    "sums": (SUMS, [None]),
}
CASES = [
    pytest.param(model, way, id=f"{name}-{way}", marks=mark)
    for name, (model, ways) in WAYS.items()
    for way in ways
    for mark in [() if (name, way) == ("states", "serial") else validation]
]


@pytest.mark.parametrize("habitat", [FIXED, HABITAT], ids=["fixed", "changing"])
@pytest.mark.parametrize(("model", "way"), CASES)
def test_three_sites_follow_their_master_equation(model, way, habitat, tmp_path):
    """One lattice holds many copies, with holes between them."""
    tiny, copies = run_of(tmp_path, model, habitat), 400_000 if model is PARTICLES else 100_000
    run = run_of(tmp_path, model, habitat, copies)
    advance(engine := started(run, way=way), run, [3])
    counts = world.from_snapshots(run, [engine.snapshot()]).reshape(copies, 4, -1)
    assert p_value(law(tiny, habitat), counts) > LEVEL
    assert p_value(law(tiny, habitat, 1.03), counts) < LEVEL


@validation
@pytest.mark.parametrize(
    ("model", "way"),
    [(STATES, "serial"), (STATES, "split"), (PARTICLES, "split"), (COVER, "serial")],
)
def test_one_tiny_lattice_does_so_from_replicate_to_replicate(model, way, tmp_path):
    run = run_of(tmp_path, model)
    assert p_value(law(run), ends(run, 2500, way)) > LEVEL


def patchy(folder, side=40, **more):
    settings = {"run.until": 6, "run.seed": 2, "initial.occupied": 0.4} | patchwork(folder, side)
    (run,) = load_study("contact", settings | more).points
    return run


@pytest.mark.parametrize(
    ("way", "more"),
    [
        ("serial", {}),
        ("serial", {"initial.occupied": {"count": 5}}),
        pytest.param("split-alternating", {}, marks=validation),
        pytest.param("alternating", {}, marks=validation),
        pytest.param(None, {"run.approach": "pde", "model.stir": 1}, marks=validation),
        pytest.param(
            "split",
            {'model.rates."occupied -> empty"': "mean(occupied) * 2e3 / sites", "run.refresh": 0.7},
            marks=validation,
        ),
        pytest.param(
            "serial",
            {
                'model.rates."occupied -> empty"': "exp(frost) * mean(occupied)",
                "parameters.frost": {"noise": "normal", "sd": 0.3, "every": 0.05},
                "intervention": [{"time": 0.5, "every": 0.75, "set": {"occupied": {"count": 90}}}],
            },
            marks=validation,
        ),
    ],
)
def test_no_output_checkpoint_or_earlier_run_alters_a_bit(way, more, tmp_path):
    if "parameters.frost" in more:
        more = more | {"parameters": {"frost": more["parameters.frost"]}}
    run = patchy(tmp_path, **more)
    advance(straight := started(run, 1, way), run, [6])
    advance(engine := started(run, 0, way), run, [5.2])
    engine.start(1)
    for time in (0.3, 0.5, 1, 2.7, 4, 4.2):
        advance(engine, run, np.linspace(engine.time, time, 4))
        engine = restored(engine, run, 1, way)
    advance(engine, run, [6])
    np.testing.assert_equal(outcome(engine), outcome(straight))


def test_a_high_band_costs_no_other_and_needs_the_only_new_engine(tmp_path, monkeypatch):
    bands = np.random.default_rng(0).uniform(3, 3.9, (20, 30, 30))
    bands[7] *= 100
    np.save(tmp_path / "k.npy", bands)
    built, take = [], kept.Engines._leg
    monkeypatch.setattr(kept.Engines, "_leg", lambda *a, **k: built.append(k) or take(*a, **k))
    run = patchy(
        tmp_path, 30, **{"parameters.lambda": {"file": str(tmp_path / "k.npy"), "every": 1}}
    )
    engine, tries = started(run), []
    for time in range(1, 21):
        advance(engine, run, [time])
        tries.append(engine.counters()["candidates"])
    assert len(built) == 2
    assert np.delete(np.diff(tries), 6).max() < 10 * 30**2


def test_a_loss_has_the_time_of_the_change_and_new_habitat_is_in_the_first_state(tmp_path):
    habitat = {0: [1, 1, 0, 0], 0.5: [0, 1, 0, 0], 2.25: [1, 1, 1, 0]}
    still = document(tmp_path, STATES, habitat, stop_when_extinct=["E"])
    still["parameters"]["K"] = saved(tmp_path, "k.npy", {0: [0.0] * 4})
    still["initial"] = {"A": 1, "region": [{"from": [0], "to": [1], "E": 1}]}
    (run,) = load_study(still).points
    engine = started(run)
    seen = advance(engine, run, [0.4, 0.5, 2, 2.25, 3])
    np.testing.assert_allclose(seen[:, 0], [1 / 2, 0, 0, 2 / 3, 2 / 3])
    assert engine.first_losses()[0] == 0.5 and np.isnan(engine.extinction_times()[0])
    assert engine.snapshot().tolist() == [0, 1, 0, 255] and engine.sites == 3

    still["initial"], still["run"]["stop_when_extinct"] = (
        {"E": 1, "region": [{"from": [0], "to": [1], "A": 1}]},
        ["A"],
    )
    (run,) = load_study(still).points
    assert len(advance(engine := started(run), run, [0.25, 1, 3])) == 2
    assert engine.stopped and engine.extinction_times()[1] == 0.5


@validation
@pytest.mark.parametrize("method", ["serial", "split"])
def test_an_intervention_meets_the_habitat_of_its_time(method, tmp_path):
    still = document(tmp_path, STATES, {0: [1, 0, 0, 0], 1: [0, 1, 1, 0]}, method=method)
    still["parameters"]["K"] = saved(tmp_path, "k.npy", {0: [0.0] * 4})
    still["intervention"] = [{"time": 1, "every": 1, "set": {"A": {"count": 2}}}]
    (run,) = load_study(still).points
    engine = started(run)
    for time in (1, 2):
        advance(engine, run, [time])
        assert engine.snapshot().tolist() == [255, 1, 1, 255]


@pytest.mark.parametrize("method", ["serial", pytest.param("split", marks=validation)])
@pytest.mark.parametrize("when", ["sites == 3", "K > 1"])
def test_a_trigger_sees_the_bands_of_its_time(method, when, tmp_path):
    habitat = {0: [1, 1, 0, 0], 1.5: [0, 1, 1, 1], 3: [1, 0, 1, 0]}
    still = document(tmp_path, STATES | {"rates": {"A -> B": 0}}, habitat, method=method, until=4)
    still["parameters"]["K"] = saved(tmp_path, "k.npy", {0: [0.0] * 4, 1.5: [2.0] * 4})
    still["output"] = {"record": {"level": "K"}}
    when = when.replace("K", "level")
    still["intervention"] = [{"when": when, "delay": 2, "set": {"B": {"count": 2}}}]
    (run,) = load_study(still).points
    advance(engine := started(run), run, [4])
    assert engine.set_off_times() == [2]
    assert engine.snapshot().tolist() == [2, 255, 2, 255]


def integral(site, begin, end):
    starts = np.clip([*K, np.inf], begin, end)
    return np.diff(starts) @ np.array(list(K.values()))[:, site]


@slow
@pytest.mark.parametrize("approach", ["pde", pytest.param("poisson-pde", marks=validation)])
def test_densities_that_do_not_mix_follow_each_sites_own_ode(approach, tmp_path):
    model = {"species": ["A"], "rates": {"A -> 0": "K / 4", "0 -> A": "K"}}
    run = run_of(tmp_path, model, approach=approach, tolerance=1e-9)
    density = advance(engine := started(run), run, [3])
    since, start = [2, 0, 0.5], [0, 1, 0]  # each site's last arrival as habitat
    exact = [4 + (start[n] - 4) * np.exp(-integral(n, since[n], 3) / 4) for n in range(3)]
    np.testing.assert_allclose(engine.snapshot()[0], [*exact, 0], rtol=1e-7)
    np.testing.assert_allclose(density[0, 0], np.mean(exact), rtol=1e-7)


@validation
def test_new_habitat_of_a_pde_is_in_the_first_state_and_diffusion_fills_it(tmp_path):
    model = {"kind": "states", "species": ["E", "A"], "rates": {"A -> E": "K"}, "stir": 0.5}
    given = document(
        tmp_path, model, {0: [1, 0, 0, 0], 1: [1, 1, 0, 0]}, approach="pde", tolerance=1e-9
    )
    given["parameters"]["K"] = saved(tmp_path, "k.npy", {0: [0.1] * 4, 2: [0.4] * 4})
    (run,) = load_study(given).points
    advance(engine := started(run), run, [3])
    exact = np.exp(-0.6) * (1 + np.array([1, -1]) * np.exp(-2 * 0.5 * 2)) / 2
    np.testing.assert_allclose(engine.snapshot()[:, :2], [1 - exact, exact], rtol=1e-7)
    assert not engine.snapshot()[:, 2:].any()
