"""Long-time moments of an order parameter, over the runs that survive.

A series is (replicates, times), with NaN once a run has died or stopped.
"""

import math
from typing import NamedTuple

import numpy as np
from scipy import fft

from hpcsim.stats.estimate import Array, Undetermined, resampled_sum, standard_error, t_quantile

ENOUGH_REPLICATES = 10  # with fewer, runs are cut into blocks of time to resample
BLOCK_LENGTH = 16  # autocorrelation times; the error of a mean then comes out 3% low at worst
FEWEST_TIMES = 8


class Moments(NamedTuple):
    """Bootstrap samples of each quantity, and how they were got."""

    mean: Array
    variance: Array
    moment_ratio: Array  # <x^2> / <x>^2
    binder: Array  # 1 - <x^4> / (3 <x^2>^2)
    transient: float
    autocorrelation_time: float
    units: int  # independent replicates or blocks
    drifting: bool  # the earlier and later halves disagree


def durations(times: Array) -> Array:
    """How long each output time stands for, so that log-spaced output is averaged fairly."""
    return np.gradient(times)


def transient_end(times: Array, series: Array) -> int:
    """The first output time to keep.

    The marginal standard error rule finds the cut that makes the rest look most precise. That
    leaves a bias as large as the error, so twice that time is dropped, up to 3/4 of the data.
    """
    alive = np.isfinite(series).sum(axis=0)
    weight = alive * durations(times)
    average = np.nansum(series, axis=0) / np.maximum(alive, 1)
    average = average - np.average(average, weights=weight)
    total, first, second = (np.cumsum((weight * average**k)[::-1])[::-1] for k in range(3))
    early = total >= total[0] / 2
    best = np.argmin((second[early] - first[early] ** 2 / total[early]) / total[early] ** 2)
    latest = np.count_nonzero(total >= total[0] / 4) - 1
    return int(min(np.searchsorted(times, 2 * times[best] - times[0]), latest))


def autocorrelation_time(times: Array, series: Array) -> float:
    """The integral of the autocorrelation up to its first zero; at least half an output step."""
    even = np.linspace(times[0], times[-1], len(times))
    nearest = np.rint(np.interp(even, times, np.arange(len(times)))).astype(int)
    longest = np.argsort(-np.isfinite(series).sum(axis=1), kind="stable")[:64]
    series = series[longest][:, nearest]
    deviations = np.nan_to_num(series - np.nanmean(series))
    power = np.abs(fft.rfft(deviations, fft.next_fast_len(2 * len(even)))) ** 2
    covariance = fft.irfft(power.sum(axis=0), fft.next_fast_len(2 * len(even)))[: len(even)]
    positive = covariance[: np.argmax(np.r_[covariance, 0] <= 0)]
    return float((positive.sum() / positive[0] - 0.5 if len(positive) else 0.5) * np.diff(even)[0])


def _block_starts(times: Array, series: Array, correlated: float) -> np.ndarray:
    """Where each run is cut into blocks that are as good as independent."""
    runs = int(np.isfinite(series).any(axis=1).sum())
    if len(series) >= ENOUGH_REPLICATES:
        return np.zeros(1, int)
    fitting = int((times[-1] - times[0]) / (BLOCK_LENGTH * correlated))
    blocks = max(1, min(fitting, math.ceil(32 / runs)))
    return np.unique(np.searchsorted(times, np.linspace(times[0], times[-1], blocks + 1)[:-1]))


def moments(times: Array, series: Array, transient: float | None = None) -> Moments:
    """Moments over all surviving runs and all times after the transient."""
    lived = np.count_nonzero(np.isfinite(series).any(axis=0))
    if lived < FEWEST_TIMES:
        raise Undetermined(
            f"no run lived through {FEWEST_TIMES} output times; write output more often"
        )
    times, series = times[:lived], series[:, :lived]
    first = transient_end(times, series) if transient is None else np.searchsorted(times, transient)
    if lived - first < 2:
        raise Undetermined("no run lived long past the transient")
    weight = np.isfinite(series[:, first:]) * durations(times)[first:]
    times, series = times[first:], series[:, first:]
    correlated = autocorrelation_time(times, series)
    starts = _block_starts(times, series, correlated)

    def summed(values: Array) -> Array:
        return resampled_sum(np.add.reduceat(values, starts, axis=1).ravel())

    # Moments about a nearby value keep their digits when the variance is tiny.
    shift = float(np.nanmean(series))
    x = np.nan_to_num(series - shift)
    early = np.cumsum(weight.sum(axis=0)) <= weight.sum() / 2
    units = int(np.count_nonzero(np.add.reduceat(weight, starts, axis=1)))
    with np.errstate(invalid="ignore", divide="ignore"):
        total, term, about = summed(weight), weight, []
        for _ in range(4):
            term = term * x
            about.append(summed(term) / total)
        m1, m2, m3, m4 = about
        mean, variance = shift + m1, np.maximum(m2 - m1**2, 0)
        square = variance + mean**2
        fourth = m4 + 4 * shift * m3 + 6 * shift**2 * m2 + 4 * shift**3 * m1 + shift**4
        ratio, binder = square / mean**2, 1 - fourth / (3 * square**2)
        halves = [summed(weight * x * half) / summed(weight * half) for half in (early, ~early)]
    drift = halves[1] - halves[0]
    drifting = bool(abs(drift[0]) > t_quantile(units - 1, 0.9999) * standard_error(drift))
    return Moments(mean, variance, ratio, binder, float(times[0]), correlated, units, drifting)


def settled_lifetime(ends: Array, died: np.ndarray, transient: float) -> Array:
    """Samples of the mean remaining life of a run that has outlived the transient."""
    deaths = resampled_sum((died & (ends > transient)).astype(float))
    if deaths[0] < 5:
        return np.full_like(deaths, np.nan)
    exposure = resampled_sum(np.maximum(np.nan_to_num(ends) - transient, 0))
    return exposure / np.where(deaths > 0, deaths, np.nan)
