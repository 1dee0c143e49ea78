import numpy as np
import pytest

import hpcsim
from hpcsim.errors import InputError
from tests.campaign.studies import LATTICE, RING


def test_steps_do_not_matter_and_the_state_is_a_copy():
    one, many = hpcsim.Simulation(LATTICE), hpcsim.Simulation(LATTICE)
    for _ in range(12):
        many.advance(0.25).state[:] = 0
    one.advance(until=3)
    np.testing.assert_array_equal(one.state, many.state)
    assert (one.time, one.events) == (many.time, many.events)
    assert one.state.shape == (2, 67, 53)
    assert one.density == dict(zip(one.species, one.state.mean(axis=(1, 2)), strict=True))


def test_it_goes_on_past_until_and_past_extinction():
    simulation = hpcsim.Simulation(RING, {"parameters.kappa": 0.5}).advance(100).advance(1)
    assert simulation.time == 101
    assert simulation.extinction_time["hawk"] < 100


def test_misuse_is_refused():
    with pytest.raises(InputError, match="3 points"):
        hpcsim.Simulation(RING)
    with pytest.raises(InputError, match="replicate"):
        hpcsim.Simulation(LATTICE, replicate=-1)
    simulation = hpcsim.Simulation(LATTICE).advance(1)
    for bad in ({}, {"by": -1}, {"until": 0.5}, {"by": np.nan}, {"by": 1, "until": 2}):
        with pytest.raises(InputError, match="advance"):
            simulation.advance(**bad)
