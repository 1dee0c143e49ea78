"""An alias table gives each outcome just its share."""

import numpy as np
from hypothesis import given
from hypothesis import strategies as st

from hpcsim.random.alias import alias_table


@given(st.lists(st.just(0.0) | st.floats(1e-9, 1e9), min_size=1, max_size=60).filter(any))
def test_the_chances_are_the_weights(weights):
    weights = np.array(weights)
    cuts, others = alias_table(weights)
    chances = (cuts + np.bincount(others, 1 - cuts, len(weights))) / len(weights)
    np.testing.assert_allclose(chances, weights / weights.sum(), rtol=1e-12, atol=1e-15)
    assert not chances[weights == 0].any()
