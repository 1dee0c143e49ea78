"""Poisson averages that have no closed form, as sums with an estimate of their error."""

import math
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

_FEW_TERMS = 20_000
_MOST_TERMS = 20_000_000
_WIDEST = 1e9  # a mean whose window of counts still fits in memory
ROUNDING = 1e-13

Window = tuple[NDArray[np.float64], NDArray[np.float64]]


class Sum(NamedTuple):
    value: float
    error: float  # absolute, and estimated
    size: float  # the mean of |g|


def _window(mean: float) -> Window:
    """The counts that hold all but 1e-18 of the probability, and their relative weights."""
    if mean == 0:
        return np.zeros(1), np.ones(1)
    reach = 9 * math.sqrt(mean)
    counts = np.arange(max(0, int(mean - reach)), int(mean + reach) + 21, dtype=np.float64)
    weights = np.ones_like(counts)
    np.cumprod(mean / counts[1:], out=weights[1:])
    return counts, weights


def _weighted(g: Callable[..., Any], windows: Sequence[Window]) -> Sum:
    """The weighted mean over all combinations of counts."""
    axes = len(windows)
    grids = [counts.reshape(-1, *[1] * (axes - 1 - i)) for i, (counts, _) in enumerate(windows)]
    values = np.broadcast_to(g(*grids), [len(counts) for counts, _ in windows])
    size, error = np.abs(values), np.zeros(())
    for counts, weights in reversed(windows):
        weights = weights / weights.sum()
        # The last term, as if it went on for as long again, stands for all that was left out.
        tail = size[..., -1] * weights[-1] * (len(counts) - 1)
        error = tail + (error @ weights if error.ndim else 0.0)
        values, size = values @ weights, size @ weights
    return Sum(float(values), float(error + ROUNDING * size), float(size))


def poisson_sum(g: Callable[..., Any], means: Sequence[float], smooth: bool) -> Sum:
    """The mean of g over independent Poisson counts.

    Large means are sampled at every few counts. On a smooth g that converges exponentially, and
    two interleaved samples show when it has.
    """
    if not all(0 <= mean <= _WIDEST for mean in means):
        return Sum(math.nan, math.nan, math.nan)
    windows = [_window(mean) for mean in means]
    terms = math.prod(len(counts) for counts, _ in windows)
    if terms <= (_FEW_TERMS if smooth else _MOST_TERMS):
        return _weighted(g, windows)
    strides = [max(1, int(math.sqrt(mean) / 2.5)) for mean in means]
    while True:
        pairs = list(zip(windows, strides, strict=True))
        found = _weighted(g, [(c[::s], w[::s]) for (c, w), s in pairs])
        if max(strides) == 1:
            return found
        other = _weighted(g, [(c[s // 2 :: s], w[s // 2 :: s]) for (c, w), s in pairs])
        gap = abs(found.value - other.value)
        strides = [max(1, stride // 3) for stride in strides]
        if (smooth and gap <= found.error) or terms > _MOST_TERMS * math.prod(strides):
            return found._replace(error=found.error + 2 * gap)
