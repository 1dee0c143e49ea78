"""Least-squares fits to bootstrap samples, so that correlated points get the right errors."""

from typing import NamedTuple

import numpy as np
from numpy.polynomial import polynomial
from scipy import special

from hpcsim.stats.estimate import Array, Undetermined, standard_error

FEWEST_SIZES = 3  # two sizes fit any law


class Fit(NamedTuple):
    coefficients: Array  # (terms, samples)
    p_value: float  # the chance of so large a misfit if the form is right; 1 if it cannot miss


def chi2_pvalue(chi_square: float, freedom: int) -> float:
    return float(special.chdtrc(freedom, chi_square)) if freedom > 0 else 1.0


def usable(samples: Array) -> np.ndarray:
    """Which quantities have both a value and an error."""
    return np.isfinite(samples[..., 0]) & (standard_error(samples) > 0)


def linear_fit(design: Array, samples: Array) -> Fit:
    """Fit (points, samples) by the columns of `design`, weighting by the points' errors."""
    se = standard_error(samples)
    coefficients = np.linalg.pinv(design / se[:, None]) @ (samples / se[:, None])
    # The misfit is judged against the residuals' own covariance, as points may be correlated.
    residuals = (samples - design @ coefficients) / se[:, None]
    freedom = len(design) - design.shape[1]
    if freedom < 1:
        return Fit(coefficients, 1.0)
    drawn = residuals[:, 1:][:, np.isfinite(residuals[:, 1:]).all(axis=0)]
    variances, directions = np.linalg.eigh(np.cov(drawn))
    misfit = (residuals[:, 0] @ directions[:, -freedom:]) ** 2
    return Fit(
        coefficients, chi2_pvalue((misfit / np.maximum(variances[-freedom:], 1e-12)).sum(), freedom)
    )


class PowerLaw(NamedTuple):
    exponent: Array  # samples
    amplitude: float
    smallest: float  # the smallest size that was used
    p_value: float


def power_law(sizes: Array, logs: Array) -> PowerLaw:
    """Fit samples of log(y) against increasing sizes, leaving out small ones that bend the line."""
    good = usable(logs)
    sizes, logs = sizes[good], logs[good]
    if len(sizes) < FEWEST_SIZES:
        raise Undetermined(
            f"a power law needs at least {FEWEST_SIZES} sizes, and {len(sizes)} can be used"
        )
    for first in range(len(sizes) - FEWEST_SIZES + 1):
        fit = linear_fit(polynomial.polyvander(np.log(sizes[first:]), 1), logs[first:])
        if fit.p_value > 0.01:
            break
    intercept, slope = fit.coefficients
    return PowerLaw(slope, float(np.exp(intercept[0])), float(sizes[first]), fit.p_value)


class LocalCurve(NamedTuple):
    """A polynomial through the points near some place, one for each sample."""

    coefficients: Array
    centre: float
    scale: float

    def __call__(self, x: Array) -> Array:
        """Each sample's curve at the place that the last axis of `x` gives for it."""
        scaled = (x - self.centre) / self.scale
        return np.asarray(polynomial.polyval(scaled, self.coefficients, tensor=False), float)


def local_curve(x: Array, samples: Array, low: float, high: float) -> LocalCurve:
    """A cubic that is good from `low` to `high`, through as many nearby points as it fits."""
    good = usable(samples)
    x, samples = x[good], samples[good]
    if len(x) < 2 or not x[0] <= low <= high <= x[-1]:
        raise Undetermined("there are no usable points on both sides")
    left, right = np.searchsorted(x, low, "right") - 1, np.searchsorted(x, high)
    centre, scale = (low + high) / 2, float(np.ptp(x))
    for extra in (2, 1):
        near = slice(max(left - extra, 0), right + extra + 1)
        design = polynomial.polyvander((x[near] - centre) / scale, min(3, len(x[near]) - 1))
        fit = linear_fit(design, samples[near])
        if fit.p_value > 0.05:
            break
    return LocalCurve(fit.coefficients, centre, scale)
