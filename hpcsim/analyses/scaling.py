"""Long-time moments at each point of a sweep, and what their change with size reveals."""

import math
from typing import Literal, NamedTuple, cast, overload

import numpy as np

from hpcsim.analyses.dynamics import dynamics
from hpcsim.analyses.ensemble import SHAPE, Ensemble, Row, Source, note_on
from hpcsim.analyses.finite_size import critical_point, variance_laws
from hpcsim.errors import InputError
from hpcsim.messages import option
from hpcsim.stats.estimate import Array, Estimate, Undetermined, known, summarise
from hpcsim.stats.moments import BLOCK_LENGTH, moments, settled_lifetime
from hpcsim.types import DynamicScaling, Scaling

QUANTITIES = ("mean", "variance", "moment_ratio", "binder", "lifetime")


class Options(NamedTuple):
    species: str
    centre: float
    transient: float | None


@overload
def scaling(
    results: Source,
    species: str | None = None,
    *,
    against: str | None = None,
    transient: float | None = None,
    centre: float = 0.0,
    dynamic: Literal[False] = False,
    partial: bool = False,
) -> Scaling: ...
@overload
def scaling(
    results: Source,
    species: str | None = None,
    *,
    against: str | None = None,
    transient: float | None = None,
    centre: float = 0.0,
    dynamic: Literal[True],
    partial: bool = False,
) -> DynamicScaling: ...
@overload
def scaling(
    results: Source,
    species: str | None = None,
    *,
    against: str | None = None,
    transient: float | None = None,
    centre: float = 0.0,
    dynamic: bool,
    partial: bool = False,
) -> Scaling | DynamicScaling: ...
def scaling(
    results: Source,
    species: str | None = None,
    *,
    against: str | None = None,
    transient: float | None = None,
    centre: float = 0.0,
    dynamic: bool = False,
    partial: bool = False,
) -> Scaling | DynamicScaling:
    """Finite-size scaling of the density of `species`, as a dict of tables and `notes`.

    Each table is a list of dicts: `points` (moments over surviving runs), `variance` (its power
    of the number of sites), `crossings` and `critical`. `against` is the swept key that tunes the
    transition. The order parameter is |density - centre|, and times before `transient` are left
    out; by default that is found for each point.

    With `dynamic`, `points` and `critical` hold decay or spreading exponents instead.
    """
    found = Ensemble(results)
    found.require_stochastic("fluctuations to scale")
    species = species or found.default_species()
    found.index(species)
    if transient is not None and not transient >= 0:
        raise InputError(f"{option('transient')} must be a time, 0 or more, not {transient:g}")
    if not math.isfinite(centre):
        raise InputError(f"{option('centre')} must be a finite number")
    if dynamic and (transient is not None or centre):
        raise InputError(
            f"{option('transient')} and {option('centre')} are for long-time moments; "
            f"drop them or {option('dynamic', True)}"
        )
    key = _tuning_key(found, against)

    notes, ready = [found.unfinished_note(partial)] if found.all_unfinished else [], []
    for point in range(found.count):
        if found.deterministic(point):
            notes.append(note_on(found.settings(point), "a deterministic run does not fluctuate"))
        elif not found.unfinished(point) or (partial and found.status[point].any()):
            ready.append(point)
    whole = partial or not found.all_unfinished  # fits across points wait for all of them
    summary = {"species": species, "swept": list(found.swept), "against": key}
    if dynamic:
        exponents = dynamics(found, ready, species, key if whole else None, notes)
        return cast(DynamicScaling, summary | exponents | {"notes": notes})

    rows, samples = [], {}
    for point in ready:
        row, drawn = _point(found, point, Options(species, centre, transient), notes)
        rows.append(row)
        if drawn:
            samples[point] = drawn
    units = min((row["units"] for row in rows if row["settled"]), default=0)
    tables: Row = {"points": rows, "variance": [], "crossings": [], "critical": []}
    if SHAPE not in found.swept:
        notes.append("there is only one size. To see scaling, sweep space.shape over 3 or more")
    elif samples and whole:
        tables["variance"] = variance_laws(found, samples, units, notes)
        for points in found.series([SHAPE, key], samples) if key else ():
            part = {point: samples[point] for point in points}
            crossings, critical = critical_point(found, str(key), part, units, notes)
            tables["crossings"] += crossings
            tables["critical"] += critical
    return cast(Scaling, summary | tables | {"notes": notes})


def _tuning_key(found: Ensemble, against: str | None) -> str | None:
    choices = [key for key in found.swept if key != SHAPE and found.is_numeric(key)]
    if against is None:
        return max(choices, key=lambda key: len(set(found.swept[key])), default=None)
    if (key := found.swept_key(against)) not in choices:
        raise InputError(
            f"{found.label}: {option('against')} takes the swept number that tunes the "
            f"transition, which {key} is not"
        )
    return key


def _point(
    found: Ensemble, point: int, options: Options, notes: list[str]
) -> tuple[Row, dict[str, Array]]:
    """A row of moments, and their bootstrap samples if they are fit to scale."""
    final = [options.species] if options.species in found.can_go_extinct(point) else []
    ends, died, _ = found.lifetimes(point, [*final, *found.watched(point)])
    times, density = found.density(point, options.species)
    started = np.isfinite(ends)
    row = found.heading(point) | {
        "side": found.side(point),
        "n": int(started.sum()),
        "survivors": int(np.count_nonzero(started & ~died)),
    }
    for name in QUANTITIES:
        row |= Estimate().named(name)
    row |= {"transient": None, "autocorrelation_time": None, "units": 0, "settled": False}

    dead = (died[:, None] & (times >= ends[:, None])) | (times > ends[:, None])
    series = np.where(dead, np.nan, np.abs(density - options.centre))
    try:
        result = moments(times, series, options.transient)
    except Undetermined as why:
        notes.append(note_on(found.settings(point), why))
        return row, {}
    drawn = {name: getattr(result, name) for name in QUANTITIES[:-1]}
    drawn["lifetime"] = settled_lifetime(ends, died, result.transient)
    for name, values in drawn.items():
        row |= summarise(values, result.units).named(name)
    row |= {
        "transient": result.transient,
        "autocorrelation_time": known(result.autocorrelation_time),
        "units": result.units,
        "settled": result.units > 1 and not result.drifting,
    }
    if result.units < 2:
        problem = (
            f"error bars need two runs that outlive the transient, or one that lasts "
            f"{2 * BLOCK_LENGTH} autocorrelation times. Add replicates or raise run.until"
        )
        notes.append(note_on(found.settings(point), problem))
    elif result.drifting:
        problem = "the density is still drifting, so this point is left out of the fits"
        notes.append(note_on(found.settings(point), problem))
    return row, drawn if row["settled"] else {}
