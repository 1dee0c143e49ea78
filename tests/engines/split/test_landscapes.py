"""Tries on a landscape of thousands of like islands, each a sample of one tiny system."""

import dataclasses
import functools

import numpy as np
import pytest

from hpcsim.engines.changing.engine import ChangingEngine
from hpcsim.engines.split.engine import SplitEngine
from hpcsim.engines.split.tiling import Tuning
from hpcsim.engines.split.try_plan import try_plan_for
from hpcsim.errors import ModelError
from hpcsim.parallel.team import ALONE
from hpcsim.spec.maps.windowed import Computed
from hpcsim.spec.run import Classes, Map, Region
from tests.engines.changing.worlds import changing, p_value
from tests.engines.driving import SPLIT, advance, outcome
from tests.engines.lattices import lattice, start
from tests.reference.agreement import LEVEL
from tests.reference.changing_law import law

slow, validation = pytest.mark.slow, pytest.mark.validation

#: One island. Its sites have 1 to 3 usable neighbours, but for one that has none.
LAND = [[1, 1, 1, 0], [0, 1, 0, 1]]
START = [[1, 0, 2, 0], [0, 0, 0, 1]]
MAPS = {"soil": [[0.5, 3, 1, np.nan], [-9, 2, np.nan, 1]], "slope": [[2, 1, 1, 0], [0, 0.1, 0, 2]]}
_TIMES = np.arange(-16, 65) / 20
RAIN = np.c_[_TIMES, 1.5 + 1.4 * np.sin(37 * _TIMES)]
RATES = {
    "pairs": {
        "E -> A": "sow * abs(soil) * (1 + sin(5 * t)) * frac(A)",
        "E -> B": "spread * frac(B) + 0.1",
        "A -> B": "0.3 * rain * near(B) + 0.2 * slope",
        "B -> E": "die * rain * abs(soil) * slope",
    },
    "bars": {
        "A | E -> A | A": "sow * slope * rain",
        "B | A -> A | B": "spread * exp(-(slope - t)^2)",
        "A -> B": "die * slope / (1 + abs(soil))",
        "B -> E": "0.5 * abs(soil)",
    },
    "neighbourhoods": {
        "E -> A": "sow * abs(soil) * (1 + sin(5 * t)) * frac(A)^2",
        "A -> B": "spread * rain * exp(-near(E))",
        "B -> E": "die * slope",
    },
}
MODELS = pytest.mark.parametrize(
    "name", [pytest.param(name, marks=validation if n else slow) for n, name in enumerate(RATES)]
)


def islands(name, across=None, coded=True, **values):
    """With so many to a side, and open sea beside them; or else one alone."""

    def spread(island):
        if across is None:
            return np.array(island, float)
        tiled = np.tile(np.pad(np.array(island, float), (0, 1)), (across, across))
        return np.pad(tiled, ((0, 0), (0, 60)))

    def as_map(island):
        values, numbers = np.unique(cells := spread(island), return_inverse=True)
        classes = Classes(Computed(np.asarray, np.uint8, numbers.reshape(cells.shape)), values)
        return Map("island", cells, classes=classes if coded else None)

    shape = spread(LAND).shape
    document = {
        "model": {"kind": "states", "species": ["E", "A", "B"], "rates": RATES[name]},
        "parameters": {"sow": 1.5, "spread": 2, "die": 0.6, "soil": 1, "slope": 1, **values},
        "space": {"shape": list(shape), "boundary": "closed", "neighbourhood": "diamond"},
        "initial": {"A": 1},
        "run": {"until": 1.5, "seed": 1, "method": "split"},
    }
    run = changing(document, RAIN, parameters={"rain": {"series": "rain.csv"}})
    return dataclasses.replace(
        run,
        initial=(Region((0, 0), shape, {}, as_map(START)),),
        parameters={**run.parameters, **{name: as_map(one) for name, one in MAPS.items()}},
        space=dataclasses.replace(run.space, habitat=as_map(LAND)),
    )


def by_tries(run, replicate=0, **tuning):
    def build(leg):
        return SplitEngine(leg, ALONE, Tuning(**tuning), SPLIT["split-tries"])

    engine = ChangingEngine(run, ALONE, build, 0)
    engine.start(replicate)
    fields, scalars, _ = engine.save()
    assert "clocks" not in fields and list(scalars["forcing"]["bands"]) == ["rain"]
    return engine


@functools.cache
def sample(name, replicates, across=150):
    engine, found = by_tries(run := islands(name, across)), []
    for replicate in range(replicates):
        engine.start(replicate)
        advance(engine, run, [run.until])
        tiled = engine.snapshot()[:, :-60].reshape(across, 3, across, 5)[:, :2, :, :4]
        found.append(tiled.transpose(0, 2, 1, 3).reshape(-1, 8))
    return (np.concatenate(found)[..., None] == np.arange(3)).astype(np.int64)


@MODELS
def test_each_island_follows_its_master_equation(name):
    assert p_value(law(islands(name)), sample(name, 12)) > LEVEL


@validation
@pytest.mark.parametrize("name", RATES)
@pytest.mark.parametrize("rate", ["sow", "spread", "die"])
def test_that_fails_when_one_rate_is_three_percent_off(name, rate):
    wrong = {rate: 1.03 * islands(name).parameters[rate]}
    exact, other = (p_value(law(islands(name, **one)), sample(name, 100)) for one in ({}, wrong))
    assert exact > LEVEL > other


@MODELS
def test_tiles_outputs_a_resume_and_the_storage_of_maps_change_no_bit(name):
    advance(straight := by_tries(run := islands(name, 30)), run, [run.until])
    engine = by_tries(islands(name, 30, coded=False), tile=30, reckless=True)
    advance(engine, run, np.sort(np.random.default_rng(0).uniform(0, 0.8, 50)))
    saved, engine = engine.save(), by_tries(run, tile=45)
    engine.restore(0, saved)
    advance(engine, run, [run.until])
    np.testing.assert_equal(outcome(engine), outcome(straight))


def test_open_sea_gets_no_tries():
    def tries(land):
        run = lattice("contact", [256, 256], 4)
        run = dataclasses.replace(run, space=dataclasses.replace(run.space, habitat=Map("", land)))
        advance(engine := start(run, way="tries"), run, [run.until])
        return engine.counters()["candidates"]

    shores = np.ones((256, 256))
    shores[14:-14, 14:-14] = 0  # this leaves the outermost 60 of 256 cells
    assert tries(shores) < 0.26 * tries(np.ones((256, 256)))


@validation
@pytest.mark.parametrize("rate", ["(1 - t) * frac(occupied)", "(1 - t) * frac(occupied)^2"])
def test_a_rate_that_turns_negative_is_found_at_the_same_try_by_any_tiles(rate):
    run = lattice("contact", [131, 97], 2, {"model.rates.empty -> occupied": rate})
    run, messages = dataclasses.replace(run, ranges={"t": (0.0, 2.0)}), set()
    assert try_plan_for(run).tries
    for tile in None, 30:
        with pytest.raises(ModelError, match=r"is negative.* at time 1\.0") as error:
            advance(start(run, way="tries", tile=tile), run, [2])
        messages.add(str(error.value))
    assert len(messages) == 1
