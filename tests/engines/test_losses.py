"""When a species is first lost and when for good, though it may come back between two outputs."""

import dataclasses

import numpy as np
import pytest

from hpcsim.engines.split.layout import LOG_SIZE
from tests.engines import lattices
from tests.engines.driving import SERIAL, SPLIT, advance, started
from tests.support import point

_FLICKER = {"empty -> occupied": "rare + frac(occupied)", "occupied -> empty": 3}


def flickering(shape, rare, **settings):
    source = {
        "model": {"kind": "states", "species": ["empty", "occupied"], "rates": _FLICKER},
        "parameters": {"rare": rare},
        "space": {"shape": shape},
        "initial": {"occupied": 0.1},
    }
    return point(source, {"run.seed": 1, "run.until": 30, "output.every": 30} | settings)


def check_exact_times(run, start):
    """To the last bit: the species is there one float earlier, and gone one float later."""
    looks = np.linspace(0, run.until, 3000)
    engine, returned = start(), 0
    advance(engine, run, looks[advance(start(), run, looks)[:, 1] == 0][-1:])
    first, last = engine.first_losses()[1], engine.extinction_times()[1]
    for time in (first, last):
        before, after = np.nextafter(time, [0, np.inf])
        counts = advance(start(), run, [*looks[looks < before], before, after])[:, 1] * engine.sites
        assert list(counts[-2:]) == pytest.approx([1, 0])
        returned += not counts[:-1].all()
    assert first < last and returned == 1


@pytest.mark.parametrize("way", [*SERIAL, *SPLIT])
def test_losses_have_the_times_of_their_events(way):
    run = flickering([12, 10], 0.003)
    check_exact_times(run, lambda: started(run, way=way))


@pytest.mark.parametrize("way", ["clocks", "tries"])
def test_tiles_agree_on_the_moment_when_all_were_empty(way):
    run = dataclasses.replace(flickering([131, 97], 3e-5), method="split")
    check_exact_times(run, lambda: lattices.start(run, way=way, tile=30))


def test_well_mixed_states_have_them_too():
    run = flickering([12, 10], 0.003, **{"run.approach": "patch"})
    check_exact_times(run, lambda: started(run))


@pytest.mark.parametrize("approach", ["lattice", "patch"])
def test_an_automaton_s_losses_have_their_steps(approach):
    chances = {"a -> b": 1, "b -> c": 1, "c -> a": 1}
    model = {"kind": "automaton", "species": list("abcd"), "probabilities": chances}
    settings = {"space.shape": [6, 6], "run.until": 9, "run.approach": approach}
    run = point({"model": model, "initial": {"a": 1}}, settings)
    advance(engine := started(run), run, [9])
    np.testing.assert_equal(engine.first_losses(), [1, 2, 3, np.nan])
    np.testing.assert_equal(engine.extinction_times(), [np.nan, 8, 9, 0])


@pytest.mark.parametrize("start", [0, 1])
def test_a_state_that_is_absent_at_first_costs_no_window_twice(start):
    """Its events are logged until it is safe, and a whole window of them would not fit the log."""
    settings = {"initial.occupied": start, "run.until": 0.2, "run.method": "split"}
    run = flickering([600, 600], 1, **settings)
    advance(engine := lattices.start(run), run, [run.until])
    assert engine.counters()["retries"] == 0
    assert engine.counters()["candidates"] > LOG_SIZE
