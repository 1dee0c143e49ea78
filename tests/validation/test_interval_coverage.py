import pytest

from tests.stats.synthetic import TRIALS, assert_coverage, thresholds


@pytest.mark.validation
@pytest.mark.parametrize("trial", TRIALS)
def test_95_percent_intervals_hold_the_truth(trial):
    assert_coverage(trial, 300 if trial is thresholds else 1000)
