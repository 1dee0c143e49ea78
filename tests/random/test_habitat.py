"""Readers draw a destroyed habitat again without a kernel, and must find the engine's."""

import numpy as np
import pytest

from hpcsim.random.habitat import habitat_of
from tests.engines.driving import started
from tests.support import point


@pytest.mark.parametrize(("share", "seed"), [(0.3, 1), (0.9, -1), (0, 2), (1e-4, 2**63 - 1)])
def test_the_habitat_is_the_one_that_the_run_had(share, seed):
    settings = {"space.shape": [300, 251], "space.habitat": {"destroyed": share}, "run.seed": seed}
    run = point("tolerance", settings)
    for replicate in (0, 2**40):
        usable = started(run, replicate).snapshot() != 255
        np.testing.assert_array_equal(habitat_of(run, replicate), usable)
