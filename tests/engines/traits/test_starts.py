"""Sites that become carriers by something other than a rule."""

import numpy as np
import pytest

from hpcsim.engines.traits.starts import Starter, as_words
from tests.engines.driving import advance, engine_by, started
from tests.engines.traits.strains import RANDOM, SHAPE, SLOW, TRIED, VALIDATION, document
from tests.support import point


@SLOW
def test_what_is_not_a_rule_starts_new_carriers_and_leaves_the_others():
    still = {f"parameters.{name}": 0 for name in ("b", "c", "g", "nu")}
    acts = [
        {"time": 1, "parameters": {"v0": 2}},
        {"time": 2, "from": [0, 0], "to": [4, 18], "set": {"S": 1}},
        {"time": 2, "from": [2, 0], "to": [8, 18], "set": {"I": 1}},
        {"time": 3, "where": "v > 1.5", "convert": {"I -> S": 1}},
    ]
    run = point(TRIED, SHAPE | still | {"parameters.v0": 1, "intervention": acts})
    engine = started(run)
    was, labels = engine.snapshot() == 1, engine.traits()[1].copy()
    as_split = np.empty((2, 16, 18), np.int64)
    Starter(run, engine.grid).begin(0, engine.snapshot(), as_split)
    np.testing.assert_equal(as_words(engine.traits()), as_split)
    advance(engine, run, [2.5])
    kept, (v, kind) = was & (np.arange(16)[:, None] >= 4), engine.traits()
    fresh = (engine.snapshot() == 1) & ~kept
    np.testing.assert_equal(v, kept + 2.0 * fresh)
    np.testing.assert_equal(kind[~fresh], (labels * kept)[~fresh])
    assert len(np.setdiff1d(kind[fresh], labels)) == fresh.sum() > 36
    advance(engine, run, [3.5])
    np.testing.assert_equal(engine.snapshot(), kept)


@SLOW
@pytest.mark.parametrize("seed", [{}, {"seed": 7}])
def test_a_later_start_reads_the_degrees_of_its_own_network(seed):
    acts = [{"time": 1, "set": {"S": 1}}, {"time": 2, "set": {"I": 1}}]
    source = document(["S", "I"], {"v": {"of": "I", "start": "degree"}}, {"I -> S": "0 * v"})
    keys = {"space.network": RANDOM | seed, "initial.I": 1, "intervention": acts}
    run = point(source, keys)
    engine = engine_by(None, run)
    for replicate in range(3):
        engine.start(replicate)
        degrees = engine.traits()[0].copy()
        advance(engine, run, [3])
        np.testing.assert_equal(engine.traits()[0], degrees)
        assert np.ptp(degrees) > 9


@VALIDATION
@pytest.mark.parametrize("method", ["serial", "split"])
@pytest.mark.parametrize("drawn", [True, False])
def test_a_later_start_counts_the_sites_that_are_usable_then(method, drawn, tmp_path):
    np.save(path := tmp_path / "habitat.npy", np.random.default_rng(1).random((2, 16, 18)) < 0.6)
    habitat = {"destroyed": 0.3} if drawn else {"file": str(path), "times": [0, 2]}
    acts = [{"time": 1, "set": {"S": 1}}, {"time": 2, "set": {"I": 1}}]
    source = document(["S", "I"], {"v": {"of": "I", "start": "sites"}}, {"I -> S": "0 * v"})
    keys = {"space.habitat": habitat, "run.method": method, "initial.I": 1, "intervention": acts}
    advance(engine := started(run := point(source, SHAPE | keys)), run, [3])
    infected = engine.snapshot() == 1
    assert set(engine.traits()[0][infected]) == {infected.sum()}


@VALIDATION
@pytest.mark.parametrize("method", ["serial", "split"])
def test_starts_and_rules_read_the_band_of_the_moment(method, tmp_path):
    np.save(tmp_path / "K.npy", bands := np.arange(1.0, 361).reshape(3, 12, 10))
    source = document(
        ["S", "I"],
        {"v": {"of": "I", "start": "K"}, "u": {"of": "I", "start": 0}},
        {"I -> I": {"rate": "50 + v / u0", "set": {"u": "K"}}},
        parameters={"u0": 99, "K": {"file": str(tmp_path / "K.npy"), "every": 1}},
        intervention=[{"time": 1.2, "set": {"S": 1}}, {"time": 1.3, "set": {"I": 1}}],
    )
    run = point(source, {"initial.I": 1, "run.until": 3, "run.method": method})
    engine = started(run)
    for time, now, at_start in (0.9, 0, 0), (1.9, 1, 1), (2.9, 2, 1):
        advance(engine, run, [time])
        np.testing.assert_equal(engine.traits(), [bands[at_start], bands[now]])
