import math

import pytest

from hpcsim import Estimate, mean_of


def test_a_mean_with_its_error():
    mean = mean_of([[1, 2], [3, math.nan]])
    assert mean[:2] == pytest.approx((2, 3**-0.5))
    assert str(mean) == "2.0 ± 0.6"
    assert mean.near(3.7) and not mean.near(3.8) and mean.near(3.8, slack=0.1)
    assert mean.above(0.8) and not mean.above(0.9) and not mean.above(Estimate(0.8, 0.5))


def test_an_unknown_error_decides_nothing():
    assert str(mean_of([2])) == "2"
    assert not mean_of([2]).above(0) and not mean_of([2]).near(2)
