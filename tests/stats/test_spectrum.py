import numpy as np
import pytest
from scipy import signal

from hpcsim.stats.spectrum import find_peak, in_space, in_time
from tests.stats.synthetic import oscillator


@pytest.mark.parametrize(("period", "damping"), [(8, 0.05), (20, 0.02), (60, 0.03)])
def test_the_period_of_a_noisy_oscillator(period, damping):
    series, truth = oscillator(np.random.default_rng(1), period, damping, (8, 500 * period))
    found = find_peak(in_time(series, 0.5)).period
    assert abs(found.value - truth / 2) < 3.5 * found.se < 0.04 * truth / 2


@pytest.mark.parametrize("memory", [0, 0.9, 0.99, 1])
def test_noise_has_no_peak(memory):
    noise = signal.lfilter([1], [1, -memory], np.random.default_rng(1).normal(size=(100, 2, 1000)))
    assert sum(find_peak(in_time(series, 1)) is not None for series in noise) <= 1


@pytest.mark.parametrize("count", [99, 100])
def test_power_adds_up_to_the_variance(count):
    series = np.random.default_rng(1).normal(size=(1, count))
    spectrum = in_time(series, 0.1)
    assert spectrum.power @ spectrum.ordinates * spectrum.frequency[0] == pytest.approx(
        series.var()
    )


@pytest.mark.parametrize("shape", [(4000,), (90, 60), (24, 25, 26)])
def test_independent_sites_have_a_flat_structure_factor(shape):
    field = np.random.default_rng(1).poisson(3, shape).astype(np.float32)
    field[::4] = np.nan
    found = in_space(field, 1)
    mean = np.average(found.power, weights=found.ordinates)
    assert mean == pytest.approx(np.nanvar(field), rel=1e-3)
    assert find_peak(found, above_all=True) is None
