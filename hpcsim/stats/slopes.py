"""Exponents of power laws in time, from the local slopes of log y against log t."""

from typing import NamedTuple

import numpy as np
from numpy.polynomial import polynomial

from hpcsim.stats.estimate import Array, Undetermined
from hpcsim.stats.fits import linear_fit, usable

SPAN = 3.0  # each slope is taken between t / SPAN and t
WINDOW = 30.0  # slopes from the last time over this are fitted


class Slopes(NamedTuple):
    times: Array  # the geometric middle of each span
    slopes: Array  # (times, samples)
    exponent: Array  # samples of the slope, extrapolated to 1/t = 0
    bend: Array  # samples of the late change of slope per e-fold of time; 0 for a power law


def local_slopes(times: Array, samples: Array) -> Slopes:
    """From samples of a mean over runs, as (times, samples)."""
    with np.errstate(divide="ignore", invalid="ignore"):
        logs = np.log(samples)
    # Once a resample can lose every run, too few are left to give a slope.
    good = (times > 0) & np.isfinite(logs).all(axis=1)
    times, logs = times[good], logs[good]
    too_short = Undetermined(
        "local slopes need two replicates or more, alive over a factor of 30 in time or more"
    )
    if len(times) < 6 or times[-1] < 30 * times[0]:
        raise too_short

    def nearest(wanted: Array) -> np.ndarray:
        return np.rint(np.interp(np.log(wanted), np.log(times), np.arange(len(times)))).astype(int)

    count = int(8 * np.log10(times[-1] / times[0]))
    late = np.unique(nearest(np.geomspace(SPAN * times[0], times[-1], count)))
    early = nearest(times[late] / SPAN)
    late, early = late[early < late], early[early < late]
    t0, t1 = times[early], times[late]
    slopes = (logs[late] - logs[early]) / np.log(t1 / t0)[:, None]

    fitted = usable(slopes) & (t1 >= times[-1] / WINDOW)
    if fitted.sum() < 4:
        raise too_short
    # The mean of 1/t over each span, so that a correction c/t to log y is removed exactly.
    inverse = (1 / t0 - 1 / t1) / np.log(t1 / t0)
    middle = np.sqrt(t0 * t1)
    exponent = linear_fit(polynomial.polyvander(inverse[fitted], 1), slopes[fitted])
    bend = linear_fit(polynomial.polyvander(np.log(middle[fitted]), 1), slopes[fitted])
    return Slopes(middle, slopes, exponent.coefficients[0], bend.coefficients[1])
