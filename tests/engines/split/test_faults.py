"""A rate that goes wrong ends the run at its first moment, with the same words on any tiling."""

import numpy as np
import pytest

from hpcsim.engines.choose import make_engine, memory_needed
from hpcsim.errors import InputError, ModelError
from tests.engines.faulty import FAULTS, failure
from tests.engines.lattices import lattice, start
from tests.support import point


@pytest.mark.parametrize("name", FAULTS)
def test_a_fault_names_its_rule_and_counts(name):
    make, words = FAULTS[name]
    run = make()
    message, densities = failure(start(run), run)
    for word in words:
        assert word in message
    assert 1 <= len(densities) < len(run.times)
    np.testing.assert_equal(
        failure(start(run, tile=40, halo=6, reckless=True), run), (message, densities)
    )


def test_a_bad_rate_is_no_fault_where_it_never_arises():
    rates = {
        "empty -> occupied": "0.01 * (3 - near(occupied)) * frac(occupied)",
        "occupied -> empty": 5,
    }
    run = lattice("contact", [131, 97], 2, {"model.rates": rates, "initial": {"occupied": 0.02}})
    engine = start(run, tile=40)
    density = np.empty((len(run.times), 2))
    assert engine.advance(run.times, density) == len(run.times)
    crowded = lattice("contact", [131, 97], 2, {"model.rates": rates})
    with pytest.raises(ModelError):
        start(crowded).advance(run.times, density)


def test_a_lattice_too_large_for_memory_is_refused():
    run = point("hawk-dove", {"space.shape": [1_000_000, 1_000_000]})
    assert 20e12 < memory_needed(run) < 21e12
    assert 20e9 < memory_needed(run, 1000) < 21e9
    with pytest.raises(InputError, match=r"space\.shape.*GB"):
        make_engine(run)
