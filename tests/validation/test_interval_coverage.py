import pytest

from tests.stats.synthetic import TRIALS, assert_coverage, finite_size, thresholds


@pytest.mark.validation
@pytest.mark.parametrize("trial", TRIALS)
def test_95_percent_intervals_hold_the_truth(trial):
    assert_coverage(trial, {thresholds: 100, finite_size: 400}.get(trial, 1000))
