"""A noise that changes within a leg, in rates that read traits and in the values that they get."""

import numpy as np
import pytest
from scipy import stats

from hpcsim.errors import ModelError
from hpcsim.spec.noise import NoisePath
from tests.engines.driving import advance, outcome, restored, started
from tests.engines.traits.strains import PATCH, SLOW, VALIDATION, document
from tests.reference.agreement import LEVEL, frequencies_agree
from tests.support import point

EVERY, UNTIL = 0.01, 4
NOISE = {"noise": "normal", "sd": 0.6, "every": EVERY}
TIMES = EVERY * np.arange(round(UNTIL / EVERY))

WAYS = {
    "serial": {"space.shape": [30, 30]},
    "split-clocks": {"space.shape": [30, 30]},
    "split-tries": {"space.shape": [30, 30]},
    "patch": {"space.shape": [900]} | PATCH,
    "network": {"space.network": {"random": "regular", "nodes": 900, "degree": 4}},
}
#: Those that can run a rate that reads a trait.
READING = [way for way in WAYS if way != "split-tries"]


def begun(way, rates, start="uniform(0.2, 1)", of=("A", "B")):
    traits = {"v": {"of": list(of), "start": start}}
    source = document(["A", "B"], traits, rates, parameters={"w": NOISE}, initial={"A": 1})
    run = point(source, WAYS[way] | {"run.until": UNTIL})
    return run, started(run, 0, way if "split" in way else "serial")


def dying(rate):
    """What the dead do to `v` leaves it with no bound."""
    return {"A -> B": rate, "B -> B": {"rate": 0.1, "set": {"v": "v + normal(0, 1)"}}}


def is_forced(engine):
    return bool(engine.save().scalars["forcing"]["bands"])


def noise_of(run, replicate):
    return NoisePath(run.noises["w"], "w", 1, replicate).at(TIMES + EVERY / 2)


HAZARDS = {
    "0.4 * v * exp(w)": lambda v, w: 0.4 * v * np.exp(w),
    "0.3 * (v - w)^2": lambda v, w: 0.3 * (v - w) ** 2,
    "0.2 * exp(v * w)": lambda v, w: 0.2 * np.exp(v * w),
}


@pytest.mark.parametrize(
    ("rate", "way"),
    [
        pytest.param(rate, way, marks=SLOW if number == place == 0 else VALIDATION)
        for number, rate in enumerate(HAZARDS)
        for place, way in enumerate(READING)
    ],
)
def test_each_site_survives_by_its_own_trait_and_the_noise(rate, way):
    run, engine = begun(way, dying(rate))
    hazards, alive = [], []
    for replicate in range(200):
        engine.start(replicate)
        v = engine.traits()[0].ravel().copy()
        advance(engine, run, [UNTIL - 1e-9])
        hazards.append(EVERY * HAZARDS[rate](v[:, None], noise_of(run, replicate)).sum(axis=1))
        alive.append(np.isin(v, engine.traits()[0][engine.snapshot() == 0]))
    assert is_forced(engine)
    hazards, alive = np.concatenate(hazards), np.concatenate(alive)
    quarters = np.digitize(hazards, np.quantile(hazards, [0.25, 0.5, 0.75]))

    def agreement(chance):
        gaps, spreads = (np.bincount(quarters, x) for x in (alive - chance, chance * (1 - chance)))
        return stats.chi2.sf((gaps**2 / spreads).sum(), 4)

    assert agreement(np.exp(-hazards)) > LEVEL > agreement(np.exp(-1.03 * hazards))


@pytest.mark.parametrize(
    ("by", "way"),
    [
        pytest.param(by, way, marks=SLOW if (by, way) == ("set", "split-tries") else VALIDATION)
        for by in ("set", "start")
        for way in WAYS
    ],
)
def test_a_new_value_reads_the_noise_of_its_own_moment(by, way):
    """No value of the noise comes twice, so a site's value tells when it changed."""
    rule = {"rate": 0.5, "set": {"v": "w"}} if by == "set" else 0.5
    run, engine = begun(way, {"A -> B": rule}, "w" if by == "start" else 0, of="B")
    counts = np.zeros(len(TIMES) + 1, int)
    for replicate in range(200):
        engine.start(replicate)
        noise, earlier = noise_of(run, replicate), []
        for half in 1, 2:
            advance(engine, run, [UNTIL / 2 * half - 1e-9])
            values = engine.traits()[0][engine.snapshot() == 1]
            assert np.isin(values[~np.isin(values, earlier)], np.split(noise, 2)[half - 1]).all()
            earlier = values
        counts += [*(values[:, None] == noise).sum(axis=0), 900 - len(values)]
    assert is_forced(engine)

    def agreement(rate):
        left = np.exp(-rate * np.append(TIMES, UNTIL))
        return frequencies_agree(counts, -np.diff([*left, 0]))

    assert agreement(0.5) > LEVEL > agreement(0.5 * 1.05)


@VALIDATION
@pytest.mark.parametrize("way", WAYS)
def test_the_first_carriers_start_from_the_first_value(way):
    run, engine = begun(way, {"A -> B": 1}, "w", of="A")
    assert set(engine.traits()[0].ravel()) == {noise_of(run, 0)[0]}


@pytest.mark.parametrize("rate", ["1 + v * exp(w)", "1 / (v - w)^2", "sqrt(5 + v + w)"])
def test_a_rate_that_the_noise_could_make_invalid_for_a_moment_is_not_thinned(rate):
    assert not is_forced(begun("serial", dying(rate))[1])


@VALIDATION
@pytest.mark.parametrize("way", READING)
@pytest.mark.parametrize("live", ["exp(w)", "(2 + sin(t))"])
def test_a_trait_that_turns_a_thinned_rate_negative_stops_the_run(live, way):
    """The engine has only a bound on that rate, which must not pass for its value."""
    rates = {"A -> B": f"0.01 * v * {live}", "A -> A": {"rate": 0.01, "set": {"v": "v - 2"}}}
    run, engine = begun(way, rates, 1)
    assert "w" not in live or is_forced(engine)
    with pytest.raises(ModelError, match="is negative at .*, where the state is A and v is -1"):
        advance(engine, run, [UNTIL])


@VALIDATION
@pytest.mark.parametrize("way", WAYS)
def test_outputs_and_resumes_change_no_bit(way):
    rate = 2 if way == "split-tries" else "v^2 * exp(w)"
    rates = {"A -> B": {"rate": rate, "set": {"v": "v + normal(0, 0.1 * exp(w))"}}, "B -> A": 3}
    run, whole = begun(way, rates, "1 + w / 9")
    advance(whole, run, [UNTIL])
    engine = begun(way, rates, "1 + w / 9")[1]
    for time in 0.003, 0.013, 0.7, 2.2, 2.57, 3.001, UNTIL:
        advance(engine, run, [time])
        engine = restored(engine, run, 0, way if "split" in way else "serial")
    assert is_forced(whole) and whole.events > 1000
    np.testing.assert_equal((outcome(engine), engine.traits()), (outcome(whole), whole.traits()))
