"""Data collapse: log y = -power log L + F((x - critical) L^(1/nu)), for one smooth F."""

from typing import NamedTuple

import numpy as np
from numpy.polynomial import chebyshev
from scipy import optimize

from hpcsim.stats.estimate import Array, Undetermined, standard_error
from hpcsim.stats.fits import FEWEST_SIZES, usable

DEGREE = 6  # of the polynomial that stands for F


class Collapse(NamedTuple):
    critical: Array  # samples
    nu: Array
    power: Array
    quality: float  # chi-square per degree of freedom: near 1 if the collapse is within errors


def collapse(x: Array, sizes: Array, logs: Array, start: float) -> Collapse:
    """Fit samples of log y, one row per entry of `x` and `sizes`. `start` guesses `critical`."""
    good = usable(logs)
    x, sizes, logs = x[good], sizes[good], logs[good]
    degree = min(DEGREE, len(x) // 2 - 2)
    if len(np.unique(sizes)) < FEWEST_SIZES or degree < 2:
        raise Undetermined(f"a collapse needs {FEWEST_SIZES} sizes and 8 usable points, or more")
    se = standard_error(logs)
    target = logs / se[:, None]
    log_size, width = np.log(sizes / sizes.max()), float(np.ptp(x))

    def design(guess: Array) -> Array:
        scaled = (x - start - guess[0] * width) * np.exp(guess[1] * log_size)
        scaled = 2 * (scaled - scaled.min()) / np.ptp(scaled) - 1
        return np.c_[-log_size, chebyshev.chebvander(scaled, degree)] / se[:, None]

    def linear_part(guess: Array) -> Array:
        return np.linalg.lstsq(design(guess), target[:, 0])[0]

    def misfit(guess: Array) -> Array:
        return target[:, 0] - design(guess) @ linear_part(guess)

    guesses = [np.array([0.0, inverse_nu]) for inverse_nu in np.geomspace(0.2, 4, 14)]
    best = optimize.least_squares(misfit, min(guesses, key=lambda g: np.sum(misfit(g) ** 2))).x
    linear = linear_part(best)

    # Resamples lie close to the data, so one Gauss-Newton step fits each of them.
    bends = [(design(best + h) - design(best - h)) @ linear / 2e-6 for h in 1e-6 * np.eye(2)]
    steps = np.linalg.pinv(np.c_[*bends, design(best)]) @ (target - target[:, :1])
    shift, inverse_nu, power = np.r_[best, linear[0]][:, None] + steps[:3]
    critical = start + shift * width
    if not x.min() < critical[0] < x.max() or not inverse_nu[0] > 2 * standard_error(inverse_nu):
        raise Undetermined("the curves do not collapse about any point within the scan")
    quality = float(np.sum(misfit(best) ** 2) / (len(x) - degree - 4))
    return Collapse(critical, 1 / inverse_nu, power, quality)
