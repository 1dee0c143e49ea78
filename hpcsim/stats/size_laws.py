"""Laws of patch size, fitted by likelihood.

The truncated power law, s^-exponent exp(-s / scale), holds the other two as special cases. So they
are compared by likelihood ratios, on the same patches.
"""

import math
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
from scipy import special

from hpcsim.stats.estimate import Array, Estimate, Undetermined, with_error

#: Which of log s and s each law's logarithm is linear in.
LAWS = {"power": [0], "truncated": [0, 1], "exponential": [1]}
FEWEST_PATCHES = 50
FITS_ABOVE = 0.01  # the p-value below which a law is rejected
_SUMMED = 4096  # sizes beyond so many are integrated over


class Fit(NamedTuple):
    exponent: Estimate
    scale: Estimate
    log_likelihood: float
    p_value: float  # of a chi-square test against the data
    p_versus_truncated: float
    share_at_least: Array  # at `Laws.sizes`


class Laws(NamedTuple):
    min_size: int
    patches: int
    sizes: Array  # where its bins begin
    fits: dict[str, Fit]

    def standing(self) -> list[str]:
        """The simplest laws that neither the data nor the wider law rejects."""
        fit = [name for name, one in self.fits.items() if one.p_value > FITS_ABOVE]
        simple = [name for name in LAWS if self.fits[name].p_versus_truncated > FITS_ABOVE]
        return [name for name in simple if name in fit] if simple else fit and ["truncated"]


def _nodes(edges: Array) -> tuple[Array, Array, np.ndarray]:
    """Sizes and weights that stand for the sum over all sizes, and the bin of each."""
    places, weights = np.polynomial.legendre.leggauss(16)
    parts = []
    for number, (start, stop) in enumerate(zip(edges, edges[1:], strict=False)):
        if start < _SUMMED:
            sizes, weight = np.arange(start, stop), np.ones(int(stop - start))
        else:
            half = (stop - start) / 2
            sizes, weight = start - 0.5 + half * (1 + places), half * weights
        parts.append([sizes, weight, np.full(len(sizes), number)])
    sizes, weight, bins = np.hstack(parts)
    return sizes, weight, bins.astype(int)


def _maximise(terms: Array, weights: Array, start: Array) -> tuple[Array, float, Array, Array]:
    """Newton's method for chances that go as exp(-x . terms), where the data's mean terms are 0.

    Gives x, the log-likelihood and the covariance for one patch, and each node's chance.
    """

    def loss(x: Array) -> float:
        return float(special.logsumexp(-x @ terms, b=weights))

    x = start
    for _ in range(200):
        chances = weights * np.exp(-x @ terms - (now := loss(x)))
        mean = terms @ chances
        centred = terms - mean[:, None]
        covariance = np.linalg.pinv((centred * chances) @ centred.T, rcond=1e-30)
        step = covariance @ mean
        while not loss(x + step) <= now and np.abs(step).max() > 1e-15:
            step = step / 2
        if not now - loss(x + step) > 1e-14:
            break
        x = x + step
    return x, -now, covariance.astype(float), chances


def _p_value(seen: Array, expected: Array, fitted: int) -> float:
    """Bins are pooled from the far end, until each expects 5 patches."""
    pooled, held = [], np.zeros(2)
    for pair in zip(seen[::-1], expected[::-1], strict=True):
        if (held := held + pair)[1] >= 5:
            pooled.append(held)
            held = np.zeros(2)
    pooled[-1] = pooled[-1] + held
    seen, expected = np.transpose(pooled)
    freedom = len(pooled) - 1 - fitted
    chi_square = np.sum((seen - expected) ** 2 / expected)
    return float(special.chdtrc(freedom, chi_square)) if freedom > 0 else math.nan


def fit_laws(sizes: Array, counts: Array, min_size: int, sites: int) -> Laws:
    """To the patches of `min_size` or more. None can be larger than `sites`."""
    sizes, counts = sizes[sizes >= min_size], counts[sizes >= min_size]
    if (total := int(counts.sum())) < FEWEST_PATCHES or len(sizes) < 4:
        raise Undetermined(
            f"a law needs {FEWEST_PATCHES} patches of 4 sizes or more, besides those that span"
        )
    steps = math.ceil(3 * math.log2((sites + 1) / min_size))
    edges = np.unique(np.geomspace(min_size, sites + 1, steps + 1).round())
    nodes, weights, bins = _nodes(edges)
    seen = np.histogram(sizes, edges, weights=counts)[0]
    unit, mean_log = float(counts @ sizes) / total, counts @ np.log(sizes) / total
    terms = np.array([np.log(nodes) - mean_log, nodes / unit - 1])
    found = {n: _maximise(terms[LAWS[n]], weights, np.ones(1)) for n in ("power", "exponential")}
    start = np.array([0, found["exponential"][0][0]])
    found["truncated"] = _maximise(terms, weights, start)
    bends_up = found["truncated"][0][1] <= 0 or found["truncated"][1] < found["power"][1]
    if bends_up:  # the best cutoff is none
        found["truncated"] = found["power"]
    fits = {}
    for name, used in LAWS.items():
        x, likelihood, covariance, chances = found[name]
        estimates = map(with_error, x, np.sqrt(np.diag(covariance) / total))
        given = dict(zip(used, estimates, strict=False))
        shares = np.bincount(bins, chances).astype(float)
        ratio = 2 * total * max(found["truncated"][1] - likelihood, 0)
        # A scale cannot pass infinity, so a true power law gains nothing half of the time.
        halved = 2 if name == "power" and ratio else 1
        fits[name] = Fit(
            given.get(0, Estimate()),
            _inverse(given.get(1, Estimate()), unit),
            total * likelihood,
            _p_value(seen, total * shares, len(used)),
            math.nan if name == "truncated" else float(special.chdtrc(1, ratio)) / halved,
            shares[::-1].cumsum()[::-1],
        )
    return Laws(min_size, total, edges[:-1], fits)


def _inverse(rate: Estimate, unit: float) -> Estimate:
    value, high, low = (unit / one if one > 0 else math.inf for one in (rate.value, *rate[2:]))
    return Estimate(value, rate.se * value**2 / unit, low, high)


def _from_larger_sizes(sizes: Array, counts: Array, sites: int) -> Iterator[Laws]:
    for min_size in 2 ** np.arange(sites.bit_length()):
        try:
            yield fit_laws(sizes, counts, int(min_size), sites)
        except Undetermined:
            if min_size == 1:
                raise
            return


def fit_tail(sizes: Array, counts: Array, sites: int) -> Laws:
    """From the least of 1, 2, 4, ... at which some law fits; from 1 if there is none.

    Small patches still bias a law that only just fits. So up to two doublings more are left out,
    if they leave plenty of patches and the same verdict.
    """
    tried = list(_from_larger_sizes(sizes, counts, sites))
    first = next((number for number, laws in enumerate(tried) if laws.standing()), None)
    if first is None:
        return tried[0]
    best = tried[first]
    for laws in tried[first + 1 : first + 3] if first else ():
        if laws.patches >= 4 * FEWEST_PATCHES and laws.standing() == best.standing():
            best = laws
    return best
