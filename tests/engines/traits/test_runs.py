"""What a run with traits keeps to: its bits, its faults and its labels."""

import re

import numpy as np
import pytest

import hpcsim
from hpcsim.errors import ModelError
from tests.engines.driving import advance, outcome, restored, started
from tests.engines.traits.strains import (
    CULL,
    EVOLVING,
    SHAPE,
    SLOW,
    SPACES,
    STRAINS,
    SWITCHING,
    TRIED,
    VALIDATION,
)
from tests.support import point, slow_if


@pytest.mark.parametrize(
    ("source", "space", "way", "more"),
    [
        pytest.param(TRIED, "lattice", "tries", {}, id="tries"),
        pytest.param(TRIED, "lattice", "alternating", {}, id="alternating"),
        pytest.param(TRIED, "lattice", "serial", {"intervention": [CULL]}, id="interventions"),
        pytest.param(TRIED, "lattice", "serial", {"parameters.step": SWITCHING}, id="noise"),
        pytest.param(STRAINS, "patch", "serial", {}, id="patch", marks=SLOW),
        pytest.param(STRAINS, "network", "serial", {}, id="network", marks=VALIDATION),
        pytest.param(TRIED, "hexagons", "serial", {"model.stir": 1}, id="stir", marks=VALIDATION),
        *(
            pytest.param(
                STRAINS,
                space,
                "serial",
                {"parameters.c": SWITCHING | {"rates": [99, 99]}, "intervention": [CULL]},
                id=f"forced {space}",
                marks=VALIDATION,
            )
            for space in SPACES
        ),
    ],
)
def test_outputs_and_resumes_change_no_bit(source, space, way, more):
    run = point(source, EVOLVING | SPACES[space] | more)
    advance(whole := started(run, 3, way), run, [5])
    engine = started(run, 3, way)
    for time in 0.013, 0.7, 0.9, 2.2, 2.21, 4, 5:
        advance(engine, run, [time])
        engine = restored(engine, run, 3, way)
    assert whole.events > 500 and len(np.unique(whole.traits()[0])) > 10
    np.testing.assert_equal((outcome(engine), engine.traits()), (outcome(whole), whole.traits()))
    assert not any(one[whole.snapshot() == 0].any() for one in whole.traits())


@pytest.mark.parametrize(
    ("space", "way"),
    [
        ("lattice", "tries"),
        ("lattice", "rates"),
        slow_if(True, "patch", "serial"),
        pytest.param("network", "serial", marks=VALIDATION),
    ],
)
@pytest.mark.parametrize(
    ("keys", "words"),
    [
        (
            {"top": 0.5},
            r'"g \* \(1 \+ v\).* is negative \(-\d.*\) at .*, where the state is I and v is 1\.',
        ),
        ({"top": 1}, r"is not finite \(inf\) at .*, where the state is I and v is 1\."),
        ({"v0": -2}, r"is negative \(.*\) at .* at time 0, where the state is I and v is -2[. ]"),
        ({"step": 1e200}, r"pass.v: v comes to inf at .*, but a trait must be finite"),
        ({"mu": 2}, r"pass.v: the p of binomial\(...\) comes to 2 at .*between 0 and 1"),
    ],
)
def test_a_fault_stops_the_run_with_its_value_and_its_site(space, way, keys, words):
    keys = {f"parameters.{name}": value for name, value in (keys | {"g": 0.3}).items()}
    run = point(TRIED if space == "lattice" else STRAINS, keys | SPACES[space])
    engine = started(run, 0, way)
    with pytest.raises(ModelError, match=words) as error:
        advance(engine, run, [5])
    site = tuple(map(int, re.findall(r"\d+", re.search(r"(site|node) [^a]*", str(error.value))[0])))
    if value := re.search(r"and v is (-?\d)", str(error.value)):
        assert engine.traits()[0][site] == float(value[1])
        assert (engine.traits()[0] == 1).sum() <= 1  # it has stopped at the first


def test_a_label_that_is_gone_never_returns():
    run = point(TRIED, SHAPE | {"parameters.nu": 8, "intervention": [CULL]})
    engine, seen, last = started(run), set(), set()
    for time in np.arange(1, 60) / 10:
        advance(engine, run, [time])
        now = set(engine.traits()[1].ravel().tolist()) - {0}
        assert seen.isdisjoint(now - last)
        seen, last = seen | now, now
    assert len(seen) > 2 * run.space.sites


@SLOW
def test_a_sweep_gives_each_point_what_it_gets_alone():
    keys = SHAPE | EVOLVING | {"run.until": 2, "run.replicates": 2, "output.record.level": "v"}
    values = np.linspace(0.2, 3, 24).tolist()
    swept = hpcsim.run(TRIED, keys | {"sweep": {"parameters.v0": values}})
    for number in 0, 7, 23:
        alone = hpcsim.run(TRIED, keys | {"parameters.v0": values[number]})
        np.testing.assert_equal(
            *(one["record.level"].values.ravel() for one in (swept.isel(point=number), alone))
        )
