"""Power laws in time: decay from a full lattice, and spreading from a seed."""

import numpy as np

from hpcsim.analyses.ensemble import Ensemble, Row
from hpcsim.analyses.finite_size import explained
from hpcsim.stats.critical import CLEAR, sign_change
from hpcsim.stats.estimate import Array, Estimate, resampled_sum, standard_error, summarise
from hpcsim.stats.fits import local_curve
from hpcsim.stats.slopes import Slopes, local_slopes

CURVES = ("density", "survival")


def dynamics(
    found: Ensemble, points: list[int], species: str, key: str | None, notes: list[str]
) -> Row:
    """Tables of exponents: for each point, and where the density's curve is straight."""
    rows, slopes = [], {}
    units = found.status.shape[1]
    for point in points:
        row, slopes[point] = _point(found, point, species, notes)
        rows.append(row)

    critical = []
    usable = [point for point in points if "density" in slopes[point]]
    for series in found.series([key], usable) if key else ():
        series.sort(key=found.swept[str(key)].__getitem__)
        x = np.array([found.swept[str(key)][point] for point in series], float)
        fixed = found.settings(series[0], [key])
        with explained(notes, fixed, "critical point between curves that bend down and up"):
            place = sign_change(x, np.array([slopes[point]["density"].bend for point in series]))
            row = fixed | summarise(place, units).named("value")
            critical.append(row)
            for name in CURVES:
                row |= Estimate().named(f"{name}_exponent")
                if (has := np.array([name in slopes[point] for point in series])).any():
                    exponents = [slopes[p][name].exponent for p in series if name in slopes[p]]
                    with explained(notes, fixed, f"{name} exponent at the critical point"):
                        there = local_curve(x[has], np.array(exponents), place[0], place[0])(place)
                        row |= summarise(there, units).named(f"{name}_exponent")
    return {"points": rows, "critical": critical}


def _averages(found: Ensemble, point: int, species: str) -> tuple[Array, dict[str, Array]]:
    """Samples of the mean density and of the share alive. A dead run counts as 0 for ever."""
    times, density = found.density(point, species)
    ends, died, _ = found.lifetimes(point, [species])
    density = np.where(died[:, None] & (times >= ends[:, None]), 0.0, density).T
    runs = resampled_sum(np.isfinite(density).astype(float))
    runs[runs == 0] = np.nan
    sums = np.nan_to_num(density), (density > 0).astype(float)
    return times, {name: resampled_sum(v) / runs for name, v in zip(CURVES, sums, strict=True)}


def _point(
    found: Ensemble, point: int, species: str, notes: list[str]
) -> tuple[Row, dict[str, Slopes]]:
    times, averages = _averages(found, point, species)
    runs = int(np.count_nonzero(found.status[point]))
    row: Row = found.heading(point) | {"n": runs}
    fitted = {}
    for name, samples in averages.items():
        row |= Estimate().named(f"{name}_exponent") | {f"{name}_bends": None}
        row[name] = {"time": times, "mean": samples[:, 0], "se": standard_error(samples)}
        if name == "survival" and np.nanmin(samples[:, 0]) > 0.5:
            continue  # most runs live, as is usual from a full lattice
        with explained(notes, found.settings(point), f"{name} exponent"):
            fit = fitted[name] = local_slopes(times, samples)
            bend = fit.bend[0] / standard_error(fit.bend)
            row[f"{name}_bends"] = "up" if bend > CLEAR else "down" if bend < -CLEAR else "no"
            row |= summarise(fit.exponent, runs).named(f"{name}_exponent")
            row[name] |= {
                "slope_time": fit.times,
                "slope": fit.slopes[:, 0],
                "slope_se": standard_error(fit.slopes),
            }
    return row, fitted
