"""Data with known answers. Each trial says whether an estimator's 95% interval held the truth."""

import math

import numpy as np
from scipy import signal, special, stats

from hpcsim.stats import pattern, survival
from hpcsim.stats.collapse import collapse
from hpcsim.stats.critical import common_crossing, exponent_at, sign_change, straightest
from hpcsim.stats.estimate import mean_of, proportion, resampled_sum, summarise
from hpcsim.stats.fits import power_law
from hpcsim.stats.front import front_advance, front_speed
from hpcsim.stats.growth import FORMULAS, fit_laws, lifetime_by
from hpcsim.stats.moments import moments, settled_lifetime
from hpcsim.stats.slopes import local_slopes
from hpcsim.stats.threshold import search


def censor(lives, until):
    return np.minimum(lives, until), lives <= until


def lifetimes(random):
    """A delay of 2, then an exponential life with mean 10."""
    held = {}
    cases = {"none": np.inf, "half": 12.0, "85%": 3.6, "random": random.uniform(2, 30, 300)}
    for name, until in cases.items():
        times, died = censor(2 + random.exponential(10, 300), until)
        curve = survival.kaplan_meier(times, died)
        at = np.searchsorted(curve.time, 3.5, "right") - 1
        held[f"band, {name} censored"] = curve.low[at] <= math.exp(-0.15) <= curve.high[at]
        area = 12 - 10 * math.exp(-(times.max() - 2) / 10) * (name != "none")
        held[f"area, {name} censored"] = survival.restricted_mean(times, died).estimate.covers(area)
        whole = survival.extrapolated_mean(times, died).estimate
        held[f"extrapolated mean, {name} censored"] = whole.covers(12)
        if name in ("none", "random"):
            held[f"median, {name} censored"] = survival.median(curve).covers(2 + 10 * math.log(2))
    held["share"] = proportion(random.binomial(150, 0.2), 150).covers(0.2)
    return held


LAWS = {"exponential": (1.0, 0.05), "power": (0.5, 1.5), "logarithm": (-5.0, 8.0)}


def fitted_laws(random, name, runs=300):
    """Sizes share half of their random numbers, as the points of a sweep may."""
    sizes = np.array([10.0, 20, 40, 80])
    draws = random.exponential(size=(4, runs))
    draws[:, ::2] = draws[0, ::2]
    lives = lifetime_by(name, *LAWS[name], sizes)[:, None] * draws
    means = [survival.restricted_mean(row, np.ones(runs, bool)) for row in lives]
    influence = np.array([mean.influence for mean in means])
    return fit_laws(sizes, lives.mean(axis=1), influence @ influence.T)


def growth(random):
    return {
        name: next(law for law in fitted_laws(random, name) if law.name == name).b.covers(b)
        for name, (_, b) in zip(FORMULAS, LAWS.values(), strict=True)
    }


def relaxing(random, runs, steps, sd=0.1, memory=0.8):
    """An autoregression about 1 that starts far above it."""
    noise = random.normal(0, sd * math.sqrt(1 - memory**2), (runs, steps))
    noise[:, 0] = 10 * sd
    return 1 + signal.lfilter([1], [1, -memory], noise)


def stationary(random):
    held = {}
    for name, runs, steps in ("one run", 1, 4000), ("3 runs", 3, 1000), ("dying runs", 150, 250):
        times, series = np.arange(float(steps)), relaxing(random, runs, steps)
        if name == "dying runs":
            ends, died = censor(random.exponential(80, runs), times[-1])
            series[died[:, None] & (times > ends[:, None])] = np.nan
        found = moments(times, series)
        truths = {"mean": 1, "variance": 0.01, "moment_ratio": 1.01}
        truths["binder"] = 1 - (1 + 6 * 0.01 + 3 * 0.01**2) / (3 * 1.01**2)
        for key, truth in truths.items():
            held[f"{key}, {name}"] = summarise(getattr(found, key), found.units).covers(truth)
    held["settled lifetime"] = summarise(settled_lifetime(ends, died, found.transient)).covers(80)
    return held


SIZES, SCAN = np.array([8.0, 16, 32, 64]), np.linspace(0.8, 1.3, 11)
CRITICAL, NU, POWER = 1.03, 1.25, 0.4


def scaling_family(random, runs=40):
    """Samples of a ratio and of log density that obey finite-size scaling, with shared noise."""
    scaled = ((SCAN - CRITICAL) * SIZES[:, None] ** (1 / NU) / 8)[..., None]

    def measured(truth, sd):
        own, shared = (
            random.normal(0, sd, (len(SIZES), len(SCAN), runs)),
            random.normal(0, sd, runs),
        )
        return resampled_sum(truth + own + shared) / runs

    ratio = measured(1.2 - 0.2 * np.tanh(scaled), 0.01)
    logs = measured(np.logaddexp(0, 2 * scaled) - POWER * np.log(SIZES)[:, None, None], 0.03)
    return ratio, logs


