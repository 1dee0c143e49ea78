import numpy as np
import pytest

from hpcsim.stats import survival
from hpcsim.stats.estimate import Undetermined
from hpcsim.stats.growth import choose_law, fit_laws
from tests.stats.synthetic import LAWS, fitted_laws

TIMES, DIED = np.array([1.0, 2, 3, 4, 5]), np.array([True, False, True, True, False])


def test_censored_runs_are_neither_dropped_nor_deaths():
    curve = survival.kaplan_meier(TIMES, DIED)
    assert curve.time.tolist() == [0, 1, 2, 3, 4, 5]
    assert curve.survival == pytest.approx([1, 4 / 5, 4 / 5, 8 / 15, 4 / 15, 4 / 15])
    mean = survival.restricted_mean(TIMES, DIED)
    assert mean.estimate.value == pytest.approx(1 + 2 * 4 / 5 + 8 / 15 + 4 / 15)
    assert mean.is_lower_bound
    assert survival.median(curve).value == 4


@pytest.mark.parametrize("decimals", [0, 9])
def test_without_censoring_the_usual_mean_error_and_median_come_out(decimals):
    times = np.random.default_rng(0).exponential(3, 50).round(decimals)
    died = np.ones(50, bool)
    mean = survival.restricted_mean(times, died)
    assert mean.estimate[:2] == pytest.approx((times.mean(), times.std(ddof=1) / np.sqrt(50)))
    assert mean.influence == pytest.approx((times - times.mean()) / 50)
    assert not mean.is_lower_bound
    curve = survival.kaplan_meier(times, died)
    assert survival.median(curve).value == pytest.approx(np.median(times))
    assert np.all((curve.low <= curve.survival) & (curve.survival <= curve.high))


def test_no_deaths_give_a_band_but_no_lifetime():
    times, died = np.full(30, 10.0), np.zeros(30, bool)
    curve = survival.kaplan_meier(times, died)
    assert curve.low[-1] ** 30 == pytest.approx(0.025)
    assert np.isnan(survival.median(curve).value)
    for estimator in survival.restricted_mean, survival.extrapolated_mean:
        with pytest.raises(Undetermined):
            estimator(times, died)


@pytest.mark.parametrize("name", LAWS)
def test_the_law_of_growth_is_recognised(name):
    assert choose_law(fitted_laws(np.random.default_rng(0), name, runs=20_000)).name == name


@pytest.mark.parametrize(
    ("sizes", "means", "why"),
    [
        ([10, 20], [5, 9], "3 sizes"),
        ([10, 20, 40], [5, 5, 5], "does not grow"),
        ([10, 11, 12], [50, 55, 60], "equally well"),
        ([10, 20, 40, 80], [5, 50, 51, 500], "none of the three"),
    ],
)
def test_no_law_is_named_without_evidence(sizes, means, why):
    means = np.array(means, float)
    with pytest.raises(Undetermined, match=why):
        choose_law(fit_laws(np.array(sizes, float), means, np.diag((0.02 * means) ** 2)))
