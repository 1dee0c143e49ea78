"""Which exact method runs a point. The choice reads only its model, its lattice and its start.

So a replicate keeps its bits when it is rerun alone, extended, or given more ranks.
"""

import math

from hpcsim.spec.run import Method, Run

_MOST_SITES = 2**22  # from here on, a lattice is worth sharing among ranks
_MOST_PARTICLE_SITES = 2**17  # from here on, tries miss the cache, and tiles do not
_MOST_SPARSE_SITES = 2**26
_SPARSE = 1 / 256  # of the sites


def has_methods(run: Run) -> bool:
    """Whether the run is a continuous-time process on sites, which is what the methods are for."""
    if run.approach == "patch":
        return run.model.kind == "particles"
    return run.approach == "lattice" and run.model.kind != "automaton"


def background_of(run: Run) -> int | None:
    """The state of all sites outside the boxes of the start, if they have one. No particle is 0."""
    region = run.initial[0]
    if run.model.kind == "particles":
        return 0 if all(fill == 0 for fill in region.fills.values()) else None
    return next((state for state, share in region.fills.items() if share == 1), None)


def _starts_sparse(run: Run) -> bool:
    sides = (map(int.__sub__, box.stop, box.start) for box in run.initial[1:])
    filled = sum(map(math.prod, sides))
    return background_of(run) is not None and 0 < filled <= _SPARSE * run.space.sites


def quicker_alone(run: Run) -> Method:
    """For a lattice that has one core to itself."""
    large = run.model.kind == "particles" and run.space.sites >= _MOST_PARTICLE_SITES
    return "split" if large and not _starts_sparse(run) else "serial"


def choose_method(run: Run, asked: str) -> Method | None:
    if not has_methods(run):
        return None
    if run.approach == "patch" or asked == "serial":  # patches cannot be cut apart
        return "serial"
    most = _MOST_SPARSE_SITES if _starts_sparse(run) else _MOST_SITES
    return "split" if asked == "split" or run.space.sites >= most else quicker_alone(run)