def finite_size(random):
    ratio, logs = scaling_family(random)
    crossings = np.array([sign_change(SCAN, step) for step in np.diff(ratio, axis=0)])
    place, _ = common_crossing(crossings)
    x, sizes = (grid.ravel() for grid in np.meshgrid(SCAN, SIZES))
    fit = collapse(x, sizes, logs.reshape(len(x), -1), place[0])
    variance = resampled_sum(random.chisquare(4, (4, 40)) / SIZES[:, None])
    found = {
        "crossing": (crossings[-1], CRITICAL),
        "common crossing": (place, CRITICAL),
        "straightest": (straightest(SCAN, SIZES, logs), CRITICAL),
        "exponent there": (exponent_at(place, SCAN, SIZES, logs).exponent, -POWER),
        "collapse: critical point": (fit.critical, CRITICAL),
        "collapse: nu": (fit.nu, NU),
        "collapse: power": (fit.power, POWER),
        "variance against size": (power_law(SIZES, np.log(variance)).exponent, -1),
    }
    return {name: summarise(samples, 40).covers(truth) for name, (samples, truth) in found.items()}


def decay(random):
    """Survival (1 + t)^-0.3, and a population t^0.2 (1 + 1/t) carried by the survivors."""
    times = np.geomspace(1, 2000, 60)
    alive = (random.random(1000) ** (-1 / 0.3) - 1 > times[:, None]).astype(float)
    count = alive * ((1 + times) ** 0.3 * times**0.2 * (1 + 1 / times))[:, None]
    return {
        name: summarise(local_slopes(times, resampled_sum(runs)).exponent).covers(truth)
        for name, runs, truth in (("survival", alive, -0.3), ("spreading", count, 0.2))
    }


def markov_chain(random, sites, flip):
    """Two states in a row, with correlation (1 - 2 flip)^distance."""
    return ((np.cumsum(random.random(sites) < flip) + random.integers(2)) % 2).astype(np.uint8)


def patterns(random):
    table = pattern.pair_table(random.integers(0, 4, (40, 40), np.uint8), 4, 3, True)
    sample = pattern.sample_table(table, 500, random)
    chains = [markov_chain(random, 3000, 0.1) for _ in range(8)]
    near, far = ([pattern.pair_table(c, 2, d, False) for c in chains] for d in (1, 3))
    like = [pattern.pair_correlation(t / t.sum(), t.sum(axis=1) / t.sum())[1, 1] for t in far]
    return {
        "significance line": pattern.tau(table) < pattern.significant_tau(table),
        "significance line, sampled": pattern.tau(sample) < pattern.significant_tau(sample),
        "tau": mean_of(np.array([pattern.tau(t) for t in far])).covers(0.8**6),
        "pair correlation": mean_of(np.array(like)).covers(1 + 0.8**3),
        "interfaces": mean_of(np.array([pattern.interface_density(t) for t in near])).covers(0.1),
    }


def fronts(random):
    edges = 100 + np.cumsum(random.normal(7, 3, 30))
    fields = (special.expit(edge - np.arange(500.0)) for edge in edges)
    return {"speed": front_speed(10.0 * np.arange(30), front_advance(fields, False)).covers(0.7)}


#: The chance of success, the range searched, the level, and where the chance equals it.
CHANCES = {
    "logistic": (lambda x: special.expit((x - 3.3) / 0.05), (1, 10), 0.5, 3.3),
    "falling": (lambda x: stats.norm.sf(x, 0.3, 0.1), (0, 1), 0.8, stats.norm.isf(0.8, 0.3, 0.1)),
    "kinked": (lambda x: max(0, 1 - 1 / x), (0.5, 8), 0.3, 1 / 0.7),
}


def thresholds(random):
    held = {}
    for name, (chance, ends, level, truth) in CHANCES.items():

        def trial(x, n, chance=chance):
            return random.binomial(n, chance(x))

        found, _ = search(trial, *ends, level=level, batch=20)
        held[name] = found.threshold.covers(truth)
    return held


#: Each kind of trial, and how many the short test makes.
TRIALS = {
    lifetimes: 150,
    growth: 150,
    stationary: 100,
    finite_size: 40,
    decay: 100,
    patterns: 150,
    fronts: 100,
    thresholds: 5,
}


def assert_coverage(trial, repeats):
    """Fail if the hits are out of reach of any true coverage from 93% to 97%."""
    random = np.random.default_rng(1)
    outcomes = [trial(random) for _ in range(repeats)]
    shares = {name: np.mean([held[name] for held in outcomes]) for name in outcomes[0]}
    print(*(f"{name}: {share:.3f}" for name, share in shares.items()), sep="\n")
    low = stats.binom.ppf(0.001, repeats, 0.93) / repeats
    high = stats.binom.isf(0.001, repeats, 0.97) / repeats
    assert {name: share for name, share in shares.items() if not low <= share <= high} == {}
