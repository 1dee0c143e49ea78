"""Forcing: series and noises that change so often that a leg for each value would not pay.

Such a parameter is thinned, as the time is. One leg bounds it over a band, and the kernel takes
its values from a table as their times come. Any band is exact. The choice reads fixed costs and no
timer, since it shapes the trajectory. An automaton needs no band: it takes a row for each step.
"""

import math
from collections.abc import Callable, Mapping
from functools import lru_cache
from typing import NamedTuple

import numpy as np

from hpcsim.engines.changing.ranges import LEG_PER_SITE, Load
from hpcsim.errors import InputError
from hpcsim.expressions.intervals import Ends
from hpcsim.expressions.tree import parameters, summed_in
from hpcsim.process.bounds import Bounds
from hpcsim.process.thinning import misses_no_fault, thinned
from hpcsim.spec.lowering import channels_of, lower
from hpcsim.spec.noise import NoisePath
from hpcsim.spec.run import Run, Series
from hpcsim.types import Floats

Paths = Mapping[str, Series | NoisePath]

#: Estimates the rate of candidates, were the forced parameters bounded over these ranges.
ForcedLoad = Callable[[Mapping[str, Ends]], float]

_JUDGED = 256  # changes by which a band is chosen, and for which it is then meant to serve
_FEWEST = 4  # fewer changes than this are not worth another kernel
_RESTART, _REBUILD = 3e4, 5e5  # in candidates: the cost of a leg, and more if its value is new
_LOOKING = 8  # how much slower a candidate is, if its gate reads other sites
_LOOSEST = 4  # times the load of the values' own range, for a band that is wider than it need be


class Forcing(NamedTuple):
    bands: Mapping[str, Ends] = {}
    until: float = math.inf  # when they are chosen again


def can_force(run: Run) -> bool:
    return run.approach in ("lattice", "patch")


def never_forced(run: Run, time: float) -> tuple[str, ...]:
    """What patches keep sums of, and what the first leg's engine starts the traits from."""
    channels = channels_of(run.model) if run.model.traits and run.approach == "patch" else ()
    summed = (one for channel in channels for one in summed_in(channel.rate))
    starts = (trait.start for trait in run.model.traits if time == 0)
    return tuple(parameters(*starts, *summed))


def forced_load(leg: Run) -> ForcedLoad | None:
    """None if a rate could be invalid within the bands, as thinning might miss a brief fault."""
    process = lower(leg)
    bounds, channels = Bounds(process), filter(None, [*process.channels, process.stirring])
    forced = (one for one in channels if not leg.forcing.keys().isdisjoint(parameters(one.rate)))
    if not all(misses_no_fault(process, bounds, one) for one in forced):
        return None
    try:
        slower = _LOOKING if thinned(process, {}).gates_look_around else 1
    except InputError:  # it is too tangled to bound
        return None
    load, means = Load(leg), {one.name: (leg.parameters[one.name],) * 2 for one in process.means}

    @lru_cache(maxsize=64)
    def estimate(*ranges: tuple[str, Ends]) -> float:
        return float(load(load.widest | means | dict(ranges), search=False).sum()) * slower

    return lambda ranges: estimate(*ranges.items())


def _leg_per_site(run: Run) -> float:
    """In candidates. The split method starts a leg quickly, unless it must read maps again."""
    mapped = run.space.habitat_map or lower(run).maps
    return 1 if run.method == "split" and not mapped else LEG_PER_SITE


def widened(ends: Ends, steps: float) -> Ends:
    """Widen it to a grid of about so many steps, so that its engine is used again.

    It does not reach 0 anew.
    """
    low, high = ends

    def below(end: float) -> float:
        step = 2.0 ** math.floor(math.log2(min((high - low) / steps, end if end > 0 else math.inf)))
        return math.floor(end / step) * step

    return (below(low), -below(-high)) if 1e-100 < high - low < 1e100 and low > -1e100 else ends


def _window(path: Series | NoisePath, time: float) -> tuple[float, float]:
    """Return the signed length of time by which a path is judged, and how long a band may serve.

    A series is judged by its past alone, so that a resume with more rows keeps the bits.
    """
    if isinstance(path, NoisePath):
        return (length := path.next_change(time, _JUDGED) - time), length
    past = path.change_times[: path.change_times.searchsorted(time, "right")][-_JUDGED:]
    length = float(time - past[0]) if len(past) >= _FEWEST else -math.inf
    return -length, abs(length) * _JUDGED / max(len(past), 1)


def choose_forcing(
    run: Run,
    paths: Paths,
    time: float,
    crowding: float,
    load_under: Callable[[Mapping[str, Ends]], ForcedLoad | None],
) -> Forcing:
    """Force as many of the quickest paths as pays. `crowding` is the mean count on a site."""
    windows = {name: _window(path, time) for name, path in paths.items()}
    if run.model.in_steps:
        names = sorted(name for name, (window, _) in windows.items() if window < math.inf)
        return Forcing(dict.fromkeys(names, (-math.inf, math.inf)), time + _JUDGED)
    length = min((abs(window) for window, _ in windows.values()), default=math.inf)
    if not time < time + length < math.inf:
        return Forcing()
    found, per_site = [], _leg_per_site(run)
    for name, (window, _) in windows.items():
        if window < math.inf:
            begin = time if window > 0 else time - length
            values = paths[name].at(np.append(paths[name].between(begin, begin + length), time))
            saved = (len(values) - 2) * (_RESTART + per_site * run.space.sites)
            saved += (len(np.unique(values)) - 1) * _REBUILD
            found.append((saved, name, (float(values.min()), float(values.max()))))
    found = sorted((one for one in found if one[0] > 0), reverse=True)
    until = time + min(serves for _, serves in windows.values())
    # The serial kernel narrows a band as it goes, so a wide one costs it little.
    grids = (0.5, 1, 4) if run.method == "serial" else (4,)
    while found:
        ranges = dict(sorted((name, ends) for _, name, ends in found))
        for steps in grids:
            bands = {name: widened(ends, steps) for name, ends in ranges.items()}
            if load := load_under(bands):
                wide, own = load(bands), load(ranges)
                cost = wide * length * max(crowding / 4, 1)  # loads are for a few on each site
                close = wide <= _LOOSEST * own or steps == grids[-1]
                if close and cost < sum(saved for saved, _, _ in found):
                    return Forcing(bands, until)
        found.pop()
    return Forcing()


def table_of(run: Run, forcing: Forcing, paths: Paths, time: float) -> tuple[Floats, float]:
    """Return rows of a time since `time` and the values from then on, and when the leg must end."""
    if run.model.in_steps:
        times = np.arange(time, forcing.until)
    else:
        changes = [paths[name].between(time, forcing.until) for name in forcing.bands]
        times = np.unique(np.concatenate(changes))
    table = np.column_stack([times - time, *(paths[name].at(times) for name in forcing.bands)])
    low, high = np.transpose(list(forcing.bands.values()))
    outside = ((table[:, 1:] < low) | (table[:, 1:] > high)).any(axis=1)
    rows = int(outside.argmax()) if outside.any() else len(times)
    return table[:rows], float(np.append(times, forcing.until)[rows])
