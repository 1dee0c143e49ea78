"""Fits across lattice sizes: the variance's power, crossings, the critical point and exponents."""

import itertools
from collections import defaultdict
from collections.abc import Iterator, Mapping
from contextlib import contextmanager

import numpy as np

from hpcsim.analyses.ensemble import SHAPE, Ensemble, Row, note_on
from hpcsim.stats.collapse import collapse
from hpcsim.stats.critical import common_crossing, exponent_at, sign_change, straightest
from hpcsim.stats.estimate import RESAMPLES, Array, Estimate, Undetermined, summarise
from hpcsim.stats.fits import FEWEST_SIZES, power_law

#: For each point, bootstrap samples of each quantity.
Samples = Mapping[int, Mapping[str, Array]]

ESTIMATES = (
    "value",
    "beta_over_nu",
    "z",
    "nu",
    "crossing_value",
    "power_law_value",
    "collapse_value",
    "collapse_beta_over_nu",
)
GOOD_COLLAPSE = 2.0  # chi-square per degree of freedom
POOR_FIT = 0.001


@contextmanager
def explained(notes: list[str], settings: Row, what: str) -> Iterator[None]:
    """Turn a number that the data do not give into a note."""
    try:
        yield
    except Undetermined as why:
        notes.append(note_on(settings, f"no {what}: {why}"))


def _log(samples: Array) -> Array:
    return np.log(np.where(samples > 0, samples, np.nan))


def variance_laws(found: Ensemble, samples: Samples, units: int, notes: list[str]) -> list[Row]:
    """Variance as a power of the number of sites, which is -1 away from a critical point."""
    rows = []
    for points in found.series([SHAPE], samples):
        points.sort(key=found.sites.__getitem__)
        fixed = found.settings(points[0], [SHAPE])
        with explained(notes, fixed, "law for the variance"):
            sites = np.array([found.sites[point] for point in points], float)
            law = power_law(sites, _log(np.array([samples[p]["variance"] for p in points])))
            fit = {"amplitude": law.amplitude, "from_sites": law.smallest, "p_value": law.p_value}
            rows.append(fixed | summarise(law.exponent, units).named("exponent") | fit)
    return rows


class Scan:
    """Samples on a grid of sizes and values of the tuning key, with NaN for missing points."""

    def __init__(self, found: Ensemble, key: str, samples: Samples) -> None:
        self.sides, row = np.unique([found.side(p) for p in samples], return_inverse=True)
        values = [float(found.swept[key][point]) for point in samples]
        self.x, column = np.unique(values, return_inverse=True)
        self._places, self._samples = (row, column), list(samples.values())

    def __getitem__(self, name: str) -> Array:
        grid = np.full((len(self.sides), len(self.x), 1 + RESAMPLES), np.nan)
        grid[self._places] = [point[name] for point in self._samples]
        return grid


def critical_point(
    found: Ensemble, key: str, samples: Samples, units: int, notes: list[str]
) -> tuple[list[Row], list[Row]]:
    """Rows of crossings, and one row for the critical point if they give one."""
    scan, fixed = Scan(found, key, samples), found.settings(next(iter(samples)), [SHAPE, key])
    if len(scan.sides) < 2:
        notes.append(note_on(fixed, "a crossing needs two sizes, and only one can be used"))
        return [], []

    crossings, places = _crossings(scan, units, fixed, notes)
    if not places:
        advice = f"no critical point. Scan {key} on both sides of it, or add replicates"
        notes.append(note_on(fixed, advice))
        return crossings, []

    # Each estimate that the data allow replaces the one before, which drifts more or is noisier.
    place, method = common_crossing(np.array(list(places.values())))[0], "moment ratio crossing"
    drawn = {"crossing_value": place}
    quality = None
    if len(scan.sides) < FEWEST_SIZES:
        count = f"they need {FEWEST_SIZES} sizes or more, and there are {len(scan.sides)}"
        notes.append(note_on(fixed, f"no exponents: {count}"))
    else:
        density = _log(scan["mean"])
        with explained(notes, fixed, "place where the density is a power of size"):
            place, method = straightest(scan.x, scan.sides, density), "power law in size"
            drawn["power_law_value"] = place
        with explained(notes, fixed, "data collapse"):
            x, sides = (grid.ravel() for grid in np.meshgrid(scan.x, scan.sides))
            fit = collapse(x, sides, density.reshape(len(x), -1), place[0])
            drawn |= {
                "nu": fit.nu,
                "collapse_value": fit.critical,
                "collapse_beta_over_nu": fit.power,
            }
            if (quality := fit.quality) <= GOOD_COLLAPSE:
                place, method = fit.critical, "data collapse"
            else:
                problem = (
                    f"the collapse misses by more than the errors (quality {quality:.1f}), so "
                    "trust its figures less than they claim. Use larger sizes or a narrower scan"
                )
                notes.append(note_on(fixed, problem))
        drawn |= _exponents(scan, place, fixed, notes)

    drawn["value"] = place
    row = fixed | {"method": method}
    for name in ESTIMATES:
        row |= (summarise(drawn[name], units) if name in drawn else Estimate()).named(name)
    return crossings, [row | {"collapse_quality": quality}]


def _crossings(
    scan: Scan, units: int, fixed: Row, notes: list[str]
) -> tuple[list[Row], dict[float, Array]]:
    """A row for each crossing of successive sizes, and the moment ratio's by the smaller side."""
    rows, places, missing = [], {}, defaultdict(list)
    # The ratio less 1 falls as 1/sites in a persistent phase; its logarithm is nearer to linear.
    curves = {"moment_ratio": _log(scan["moment_ratio"] - 1), "binder": scan["binder"]}
    for (name, curve), small in itertools.product(curves.items(), range(len(scan.sides) - 1)):
        side, larger = scan.sides[small : small + 2].tolist()
        try:
            place = sign_change(scan.x, curve[small + 1] - curve[small])
        except Undetermined as why:
            missing[name, str(why)].append(f"{side:g} and {larger:g}")
            continue
        pair = {"quantity": name, "side": side, "larger_side": larger}
        rows.append(fixed | pair | summarise(place, units).named("value"))
        if name == "moment_ratio":
            places[side] = place
    for (name, problem), pairs in missing.items():
        notes.append(note_on(fixed, f"{name} at sides {', '.join(pairs)}: {problem}"))
    return rows, places


def _exponents(scan: Scan, place: Array, fixed: Row, notes: list[str]) -> dict[str, Array]:
    exponents = {}
    for name, logs in ("beta_over_nu", -_log(scan["mean"])), ("z", _log(scan["lifetime"])):
        with explained(notes, fixed, name):
            if np.isnan(logs).all():
                raise Undetermined("it comes from lifetimes, and too few runs died")
            law = exponent_at(place, scan.x, scan.sides, logs)
            exponents[name] = law.exponent
            if law.p_value < POOR_FIT:
                notes.append(note_on(fixed, f"{name} is doubtful: the sizes follow no one power"))
    return exponents
